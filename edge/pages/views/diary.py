"""The page on which `edge-review` opens: the seizure diary of all nights."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta

from edge.labels.verdicts import Opinion
from edge.nights.diary import DiaryNight, Tally
from edge.pages.axes import duration
from edge.pages.markup import Html, facts, note, page, section, table, tag
from edge.pages.views import diary_chart as chart

_PERIODS_DAYS = (14, 28, 91)
_FIGURES = ("Watched", "Blind", "Alerts", "False", "Seizures", "Suppression", "Review")


def diary_page(every: Sequence[DiaryNight], *, folder_name: str, days: int | None = None) -> str:
    """`every` is by evening, and not empty. With `days`, only that many evenings up to the last are shown."""
    last = every[-1].evening
    nights = [night for night in every if days is None or (last - night.evening).days < days]
    tally = Tally.of(episode for night in nights for episode in night.episodes)
    heading = (_dates(nights[0].evening, last), " ", tag("small", f"from the folder {folder_name}"))
    return page(
        "Seizure diary",
        _controls(every, days),
        (note(problem, tone="warning") for night in nights for problem in night.problems),
        section(heading, _totals(nights, tally), _caveats(nights, tally)),
        section("Nights", chart.legend(), _nights_table(nights), id="nights"),
        _episodes(nights),
        script="diary.js",
        styles=("diary.css",),
    )


def _controls(every: Sequence[DiaryNight], days: int | None) -> Html:
    span_days = (every[-1].evening - every[0].evening).days + 1
    periods = {each: f"Last {each // 7} weeks" for each in _PERIODS_DAYS if each < span_days}
    choices = (
        tag("a", text, href=f"/?days={each}" if each else "/", aria_current="page" if each == days else None)
        for each, text in (*periods.items(), (None, "All"))
        if periods
    )
    latest = tag("a", "Open the latest night", href=chart.night_link(every[-1]), class_="latest")
    return tag("nav", latest, choices, tag("button", "Print", id="print", type="button"), class_="controls")


def _totals(nights: Sequence[DiaryNight], tally: Tally) -> Html:
    evenings = (nights[-1].evening - nights[0].evening).days + 1
    watched = sum(night.watched_s > 0 for night in nights)
    suppressions = [each for night in nights for each in night.standing_suppressions]
    longest = max(suppressions, key=lambda each: each.duration_s, default=None)
    undecided = tally.unjudged_alerts + tally.unsure_alerts
    false_alarms = None
    if watched:
        least, most = (
            f"{count / watched:.2f}" for count in (tally.false_alerts, tally.false_alerts + undecided)
        )
        false_alarms = f"{least} to {most}" if undecided else least
    return facts(
        {
            "Nights watched": watched if watched == evenings else f"{watched} of {evenings:,}",
            "Watched": duration(sum(night.watched_s for night in nights)),
            "Blind": duration(sum(night.blind_s for night in nights)),
            "Seizure alerts": tally.alerts,
            "Confirmed seizures": tally.seizures,
            "False alarms a night": false_alarms,
            "Longest suppression": chart.length_of(longest) if longest else "none found",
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
        sentences.append("The higher rate of false alarms counts those in doubt.")
    if tally.missed_seizures:
        sentences.append(f"Confirmed seizures that raised no alert: {tally.missed_seizures}.")
    if unchecked := sum(not night.vouched for night in nights):
        sentences.append(f"Nights not checked for missed seizures: {unchecked}.")
    sentences.append("The monitor misses seizures, and sees none while it is blind or off.")
    return tag("p", " ".join(sentences))


def _nights_table(nights: Sequence[DiaryNight]) -> Html:
    axis = chart.HourAxis.fitted(nights)

    def rows() -> Iterator[Html]:
        later = None
        for night in reversed(nights):
            if later and (later - night.evening).days > 1:
                yield _absence(night.evening + timedelta(days=1), later - timedelta(days=1))
            yield _night_row(night, axis)
            later = night.evening

    head = tag(
        "tr",
        tag("th", "Evening", class_="evening"),
        tag("th", chart.hour_labels(axis), class_="strip"),
        (tag("th", name, class_=f"figure {name.lower()}-column") for name in _FIGURES),
    )
    return tag("table", tag("thead", head), tag("tbody", rows()), class_="diary")


def _night_row(night: DiaryNight, axis: chart.HourAxis) -> Html:
    tally = night.tally
    figures = (
        duration(night.watched_s),
        duration(night.blind_s),
        tally.alerts,
        tally.false_alerts,
        tally.seizures,
        [tag("div", chart.length_of(each)) for each in night.standing_suppressions],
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
    link = tag("a", _day(night.evening), href=chart.night_link(night))
    return tag(
        "tr",
        tag("th", link, scope="row", class_="evening"),
        tag("td", chart.strip(night, axis), class_="strip"),
        cells,
        data_evening=night.evening,
    )


def _state(night: DiaryNight, tally: Tally) -> list[str]:
    pending = {
        "damaged": night.problems,
        "demo or replay": night.rehearsal,
        f"{night.awaiting_verdict} to judge": night.awaiting_verdict,
        f"{tally.unsure_alerts} unsure": tally.unsure_alerts,
    }
    return [text for text, holds in pending.items() if holds] or ["done" if night.vouched else "not checked"]


def _absence(first: date, last: date) -> Html:
    count = (last - first).days + 1
    text = (
        f"{_day(first)}: no recording"
        if count == 1
        else f"{_dates(first, last)}: no recording for {count:,} nights"
    )
    return tag("tr", tag("td", text, colspan=2 + len(_FIGURES)), class_="absent")


def _episodes(nights: Sequence[DiaryNight]) -> Html | None:
    rows = [
        (
            tag("a", f"{_day(episode.onset)}, {episode.onset:%H:%M}", href=chart.night_link(night, episode)),
            chart.title_of(episode),
            chart.length_of(episode),
            chart.verdict_of(episode),
        )
        for night in reversed(nights)
        for episode in reversed(night.episodes)
        if episode.opinion is not Opinion.FALSE or episode.outgrown
    ]
    if not rows:
        return None
    listed = table(("When", "What", "Length", "Verdict"), rows)
    return section("Episodes, except the false ones", listed, id="episodes")


def _day(day: date) -> str:
    return f"{day:%a} {day.day} {day:%b}"


def _dates(first: date, last: date) -> str:
    end = f"{_day(last)} {last.year}"
    return (
        end
        if first == last
        else f"{_day(first)}{'' if first.year == last.year else f' {first.year}'} to {end}"
    )
