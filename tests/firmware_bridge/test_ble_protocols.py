import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.board import identify_ble_board
from firmware_bridge.boards import make_firmware
from firmware_bridge.errors import InputError
from firmware_bridge.protocols import ganglion, muse
from firmware_bridge.protocols.ganglion import Ganglion2Decoder, Ganglion3Decoder, unpack_fields
from firmware_bridge.protocols.muse import MuseDecoder
from firmware_bridge.stream import LinkDown, Notice, Samples
from tests.firmware_bridge.support import (
    as_sent,
    assert_close_where_known,
    feed,
    losses,
    of_type,
    received,
    signal,
    timeline,
)

NEGATIVE = [[-3, -5, -7, -11], [-262139, -198429, -262137, -4095]]
DECODERS = {"ganglion": Ganglion3Decoder, "ganglion-2": Ganglion2Decoder, "muse": MuseDecoder}
TOLERANCE_UV = {"ganglion": 0.13, "ganglion-2": 0.38, "muse": 0.25}


def stream(device, duration_s, acceleration_g=None):
    board = make_firmware(device)
    uv = signal(device, duration_s)
    packets = board.receive(b"b") + board.encode(uv, acceleration_g)
    packets = packets if device == "muse" else [data for _, data in packets]
    return as_sent(device, uv + board.offsets_uv), packets


def block(index, channels=range(4)):
    return [(muse.EEG[channel], (index % 65536).to_bytes(2) + b"\x80\x08\x00" * 6) for channel in channels]


@pytest.mark.parametrize(
    ("packet", "bits", "fields"),
    [
        ("01000000002000280004 8000bc000700 28c00a0e", 18, [[0, 2, 10, 4], [131074, 245760, 114698, 49162]]),
        ("01ffff7fffbfffe7fff5 00014f8e3000 1ff00100", 18, NEGATIVE),
        ("65000000000800050000 480009f001b0 00300008", 19, [[0, 2, 10, 4], [262148, 507910, 393222, 8]]),
        ("65ffffbfffeffffcffff 58000b3e38e0 003ff001", 19, NEGATIVE),
    ],
)
def test_ganglion_fields_match_the_makers_vectors(packet, bits, fields):
    assert unpack_fields(bytes.fromhex(packet), bits).T.tolist() == fields


def test_ganglion_2_subtracts_differences_from_the_full_sample():
    packets = ["00 0003e8 fffc18 000000 07a120" + "00" * 7, "65000000000800050000 4ffffbfffeff ffcffff5"]
    counts = timeline(Ganglion2Decoder().feed(map(bytes.fromhex, packets))) / ganglion.UV_PER_COUNT
    expected = [[1000, -1000, 0, 500000], [1000, -1002, -10, 499996], [1003, -997, -3, 500007]]
    np.testing.assert_allclose(counts.T, expected)


@pytest.mark.parametrize(
    ("packet", "expected"),
    [
        (
            "64000000000bffff8068 8ff2f2ffffa0 00087a12",
            [0, 64, -32, 53504, -53472, 8388544, -8388576, 1000000],
        ),
        ("00000000000ffffc0344 ff2f5fffe800 043d0800", [0, 0, -64, 53504, -53440, 8388480, -8388544, 999936]),
    ],
)
def test_ganglion_3_scales_absolute_values_and_drops_its_first_packet(packet, expected):
    uv = timeline(Ganglion3Decoder().feed([b"\x07" * 20, bytes.fromhex(packet)]))
    np.testing.assert_allclose(uv.T.ravel() / ganglion.UV_PER_COUNT, expected)
    low_uv, high_uv = ganglion.INFO.rails_uv[0]
    assert uv.min() <= low_uv < high_uv <= uv.max()


@pytest.mark.parametrize("device", DECODERS)
@pytest.mark.parametrize("size", [1, 10**6])
def test_a_clean_stream_crosses_its_wraps_with_no_step_or_repeat(device, size):
    uv, packets = stream(device, 4.5)
    decoded = timeline(feed(DECODERS[device](), packets, size))
    assert uv.shape[1] - decoded.shape[1] in (0, 1)
    assert not np.isnan(decoded).any()
    assert_close_where_known(decoded, uv[:, : decoded.shape[1]], TOLERANCE_UV[device])


@pytest.mark.parametrize("device", DECODERS)
@pytest.mark.parametrize("seed", range(4))
def test_lost_cut_and_repeated_packets_give_only_true_samples_in_their_places(device, seed):
    uv, packets = stream(device, 12)
    rng = np.random.default_rng(seed)
    for place in sorted(rng.integers(20, len(packets) - 220, 8), reverse=True):
        whole = packets[place]
        cut = (whole[0], whole[1][:9]) if device == "muse" else whole[:9]
        packets[place : place + 1] = [[], [], [cut], [whole, whole]][rng.integers(4)]
    decoded = timeline(feed(DECODERS[device](), packets, 7))
    kept = ~np.isnan(decoded)
    assert uv.shape[1] - decoded.shape[1] in (0, 1)
    assert 0.4 < kept.mean() < 1
    assert_close_where_known(decoded, uv[:, : decoded.shape[1]], TOLERANCE_UV[device])


def test_ganglion_2_gives_nothing_from_a_loss_to_the_next_full_sample():
    packets = stream("ganglion-2", 2)[1]
    del packets[40]  # samples 79 and 80
    assert losses(Ganglion2Decoder().feed(packets)) == [201 - 79]


def test_ganglion_text_and_impedance_packets_are_not_samples():
    for decoder in (Ganglion2Decoder(), Ganglion3Decoder()):
        assert decoder.feed(bytes((number,)) + b"1234Z".ljust(19) for number in range(201, 208)) == []


def test_a_muse_packet_matches_the_published_vector():
    packet = bytes.fromhex("0007 5721c0 524906 6af231 405899 8042fe 2c779d")
    counts = [1394, 448, 1316, 2310, 1711, 561, 1029, 2201, 2052, 766, 711, 1949]
    uv = timeline(MuseDecoder().feed((uuid, packet) for uuid in muse.EEG))
    assert uv[0].tolist() == [(count - 2048) * 0.48828125 for count in counts]
    assert muse.command("p21") == bytes.fromhex("04 70 32 31 0a")


def test_muse_channels_are_joined_by_index_and_a_missing_one_is_marked():
    packets = block(65534) + block(65535, [3]) + block(0, [3, 1, 0]) + block(65535, [0, 1, 2])
    packets += [packet for index in range(2, 8) for packet in block(index)]
    items = MuseDecoder().feed(packets)
    missing = np.isnan(timeline(items))[:, ::12]
    assert losses(items) == [12]
    assert missing[:, 2].tolist() == [False, False, True, False]
    assert missing.sum() == 1 + 4


def test_a_muse_channel_that_never_comes_does_not_stop_the_others():
    assert received(MuseDecoder().feed(p for index in range(20) for p in block(index, [0, 1, 3]))) >= 16 * 12


def test_one_damaged_muse_index_is_ignored_but_a_confirmed_jump_is_a_loss():
    items = MuseDecoder().feed(block(1) + block(900, [2]) + block(2) + block(103))
    assert (received(items), losses(items)) == (36, [1200])


def test_a_muse_index_that_goes_back_is_a_restart():
    items = MuseDecoder().feed(block(5000) + block(0))
    assert [type(item) for item in items] == [Samples, LinkDown, Samples]


def test_the_muse_gives_its_accelerometer():
    tilted = np.tile([[0.5], [-0.25], [1.0]], 48)
    (samples,) = of_type(MuseDecoder().feed(stream("muse", 48 / 256, tilted)[1]), Samples)
    np.testing.assert_allclose(samples.acceleration_g, tilted)


def test_a_low_muse_battery_stays_low_until_it_has_been_charged():
    readings = [(muse.TELEMETRY, (512 * percent).to_bytes(4) + bytes(16)) for percent in (9, 9, 11, 50)]
    notices = of_type(MuseDecoder().feed(readings), Notice)
    assert [(each.battery_percent, each.active) for each in notices] == [(9, True), (11, True), (50, False)]


def test_an_athena_is_refused_by_name():
    with pytest.raises(InputError, match="Athena"):
        identify_ble_board("MuseS-1234", [muse.CONTROL, muse.ATHENA], device="muse")


@given(st.lists(st.tuples(st.sampled_from(muse.EEG), st.binary(min_size=20, max_size=20) | st.binary())))
def test_garbage_never_raises_or_grows_a_buffer(packets):
    decoder = MuseDecoder()
    decoder.feed(packets)
    assert len(decoder._waiting) <= 4
    for older in (Ganglion2Decoder(), Ganglion3Decoder()):
        assert received(older.feed(data for _, data in packets)) <= 2 * len(packets)
