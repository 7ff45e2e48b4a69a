"""Suppression beside the wearer's background, at a scale that tells them apart."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.events import Event, EventKind
from edge.pages.axes import Axis
from edge.pages.markup import Html, join, note, tag
from edge.pages.views.traces import ROW_UV, TraceExcerpt
from edge.signal.preprocessing import RATE_HZ
from edge.support.spans import Interval, without

SUPPRESSION_KINDS = (EventKind.SUPPRESSION, EventKind.PROLONGED_SUPPRESSION)
_SUPPRESSION_ROW_UV = 50.0
"""At the usual scale, ordinary EEG of 30 µV looks as flat as suppression does."""

_BAND_HZ = (1, 15)
_SETTLING_S = 3.0
_COMPARED_S = 8.0
_CANDIDATES = 3
_BEFORE_FINDING_S = (30.0, 10.0)
"""A seizure often begins before its estimated onset. The shorter margin is for one early in a recording."""
_AFTER_FINDING_S = 600.0


def row_uv_for(event: Event | None) -> float:
    """The scale at which a close-up opens. Attenuation often lies under muscle, which would fill the plot."""
    low = event and event.event in SUPPRESSION_KINDS and event.extra.get("basis") != "attenuation"
    return _SUPPRESSION_ROW_UV if low else ROW_UV


class ComparedExcerpt(TraceExcerpt):
    """An excerpt in the band by which suppression is judged, which leaves out most muscle and drift."""

    def __init__(self, pairs: Sequence[str], start_s: float, stop_s: float) -> None:
        super().__init__(pairs, start_s, stop_s)
        self._sections = signal.butter(4, _BAND_HZ, "bandpass", fs=RATE_HZ, output="sos")
        self._state = np.zeros((len(self._sections), len(pairs), 2))

    def add(self, first: int, uv: NDArray[np.float32], faults: NDArray[np.int8]) -> None:
        start_s, stop_s = self.limits
        if uv.size and first < stop_s * RATE_HZ and first + uv.shape[1] > (start_s - _SETTLING_S) * RATE_HZ:
            band_uv, self._state = signal.sosfilt(self._sections, np.nan_to_num(uv), zi=self._state)
            super().add(first, np.where(np.isnan(uv), np.nan, band_uv).astype(np.float32), faults)


def suppressed_stretch(onset_s: float, end_s: float) -> Interval:
    """Its middle, away from the seizure's last bursts and from the recovery."""
    start_s = round(max((onset_s + end_s - _COMPARED_S) / 2, onset_s), 1)
    return start_s, start_s + _COMPARED_S


def background_stretches(
    monitored: Sequence[Interval], findings: Sequence[Interval], *, near_s: float
) -> list[Interval]:
    """A few stretches of ordinary EEG: the last ones before `near_s`, or else the first ones after it."""
    for before_s in _BEFORE_FINDING_S:
        margins = [(start - before_s, end + _AFTER_FINDING_S) for start, end in findings]
        stretches = [
            (start_s + index * _COMPARED_S, start_s + (index + 1) * _COMPARED_S)
            for start_s, end_s in without(monitored, margins)
            for index in range(int((end_s - start_s) / _COMPARED_S))
        ]
        if stretches:
            return [each for each in stretches if each[0] < near_s][-_CANDIDATES:] or stretches[:_CANDIDATES]
    return []


def typical(candidates: Sequence[TraceExcerpt]) -> TraceExcerpt | None:
    """The one of middling amplitude, so that a movement does not pass for the background."""
    measured = sorted((each for each in candidates if each.peak_to_peak_uv), key=_amplitude_uv)
    return measured[(len(measured) - 1) // 2] if measured else None


def comparison(suppressed: tuple[TraceExcerpt, Axis], background: tuple[TraceExcerpt, Axis] | None) -> Html:
    row_uv = _SUPPRESSION_ROW_UV * (1 if _amplitude_uv(suppressed[0]) < _SUPPRESSION_ROW_UV else 2)
    shown = {"The wearer's background": background, "The suppression": suppressed}
    panels = (_panel(name, *each, row_uv) for name, each in shown.items() if each)
    band = f"Filtered to {_BAND_HZ[0]}–{_BAND_HZ[1]} Hz, as suppression is judged. Amplitudes are medians."
    absent = None if background else note("No ordinary EEG was recorded to compare this with.")
    return join(absent, tag("div", panels, class_="side-by-side"), tag("small", band))


def _amplitude_uv(excerpt: TraceExcerpt) -> float:
    return excerpt.peak_to_peak_uv or 0.0


def _panel(name: str, excerpt: TraceExcerpt, x: Axis, row_uv: float) -> Html:
    size_uv = excerpt.peak_to_peak_uv
    title = name if size_uv is None else f"{name}: {size_uv:.0f} µV peak to peak"
    return excerpt.plot(x, row_uv=row_uv, title=title)
