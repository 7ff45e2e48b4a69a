"""The seizure diary: a summary of each night, for the overview and the export, and a cache of them."""

import hashlib
import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from pathlib import Path

from edge.events import EventKind
from edge.labels.verdicts import ADDED, Opinion
from edge.nights.night import Night, NightCase, NightFolders, Period, list_nights, read_night
from edge.support.files import PRIVATE_FOLDER, cache_folder
from edge.support.spans import Interval, merged, without
from edge.support.stored import read_stored, write_stored
from firmware_bridge.errors import InputError

SEIZURE_EVENTS = (EventKind.SEIZURE, EventKind.BOARD_SEIZURE, EventKind.MARKED_SEIZURE, ADDED)
_PROLONGED: dict[str, str] = {
    EventKind.SEIZURE: EventKind.PROLONGED_SEIZURE,
    EventKind.BOARD_SEIZURE: EventKind.BOARD_PROLONGED_SEIZURE,
    EventKind.SUPPRESSION: EventKind.PROLONGED_SUPPRESSION,
}
_ROUNDING_S = 1.0
_RESTART_S = 90.0
"""Two episodes that are this close, with a restart between them, are one."""
_RESUMED_S = 600.0
"""So are two that are this close, if the monitor lost sight of the first and called the second `resumed`."""

log = logging.getLogger(__name__)

_CACHE_VERSION = 1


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
    first_onset: datetime
    """The onset of the episode that this one continues after an interruption, or else its own."""
    continued: bool

    @property
    def span(self) -> Interval:
        """Unix times. The pieces of one episode overlap here, and so count once."""
        return self.first_onset.timestamp(), self.onset.timestamp() + self.duration_s


@dataclass(frozen=True)
class Tally:
    """The counts of one night or of several."""

    alerts: int
    """The monitor's seizure alerts, and the board's that overlap none. The next four are by verdict."""
    real_alerts: int
    false_alerts: int
    unsure_alerts: int
    unjudged_alerts: int
    seizures: int
    """Confirmed seizures. An alert and a press of the button count as one if they overlap."""
    missed_seizures: int
    """Confirmed seizures that raised no alert."""

    @classmethod
    def of(cls, episodes: Iterable[DiaryEpisode]) -> "Tally":
        events = [each for each in episodes if each.event in SEIZURE_EVENTS]
        alerts = [each for each in events if each.event == EventKind.SEIZURE]
        own = merged(each.span for each in alerts)
        boards = (each for each in events if each.event == EventKind.BOARD_SEIZURE)
        alerts += (each for each in boards if without([each.span], own) == [each.span])
        opinions = [each.opinion for each in alerts]
        seizures = merged(each.span for each in events if each.opinion is Opinion.REAL)
        alerted = merged(each.span for each in alerts if each.opinion is not Opinion.FALSE)
        missed = sum(without([span], alerted) == [span] for span in seizures)
        verdicts = (opinions.count(each) for each in (Opinion.REAL, Opinion.FALSE, Opinion.UNSURE, None))
        real, false, unsure, unjudged = verdicts
        return cls(len(alerts), real, false, unsure, unjudged, len(seizures), missed)


@dataclass(frozen=True)
class DiaryNight:
    """One night's summary. It holds no signal, so a year of nights takes little memory."""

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
    """Whether a person has confirmed that the whole night had no other seizure."""
    rehearsal: bool
    """Whether any of it is a demo, a replay or an emulated board."""
    clock_unsynchronized: bool
    problems: tuple[str, ...]

    @property
    def tally(self) -> Tally:
        return Tally.of(self.episodes)

    @property
    def standing_suppressions(self) -> list[DiaryEpisode]:
        """The suppressions that were not judged false. One that was interrupted is given once, and whole."""
        whole = {
            each.first_onset: replace(each, onset=each.first_onset, duration_s=each.span[1] - each.span[0])
            for each in sorted(self.episodes, key=lambda each: each.span[1])
            if each.event == EventKind.SUPPRESSION and each.opinion is not Opinion.FALSE
        }
        return list(whole.values())


def diary_night(night: Night) -> DiaryNight:
    cases = night.cases
    with_signal = [part for part in night.parts if part.recording.duration_s]
    unseen_s = [part.recording.duration_s - part.review.clear_until_s for part in with_signal]
    return DiaryNight(
        evening=night.evening,
        name=night.name,
        began=night.began,
        ended=night.ended,
        watched=tuple(night.monitored),
        watched_s=night.monitored_s,
        blind_s=night.blind_s,
        episodes=_episodes(cases),
        awaiting_verdict=sum(case.awaits_verdict for case in cases),
        vouched=bool(unseen_s) and max(unseen_s) < _ROUNDING_S and not night.problems,
        rehearsal=any(part.is_rehearsal for part in night.parts),
        clock_unsynchronized=any(part.clock_unsynchronized for part in night.runs),
        problems=tuple(night.problems),
    )


def _wearers_night(night: Night) -> DiaryNight:
    """The summary without the night's rehearsals, which say nothing about the wearer."""
    real = tuple(part for part in night.parts if not part.is_rehearsal)
    if len(real) == len(night.parts):
        return diary_night(night)
    if not (real or night.damaged):
        return DiaryNight(night.evening, night.name, None, None, (), 0, 0, (), 0, False, True, False, ())
    return replace(diary_night(replace(night, parts=real)), rehearsal=True)


def _episodes(cases: Sequence[NightCase]) -> tuple[DiaryEpisode, ...]:
    episodes: list[DiaryEpisode] = []
    for kinds in (SEIZURE_EVENTS, (EventKind.SUPPRESSION,)):
        last: tuple[NightCase, datetime] | None = None
        for case in sorted((each for each in cases if each.event in kinds), key=lambda each: each.onset):
            stands = case.opinion is not Opinion.FALSE
            first_onset = last[1] if last and stands and _continues(last[0], case) else None
            episodes.append(_episode(case, cases, first_onset))
            last = (case, first_onset or case.onset) if stands else last
    return tuple(sorted(episodes, key=lambda each: each.onset))


def _continues(earlier: NightCase, later: NightCase) -> bool:
    resumed = earlier.cut_short and later.occurrence and later.occurrence.start.extra.get("resumed")
    gap_s = (later.onset - earlier.end).total_seconds()
    return gap_s < _RESUMED_S if resumed else earlier.part is not later.part and gap_s < _RESTART_S


def _episode(case: NightCase, cases: Sequence[NightCase], first_onset: datetime | None) -> DiaryEpisode:
    prolonged = any(
        other.event == _PROLONGED.get(case.event)
        for other in cases
        if other.part is case.part
        and other.opinion is not Opinion.FALSE
        and other.onset_s < case.end_s
        and case.onset_s < other.end_s
    )
    basis = case.occurrence.starts[-1].extra.get("basis") if case.occurrence else None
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
        first_onset=first_onset or case.onset,
        continued=first_onset is not None,
    )


@dataclass(frozen=True)
class _Cache:
    nights: Mapping[str, DiaryNight]
    """By the fingerprint of each night's files."""


class CachedDiary:
    """The diary of one `--record` folder. Without a usable cache file it is only slower."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file = (
            cache_folder() / "diaries" / f"{hashlib.sha256(os.fsencode(folder)).hexdigest()[:32]}.json"
        )
        self._known: Mapping[str, DiaryNight] = {}
        with suppress(InputError):
            self._known = read_stored(self._file, _Cache, version=_CACHE_VERSION).nights

    def read(self) -> list[DiaryNight]:
        """The nights as they are now, by evening. Demos, replays and emulated boards count for nothing."""
        nights = {}
        for folders in (each for each in list_nights(self._folder) if not each.is_empty):
            key = _fingerprint(folders)
            nights[key] = self._known.get(key) or _wearers_night(read_night(folders))
        # A night with a problem is not cached: the problem, such as a busy disk, may pass by itself.
        known = {key: night for key, night in nights.items() if not night.problems}
        if known.keys() != self._known.keys():
            self._known = known
            self._save()
        return list(nights.values())

    def _save(self) -> None:
        try:
            self._file.parent.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
            write_stored(self._file, _Cache(self._known), version=_CACHE_VERSION, private=True)
        except (OSError, ValueError) as error:
            log.debug("The diary is not cached: %s", error)


def _fingerprint(folders: NightFolders) -> str:
    """Changes with any file of the night, and with each install of eeg-edge, which may count differently."""
    states = []
    for file in (Path(__file__), *(file for path in folders.paths for file in sorted(path.glob("[!.]*")))):
        with suppress(OSError):
            states.append((str(file), (status := file.stat()).st_size, status.st_ctime_ns))
    return hashlib.sha256(ascii(states).encode()).hexdigest()
