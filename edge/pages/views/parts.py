"""A night in which the monitor was restarted is several recordings. None of them may go unseen."""

from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlencode

from edge.nights.coverage import find_coverage
from edge.nights.judging import find_cases
from edge.nights.verdicts import is_reviewed, read_review
from edge.pages.axes import duration
from edge.pages.markup import Html, facts, section, table, tag
from edge.recordings.night.recording import NightRecording


def navigation(current: Path, nights: Sequence[Path]) -> Html | None:
    links = (
        tag("li", _link(path.name, path, current), " (reviewed)" if is_reviewed(path) else None)
        for path in reversed(nights)
    )
    summary = tag("summary", f"Recording {nights.index(current) + 1} of {len(nights)}: choose another")
    return tag("details", summary, tag("ul", links)) if len(nights) > 1 else None


def parts_of_the_night(current: Path, parts: Sequence[NightRecording]) -> Html | None:
    """The totals of the whole night, in which the time between two recordings is blind."""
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
