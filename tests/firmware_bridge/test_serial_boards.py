"""Real pyserial on pseudo-terminals."""

import errno
import math
import os
import select
import threading
import tty
from contextlib import closing, contextmanager

import numpy as np
import pytest
import serial
from serial.tools.list_ports_common import ListPortInfo

from firmware_bridge import discovery, impedance
from firmware_bridge import source as source_module
from firmware_bridge.board import open_board
from firmware_bridge.boards import ON_SERIAL, cyton, home_made, make_firmware
from firmware_bridge.emulators import layout, rehearse
from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.protocols.cyton import CytonDecoder
from firmware_bridge.stream import LinkDown, Notice, Samples, StreamInfo
from firmware_bridge.transports import serial_port
from tests.firmware_bridge.support import (
    connected,
    emulated,
    losses,
    of_type,
    read_until,
    received,
    signal,
    timeline,
    wait_for,
    wire,
)

UV = signal("cyton", 600)


@contextmanager
def scripted(replies):
    """A port that answers single bytes from a table, and ignores all others."""
    master, slave = os.openpty()
    tty.setraw(slave)
    stop = threading.Event()

    def answer():
        while not stop.is_set():
            if select.select([master], [], [], 0.02)[0]:
                os.write(master, replies.get(os.read(master, 1), b""))

    thread = threading.Thread(target=answer)
    thread.start()
    try:
        yield os.ttyname(slave)
    finally:
        stop.set()
        thread.join()
        os.close(master)
        os.close(slave)


@pytest.mark.parametrize("device", ON_SERIAL)
def test_every_sample_of_a_fast_board_arrives_unchanged(device):
    uv = signal(device, 120)
    with connected(device, uv, speed=math.inf) as (board, source):
        items = read_until(source, lambda items: received(items) == uv.shape[1])
        assert board.wait(30)
    assert (items[0].rate_hz, items[0].labels) == (layout(device).rate_hz, layout(device).labels)
    assert [notice.name for notice in of_type(items, Notice)] == ["fast_source"]
    expected = uv + board.firmware.offsets_uv
    if device == "cyton-daisy":  # It averages and is aligned, so compare with the same done without a port.
        expected = timeline([item for _, polled in rehearse(device, [Samples(uv)]) for item in polled])
    np.testing.assert_allclose(timeline(items), expected, atol=0.02)


def test_the_handshake_finds_a_daisy():
    with emulated("cyton-daisy", signal("cyton-daisy", 60)) as board:
        with pytest.raises(InputError, match="has 16 channels"):
            open_board(port=board.options["port"], electrodes=list("abcdefgh"))
        with closing(open_board(port=board.options["port"], electrodes=["Cz"] + ["-"] * 15)) as source:
            info = read_until(source, bool)[0]
    assert (info.device, info.rate_hz, info.labels[:3]) == ("cyton-daisy", 125, ("Cz", "ch2", "ch3"))


def test_a_daisy_that_is_asked_for_must_be_there():
    with emulated("cyton", UV) as board, pytest.raises(InputError, match="no Daisy"):
        open_board(port=board.options["port"], device="cyton-daisy")


def test_a_board_left_streaming_at_another_gain_is_reset_and_is_stopped_at_the_end():
    with emulated("cyton", np.zeros_like(UV)) as board:
        with serial.Serial(board.options["port"], timeout=60) as earlier_run:
            earlier_run.write(b"x3040110Xb")
            earlier_run.read(500)
        with closing(open_board(**board.options)) as source:
            uv = timeline(read_until(source, lambda items: received(items) > 20))
        wait_for(lambda: not board.streaming)
    np.testing.assert_allclose(uv[:, :1], board.firmware.offsets_uv, atol=0.02)
    assert board.commands == b"x3040110Xb" + b"svdbs"
    while source.read(60):
        pass
    assert source.read(60) is None


@pytest.mark.parametrize("device", ["cyton", "cyton-daisy"])
def test_a_board_that_answers_only_the_minimum_is_read(device):
    board = make_firmware(device)
    data = wire(board.receive(b"b") + board.encode(signal(device, 0.4), None) + board.flush())
    with (
        scripted({b"v": b"hello$$$", b"d": b"ok", b"b": data}) as port,
        closing(open_board(port=port, device=device)) as source,
    ):
        items = read_until(source, lambda items: received(items) == 0.4 * board.info.rate_hz)
    assert (items[0].device, losses(items)) == (device, [])


def test_a_real_time_board_is_read_about_ten_times_a_second():
    with connected("cyton", UV) as (_, source):
        items = read_until(source, lambda items: received(items) >= 250)
    assert len(items) <= 15


def test_an_unread_source_holds_the_board_back_and_loses_nothing(monkeypatch):
    monkeypatch.setattr(source_module, "QUEUE_S", 5)
    with connected("cyton", UV, speed=math.inf) as (board, source):
        while source._queued_s < 5:
            assert not board.wait(0.01)
        assert board.position_s < 100
        items = read_until(source, lambda items: received(items) == UV.shape[1])
    assert (losses(items), of_type(items, LinkDown)) == ([], [])


@pytest.mark.parametrize(
    ("device", "fault", "cause"),
    [
        ("cyton", "unplug@5+0.5", "has gone"),
        ("cyton", "restart@5+0.3", "restarted|silent"),
        ("cyton", "stall@5+3.7", "silent"),
        ("frames", "unplug@5+0.5", "has gone"),
    ],
)
def test_the_stream_returns_after_a_fault_and_counts_the_outage_as_lost(device, fault, cause):
    with connected(device, UV, fault, speed=20) as (_, source):
        items = read_until(source, losses)
    assert any(word in of_type(items, LinkDown)[0].cause for word in cause.split("|"))
    assert len(of_type(items, StreamInfo)) == 1


def test_waiting_for_a_board_never_blocks_the_reader(tmp_path):
    with closing(open_board(port=str(tmp_path / "dongle"), wait=True)) as source:
        assert "no serial port" in read_until(source, bool)[0].cause
        assert source.read(0.01) == []
        with emulated("cyton", UV, port=tmp_path / "dongle"):
            assert of_type(read_until(source, received), StreamInfo)


def test_a_dongle_that_returns_under_another_name_is_found_by_its_serial_number(tmp_path, monkeypatch):
    monkeypatch.setattr(serial_port, "_STABLE_NAMES", tmp_path)
    with emulated("cyton", UV) as board:
        (tmp_path / "usb-FTDI").symlink_to(board.options["port"])
        source = open_board(**board.options)
    with closing(source), emulated("cyton", UV, port=tmp_path / "usb-FTDI") as returned:
        wait_for(lambda: returned.streaming)


def test_a_port_that_is_missing_busy_or_no_port_is_explained(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=r"no serial port .*edge-doctor"):
        open_board(port=str(tmp_path / "nothing"))
    with pytest.raises(InputError, match="not a serial port"):
        open_board(port=str(tmp_path / "file"))
    with connected("cyton", UV) as (board, _), pytest.raises(InputError, match="busy"):
        open_board(**board.options)


def test_no_permission_names_the_dialout_group(tmp_path, monkeypatch):
    def refuse(*_):  # root may open anything, so a file's mode would not do
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        with pytest.raises(InputError, match="dialout"):
            open_board(port=str(tmp_path / "dongle"))


def test_a_board_that_is_off_is_not_mistaken_for_one_that_answers():
    failure = b"Failure: Communications timeout - Device failed to poll host$$$"
    with scripted({b"s": failure, b"v": failure}) as port, pytest.raises(DeviceError, match="battery"):
        open_board(port=port)


def test_the_wrong_kind_of_board_is_explained(monkeypatch):
    monkeypatch.setattr(cyton, "_RESET_S", 0.2)
    with scripted({}) as port, pytest.raises(DeviceError, match=r"No Cyton answers.*--device"):
        open_board(port=port)
    with emulated("text", UV) as board:
        with pytest.raises(InputError, match="9 numbers"):
            open_board(**board.options | {"electrodes": ["C3", "C4"]})
        monkeypatch.setattr(home_made, "_START_S", 2)
        with pytest.raises(DeviceError, match="not eeg-edge frames"):
            open_board(port=board.options["port"], device="frames")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"port": None}, "Name one board"),
        ({"ble": "Muse"}, "Name one board"),
        ({"device": "muse"}, "--ble"),
        ({"port": None, "ble": "x", "device": "cyton"}, "--port"),
        ({"device": "abacus"}, "Choose from"),
        ({"baud": 0}, "--baud"),
        ({"rate_hz": 250}, "--device text"),
        ({"device": "text", "rate_hz": 250}, "--uv-per-count"),
        ({"device": "text", "rate_hz": math.nan, "uv_per_count": 1, "electrodes": ["C3"]}, "--rate is nan"),
        ({"device": "text", "rate_hz": 250, "uv_per_count": 0, "electrodes": ["C3"]}, "--uv-per-count is 0"),
        ({"electrodes": ["C3", "c3"]}, "twice"),
    ],
)
def test_wrong_arguments_are_refused_even_when_waiting(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        open_board(**{"port": str(tmp_path / "dongle"), "wait": True} | options)


def test_impedance_allows_for_the_daisys_averaging():
    board = make_firmware("cyton-daisy")
    board.impedances_ohm[8] = 100_000
    board.receive(b"zQ01Z")
    data = wire(board.receive(b"b") + board.encode(signal("cyton-daisy", 1), None))
    uv = timeline(CytonDecoder(daisy=True).feed(data))
    assert impedance.impedance_ohm(uv[8], 125) == pytest.approx(100_000, rel=0.02)


def test_impedance_is_measured_for_each_lead_and_the_current_is_left_off():
    with emulated("cyton", UV, "rail@0+600:2", "mains@0+600:3", speed=15) as board:
        ohms = impedance.measure_impedance(board.options["port"])
    assert list(ohms) == list(layout("cyton").labels)
    assert ohms.pop("Fp2") is None
    np.testing.assert_allclose(list(ohms.values()), np.delete(board.firmware.impedances_ohm, 1), atol=1500)
    assert board.commands.endswith(b"00Z")
    assert board.commands.count(b"01Z") == board.commands.count(b"00Z")


def test_a_dongle_is_listed_with_its_latency_timer(tmp_path, monkeypatch):
    dongle = ListPortInfo(str(tmp_path / "ttyUSB0"))
    dongle.vid, dongle.pid = 0x0403, 0x6015
    (tmp_path / "ttyUSB0").mkdir()
    (tmp_path / "ttyUSB0" / "latency_timer").write_text("16\n")
    monkeypatch.setattr(discovery, "comports", lambda: [dongle])
    monkeypatch.setattr(discovery, "_USB_SERIAL", tmp_path)
    assert discovery.list_ports() == [discovery.Port(dongle.device, "", True, True, 16)]
