"""The page on which `edge-review` opens: the seizure diary of all nights.

Its chart has a strip for each night, against the time of day. The marks differ in shape, for printing.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import groupby
from urllib.parse import quote

import numpy as np

from edge.events import EventKind
from edge.labels.verdicts import ADDED, Opinion
from edge.nights.diary import DiaryEpisode, DiaryNight, Tally
from edge.pages.markup import Html, facts, note, page, section, table, tag
from edge.pages.timeline import night_name
from edge.support.spans import Interval, merged
from edge.support.text import duration

_SLICES = 400
_LEAST_HOURS = 4
_MOST_LABELS = 8
_STRIP_PX, _BAR_TOP_PX, _BAR_PX = 38, 15, 12
_SEIZURE_PX, _SUPPRESSION_PX = 8, 33
_MARKS = {
    "real": ("M-6 -6H6L0 6Z", "Confirmed seizure"),
    "open": ("M-5 -5H5L0 5Z", "Not judged yet"),
    "unsure": ("M0 -6L5 0L0 6L-5 0Z", "Unsure"),
    "false": ("M-4 -4L4 4M4 -4L-4 4", "False"),
    "suppression": ("M-4 -4H4V4H-4Z", "Suppression (hollow until confirmed)"),
}
_MARK_OF = {Opinion.REAL: "real", Opinion.FALSE: "false", Opinion.UNSURE: "unsure", None: "open"}
_TITLES: dict[str, str] = {
    EventKind.SEIZURE: "Seizure alert",
    EventKind.BOARD_SEIZURE: "The board's seizure alert",
    EventKind.MARKED_SEIZURE: "Seizure marked by the carer",
    ADDED: "Seizure added in the review",
    EventKind.SUPPRESSION: "Suppression",
}

_DAY = timedelta(days=1)
_PERIODS_DAYS = (14, 28, 91)
_FIGURES = ("Watched", "Blind", "Alerts", "False", "Seizures", "Suppression", "Review")


@dataclass(frozen=True)
class HourAxis:
    """Hours on the wall clock since the noon before a night."""

    first_h: int
    last_h: int

    @classmethod
    def fitted(cls, nights: Sequence[DiaryNight]) -> "HourAxis":
        hours = [_hour(night.evening, t) for night in nights for t in (night.began, night.ended) if t]
        hours += [_hour(night.evening, each.onset) for night in nights for each in night.episodes]
        hours = hours or [12]
        first_h = math.floor(min(hours))
        return cls(first_h, max(math.ceil(max(hours)), first_h + _LEAST_HOURS))

    @property
    def ticks_h(self) -> list[int]:
        least = (self.last_h - self.first_h) / _MOST_LABELS
        step = next((each for each in (1, 2, 3, 4, 6) if each >= least), 12 * math.ceil(least / 12))
        return list(range(-(-self.first_h // step) * step, self.last_h + 1, step))

    def fraction(self, hour: float) -> float:
        return min(max((hour - self.first_h) / (self.last_h - self.first_h), 0.0), 1.0)

    def percent(self, hour: float) -> str:
        return f"{100 * self.fraction(hour):.2f}%"


def night_link(name: str, case_id: str | None = None) -> str:
    place = f"#case-{quote(case_id)}" if case_id else ""
    return f"/?night={quote(name, errors='surrogateescape')}{place}"


def title_of(episode: DiaryEpisode) -> str:
    return _TITLES[episode.event] + ", continued" * episode.continued + ", prolonged" * episode.prolonged


def length_of(episode: DiaryEpisode) -> str:
    return duration(episode.duration_s) + (" or more" if episode.cut_short else "")


def verdict_of(episode: DiaryEpisode) -> str:
    verdict = episode.opinion or "not judged"
    return f"{verdict}, but it went on" if episode.outgrown else verdict


def hour_labels(axis: HourAxis) -> Html:
    labels = (tag("text", f"{(12 + hour) % 24:02}:00", x=axis.percent(hour), y=12) for hour in axis.ticks_h)
    return tag("svg", labels, height=16, role="img", aria_label="Time of day")


def strip(night: DiaryNight, axis: HourAxis) -> Html:
    """The bar is the run. In each slice of it, the height of the dark part is the share that was watched."""
    grid = (
        tag("line", x1=axis.percent(hour), x2=axis.percent(hour), y1=0, y2=_STRIP_PX) for hour in axis.ticks_h
    )
    # Confirmed seizures are drawn last, so that nothing hides them.
    episodes = sorted(night.episodes, key=lambda episode: episode.opinion is Opinion.REAL)
    marks = (_placed_mark(night, episode, axis) for episode in episodes)
    return tag("svg", grid, _bar(night, axis), marks, height=_STRIP_PX)


def legend() -> Html:
    def item(symbol: Html, text: str) -> Html:
        return tag("li", tag("svg", symbol, viewBox="-8 -8 16 16", width=16, height=16), text)

    bars = (item(tag("path", d="M-8 -6H8V6H-8Z", class_=name.lower()), name) for name in ("Watched", "Blind"))
    marks = (
        item(tag("path", d=shape, class_=f"mark {name}"), text) for name, (shape, text) in _MARKS.items()
    )
    return tag("ul", bars, marks, class_="legend key")


def _hour(evening: date, moment: datetime) -> float:
    return (moment.replace(tzinfo=None) - datetime.combine(evening, time(12))).total_seconds() / 3600


def _bar(night: DiaryNight, axis: HourAxis) -> Html | None:
    if not (night.began and night.ended):
        return None

    def place(moment: datetime) -> float:
        return _SLICES * axis.fraction(_hour(night.evening, moment))

    # When summer time ends, an hour comes twice, and a run can end before it began.
    start, stop = sorted((place(night.began), place(night.ended)))
    stop = max(stop, start + 1e-3)
    watched = merged((place(each.start), place(each.end)) for each in night.watched)
    run = f"M{start:.2f} 0H{max(stop, start + 1):.2f}V10H{start:.2f}Z"
    return tag(
        "svg",
        tag("path", d=run, class_="blind"),
        tag("path", d=_watched_outline(watched, start, stop), class_="watched"),
        y=_BAR_TOP_PX,
        height=_BAR_PX,
        viewBox=f"0 0 {_SLICES} 10",
        preserveAspectRatio="none",
    )


def _watched_outline(watched: Sequence[Interval], start: float, stop: float) -> str:
    """An SVG path of the share watched in each slice. Its length does not grow with the number of gaps."""
    if not watched:
        return ""
    edges = np.array([start, *range(math.floor(start) + 1, math.ceil(stop)), stop])
    totals = np.cumsum([step for low, high in watched for step in (0, high - low)])
    tenths = np.rint(10 * np.diff(np.interp(edges, np.ravel(watched), totals)) / np.diff(edges)).astype(int)
    edges[-1] = max(stop, start + 1)  # A run of seconds must still show.
    steps, reached = [], 0
    for height, same in groupby(tenths.tolist()):
        reached += len(list(same))
        steps.append(f"V{10 - height}H{edges[reached]:.2f}")
    return f"M{start:.2f} 10{''.join(steps)}V10Z"


def _placed_mark(night: DiaryNight, episode: DiaryEpisode, axis: HourAxis) -> Html:
    name = style = _MARK_OF[episode.opinion]
    below = episode.event == EventKind.SUPPRESSION
    if below and episode.opinion is not Opinion.FALSE:
        name, style = (
            "suppression",
            "suppression" if episode.opinion is Opinion.REAL else "suppression hollow",
        )
    text = f"{title_of(episode)} at {episode.onset:%H:%M}, {length_of(episode)}: {verdict_of(episode)}"
    symbol = tag(
        "svg",
        tag("circle", r=10, class_="target"),
        tag("path", d=_MARKS[name][0], class_=f"mark {style}"),
        x=axis.percent(_hour(night.evening, episode.onset)),
        y=_SUPPRESSION_PX if below else _SEIZURE_PX,
    )
    return tag("a", tag("title", text), symbol, href=night_link(night.name, episode.id), tabindex=-1)


def diary_page(every: Sequence[DiaryNight], *, folder_name: str, today: date, days: int | None = None) -> str:
    """`every` has one night or more, by evening. With `days`, it shows that many nights up to `today`."""
    # Tonight counts once its recording has begun. Until then, the period ends with this morning.
    last = today if any(night.evening == today for night in every) else today - _DAY
    periods = [each for each in _PERIODS_DAYS if every[0].evening <= last - each * _DAY]
    first, last = (
        (last - (days - 1) * _DAY, last) if days else (every[0].evening, max(last, every[-1].evening))
    )
    nights = [night for night in every if first <= night.evening <= last]
    tally = Tally.of(episode for night in nights for episode in night.episodes)
    latest = next((each for each in every[::-1] if each.began or each.problems or each.rehearsal), every[-1])
    heading = (_dates(first, last), " ", tag("small", f"from the folder {folder_name}"))
    return page(
        "Seizure diary",
        _controls(latest, periods, days),
        _warnings(every, nights),
        section(heading, _totals(nights, tally, evenings=(last - first).days + 1), _caveats(nights, tally)),
        section("Nights", legend(), _nights_table(nights, first, last), id="nights"),
        _episodes(nights),
        _witnessed_form(today),
        script="diary.js",
        styles=("diary.css",),
    )


def _warnings(every: Sequence[DiaryNight], shown: Sequence[DiaryNight]) -> Iterator[Html]:
    for night in shown:
        if night.problems:
            lead = tag(
                "b", f"The night of {night_name(night.evening)} is damaged, so its counts may be too low. "
            )
            yield note(lead, " ".join(night.problems), tone="danger")
    inside, total = (sum(night.clock_unsynchronized for night in each) for each in (shown, every))
    if total:
        text = "The clock was not synchronized, so dates and times may be wrong. Nights affected"
        outside = f", and {total - inside} outside this period that may belong in it" * (total > inside)
        yield note(f"{text}: {inside}{outside}.", tone="warning")


def _witnessed_form(today: date) -> Html:
    def field(text: str, name: str, **attributes: object) -> Html:
        return tag("label", tag("span", text), tag("input", name=name, **attributes))

    fields = (
        field("Began", "onset", type="datetime-local", max=f"{today}T23:59", required=True),
        field("Minutes", "minutes", type="number", min=0, inputmode="numeric"),
        field("Seconds", "seconds", type="number", min=0, inputmode="numeric"),
    )
    controls = tag("div", fields, tag("button", "Add this seizure"), class_="controls")
    form = tag("form", controls, tag("p", class_="feedback", role="status"), id="witnessed")
    explanation = tag("p", "Say when it began and how long it lasted. The monitor need not have been on.")
    return section("Add a seizure that you saw", explanation, form, id="add")


def _controls(latest_night: DiaryNight, periods_days: Sequence[int], days: int | None) -> Html:
    periods = {each: f"Last {each // 7} weeks" for each in periods_days}
    choices = (
        tag("a", text, href=f"/?days={each}" if each else "/", aria_current="page" if each == days else None)
        for each, text in (*periods.items(), (None, "All"))
        if periods
    )
    latest = tag("a", "Open the latest night", href=night_link(latest_night.name), class_="latest")
    return tag("nav", latest, choices, tag("button", "Print", id="print", type="button"), class_="controls")


def _totals(nights: Sequence[DiaryNight], tally: Tally, *, evenings: int) -> Html:
    watched = sum(night.watched_s > 0 for night in nights)
    suppressions = [each for night in nights for each in night.standing_suppressions]
    longest = max(suppressions, key=lambda each: each.duration_s, default=None)
    undecided = tally.unjudged_alerts + tally.unsure_alerts
    nothing = "none found" if watched and not any(night.problems for night in nights) else "unknown"
    false_alarms = None
    if watched:
        least, most = (
            f"{count / watched:.2f}" for count in (tally.false_alerts, tally.false_alerts + undecided)
        )
        false_alarms = f"{least} to {most}" if undecided else least
    return facts(
        {
            "Nights watched": f"{watched} of {evenings:,}",
            "Watched": duration(sum(night.watched_s for night in nights)),
            "Blind": duration(sum(night.blind_s for night in nights)),
            "Seizure alerts": tally.alerts,
            "Confirmed seizures": tally.seizures,
            "False alarms a night": false_alarms,
            "Longest suppression": length_of(longest) if longest else nothing,
        }
    )


def _caveats(nights: Sequence[DiaryNight], tally: Tally) -> Html:
    sentences = []
    if tally.alerts:
        counts = {
            "real": tally.real_alerts,
            "false": tally.false_alerts,
            "unsure": tally.unsure_alerts,
            "not judged yet": tally.unjudged_alerts,
        }
        sentences.append(
            f"Alerts: {', '.join(f'{count} {name}' for name, count in counts.items() if count)}."
        )
    if tally.unsure_alerts or tally.unjudged_alerts:
        sentences.append("The higher rate of false alarms includes the unsure and unjudged alerts.")
    if tally.missed_seizures:
        sentences.append(f"Confirmed seizures that raised no alert: {tally.missed_seizures}.")
    if unchecked := sum(night.began is not None and not night.vouched for night in nights):
        sentences.append(f"Nights not checked for missed seizures: {unchecked}.")
    if any(night.rehearsal for night in nights):
        sentences.append("Demos, replays and emulated boards are not counted.")
    sentences.append("The monitor misses seizures, and sees none while it is blind or off.")
    return tag("p", " ".join(sentences))


def _nights_table(nights: Sequence[DiaryNight], first: date, last: date) -> Html:
    axis = HourAxis.fitted(nights)

    def rows() -> Iterator[Html]:
        evening = last
        for night in reversed(nights):
            if night.evening < evening:
                yield _absence(night.evening + _DAY, evening)
            yield _night_row(night, axis)
            evening = night.evening - _DAY
        if first <= evening:
            yield _absence(first, evening)

    head = tag(
        "tr",
        tag("th", "Night", class_="evening"),
        tag("th", hour_labels(axis), class_="strip"),
        (tag("th", name, class_=f"figure {name.lower()}-column") for name in _FIGURES),
    )
    return tag("table", tag("thead", head), tag("tbody", rows()), class_="diary")


def _night_row(night: DiaryNight, axis: HourAxis) -> Html:
    tally, unknown = night.tally, "?" if night.problems else None
    figures = (
        duration(night.watched_s) if night.began else None,
        duration(night.blind_s) if night.began else None,
        tally.alerts or unknown,
        tally.false_alerts,
        tally.seizures or unknown,
        [tag("div", length_of(each)) for each in night.standing_suppressions],
        [tag("div", text) for text in _state(night, tally)],
    )
    cells = (
        tag(
            "td",
            figure or "–",
            data_name=name,
            class_=f"figure {name.lower()}-column{'' if figure else ' none'}",
        )
        for name, figure in zip(_FIGURES, figures, strict=True)
    )
    link = tag("a", night_name(night.evening), href=night_link(night.name))
    return tag(
        "tr",
        tag("th", link, scope="row", class_="evening"),
        tag("td", strip(night, axis), class_="strip"),
        cells,
        data_evening=night.evening,
    )


def _state(night: DiaryNight, tally: Tally) -> list[str]:
    pending = {
        "damaged": night.problems,
        "no recording": not (night.began or night.problems or night.rehearsal),
        "demo or replay left out": night.rehearsal,
        f"{night.awaiting_verdict} to judge": night.awaiting_verdict,
        f"{tally.unsure_alerts} unsure": tally.unsure_alerts,
    }
    state = [text for text, holds in pending.items() if holds] or ["done" if night.vouched else "not checked"]
    return [*state, "date may be wrong"] if night.clock_unsynchronized else state


def _absence(first: date, last: date) -> Html:
    count = (last - first).days + 1
    text = (
        f"{night_name(first)}: no recording"
        if count == 1
        else f"{_dates(first, last)}: no recording for {count:,} nights"
    )
    return tag("tr", tag("td", text, colspan=2 + len(_FIGURES)), class_="absent")


def _episodes(nights: Sequence[DiaryNight]) -> Html | None:
    rows = [
        (
            tag(
                "a",
                f"{night_name(night.evening)}, {episode.onset:%H:%M}",
                href=night_link(night.name, episode.id),
            ),
            title_of(episode),
            length_of(episode),
            verdict_of(episode),
        )
        for night in reversed(nights)
        for episode in reversed(night.episodes)
        if episode.opinion is not Opinion.FALSE or episode.outgrown
    ]
    if not rows:
        return None
    listed = table(("Night and time", "What", "Length", "Verdict"), rows)
    return section("Episodes, except the false ones", listed, id="episodes")


def _dates(first: date, last: date) -> str:
    """From the evening of the first night to the morning after the last."""
    if first == last:
        return night_name(first, year=True)
    morning = last + _DAY
    year = "" if first.year == morning.year else f" {first.year}"
    return f"{first:%a} {first.day} {first:%b}{year} to {morning:%a} {morning.day} {morning:%b %Y}"
