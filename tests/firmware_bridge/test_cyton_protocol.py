import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.boards import make_firmware
from firmware_bridge.protocols.cyton import UV_PER_COUNT, CytonDecoder
from firmware_bridge.stream import LinkDown, Samples
from tests.firmware_bridge.support import feed, losses, of_type, received, signal, timeline, wire


def packet(counter, values="000000" * 8, aux=bytes(6), stop=0xC0):
    return bytes((0xA0, counter % 256)) + bytes.fromhex(values) + aux + bytes((stop,))


def stream(device, duration_s, acceleration_g=None):
    board = make_firmware(device)
    if device == "cyton":
        uv = conversions = signal(device, duration_s)
    else:  # Each value is the mean of two conversions, and the Daisy's are one conversion older.
        conversions = signal(device, 2 * duration_s)
        means = (conversions + np.hstack([conversions[:, :1], conversions[:, :-1]])) / 2
        uv = np.vstack([means[:8, 1::2], means[8:, ::2]])
    packets = board.receive(b"b") + board.encode_conversions(conversions, acceleration_g)
    return uv + board.offsets_uv, wire(packets)


@pytest.mark.parametrize(
    ("values", "board_uv"),
    [
        (
            "000000 000001 ffffff 7fffff 800000 00117a ffee86 123456",
            [0, 0.0223517, -0.0223517, 187500.0, -187500.0224, 100.0017, -100.0017, 26666.6593],
        ),
        (
            "fa8e53 fa9275 fa99a2 fa711c ea1900 df1103 cc250c 800000",
            [-7974.68, -7951.03, -7909.97, -8141.85, -32083.52, -48242.51, -75959.90, -187500.02],
        ),
    ],
)
def test_known_packets_give_their_microvolts_with_the_usual_sign(values, board_uv):
    uv = timeline(CytonDecoder().feed(packet(241, values) + packet(242, values)))
    np.testing.assert_allclose(uv[:, 0], np.negative(board_uv), atol=0.005)


def test_a_railed_channel_reads_exactly_its_declared_rail():
    decoder = CytonDecoder()
    values = "7fffff 800000" + "000000" * 6
    uv = timeline(decoder.feed(packet(0, values) + packet(1, values)))
    assert tuple(uv[:2, 0]) == decoder.info.rails_uv[0]


@pytest.mark.parametrize("stop", range(0xC0, 0xD0))
def test_every_stop_byte_is_accepted(stop):
    assert received(CytonDecoder().feed(b"".join(packet(n, stop=stop) for n in range(10)))) == 10


@pytest.mark.parametrize("device", ["cyton", "cyton-daisy"])
@pytest.mark.parametrize("size", [1, 32, 33, 825, 10**6])
def test_any_split_of_a_clean_stream_gives_every_sample(device, size):
    uv, data = stream(device, 3)
    items = feed(CytonDecoder(daisy=device == "cyton-daisy"), data, size)
    np.testing.assert_allclose(timeline(items), uv, atol=UV_PER_COUNT)


def test_a_clean_read_is_one_block():
    assert len(CytonDecoder().feed(stream("cyton", 0.1)[1])) == 1


@pytest.mark.parametrize("device", ["cyton", "cyton-daisy"])
@pytest.mark.parametrize("seed", range(6))
def test_a_damaged_stream_gives_only_true_samples_and_counted_losses(device, seed):
    uv, clean = stream(device, 6)
    rng = np.random.default_rng(seed)
    data = bytearray(clean)
    for place in range(len(data) - 2000, 1000, -1500):
        place += rng.integers(33)
        if rng.random() < 0.5:
            del data[place : place + rng.choice([1, 2, 7, 20, 32, 50, 400])]
        else:
            data[place:place] = rng.bytes(rng.choice([1, 3, 20, 100]))
    whole, bytewise = (
        timeline(feed(CytonDecoder(daisy=device == "cyton-daisy"), bytes(data), size)) for size in (10**6, 1)
    )
    np.testing.assert_array_equal(whole, bytewise)
    kept = ~np.isnan(whole)
    assert whole.shape == uv.shape
    assert 0.8 < kept.mean() < 1
    np.testing.assert_allclose(whole[kept], uv[kept], atol=UV_PER_COUNT)


def test_junk_between_packets_loses_no_samples():
    data = b"".join(packet(n) + (b"\xa0\xc0junk" if n % 3 == 2 else b"") for n in range(30))
    items = CytonDecoder().feed(data)
    assert (received(items), losses(items)) == (30, [])


def test_a_truncated_packet_loses_only_itself_even_if_it_seems_to_end_well():
    values = "000000" * 3 + "00c000" + "000000" * 4  # a stop byte just where the short packet should end
    packets = [packet(n, values) for n in range(10)]
    packets[5] = packets[5][:20]
    assert b"".join(packets[5:])[32] == 0xC0
    items = CytonDecoder().feed(b"".join(packets))
    assert (received(items), losses(items)) == (9, [1])


def test_a_repeated_packet_is_not_a_loss_of_255():
    items = CytonDecoder().feed(b"".join(packet(n) for n in (1, 2, 3, 3, 4, 5)))
    assert (received(items), losses(items)) == (5, [])


@pytest.mark.parametrize("missing", [6, 7])
def test_half_a_daisy_sample_is_a_gap_and_never_a_repeat(missing):
    items = CytonDecoder(daisy=True).feed(b"".join(packet(n) for n in range(12) if n != missing))
    assert (received(items), losses(items)) == (4, [1])


def test_the_accelerometer_is_held_between_readings():
    moving = np.repeat([[0.0, 0.5], [0.0, -0.25], [1.0, 1.0]], 50, axis=1)
    blocks = of_type(feed(CytonDecoder(), stream("cyton", 0.4, moving)[1], 200), Samples)
    np.testing.assert_allclose(np.hstack([block.acceleration_g for block in blocks]), moving)


def test_the_accelerometer_is_read_between_time_stamps():
    spelled = zip(b"XxYyZz--", b"\x1f\x40\xe0\xc0\x00\x08\0\0", strict=True)
    data = b"".join(packet(n, aux=bytes(two) + b"time", stop=0xC4) for n, two in enumerate(spelled))
    np.testing.assert_allclose(CytonDecoder().feed(data)[-1].acceleration_g[:, -1], [1, -1, 0.001])


def test_user_data_is_not_taken_for_acceleration():
    data = b"".join(packet(n, aux=b"abcdef", stop=0xC1) for n in range(5))
    assert CytonDecoder().feed(data)[0].acceleration_g is None


@pytest.mark.parametrize("size", [1, 1000])
def test_a_banner_in_the_stream_means_that_the_board_restarted(size):
    data = stream("cyton", 0.1)[1] + wire(make_firmware("cyton").boot())
    assert len(of_type(feed(CytonDecoder(), data, size), LinkDown)) == 1


@given(st.lists(st.binary(max_size=200) | st.sampled_from([b"\xa0" * 50, b"\xa0\xc0" * 50, packet(0)])))
def test_garbage_never_raises_or_grows_a_buffer(chunks):
    decoder = CytonDecoder(daisy=True)
    for chunk in chunks:
        decoder.feed(chunk)
        assert len(decoder._unread) < 66
