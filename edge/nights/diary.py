"""The seizure diary: what each night comes to, for the overview and for the export."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime

from edge.events import EventKind
from edge.labels.verdicts import ADDED, Opinion
from edge.nights.night import Night, NightCase, Period
from edge.support.spans import Interval, merged, without

SEIZURE_EVENTS = (EventKind.SEIZURE, EventKind.MARKED_SEIZURE, ADDED)
_PROLONGED: dict[str, str] = {
    EventKind.SEIZURE: EventKind.PROLONGED_SEIZURE,
    EventKind.SUPPRESSION: EventKind.PROLONGED_SUPPRESSION,
}
_ROUNDING_S = 1.0


@dataclass(frozen=True)
class DiaryEpisode:
    """A seizure alert, a press of "Seizure now", an added seizure or a suppression."""

    id: str
    event: str
    onset: datetime
    duration_s: float
    opinion: Opinion | None
    cut_short: bool
    """Whether it lasted until monitoring stopped, and so perhaps longer."""
    outgrown: bool
    """Whether it went on after its verdict was given."""
    prolonged: bool
    basis: str | None
    """The rule that found a suppression."""

    @property
    def span(self) -> Interval:
        return self.onset.timestamp(), self.onset.timestamp() + self.duration_s


@dataclass(frozen=True)
class Tally:
    """The counts of one night or of several."""

    alerts: int
    """Seizure alerts, which the next four divide by verdict."""
    real_alerts: int
    false_alerts: int
    unsure_alerts: int
    unjudged_alerts: int
    seizures: int
    """Confirmed ones. An alert and a press of the button that overlap are one seizure."""
    missed_seizures: int
    """Those of them that raised no alert."""

    @classmethod
    def of(cls, episodes: Iterable[DiaryEpisode]) -> "Tally":
        events = [each for each in episodes if each.event in SEIZURE_EVENTS]
        alerts = [each for each in events if each.event == EventKind.SEIZURE]
        opinions = [each.opinion for each in alerts]
        seizures = merged(each.span for each in events if each.opinion is Opinion.REAL)
        alerted = merged(each.span for each in alerts if each.opinion is not Opinion.FALSE)
        missed = sum(without([span], alerted) == [span] for span in seizures)
        verdicts = (opinions.count(each) for each in (Opinion.REAL, Opinion.FALSE, Opinion.UNSURE, None))
        real, false, unsure, unjudged = verdicts
        return cls(len(alerts), real, false, unsure, unjudged, len(seizures), missed)


@dataclass(frozen=True)
class DiaryNight:
    """It holds no recording, so a year of them is small."""

    evening: date
    name: str
    began: datetime | None
    ended: datetime | None
    watched: tuple[Period, ...]
    watched_s: float
    blind_s: float
    episodes: tuple[DiaryEpisode, ...]
    awaiting_verdict: int
    vouched: bool
    """Whether a person has confirmed, for all its signal, that there was no other seizure."""
    rehearsal: bool
    """Whether any of it is a demo or a replay."""
    problems: tuple[str, ...]

    @property
    def tally(self) -> Tally:
        return Tally.of(self.episodes)

    @property
    def standing_suppressions(self) -> list[DiaryEpisode]:
        """Those that were not judged false."""
        found = (each for each in self.episodes if each.event == EventKind.SUPPRESSION)
        return [each for each in found if each.opinion is not Opinion.FALSE]


def diary_night(night: Night) -> DiaryNight:
    cases = night.cases
    with_signal = [part for part in night.parts if part.recording.duration_s]
    unseen_s = [part.recording.duration_s - part.review.clear_until_s for part in with_signal]
    events = (logged.event for part in night.parts for logged in part.recording.events)
    return DiaryNight(
        evening=night.evening,
        name=night.name,
        began=night.began,
        ended=night.ended,
        watched=tuple(night.monitored),
        watched_s=night.monitored_s,
        blind_s=night.blind_s,
        episodes=tuple(
            _episode(case, cases) for case in cases if case.event in (*SEIZURE_EVENTS, EventKind.SUPPRESSION)
        ),
        awaiting_verdict=sum(case.awaits_verdict for case in cases),
        vouched=bool(unseen_s) and max(unseen_s) < _ROUNDING_S and not night.damaged,
        rehearsal=any(event.extra.get("demo") or event.extra.get("replay") for event in events),
        problems=tuple(night.problems),
    )


def _episode(case: NightCase, cases: Sequence[NightCase]) -> DiaryEpisode:
    prolonged = any(
        other.event == _PROLONGED.get(case.event)
        for other in cases
        if other.part is case.part
        and other.opinion is not Opinion.FALSE
        and other.onset_s < case.end_s
        and case.onset_s < other.end_s
    )
    basis = case.episode.starts[-1].extra.get("basis") if case.episode else None
    return DiaryEpisode(
        id=case.id,
        event=case.event,
        onset=case.onset,
        duration_s=case.duration_s,
        opinion=case.opinion,
        cut_short=case.cut_short,
        outgrown=case.outgrown,
        prolonged=prolonged,
        basis=str(basis) if basis else None,
    )
