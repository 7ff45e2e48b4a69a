import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.signal.path import HISTORY_S, SignalPath
from edge.signal.preprocessing import Filters, Scaling
from edge.signal.quality import Fault
from edge.signal.ring import Ring
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo

LABELS = ("F7", "P7", "F8", "P8")
RAIL_UV = 187_500.0
RATES_HZ = [125, 128, 160, 200, 250, 256, 499.5, 2048]


def noise(rate_hz, seconds=12):
    return np.random.default_rng(0).normal(0, 10, (4, round(seconds * rate_hz)))


def sine(hz, rate_hz, amplitude_uv, seconds=12):
    return amplitude_uv * np.sin(2 * np.pi * hz * np.arange(round(seconds * rate_hz)) / rate_hz)


def run(uv, rate_hz=250, cuts=(), filters=None):
    info = StreamInfo("test", rate_hz, LABELS, ((-RAIL_UV, RAIL_UV),) * 4)
    path = SignalPath(info, ("F7-P7", "F8-P8"), filters or Filters())
    for chunk in np.split(uv, sorted(cuts), axis=1):
        for block in path.blocks(chunk):
            path.push(block)
    return path


def whole(ring):
    return ring.read(0, ring.count)


def gain(hz, rate_hz, filters=None):
    uv = noise(rate_hz) * 0
    uv[0] = sine(hz, rate_hz, 100)
    return whole(run(uv, rate_hz, filters=filters).filtered_uv)[0, -800:].std() * np.sqrt(2) / 100


@given(st.sampled_from(RATES_HZ), st.lists(st.floats(0, 1), max_size=30), st.sampled_from([0, 5]))
def test_chunking_changes_nothing(rate_hz, shares, hann_samples):
    uv = noise(rate_hz) + 50_000
    for rows, start_s, stop_s, value in [
        (slice(None), 2, 2.2, np.nan),
        (slice(None), 2.25, 2.37, np.nan),
        (slice(2), 2.3, 2.9, np.nan),
        (0, 3.5, 3.52, np.nan),
        (1, 4, 6, RAIL_UV),
        (slice(None), 9.9, 11.2, 0),
        (slice(None), 7, 9, np.nan),
    ]:
        uv[rows, round(start_s * rate_hz) : round(stop_s * rate_hz)] = value
    filters = Filters(hann_samples=hann_samples)
    once, cut = (
        run(uv, rate_hz, (), filters),
        run(uv, rate_hz, [int(s * uv.shape[1]) for s in shares], filters),
    )
    for ring in ("filtered_uv", "frames", "faults", "usable"):
        np.testing.assert_array_equal(whole(getattr(once, ring)), whole(getattr(cut, ring)))
    assert once.filtered_uv.count == 2400


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_every_rate_passes_the_band_and_rejects_mains(rate_hz):
    assert [gain(hz, rate_hz) for hz in (2, 10, 25)] == pytest.approx([1, 1, 1], abs=0.03)
    assert max(gain(hz, rate_hz) for hz in (48.75, 50, 51.25, 60)) < 0.003


def test_a_wide_band_still_rejects_mains():
    wide = Filters(lowpass_hz=70)
    assert gain(35, 250, wide) > 0.9
    assert max(gain(50, 250, wide), gain(60, 250, wide)) < 0.01


def test_the_path_is_causal():
    uv, changed = noise(250), noise(250)
    changed[0, 1500:] += 300
    np.testing.assert_array_equal(
        whole(run(uv).filtered_uv)[:, :1200], whole(run(changed).filtered_uv)[:, :1200]
    )


def test_an_offset_of_100_mv_leaves_no_trace():
    offsets_uv = np.array([[1e5], [-1e5], [0], [3e4]])
    np.testing.assert_allclose(
        whole(run(noise(250) + offsets_uv).filtered_uv), whole(run(noise(250)).filtered_uv), atol=1e-3
    )


@pytest.mark.parametrize(("gap_samples", "jump_uv"), [(0, 1e5), (20, 1e5), (500, 2000)])
def test_a_new_offset_does_not_ring(gap_samples, jump_uv):
    uv = noise(250)
    uv[0, 1000:] += jump_uv
    uv[:, 1000 - gap_samples : 1000] = np.nan
    assert np.abs(whole(run(uv).filtered_uv)).max() < 60


@pytest.mark.parametrize("gap_s", [0.008, 0.04, 0.13, 0.25, 1.5])
@pytest.mark.parametrize(
    ("rate_hz", "mains_hz"), [(125, 49.9), (200, 61.4), (250, 48.8), (256, 60.1), (1000, 50)]
)
def test_a_gap_in_mains_hum_makes_no_click(rate_hz, mains_hz, gap_s):
    uv = noise(rate_hz, 8) / 20
    uv[0] += sine(mains_hz, rate_hz, 400, 8)
    uv[:, 5 * rate_hz : round((5 + gap_s) * rate_hz)] = np.nan
    assert np.ptp(whole(run(uv, rate_hz).filtered_uv)[0, 800:]) < 10


@pytest.mark.parametrize("length", [5, 11, 15])
def test_hann_smoothing_is_a_causal_convolution(length):
    plain = whole(run(noise(250)).filtered_uv)[0]
    wanted = np.convolve(plain, np.hanning(length) / np.hanning(length).sum())[: len(plain)]
    np.testing.assert_allclose(
        whole(run(noise(250), filters=Filters(hann_samples=length)).filtered_uv)[0], wanted, atol=1e-4
    )


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda uv: uv * 0 - RAIL_UV, Fault.RAILED),
        (lambda uv: uv / 1000 + 150_000, Fault.FLAT),
        (lambda uv: uv + sine(51.2, 250, 400), Fault.MAINS),
        (lambda uv: uv + sine(60, 250, 5000), Fault.MAINS),
        (lambda uv: uv + sine(2, 250, 40_000), Fault.ERRATIC),
        (lambda uv: uv * np.nan, Fault.MISSING),
        (lambda uv: uv * np.inf, Fault.MISSING),
        (lambda uv: uv / 20 + 150_000, Fault.GOOD),
        (lambda uv: uv * 80, Fault.GOOD),
        (lambda uv: uv + sine(50, 250, 60), Fault.GOOD),
    ],
)
def test_a_fault_is_named_and_masks_only_its_own_pair(spoil, fault):
    uv = noise(250)
    uv[0] = spoil(uv[0])
    path = run(uv)
    assert whole(path.faults)[:4, -1].tolist() == [fault, 0, 0, 0]
    assert whole(path.usable)[:, -1].tolist() == [fault is Fault.GOOD, True]
    assert np.isfinite(whole(path.filtered_uv)).all()


def test_bridged_electrodes_make_a_flat_pair():
    uv = noise(250)
    uv[1] = uv[0] + 2000
    assert whole(run(uv).faults)[:, -1].tolist() == [0, 0, 0, 0, Fault.FLAT, 0]


def test_a_slow_rate_is_refused():
    with pytest.raises(InputError, match="too slow"):
        run(noise(50), 50)


def test_compression_is_asinh_up_to_the_limit():
    uv = np.float32([-5000, -800, -5, 0, 0.01, 5, 800])
    np.testing.assert_allclose(Scaling().apply(uv), np.arcsinh(uv.clip(-1000, 1000) / 20), atol=1e-6)


@given(st.lists(st.integers(0, 7), max_size=40))
def test_the_ring_keeps_its_history_and_the_latest_block(sizes):
    ring = Ring(1, history=5, largest_block=7, dtype=int)
    for size in sizes:
        start = max(0, ring.count - 5)
        ring.append(np.arange(ring.count, ring.count + size)[None])
        assert ring.read(start, ring.count)[0].tolist() == list(range(start, ring.count))
    with pytest.raises(IndexError):
        ring.read(0, ring.count + 1)


def test_a_long_block_with_a_faulty_second_keeps_the_history_before_it():
    uv = noise(250, 300)
    uv[0, np.arange(uv.shape[1]) // 250 % 30 == 0] = RAIL_UV
    path = run(uv[:, : 35 * 250])
    for block in path.blocks(uv[:, 35 * 250 :]):
        first = path.usable.count
        path.push(block)
        assert path.usable.read(max(0, first - HISTORY_S), path.usable.count)[1].all()
