"""The sample that a Ganglion leaves out, and a Daisy's skew: in the emulators and on the host."""

import numpy as np
import pytest

from benchmarks.boards import (
    DAISY,
    GANGLION,
    HUM_SHARES,
    heartbeat_uv,
    hum_uv,
    share_suppressed,
    through_daisy,
    through_ganglion,
)
from firmware_bridge.boards import make_firmware
from firmware_bridge.emulators import rehearse
from firmware_bridge.protocols import ganglion
from firmware_bridge.protocols.cyton import CytonDecoder, DaisyAligner
from firmware_bridge.protocols.ganglion import Ganglion3Decoder, unpack_fields
from firmware_bridge.stream import Samples
from firmware_bridge.timing import GapEstimator
from tests.edge.detection.helpers import eeg, events_of, starts
from tests.firmware_bridge.support import feed, losses, of_type, received, signal, timeline, wire

EPISODE = (("background", 12), ("seizure", 25), ("suppression", 60))
OFFSETS_UV = make_firmware("ganglion").offsets_uv


def episode(info, rate_hz):
    uv = eeg(*EPISODE, electrodes=info.labels, rate_hz=rate_hz)[1]
    return np.arange(uv.shape[1]) / rate_hz, uv


def check_pges_by_amplitude(info, blocks):
    events = events_of(info, blocks)
    assert [event.extra["basis"] for event in starts(events, "prolonged_suppression")] == ["amplitude"]
    assert not starts(events, "sample_loss")
    assert losses(blocks) == []


def ganglion_packets(uv):
    board = make_firmware("ganglion")
    return [data for _, data in board.receive(b"b") + board.encode(uv, None)]


def test_ganglion_3_sends_samples_0_to_199_of_every_201():
    step_uv = 64 * ganglion.UV_PER_COUNT
    packets = ganglion_packets(np.arange(603) * step_uv - OFFSETS_UV)
    assert [packet[0] for packet in packets] == [*range(100, 200)] * 3
    sent = np.hstack([unpack_fields(packet, 19)[0] // 2 for packet in packets])
    assert sent.tolist() == [number for number in range(603) if number % 201 != 200]


@pytest.mark.parametrize(
    ("version", "mains_hz", "amplitude_uv"),
    [(3, 49.9, 50), (3, 50.2, 400), (3, 59.8, 50), (3, 60.1, 400), (2, 60.1, 400)],
)
def test_pges_is_found_through_a_ganglion_with_hum(version, mains_hz, amplitude_uv):
    t, uv = episode(GANGLION, 200.0)
    uv += HUM_SHARES * hum_uv(t, mains_hz, amplitude_uv, 0.01)
    check_pges_by_amplitude(GANGLION, through_ganglion(uv, version=version))
    # An episode outlasts a few seconds that break the rule, so check every second too.
    assert share_suppressed(GANGLION, through_ganglion(uv[:, -20 * 200 :], version=version)) == 1


@pytest.mark.parametrize("mains_hz", [48.75, 50, 50.03, 59.9, 60, 61.5])
def test_the_unsent_sample_is_right_to_2_microvolts_in_strong_distorted_hum(mains_hz):
    t, uv = (array[..., -2011:] for array in episode(GANGLION, 200.0))
    uv += HUM_SHARES * hum_uv(t, mains_hz, 400, 0.1)
    np.testing.assert_allclose(timeline(through_ganglion(uv)), (uv + OFFSETS_UV)[:, 2:2009], atol=2)


def test_a_flat_railed_or_jumping_channel_gets_no_wild_sample():
    uv = np.zeros((4, 410))
    uv[1], uv[2, 199:], uv[3, 198:] = 1e9, 5000, -5000
    flat, railed, *jumping = timeline(through_ganglion(uv))
    assert np.ptp(flat) < 1e-9
    assert railed.min() >= GANGLION.rails_uv[1][1]
    assert np.abs(jumping).max() < 6000


def test_a_ganglions_time_base_does_not_drift():
    assert received(through_ganglion(signal("ganglion", 60))) == 60 * 200 - 2 - 1  # One awaits its pair.


@pytest.mark.parametrize(
    ("dropped", "expected"),
    [
        (slice(140, 141), [2]),
        (slice(195, 196), [2, 1]),
        (slice(199, 200), [3]),
        (slice(200, 201), [3]),
        (slice(110, 185), [150, 1]),
        (slice(150, 249), [199]),
    ],
)
def test_lost_ganglion_packets_keep_the_time_base_however_they_are_chunked(dropped, expected):
    packets = ganglion_packets(signal("ganglion", 4))
    complete = timeline(Ganglion3Decoder().feed(packets))
    del packets[dropped]
    whole, *chunked = (feed(Ganglion3Decoder(), packets, size) for size in (10**6, 1, 7))
    assert losses(whole) == expected
    assert timeline(whole).shape == complete.shape
    for items in chunked:
        np.testing.assert_array_equal(timeline(items), timeline(whole))


def test_a_loss_of_whole_ganglion_cycles_counts_201_samples_for_each():
    decoder, gaps = Ganglion3Decoder(), GapEstimator()
    gaps.connected(wrap_samples=decoder.wrap_samples)
    items = gaps.feed([decoder.info], 0)
    for number, packet in enumerate(ganglion_packets(signal("ganglion", 10))):
        if not 350 <= number < 660:
            items += gaps.feed(decoder.feed([packet]), number * 1.005 / 100)
    assert losses(items) == [3 * 201 + 20]


def common_sine(frequency_hz, delay_s=0.0):
    return np.tile(100 * np.sin(2 * np.pi * frequency_hz * (np.arange(500) / 125 - delay_s)), (16, 1))


@pytest.mark.parametrize("frequency_hz", [3, 10, 50])
def test_a_daisys_channels_are_sent_4_ms_older_and_averaged(frequency_hz):
    board = make_firmware("cyton-daisy")
    packets = board.receive(b"b")
    for piece in np.array_split(common_sine(frequency_hz), 70, axis=1):
        packets += board.encode(piece, None)
    uv = timeline(CytonDecoder(daisy=True).feed(wire(packets + board.flush()))) - board.offsets_uv
    means = np.vstack([common_sine(frequency_hz, delay_s)[:8] for delay_s in (-0.002, 0.002)])
    np.testing.assert_allclose(uv[:, 20:-20], np.cos(np.pi * frequency_hz / 250) * means[:, 20:-20], atol=0.1)


@pytest.mark.parametrize(("frequency_hz", "most_left"), [(3, 0.001), (10, 0.005), (20, 0.04)])
def test_a_signal_on_every_lead_cancels_between_a_cyton_and_its_daisy(frequency_hz, most_left):
    polls = rehearse("cyton-daisy", [Samples(common_sine(frequency_hz))])
    uv = timeline([item for _, items in polls for item in items])[:, 20:-20]
    assert (uv[:8] - uv[8:]).std(axis=1).max() < most_left * uv[8].std()
    assert uv[0].std() == pytest.approx(uv[8].std(), rel=0.01)


@pytest.mark.parametrize("mains_hz", [49.9, 60.1])
def test_pges_is_found_through_a_daisy_with_hum_and_a_heartbeat_on_the_reference(mains_hz):
    t, uv = episode(DAISY, 250.0)
    check_pges_by_amplitude(DAISY, through_daisy(uv + hum_uv(t, mains_hz, 400, 0.01) + heartbeat_uv(t, 50)))


def test_aligning_keeps_jumps_rails_and_gaps_as_they_are():
    before, after = np.full((16, 40), 60_000.0), np.full((16, 20), -500.0)
    before[:, 10:20], before[:, 30:] = DAISY.rails_uv[0][1], 0
    aligner, blocks = DaisyAligner(), [Samples(before), Samples(after, 3)]
    np.testing.assert_array_equal(timeline([aligner.align(block) for block in blocks]), timeline(blocks))


def test_aligning_is_the_same_however_the_stream_is_chunked():
    board = make_firmware("cyton-daisy")
    data = wire(board.receive(b"b") + board.encode(signal("cyton-daisy", 2), None))
    data = data[:3300] + data[3399:]

    def aligned(size):
        blocks = of_type(feed(CytonDecoder(daisy=True), data, size), Samples)
        return timeline(list(map(DaisyAligner().align, blocks)))

    np.testing.assert_array_equal(aligned(1), aligned(10**6))
