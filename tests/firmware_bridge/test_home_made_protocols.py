import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.boards import make_firmware
from firmware_bridge.protocols import frames
from firmware_bridge.protocols.frames import FrameDecoder, FrameType, encode_frame
from firmware_bridge.protocols.text import MAX_LINE_BYTES, TextDecoder
from firmware_bridge.stream import LinkDown, Samples, StreamInfo
from tests.firmware_bridge.support import feed, losses, of_type, received, signal, timeline, wire

ROWS = np.random.default_rng(0).integers(-900, 900, (60, 2))


def text_decoder():
    return TextDecoder(labels=("C3", "C4"), rate_hz=250, uv_per_count=0.5)


def lines(form="{a},{b}\n", numbers=range(60)):
    return [form.format(n=n, ms=4 * n, s=n / 250, a=a, b=b) for n, (a, b) in zip(numbers, ROWS, strict=False)]


def decode_text(text_lines, size=10**6):
    return feed(text_decoder(), "".join(["\n", *text_lines]).encode("latin-1"), size)


def description(channels=2, value_bytes=2, rate_hz=250.0, uv_per_count=1.0, labels=b"C3,C4"):
    payload = frames.DESCRIPTION.pack(channels, value_bytes, rate_hz, uv_per_count, -512, 511) + labels
    return encode_frame(FrameType.DESCRIPTION, payload)


def samples(first, count=5):
    return encode_frame(FrameType.SAMPLES, frames.SAMPLES.pack(2, 2, first % 2**32) + bytes(4 * count))


@pytest.mark.parametrize("size", [1, 10**6])
@pytest.mark.parametrize(
    "form",
    [
        "{a},{b}\n",
        "{a}, {b}, \r\n",
        "{a};{b}\r",
        "  {a}.00   {b}e0\n\n",
        "{n}, {a}, {b}, \r\n",
        "{ms}\t{a}\t{b}\n",
        "{s:.3f}\t{a}\t{b}\n",
        "C3:{a},C4:{b}\n",
    ],
)
def test_common_shapes_of_line_are_read(form, size):
    banner = ["ADS1299 ready\r\n", "CONFIG1, 0x01, 0x96\r\n", "\xff\x00\n"]
    np.testing.assert_array_equal(timeline(decode_text(banner + lines(form), size)), ROWS.T / 2)


def test_the_first_partial_line_is_discarded():
    items = text_decoder().feed("".join(["3,77\n", *lines()]).encode())
    np.testing.assert_array_equal(timeline(items), ROWS.T / 2)


def test_a_sample_number_of_zero_may_be_left_out():
    text = lines("{n}, {a}, {b}, \n", [n % 256 for n in range(216, 276)])
    text[40] = text[40].removeprefix("0, ")
    np.testing.assert_array_equal(timeline(decode_text(text)), ROWS.T / 2)


def test_a_damaged_line_is_a_lost_sample_and_a_remark_is_not():
    text = lines()
    text[30], text[40], text[50] = "12\n", "1\x07x,4\n", "battery is fine\n" + text[50]
    items = decode_text(text)
    assert (received(items), losses(items)) == (58, [1, 1])


def test_sample_numbers_count_lost_lines_but_a_damaged_number_loses_one():
    text = lines("{n},{a},{b}\n")
    text[50] = "950" + text[50][2:]
    del text[30:37]
    assert losses(decode_text(text)) == [7, 1]


def test_a_sample_number_that_starts_again_is_a_restart():
    items = decode_text(lines("{n},{a},{b}\n", [*range(5000, 5040), *range(20)]))
    assert [type(item) for item in items] == [Samples, LinkDown, Samples]


@pytest.mark.parametrize("word", ["nan", "inf", "-inf", "ovf", "1e300"])
def test_a_value_that_is_no_number_is_missing(word):
    uv = timeline(decode_text([*lines(), f"{word},8\n"]))
    np.testing.assert_array_equal(uv[:, -1], [np.nan, 4])


@pytest.mark.parametrize("form", ["{a}\n", "{b},{a},{b}\n", "{a},5;{b},5\n"])
def test_a_wrong_number_of_columns_is_named_and_never_guessed(form):
    decoder = text_decoder()
    assert decoder.feed("".join(lines(form)).encode()) == []
    assert "--electrodes names 2" in decoder.problem


def test_a_sample_number_that_was_given_an_electrodes_name_is_reported():
    assert "name too many" in decode_text(lines("{n},{a}\n"))[0].detail


@pytest.mark.parametrize("seed", range(4))
def test_damaged_frames_give_only_true_samples_and_counted_losses(seed):
    board = make_firmware("frames")
    uv = signal("frames", 8)
    data = bytearray(wire(board.boot() + board.encode(uv, None)))
    rng = np.random.default_rng(seed)
    for place in sorted(rng.integers(1000, len(data) - 3000, 30), reverse=True):
        data[place : place + rng.integers(3)] = rng.bytes(rng.integers(3))
    whole, bytewise = (timeline(feed(FrameDecoder(), bytes(data), size)) for size in (10**6, 1))
    np.testing.assert_array_equal(whole, bytewise)
    kept = ~np.isnan(whole)
    assert 0.8 < kept.mean() < 1
    np.testing.assert_allclose(whole[kept], (uv + board.offsets_uv)[kept], atol=0.02)


def test_frames_describe_their_stream_once_and_again_when_it_changes():
    data = samples(0) + description() + samples(5) + description() + samples(10) + description(rate_hz=199.9)
    items = FrameDecoder().feed(data)
    assert items[0] == StreamInfo("frames", 250, ("C3", "C4"), ((-512, 511),) * 2)
    assert (received(items), items[-1].rate_hz, len(items)) == (10, 199.9, 3)


def test_the_frame_counter_wraps_without_loss_and_sees_256_missing():
    assert losses(FrameDecoder().feed(description() + samples(-5) + samples(0) + samples(261))) == [256]


def test_a_frame_counter_that_goes_back_is_a_restart():
    items = FrameDecoder().feed(description() + samples(9000) + samples(0))
    assert (len(of_type(items, LinkDown)), losses(items)) == (1, [])


def test_an_unknown_type_of_frame_is_skipped():
    assert received(FrameDecoder().feed(description() + encode_frame(77, b"later") + samples(0))) == 5


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (encode_frame(1, b"new", version=2), "version 2"),
        (encode_frame(1, b""), "channels"),
        (description(value_bytes=1), "bytes a value"),
        (description(rate_hz=np.nan), "rate"),
        (description(uv_per_count=0), "scale"),
        (description(labels=b"C3"), "label"),
        (description(labels=b"C3,\x1b[2J"), "label"),
    ],
)
def test_a_newer_version_or_a_bad_description_is_refused_with_its_reason(frame, words):
    decoder = FrameDecoder()
    assert decoder.feed(frame + samples(0)) == []
    assert words in decoder.problem


@given(
    st.lists(
        st.binary()
        | st.builds(encode_frame, st.integers(0, 4), st.binary().map(lambda tail: b"\2\2" + tail))
        | st.sampled_from([description(), frames.SYNC + b"\1\2\xff\3", b"7" * 3000, b"nan,1,2\n" * 30])
        | st.just("".join(lines("{n},{a},{b}\n")).encode())
    )
)
def test_garbage_never_raises_or_grows_a_buffer(chunks):
    for decoder, most in (
        (FrameDecoder(), frames.MAX_PAYLOAD_BYTES + 10),
        (text_decoder(), MAX_LINE_BYTES + 1),
    ):
        for chunk in chunks:
            decoder.feed(chunk)
            assert len(decoder._unread) <= most
