"""Shaking, from an emulated board's accelerometer to the decoded samples."""

import numpy as np
import pytest

from firmware_bridge.boards import make_firmware
from firmware_bridge.emulators import layout, parse_fault, rehearse
from firmware_bridge.emulators.player import AT_REST_G
from firmware_bridge.errors import InputError
from firmware_bridge.protocols import muse
from firmware_bridge.protocols.cyton import CytonDecoder
from firmware_bridge.protocols.frames import FrameDecoder
from firmware_bridge.stream import Samples

DECODERS = {
    "cyton": CytonDecoder,
    "cyton-daisy": lambda: CytonDecoder(daisy=True),
    "frames": FrameDecoder,
    "muse": muse.MuseDecoder,
}


def joined_g(items):
    """Without the first samples, if they came before any reading."""
    blocks = [item.acceleration_g for item in items if isinstance(item, Samples)]
    return np.hstack([block for block in blocks if block is not None])


def eeg_block(index):
    return [(uuid, index.to_bytes(2) + b"\x80\x08\x00" * 6) for uuid in muse.EEG]


def muse_stream(duration_s, reading_hz=52.0, lost_blocks=()):
    """Notifications in the order of their times. Reading n is (n, -n, 7) counts."""
    timed = [
        ((n + 1) * 12 / 256, eeg_block(n)) for n in range(int(duration_s * 256 / 12)) if n not in lost_blocks
    ]
    for packet in range(int(duration_s * reading_hz / 3)):
        counts = np.array([(n, -n, 7) for n in range(3 * packet, 3 * packet + 3)], ">i2")
        timed.append(
            ((3 * packet + 2) / reading_hz, [(muse.ACCELEROMETER, packet.to_bytes(2) + counts.tobytes())])
        )
    return [each for _, packets in sorted(timed) for each in packets]


@pytest.mark.parametrize("hz", [3, 5, 8])
@pytest.mark.parametrize(
    ("device", "options"), [*((device, {}) for device in DECODERS), ("frames", {"rate_hz": 100})]
)
def test_shaking_keeps_its_size_its_rhythm_and_its_time(device, options, hz):
    board = make_firmware(device, **options)
    rate_hz = round(board.info.rate_hz)
    t = np.arange(6 * rate_hz) / rate_hz
    moves_g = AT_REST_G + 0.5 * np.sin(2 * np.pi * hz * t) * (t >= 1)
    packets = board.boot() if device == "frames" else board.receive(b"b")
    for piece_g in np.array_split(moves_g, 70, axis=1):
        packets += board.encode(np.zeros((len(board.info.labels), piece_g.shape[1])), piece_g)
    items = DECODERS[device]().feed(packets if device == "muse" else b"".join(data for _, data in packets))
    x_g = joined_g(items)[0]
    assert 1 <= np.argmax(x_g > 0.05) / rate_hz <= 1.1
    spectrum_g = np.abs(np.fft.rfft(x_g[2 * rate_hz : 5 * rate_hz])) * 2 / (3 * rate_hz)
    assert spectrum_g[3 * hz] > 0.4
    assert np.delete(spectrum_g[: 3 * 12], 3 * hz).max() < 0.03


@pytest.mark.parametrize("reading_hz", [50, 52, 54])
def test_a_muse_keeps_every_reading_in_order_and_none_falls_behind(reading_hz):
    counts = joined_g(muse.MuseDecoder().feed(muse_stream(30, reading_hz))) / muse.G_PER_COUNT
    np.testing.assert_array_equal(counts[1:], [-counts[0], np.full(counts.shape[1], 7)])
    assert set(np.diff(counts[0])) == {0, 1}
    late_s = np.arange(counts.shape[1]) / 256 - counts[0] / reading_hz
    assert -0.06 < late_s.min() < late_s.max() < 0.15


def test_how_a_muses_notifications_are_grouped_changes_no_reading():
    notifications, decoder = muse_stream(3), muse.MuseDecoder()
    singly = joined_g([item for each in notifications for item in decoder.feed([each])])
    at_once = joined_g(muse.MuseDecoder().feed(notifications))
    np.testing.assert_array_equal(singly, at_once[:, -singly.shape[1] :])


@pytest.mark.parametrize("lost_blocks", [range(20, 26), range(20, 60)])
def test_a_muses_readings_are_not_left_behind_by_lost_eeg(lost_blocks):
    after = muse.MuseDecoder().feed(muse_stream(4, lost_blocks=lost_blocks))[-1]
    assert after.lost_before == 12 * len(lost_blocks)
    read_s = after.acceleration_g[0, 64] / muse.G_PER_COUNT / 52
    assert read_s == pytest.approx((12 * lost_blocks.stop + 64) / 256, abs=0.25)


@pytest.mark.parametrize("device", ["cyton", "cyton-daisy", "frames"])
def test_a_board_can_be_shaken_while_its_leads_are_railed(device):
    info = layout(device)
    rate_hz = round(info.rate_hz)
    faults = map(parse_fault, ("shake@2+4:6", "rail@2+4"))
    turns = rehearse(device, [Samples(np.zeros((len(info.labels), 8 * rate_hz)))], faults=faults)
    blocks = [item for _, items in turns for item in items if isinstance(item, Samples)]
    moves_g, uv = joined_g(blocks), np.hstack([block.uv for block in blocks])
    shaken = slice(3 * rate_hz, 5 * rate_hz)
    assert np.abs(uv[:, shaken]).min() > 187_000
    assert np.abs(np.fft.rfft(moves_g[0, shaken])).argmax() / 2 == 6
    np.testing.assert_allclose(moves_g[:, [rate_hz, 7 * rate_hz]] - AT_REST_G, 0, atol=0.001)


def test_a_board_that_sends_no_acceleration_cannot_be_shaken():
    with pytest.raises(InputError, match="sends no acceleration"):
        next(rehearse("text", [], faults=[parse_fault("shake@1")]))
