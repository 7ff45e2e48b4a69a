"""Unmodified bleak, against a fake BlueZ on a private bus."""

import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from firmware_bridge.board import open_board
from firmware_bridge.boards import ON_BLE
from firmware_bridge.boards import muse as muse_board
from firmware_bridge.discovery import scan_ble
from firmware_bridge.emulators import layout
from firmware_bridge.emulators.bluez import ADDRESS, private_bus
from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.protocols import muse
from firmware_bridge.stream import LinkDown, Notice, Samples, StreamInfo
from firmware_bridge.transports import ble
from tests.firmware_bridge.support import (
    as_sent,
    assert_close_where_known,
    connected,
    emulated,
    losses,
    of_type,
    read_until,
    received,
    signal,
    timeline,
    wait_for,
)


@pytest.fixture(autouse=True)
def _never_the_systems_bus(program, monkeypatch, tmp_path):
    program("dbus-daemon")
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/none")


@pytest.mark.parametrize("device", ON_BLE)
def test_every_sample_arrives_and_the_board_is_stopped_at_the_end(device):
    uv = signal(device, 6)
    with emulated(device, uv, speed=50) as board:
        options = board.options if device == "text-ble" else {"ble": board.options["ble"]}
        sent_uv = as_sent(device, uv + board.firmware.offsets_uv)
        with closing(open_board(**options)) as source:
            items = read_until(source, lambda items: received(items) == sent_uv.shape[1])
        assert not board.streaming
    assert (items[0].device, items[0].rate_hz) == (layout(device).device, layout(device).rate_hz)
    assert not np.isnan(timeline(items)).any()
    assert_close_where_known(timeline(items), sent_uv, 0.4)


def test_a_board_is_listed_and_found_by_its_address_or_the_start_of_its_name(monkeypatch):
    with emulated("ganglion", signal("ganglion", 60)):
        found = []
        wait_for(lambda: found.extend(scan_ble(0.3)) or found)
        assert [(each.name, each.address, each.device) for each in found] == [
            ("Ganglion-e001", ADDRESS, "ganglion")
        ]
        for wanted in (ADDRESS.lower(), "ganglion"):
            open_board(ble=wanted).close()
        with pytest.raises(InputError, match="Use --device ganglion"):
            open_board(ble=ADDRESS, device="muse")
        monkeypatch.setattr(ble, "_SCAN_S", 0.4)
        with pytest.raises(DeviceError, match="No BLE board Ganglion-e0 is in range"):
            open_board(ble="Ganglion-e0")


def test_no_bluetooth_is_explained(tmp_path_factory, monkeypatch):
    with pytest.raises(DeviceError, match="Bluetooth is not available"):
        open_board(ble="Muse")
    with private_bus(tmp_path_factory.mktemp("bus")) as without_bluez:
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", without_bluez)
        with pytest.raises(DeviceError, match="systemctl start bluetooth"):
            scan_ble(0.1)


def test_the_muse_is_kept_alive_and_its_low_battery_is_reported(monkeypatch):
    monkeypatch.setattr(muse_board, "KEEP_ALIVE_S", 0.2)
    with emulated("muse", signal("muse", 120)) as board:
        board.firmware.battery_percent = 5
        with closing(open_board(**board.options)) as source:
            items = read_until(source, lambda items: items and board.commands.count(muse.command("k")) >= 2)
    assert of_type(items, Notice)[0].name == "low_battery"


def test_reconnecting_leaves_one_subscription():
    # Frames would hide a doubled packet, but a ramp in the stream of text cannot.
    ramp = np.tile(np.arange(30_000.0), (8, 1))
    with connected("text-ble", ramp, "unplug@1+0.3", "restart@6+0.3", speed=10) as (_, source):
        items = read_until(source, lambda items: of_type(items, Samples) and timeline(items).shape[1] > 2500)
    uv = np.hstack([block.uv for block in of_type(items, Samples)])
    assert np.diff(uv[0]).min() > 0.9
    assert losses(items)
    assert len(of_type(items, StreamInfo)) == 1


@pytest.mark.parametrize(
    ("device", "fault", "cause", "start"),
    [
        ("muse", "stall@3+4", "sends no usable samples", muse.command("d")),
        ("ganglion-2", "restart@3+0.5", "has disconnected", b"b"),
    ],
)
def test_the_stream_is_restarted_after_silence_or_a_disconnection(device, fault, cause, start):
    with connected(device, signal(device, 900), fault, speed=10) as (board, source):
        items = read_until(source, losses)
    assert cause in of_type(items, LinkDown)[0].cause
    assert board.commands.count(start) >= (1 if "stall" in fault else 2)


def test_a_board_left_connected_by_a_killed_run_is_taken_over():
    script = "import os; from firmware_bridge.board import open_board; open_board(ble='Muse'); os._exit(0)"
    with emulated("muse", signal("muse", 200)) as board:
        subprocess.run([sys.executable, "-c", script], check=True)
        wait_for(lambda: board.streaming)
        with closing(open_board(ble="Muse")) as source:
            assert received(read_until(source, received))


def test_closing_ends_a_search_for_an_absent_board():
    with emulated("muse", signal("muse", 1)):
        source = open_board(ble="Ganglion", wait=True)
        assert source.read(0.3) == []
        source.close()
        assert not source._thread.is_alive()
        assert source.read(1) is None


def test_a_serial_board_does_not_load_bleak():
    script = "import sys, firmware_bridge.board, firmware_bridge.emulators; sys.exit('bleak' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
