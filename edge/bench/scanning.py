"""A whole scan, against a baseline that only reads, resamples and filters the same file."""

from collections.abc import Sequence
from pathlib import Path

import edfio
from scipy import signal

from edge.bench.material import FILE_RATE_HZ, write_long_edf
from edge.bench.timing import SpeedComparison, cpu_s, medians_s
from edge.model import Model
from edge.recordings import open_recording
from edge.scan import scan_recording
from edge.signal.montage import FULL_PAIRS
from edge.signal.preprocessing import RATE_HZ


def against_filtering(models: Sequence[Model], folder: Path, *, hours: float, rounds: int) -> SpeedComparison:
    path = folder / "scan.edf"
    write_long_edf(path, FULL_PAIRS, hours=hours)
    band_pass = signal.butter(4, (0.5, 30), "bandpass", fs=RATE_HZ, output="sos")

    def plain() -> None:
        for channel in edfio.read_edf(path).signals:
            signal.sosfilt(band_pass, signal.resample_poly(channel.data, RATE_HZ, FILE_RATE_HZ))

    ours_s, baseline_s = medians_s(
        lambda _: cpu_s(lambda: scan_recording(open_recording(path), models)),
        lambda _: cpu_s(plain),
        rounds=rounds,
    )
    work = f"scan of {hours:g} h, {len(FULL_PAIRS)} pairs"
    return SpeedComparison(work, "read, resample and filter only", ours_s, baseline_s, target_ratio=0.5)
