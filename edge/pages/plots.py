"""Inline-SVG plots and their axes. Plots stretch to the page's width while text and strokes keep their size.

All have the same margins, so plots that share an `Axis` line up. A long line is reduced to the minimum and
maximum in each of a fixed number of columns, which bounds the page's size without losing any spike.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge.events import Tone
from edge.pages.markup import Html, join, tag
from edge.support.spans import runs
from edge.support.text import elapsed

_MOST_TICKS = 6
_TIME_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14400, 21600, 43200, 86400)

_GRID = 2000
"""The side of the SVG view box. Coordinates are rounded to whole units of it."""
_COLUMNS = 1000
_COLOURS = 6
_PHONE_CHARACTERS = 45
_TRACE_HEIGHT_PX = 38
_LONGEST_WAVES_S = 60
_LANE_HEIGHT_PX = 24
_NAMED_FAULT_SHARE = 0.08


@dataclass(frozen=True)
class Axis:
    label: str = ""
    limits: tuple[float, float] | None = None
    """Taken from the data unless given."""
    time: bool = False
    """Values are seconds, shown as `h:mm:ss`, with ticks at round minutes and hours."""
    format: Callable[[float], str] | None = None
    """Formats a tick's label."""
    origin: float = 0.0
    """Ticks fall at round distances from this value."""
    marks: tuple[tuple[float, str], ...] | None = None
    """The ticks and their labels, for an axis that is labelled on another scale than its own."""

    def fitted(self, values: Iterable[ArrayLike], *, margin: float = 0.0) -> "Axis":
        """This axis with limits, wide enough for `values` unless it has its own."""
        if self.limits is not None:
            low, high = self.limits
        else:
            flat = np.concatenate([np.empty(0), *(np.asarray(each, float).ravel() for each in values)])
            flat = flat[np.isfinite(flat)]
            low, high = (float(flat.min()), float(flat.max())) if flat.size else (0.0, 1.0)
            low, high = low - margin * (high - low), high + margin * (high - low)
        return replace(self, limits=(low, high) if high > low else (low - 0.5, low + 0.5))

    def fraction(self, values: ArrayLike) -> NDArray[np.float64]:
        """Where values fall: 0 at the lower limit, 1 at the upper."""
        low, high = self.limits or (0.0, 1.0)
        return (np.asarray(values, np.float64) - low) / (high - low)

    def ticks(self) -> list[tuple[float, str]]:
        if self.marks is not None:
            return list(self.marks)
        low, high = self.limits or (0.0, 1.0)
        least = (high - low) / _MOST_TICKS
        decade = 10.0 ** math.floor(math.log10(least))
        steps = [*(_TIME_STEPS_S if self.time else ()), *(decade * factor for factor in (1, 2, 5, 10))]
        step = next(step for step in steps if step >= least)
        counts = range(
            math.ceil((low - self.origin) / step - 1e-9), math.floor((high - self.origin) / step + 1e-9) + 1
        )
        write = self.format or (elapsed if self.time else "{:,.10g}".format)
        return [(value, write(value)) for value in (self.origin + count * step for count in counts)]


@dataclass(frozen=True, eq=False)
class Series:
    """A line or a set of points. NaN leaves a break in a line."""

    name: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "dashed", "points"] = "line"


@dataclass(frozen=True)
class Span:
    """A shaded interval of the horizontal axis. Its label goes into the legend."""

    start: float
    end: float
    label: str = ""
    tone: Tone = "plain"


@dataclass(frozen=True)
class FaultMark:
    """An interval of one trace that is no EEG."""

    row: int
    start: float
    end: float
    name: str


@dataclass(frozen=True)
class Rule:
    """A horizontal line, such as a threshold."""

    y: float
    label: str = ""


def plot(
    series: Sequence[Series],
    *,
    x: Axis,
    y: Axis,
    title: str = "",
    spans: Sequence[Span] = (),
    rules: Sequence[Rule] = (),
    height_px: int = 240,
) -> Html:
    """Lines and points, with axes and a legend."""
    x = x.fitted(each.x for each in series)
    y = y.fitted([*(each.y for each in series), [rule.y for rule in rules]], margin=0.04)
    marks, keys = [], []
    for index, each in enumerate(series):
        style = "dotted" if index >= _COLOURS and each.style != "points" else each.style
        look = f"{style} colour{index % _COLOURS}"
        draw = _points if each.style == "points" else _line
        marks.append(tag("path", d=draw(x.fraction(each.x), 1 - y.fraction(each.y)), class_=look))
        keys.append((each.name, look))
    for rule, look in zip(rules, cycle(("dashed", "dotted")), strict=False):
        marks.append(tag("path", d=f"M0 {_GRID * (1 - y.fraction(rule.y)):.0f}H{_GRID}", class_=look))
        keys.append((rule.label, look))
    rows = [(float(1 - y.fraction(value)), label) for value, label in y.ticks()]
    grid = [tag("path", d=f"M0 {_GRID * place:.0f}H{_GRID}", class_="grid") for place, _ in rows]
    return _figure(join(grid, marks), x, rows, height_px, title, spans, keys, y_label=y.label)


def trace_plot(
    labels: Sequence[str],
    t: ArrayLike,
    uv: ArrayLike,
    *,
    x: Axis | None = None,
    title: str = "",
    spans: Sequence[Span] = (),
    row_uv: float | None = None,
    shading: ArrayLike | None = None,
    faults: Sequence[FaultMark] = (),
) -> Html:
    """Stacked traces of `uv` (channels, samples), `row_uv` apart, or at a round spacing that suits them.

    Negative is up, as clinicians read EEG.
    `shading` (channels, moments), from 0 to 1, tints equal intervals of each row to show salience.
    """
    x = (x or Axis("s")).fitted([t])
    values = np.asarray(uv, np.float64)
    row_uv = row_uv or fitting_row_uv(values)
    count = max(len(labels), 1)
    marks = [] if shading is None else list(_tints(np.asarray(shading, np.float64)))
    # Over minutes a trace is a solid band. It is then paler and keeps to its row, so that rows stay apart.
    reach, opacity = (0.45, 0.45) if np.ptp(x.limits or 0) > _LONGEST_WAVES_S else (1.5, None)
    for row, trace in enumerate(values):
        place = (row + 0.5 + np.clip(trace / row_uv, -reach, reach)) / count
        marks.append(tag("path", d=_line(x.fraction(t), place), opacity=opacity, class_="trace"))
    rows = [((row + 0.5) / count, label) for row, label in enumerate(labels)]
    keys = [(f"{row_uv:g} µV between rows, negative up", "")]
    keys += [("No EEG: a gap or a faulty lead", "fault")] if faults else []
    boxes = join(_fault_box(fault, x, count) for fault in faults)
    return _figure(join(marks), x, rows, count * _TRACE_HEIGHT_PX, title, spans, keys, overlay=boxes)


def lanes_plot(lanes: Mapping[str, Sequence[Span]], *, x: Axis, title: str = "") -> Html:
    """A timeline with one labelled row (lane) of bars for each key of `lanes`."""
    every = [span for spans in lanes.values() for span in spans]
    x = x.fitted([span.start, span.end] for span in every)
    count = max(len(lanes), 1)
    bars = [
        _bar(span, x, "bar", top=(row + 0.2) / count, height=0.6 / count)
        for row, spans in enumerate(lanes.values())
        for span in spans
    ]
    rows = [((row + 0.5) / count, name) for row, name in enumerate(lanes)]
    keys = [(span.label, f"bar {span.tone}") for span in every]
    return _figure(join(bars), x, rows, count * _LANE_HEIGHT_PX, title, (), keys)


def _figure(
    marks: Html,
    x: Axis,
    rows: Sequence[tuple[float, str]],
    height_px: int,
    title: str,
    spans: Sequence[Span],
    keys: Sequence[tuple[str, str]],
    *,
    y_label: str = "",
    overlay: Html | None = None,
) -> Html:
    columns = [(float(x.fraction(value)), label) for value, label in x.ticks()]
    crowded = sum(len(label) + 2 for _, label in columns) > _PHONE_CHARACTERS
    low, high = x.limits or (0.0, 1.0)
    spans = [span for span in spans if span.end >= low and span.start <= high]
    canvas = tag(
        "svg",
        (_bar(span, x, "span") for span in spans),
        (tag("path", d=f"M{_GRID * place:.0f} 0V{_GRID}", class_="grid") for place, _ in columns),
        marks,
        viewBox=f"0 0 {_GRID} {_GRID}",
        preserveAspectRatio="none",
    )
    drawing = tag(
        "svg",
        canvas,
        overlay,
        tag("rect", width="100%", height="100%", class_="frame"),
        (
            tag(
                "text",
                label,
                x=f"{place:.2%}",
                y=height_px + 15,
                class_="x crowded" if crowded and index % 2 else "x",
            )
            for index, (place, label) in enumerate(columns)
        ),
        (tag("text", label, x=-6, y=f"{place:.2%}", class_="y") for place, label in rows),
        tag("text", y_label, x=-height_px / 2, y=-52, transform="rotate(-90)", class_="x"),
        height=height_px,
        role="img",
        aria_label=title or y_label or "plot",
    )
    named = dict.fromkeys(key for key in [*keys, *((s.label, f"span {s.tone}") for s in spans)] if key[0])
    legend = (tag("li", tag("i", class_=look) if look else None, name) for name, look in named)
    return tag(
        "figure",
        tag("figcaption", title) if title else None,
        drawing,
        tag("p", x.label, class_="x-label") if x.label else None,
        tag("ul", legend, class_="legend") if named else None,
        class_="plot",
    )


def _bar(span: Span, x: Axis, kind: str, *, top: float = 0.0, height: float = 1.0) -> Html:
    left, right = _GRID * np.clip(x.fraction([span.start, span.end]), 0, 1)
    # A minimum width keeps a ten-second event visible on a whole night's axis.
    width = max(right - left, 3)
    return tag(
        "rect",
        x=f"{min(left, _GRID - width):.0f}",
        y=f"{_GRID * top:.0f}",
        width=f"{width:.0f}",
        height=f"{_GRID * height:.0f}",
        class_=f"{kind} {span.tone}",
    )


def _fault_box(fault: FaultMark, x: Axis, rows: int) -> Html:
    """In percentages of the plot, outside its stretched canvas, so that the text keeps its shape."""
    left, right = np.clip(x.fraction([fault.start, fault.end]), 0, 1)
    size = {"width": f"{right - left:.2%}", "height": f"{0.8 / rows:.2%}"}
    box = tag("rect", x=f"{left:.2%}", y=f"{(fault.row + 0.1) / rows:.2%}", **size, class_="fault")
    if right - left < _NAMED_FAULT_SHARE:
        return box
    middle = f"{(fault.row + 0.5) / rows:.2%}"
    return join(box, tag("text", fault.name, x=f"{left:.2%}", y=middle, dx=4, class_="fault"))


def _tints(shading: NDArray[np.float64]) -> Iterable[Html]:
    rows, moments = shading.shape
    for (row, moment), value in np.ndenumerate(shading):
        if value > 0.02:
            yield tag(
                "rect",
                x=f"{_GRID * moment / moments:.1f}",
                y=f"{_GRID * row / rows:.1f}",
                width=f"{_GRID / moments:.1f}",
                height=f"{_GRID / rows:.1f}",
                opacity=f"{0.7 * min(value, 1):.2f}",
                class_="tint",
            )


def fitting_row_uv(uv: NDArray[np.floating]) -> float:
    """A round spacing at which neighbouring traces seldom overlap."""
    finite = np.abs(uv[np.isfinite(uv)])
    needed = 2 * float(np.percentile(finite, 97)) if finite.size else 0.0
    return next((step for step in (20, 50, 100, 200, 300, 500, 1000, 2000) if step >= needed), 5000)


def _to_grid(fraction: NDArray[np.float64]) -> list[int]:
    return list(map(int, np.round(_GRID * np.clip(fraction, -10, 10)).tolist()))


def _points(x: NDArray[np.float64], y: NDArray[np.float64]) -> str:
    known = np.isfinite(x) & np.isfinite(y)
    places = dict.fromkeys(zip(_to_grid(x[known]), _to_grid(y[known]), strict=True))
    return "".join(f"M{across} {down}h.1" for across, down in places)


def _line(x: NDArray[np.float64], y: NDArray[np.float64]) -> str:
    if x.size > 2 * _COLUMNS and (np.diff(x) >= 0).all():
        x, y = _extremes(x, y)
    pieces = []
    for first, stop in runs(np.isfinite(x) & np.isfinite(y)):
        # Steps from the point before are half as long to write as places.
        steps = (np.diff(_to_grid(each[first:stop]), prepend=0).tolist() for each in (x, y))
        start, *rest = map("{} {}".format, *steps)
        pieces.append(f"M{start}l{' '.join(rest) or '1 0'}")
    return "".join(pieces)


def _extremes(
    x: NDArray[np.float64], y: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    column = np.floor(np.clip(x, -0.01, 1.01) * _COLUMNS)
    starts = np.flatnonzero(np.diff(column, prepend=-np.inf))
    extremes = np.stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)], axis=1)
    return np.repeat(x[starts], 2), extremes.ravel()
