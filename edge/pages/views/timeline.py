"""Scores and events on a time axis, drawn the same way for a scan and for a night."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from edge.events import EventKind, title_of, tone_of
from edge.nights.episodes import Episode
from edge.pages.axes import Axis, duration
from edge.pages.markup import Html
from edge.pages.plots import Rule, Series, Span, plot

SHADED_KINDS = (EventKind.SEIZURE, EventKind.SUPPRESSION, EventKind.SLOW_ACTIVITY)
"""The findings that are shaded behind traces. A prolonged finding lies within one of these."""


def length_of(episode: Episode) -> str | None:
    length = duration(episode.end_s - episode.onset_s)
    return None if episode.start.is_moment else f"{length} or more" if episode.cut_short else length


def span_of(episode: Episode) -> Span:
    name = episode.start.event
    return Span(episode.onset_s, episode.end_s, title_of(name), tone_of(name))


def shading(episodes: Iterable[Episode]) -> list[Span]:
    return [span_of(episode) for episode in episodes if episode.start.event in SHADED_KINDS]


def lanes(episodes: Sequence[Episode]) -> dict[str, list[Span]]:
    found = {
        kind.lane: [span_of(episode) for episode in episodes if episode.start.event == kind]
        for kind in EventKind
        if kind.lane
    }
    return {lane: spans for lane, spans in found.items() if spans or lane == "seizure"}


def score_plot(
    t: NDArray[np.float64],
    scores: Mapping[str, NDArray[np.float64]],
    *,
    x: Axis,
    spans: Sequence[Span] = (),
    thresholds: Mapping[str, float] | None = None,
    height_px: int = 130,
) -> Html:
    shown = slice(*np.searchsorted(t, x.limits)) if x.limits else slice(None)
    series = [
        Series(f"{title_of(name)} score", t[shown], values[shown])
        for name, values in scores.items()
        if name == "seizure" or np.isfinite(values[shown]).any()
    ]
    rules = [
        Rule(value, f"Seizure threshold, {value:.3g}")
        for name, value in (thresholds or {}).items()
        if name == "seizure"
    ]
    return plot(series, x=x, y=Axis("score", (-0.03, 1.03)), spans=spans, rules=rules, height_px=height_px)
