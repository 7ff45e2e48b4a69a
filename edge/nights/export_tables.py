"""The exported diary: a row for each episode and a row for each night, with the real dates replaced.

No cell holds text that a user chose.
"""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from datetime import date, datetime
from pathlib import Path

from edge.detection.episode.evidence import Basis
from edge.nights.diary import DiaryNight, Tally
from edge.support.files import write_atomically

FIRST_EVENING = date(1985, 1, 1)
"""The earliest date that a BDF header can hold."""
_LONGEST_PAUSE_DAYS = 366

Row = Mapping[str, object]

DATE_COLUMNS = ("evening", "onset")
"""These are written only with real dates."""
EPISODE_COLUMNS = (
    *("participant", "night", "evening", "onset", "time", "event", "duration_s", "verdict"),
    *("cut_short", "outgrown", "prolonged", "basis", "night_watched_h", "night_blind_h", "rehearsal"),
    *("continued", "night_damaged"),
)
NIGHT_FIGURES = (
    *("began", "ended", "watched_h", "blind_h", *(each.name for each in fields(Tally))),
    *("suppressions", "longest_suppression_s", "vouched", "damaged", "rehearsal", "clock_unsynchronized"),
)
NIGHT_COLUMNS = ("participant", "night", "evening", *NIGHT_FIGURES)


@dataclass(frozen=True)
class StudyNight:
    number: int
    """1 for the participant's first night. An evening without a recording skips a number."""
    evening: date
    keep_dates: bool

    def clock(self, time: datetime) -> datetime:
        """The local time to publish. It has no UTC offset, which would tell the place and the season."""
        local = time.replace(tzinfo=None)
        if self.keep_dates:
            return local
        evening = date.fromordinal(FIRST_EVENING.toordinal() + self.number - 1)
        return local - (self.evening - evening)


def number_nights(evenings: Iterable[date], *, keep_dates: bool) -> dict[date, StudyNight]:
    nights: dict[date, StudyNight] = {}
    last: StudyNight | None = None
    for evening in sorted(evenings):
        days = (evening - last.evening).days if last else 1
        # After a night whose clock stood at 1970, the number of days would reveal the real date.
        step = days if days <= _LONGEST_PAUSE_DAYS else 1
        nights[evening] = last = StudyNight((last.number if last else 0) + step, evening, keep_dates)
    return nights


def episode_rows(participant: str, place: StudyNight, night: DiaryNight) -> Iterator[Row]:
    for episode in night.episodes:
        yield {
            **_identity(participant, place),
            "onset": episode.onset.isoformat(timespec="seconds") if place.keep_dates else None,
            "time": _time_of_day(episode.onset),
            "event": episode.event,
            "duration_s": f"{episode.duration_s:.1f}",
            "verdict": episode.opinion or "unreviewed",
            "cut_short": episode.cut_short,
            "outgrown": episode.outgrown,
            "prolonged": episode.prolonged,
            "basis": episode.basis if episode.basis in list(Basis) else None,
            "night_watched_h": _hours(night.watched_s),
            "night_blind_h": _hours(night.blind_s),
            "rehearsal": night.rehearsal,
            "continued": episode.continued,
            "night_damaged": bool(night.problems),
        }


def night_row(participant: str, place: StudyNight, night: DiaryNight) -> Row:
    lengths_s = [each.duration_s for each in night.standing_suppressions]
    return {
        **_identity(participant, place),
        "began": _time_of_day(night.began),
        "ended": _time_of_day(night.ended),
        "watched_h": _hours(night.watched_s),
        "blind_h": _hours(night.blind_s),
        **asdict(night.tally),
        "suppressions": len(lengths_s),
        "longest_suppression_s": f"{max(lengths_s):.1f}" if lengths_s else None,
        "vouched": night.vouched,
        "damaged": bool(night.problems),
        "rehearsal": night.rehearsal,
        "clock_unsynchronized": night.clock_unsynchronized,
    }


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Row], *, keep_dates: bool) -> None:
    shown = [name for name in columns if keep_dates or name not in DATE_COLUMNS]
    write_atomically(path, _table(shown, rows, delimiter=",", missing=""), private=True)


def write_tsv(path: Path, columns: Sequence[str], rows: Iterable[Row]) -> None:
    write_atomically(path, _table(columns, rows, delimiter="\t", missing="n/a"))


def _table(columns: Sequence[str], rows: Iterable[Row], *, delimiter: str, missing: str) -> str:
    def cell(value: object) -> object:
        return missing if value is None else ("yes" if value else "no") if isinstance(value, bool) else value

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows([columns, *([cell(row[name]) for name in columns] for row in rows)])
    return text.getvalue()


def _identity(participant: str, place: StudyNight) -> Row:
    return {
        "participant": f"sub-{participant}",
        "night": place.number,
        "evening": place.evening if place.keep_dates else None,
    }


def _time_of_day(time: datetime | None) -> str | None:
    return f"{time:%H:%M:%S}" if time else None


def _hours(seconds: float) -> str:
    return f"{seconds / 3600:.4f}"
