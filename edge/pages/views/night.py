"""The review page of one night: how much was monitored, whether its times are reliable, and what happened."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import urlencode

from edge.alerts import JournalEntry
from edge.events import EventKind
from edge.labels.verdicts import Opinion, Review, is_reviewable, is_reviewed, night_labels, read_review
from edge.model.folder import CARD_FILE, WINDOW_FILE
from edge.nights.coverage import Coverage, find_coverage
from edge.nights.episodes import Episode, find_episodes
from edge.nights.review import ReviewCase, find_cases
from edge.nights.writing.files import is_being_recorded
from edge.pages.axes import duration
from edge.pages.markup import Html, facts, join, note, page, section, table, tag
from edge.pages.plots import Span, lanes_plot
from edge.pages.views.cases import acknowledgement, browsing_card, button, case_card, clock_axis, feedback
from edge.pages.views.timeline import event_title, lanes, length_of, score_plot
from edge.recordings.night.manifest import RecordedModel
from edge.recordings.night.recording import NightRecording

_DRAWN_AT_ONCE = 8
_MOST_ROWS = 300
_HASH_DIGITS_SHOWN = 12


def night_page(
    night: NightRecording,
    review: Review,
    journal: Mapping[str, JournalEntry],
    *,
    nights: Sequence[Path],
    parts: Sequence[NightRecording],
) -> str:
    """`nights` has every recording in the folder, and `parts` those of the same noon-to-noon day."""
    coverage, cases = find_coverage(night), find_cases(night, review)
    episodes = find_episodes((logged.event for logged in night.events), until_s=coverage.duration_s)
    began, ended = night.times.after(0), night.times.at(coverage.duration_s)
    figures = {
        "Monitored": duration(coverage.monitored_s),
        "Blind": duration(coverage.blind_s),
        "Seizure alerts": sum(case.event == EventKind.SEIZURE for case in cases),
        "Awaiting a verdict": sum(case.opinion is None for case in cases),
    }
    return page(
        f"{began:%a} {began.day} {began:%b %Y, %H:%M} to {ended:%H:%M}",
        tag("div", _navigation(night.path, nights), id="night", data_name=night.path.name),
        _parts(night.path, parts),
        facts(figures),
        _warnings(night),
        _overview(night, coverage, episodes, cases),
        section("Blind time", _causes(coverage), id="blind"),
        (case_card(night, case, journal, drawn=index < _DRAWN_AT_ONCE) for index, case in enumerate(cases)),
        browsing_card(night),
        _labels(night, review),
        section("Equipment", _equipment(night, episodes, journal), id="equipment"),
        section("Models", _models(night.manifest.models), id="models"),
        script="review.js",
        styles=("review.css",),
    )


def _navigation(current: Path, nights: Sequence[Path]) -> Html | None:
    links = (
        tag("li", _link(path.name, path, current), " (reviewed)" if is_reviewed(path) else None)
        for path in reversed(nights)
    )
    summary = tag("summary", f"Recording {nights.index(current) + 1} of {len(nights)}: choose another")
    return tag("details", summary, tag("ul", links)) if len(nights) > 1 else None


def _parts(current: Path, parts: Sequence[NightRecording]) -> Html | None:
    """Totals for a night that restarts split into several recordings. The time between them is blind."""
    if len(parts) < 2:
        return None
    rows: list[tuple[object, ...]] = []
    monitored_s = blind_s = 0.0
    ended = None
    for part in parts:
        coverage, began = find_coverage(part), part.times.after(0)
        if ended is not None:
            between_s = (began - ended).total_seconds()
            blind_s += max(between_s, 0.0)
            length = duration(between_s) if between_s > -0.5 else "unknown: the clock went back"
            rows.append(("Monitor not running", None, length, None))
        ended = part.times.at(coverage.duration_s)
        waiting = sum(case.opinion is None for case in find_cases(part, read_review(part.path)))
        name = _link(f"{began:%H:%M} to {ended:%H:%M}", part.path, current)
        rows.append((name, duration(coverage.monitored_s), duration(coverage.blind_s), waiting))
        monitored_s, blind_s = monitored_s + coverage.monitored_s, blind_s + coverage.blind_s
    return section(
        f"This night was recorded in {len(parts)} parts",
        facts({"Monitored in all": duration(monitored_s), "Blind in all": duration(blind_s)}),
        table(("Part", "Monitored", "Blind", "Awaiting a verdict"), rows),
        id="parts",
        class_="flagged warning",
    )


def _link(text: str, path: Path, current: Path) -> Html:
    if path == current:
        return tag("b", text, " (shown here)")
    return tag("a", text, href=f"/?{urlencode({'night': path.name}, errors='replace')}")


def _warnings(night: NightRecording) -> Html:
    times = night.times
    synchronized = [reading.synchronized for reading in times.readings]
    zone = f"Times are the monitor's local time ({times.after(0).tzname()})."
    if all(synchronized):
        clock = note(f"The clock was synchronized throughout. {zone}", tone="good")
    elif any(synchronized):
        clock = note(f"The clock was synchronized for part of the night; all times count from there. {zone}")
    else:
        state = "was not synchronized" if False in synchronized else "may not have been synchronized"
        text = f"The clock {state}, so dates and times may be wrong. Order and durations are right. {zone}"
        clock = note(text, tone="warning")
    warnings = [
        f"At {times.after(at_s):%H:%M:%S} the clock jumped {'forward' if step_s > 0 else 'back'} by "
        f"{duration(abs(step_s))}. The times here are corrected for that."
        for at_s, step_s in times.jumps[:5]
    ]
    if is_being_recorded(night.path):
        warnings.append("This night is still being recorded. Reload to see more.")
    elif not times.readings[-1].closing:
        warnings.append("The recording breaks off here, as after a crash, a power cut or a full disk.")
    silent = note("Silent mode: no alarm was sounded or sent.") if night.manifest.silent else None
    return join(clock, (note(text, tone="warning") for text in (*warnings, *night.warnings)), silent)


def _overview(
    night: NightRecording, coverage: Coverage, episodes: Sequence[Episode], cases: Sequence[ReviewCase]
) -> Html:
    stop_s = max(coverage.duration_s, 1.0)
    x = clock_axis(night, 0.0, stop_s)
    rows = lanes([each for each in episodes if each.start.event != EventKind.SIGNAL_LOST])
    rows["blind"] = [Span(each.start_s, each.end_s, "Blind") for each in coverage.blind]
    confirmed = (case for case in cases if case.opinion is Opinion.REAL)
    rows["confirmed"] = [Span(case.onset_s, case.end_s, "Confirmed by you", "good") for case in confirmed]
    plots = join(score_plot(*night.scores, x=x, thresholds=night.manifest.thresholds), lanes_plot(rows, x=x))
    heading = join("The night ", tag("small", "Tap anywhere to see its traces."))
    return section(heading, tag("div", plots, data_start_s=0, data_stop_s=stop_s), id="overview")


def _causes(coverage: Coverage) -> Html:
    lengths_s = defaultdict(list)
    for blind in coverage.blind:
        lengths_s[blind.cause].append(blind.end_s - blind.start_s)
    ranked = sorted(lengths_s.items(), key=lambda item: -sum(item[1]))
    rows = [(duration(sum(each)), len(each), cause) for cause, each in ranked]
    return table(("In all", "Times", "Cause"), rows) if rows else tag("p", "None.")


def _labels(night: NightRecording, review: Review) -> Html:
    labels = night_labels(night.path)
    totals = {
        name: duration(sum(label.duration_s for label in labels if label.text == text))
        for text, name in (("sz", "Seizure"), ("suppression", "Suppression"), ("bckg", "No seizure"))
    }
    confirmed = review.clear_until_s > 0
    text = "There was no other seizure this night"
    return section(
        "Labels for training",
        facts(totals),
        tag(
            "p",
            "Only what you confirmed is a label. If you are sure that nothing was missed, say so, and the "
            "rest of the night becomes an example of ordinary EEG.",
        ),
        tag(
            "div",
            button(text, "vouch", pressed=confirmed, value="no" if confirmed else "yes"),
            class_="controls",
        ),
        feedback(),
        id="labels",
    )


def _models(models: Sequence[RecordedModel]) -> Html:
    if not models:
        return tag("p", "This night's recording does not say which models and thresholds were used.")
    names = (WINDOW_FILE, CARD_FILE)
    rows = (
        (
            model.name,
            model.sensitivity,
            model.thresholds["on"],
            *(tag("code", model.sha256.get(name, "–")[:_HASH_DIGITS_SHOWN]) for name in names),
        )
        for model in models
    )
    return join(
        table(("Model", "Sensitivity", "Threshold", *names), rows),
        tag("small", "Each file is shown by the start of its SHA-256. The night's night.json has the rest."),
    )


def _equipment(
    night: NightRecording, episodes: Sequence[Episode], journal: Mapping[str, JournalEntry]
) -> Html:
    technical = [each for each in episodes if not is_reviewable(each.start)]
    rows = (
        (
            f"{night.times.at(each.start.t):%H:%M:%S}",
            event_title(each.start),
            length_of(each),
            acknowledgement(night, each, journal),
            each.start.detail,
        )
        for each in technical[:_MOST_ROWS]
    )
    more = len(technical) - _MOST_ROWS
    rest = note(f"{more} more are in the night's events.jsonl.") if more > 0 else None
    return join(table(("Time", "Event", "Lasted", "Acknowledged", "Detail"), rows), rest)
