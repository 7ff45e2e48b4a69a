"""Numbers a participant's nights, and replaces their dates."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime

FIRST_EVENING = date(1985, 1, 1)
"""The earliest date that a BDF header can hold."""
_LONGEST_PAUSE_DAYS = 366


@dataclass(frozen=True)
class StudyNight:
    number: int
    """1 for the participant's first. An evening without a recording skips a number."""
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
        # Counted from a night whose clock stood at 1970, a number would give the date away.
        step = days if days <= _LONGEST_PAUSE_DAYS else 1
        nights[evening] = last = StudyNight((last.number if last else 0) + step, evening, keep_dates)
    return nights
