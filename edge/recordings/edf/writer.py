"""Writes EDF+, or BDF+ where 16 bits are too few."""

import math
from collections.abc import Iterable
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.recordings.edf.header import GAP_TEXT, OUR_EQUIPMENT, OUR_VERSION
from edge.recordings.recording import Annotation
from edge.support.files import replacing
from edge.support.text import printable
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo

_LARGEST_UV = 9_999_999  # with its sign, the most that a header field of 8 characters holds
_MIN_HEADROOM_UV = 100.0


def write_edf(
    path: Path,
    info: StreamInfo,
    uv: NDArray[np.floating[Any]],
    annotations: Iterable[Annotation] = (),
    start_time: datetime | None = None,
) -> None:
    """Write (channels, samples) atomically, as 24-bit BDF+ if the name ends in `.bdf`, else as EDF+.

    Each channel's range fits its own values, so an offset costs no resolution. NaN is read back as NaN.
    The file is marked as ours, and its annotations are never taken as training labels.
    """
    import edfio

    if uv.ndim != 2 or uv.shape[0] != len(info.labels) or not uv.size:
        raise InputError(f"Cannot write {path}: {len(info.labels)} channels do not fit the shape {uv.shape}.")
    wide = path.suffix.lower() == ".bdf"
    file_type: Any = edfio.Bdf if wide else edfio.Edf
    signal_type: Any = edfio.BdfSignal if wide else edfio.EdfSignal
    lowest, highest = (-(1 << 23), (1 << 23) - 1) if wide else (-(1 << 15), (1 << 15) - 1)
    rate = Fraction(info.rate_hz).limit_denominator(100)
    length = -(-uv.shape[1] // rate.numerator) * rate.numerator

    signals = []
    missing = np.ones(length, dtype=bool)
    for index, (label, values) in enumerate(zip(info.labels, uv, strict=True)):
        present = np.flatnonzero(np.isfinite(values))
        missing[present] = False
        kept = values[present].astype(np.float64)
        low, high = _physical_range(kept, info.rails_uv[index] if info.rails_uv else None)
        digital = np.full(length, lowest, dtype=np.int32 if wide else np.int16)
        counts = np.rint((kept - low) * ((highest - lowest) / (high - low)) + lowest)
        digital[present] = np.clip(counts, lowest + 1, highest)
        signals.append(
            signal_type.from_digital(
                digital,
                float(rate),
                label=printable(label).encode("ascii", "replace").decode()[:16],
                physical_dimension="uV",
                physical_range=(low, high),
                digital_range=(lowest, highest),
            )
        )

    edges_s = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2) / float(rate)
    gaps = [Annotation(float(start), float(end - start), GAP_TEXT) for start, end in edges_s]
    start = start_time.astimezone() if start_time else None
    # A computer without a battery clock may start in 1970, which the header cannot express.
    date = start.date() if start and 1985 <= start.year <= 2084 else None
    file = file_type(
        signals,
        recording=edfio.Recording(startdate=date, equipment_code=f"{OUR_EQUIPMENT}{OUR_VERSION}"),
        starttime=start.time() if start else None,
        data_record_duration=rate.denominator,
        annotations=[
            edfio.EdfAnnotation(round(note.onset_s, 6), round(note.duration_s, 6), printable(note.text))
            for note in (*annotations, *gaps)
        ],
    )
    with replacing(path) as scratch:
        file.write(scratch)


def _physical_range(uv: NDArray[np.float64], rails_uv: tuple[float, float] | None) -> tuple[int, int]:
    """A range with headroom, up to the rails. Readers treat a value at the range's limit as clipped."""
    low, high = (float(uv.min()), float(uv.max())) if uv.size else (0.0, 0.0)
    headroom = max((high - low) / 4, _MIN_HEADROOM_UV)
    floor, ceiling = rails_uv or (-math.inf, math.inf)
    bottom = round(np.clip(max(low - headroom, min(floor, low)), -_LARGEST_UV, _LARGEST_UV - 1))
    top = round(np.clip(min(high + headroom, max(ceiling, high)), bottom + 1, _LARGEST_UV))
    return bottom, top
