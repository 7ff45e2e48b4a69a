"""The share of the last minute in which no seizure could have been raised, whatever the causes."""

import math
from collections import Counter, deque
from dataclasses import dataclass

from edge.detection.settings import Settings
from edge.detection.technical import cause_keys
from edge.events import EventKind, OpenConditions, Priority

_MINUTE_S = 60
_NOTED_GAP_S = 0.5
_URGENT_SHARE = 0.5
_SCATTERED_S = 2  # The least blind time, outside the longest stretch, that makes the signal intermittent.
_CLEAR_RATIO = 0.4  # The alarm ends below this part of the share that starts it.
_UNKNOWN_CAUSE = "the signal keeps dropping out"


@dataclass(frozen=True)
class _BlindSecond:
    t: float
    blind_s: float
    stretch: float
    """The start of the run of unscored hops that it belongs to."""
    cause: str


class BlindTimeAlarm:
    """Raises `signal_intermittent` for many stretches without a score, and `signal_gap` for a brief one.

    One long stretch is `signal_lost`. Both events end only after a calm spell, so that neither chatters.
    """

    def __init__(self, conditions: OpenConditions, settings: Settings, hop_s: float) -> None:
        self._conditions, self._settings, self._hop_s = conditions, settings, hop_s
        self._minute: deque[_BlindSecond] = deque()
        self._stretch = self._last_blind_t = self._last_gap_t = -math.inf
        self._blind_hops = 0  # in the present second
        self._missing_s = (0.0, 0.0)  # in each of the last two seconds
        self._cause = _UNKNOWN_CAUSE
        self._was_lost = False
        self._loss_ended_t = self._last_poor_t = -math.inf
        self._raised_t: float | None = None

    @property
    def raised(self) -> bool:
        return self._raised_t is not None

    @property
    def idle(self) -> bool:
        """A second without any fault would change nothing."""
        counting = self._blind_hops or self._minute or self._cause != _UNKNOWN_CAUSE
        return not (
            counting or self._was_lost or self.raised or self._conditions.is_open(EventKind.SIGNAL_GAP)
        )

    def on_unscored_hop(self, t: float, *, first: bool) -> None:
        """`first` if the hop before it had a score."""
        if first:
            self._stretch = t - self._hop_s
        self._last_blind_t = t
        self._blind_hops += 1

    def on_second(self, t: float, cause: str | None, missing_s: float, *, after_seizure: bool) -> None:
        """`cause` is what was wrong with the second that ends at `t`. It also explains the next hops."""
        self._missing_s = (self._missing_s[1], missing_s)
        self._cause = cause or self._cause
        if blind_s := self._blind_hops * self._hop_s:
            self._minute.append(_BlindSecond(t, blind_s, self._stretch, self._cause))
            self._blind_hops = 0
        elif not cause:
            self._cause = _UNKNOWN_CAUSE
        while self._minute and t - self._minute[0].t >= _MINUTE_S - 0.5:
            self._minute.popleft()
        lost = self._conditions.is_open(EventKind.SIGNAL_LOST)
        if self._was_lost and not lost:
            self._loss_ended_t = t
        self._was_lost = lost
        if self._minute or self.raised:
            self._judge_minute(t, blind_s > 0, lost=lost, after_seizure=after_seizure)
        self._note_gap(t, blind_s > 0, lost=lost)

    def _judge_minute(self, t: float, blind: bool, *, lost: bool, after_seizure: bool) -> None:
        stretches_s: dict[float, float] = {}
        for second in self._minute:
            stretches_s[second.stretch] = stretches_s.get(second.stretch, 0) + second.blind_s
        blind_s, longest_s = sum(stretches_s.values()), max(stretches_s.values(), default=0)
        share, settings = min(1, blind_s / _MINUTE_S), self._settings
        if self._raised_t is None:
            scattered = share >= settings.blind_share and blind_s - longest_s >= _SCATTERED_S
            if not (scattered or (lost and t - self._loss_ended_t <= _MINUTE_S)):
                return
            self._raised_t = self._last_poor_t = t
        long_gap = self._last_blind_t - self._stretch >= settings.signal_lost_s - 1.5 * self._hop_s
        if blind and (long_gap or share >= _CLEAR_RATIO * settings.blind_share):
            self._last_poor_t = t
        if t - self._last_poor_t >= _MINUTE_S:
            detail = "The signal has been steady for a minute."
            self._conditions.end(EventKind.SIGNAL_INTERMITTENT, t, detail, ended_s=self._last_poor_t)
            self._raised_t = None
        elif self._minute and (blind or t == self._raised_t):
            overdue = share >= _URGENT_SHARE and t - self._raised_t >= settings.signal_lost_urgent_s
            self._raise(t, share, after_seizure=after_seizure, overdue=overdue)

    def _raise(self, t: float, share: float, *, after_seizure: bool, overdue: bool) -> None:
        cause = Counter(second.cause for second in self._minute).most_common(1)[0][0]
        when = ", during or after a seizure" if after_seizure else ""
        detail = (
            f"No seizure could be detected for {share:.0%} of the last minute{when}: {cause}. "
            "Check the wearer, the leads, the battery and the distance to the receiver."
        )
        priority = Priority.HIGH if after_seizure or overdue else Priority.MEDIUM
        extra = {**cause_keys(cause), "blind_share": round(share, 2)} | (
            {"after_seizure": True} if after_seizure else {}
        )
        self._conditions.start(
            EventKind.SIGNAL_INTERMITTENT, priority, t, self._minute[0].stretch, detail, **extra
        )

    def _note_gap(self, t: float, blind: bool, *, lost: bool) -> None:
        """For the record only. A gap is noted once it is over, and known to be too short for an alarm."""
        gap_s = self._last_blind_t - self._stretch
        # A long hop measures a gap coarsely, so the missing samples count too.
        much_missing = sum(self._missing_s) > _NOTED_GAP_S and t - self._last_blind_t < 2
        if much_missing or (blind and gap_s > _NOTED_GAP_S + self._hop_s / 100):
            self._last_gap_t = self._last_blind_t
        unreported = not (lost or self.raised) and self._loss_ended_t < self._last_gap_t - 1
        if t - self._last_gap_t >= self._settings.electrode_recovery_s:
            self._conditions.end(EventKind.SIGNAL_GAP, t, "There are no more gaps.", ended_s=self._last_gap_t)
        elif unreported and 1 < t - self._last_gap_t <= 2:
            detail = "A short gap in the signal was left out. Scoring goes on."
            self._conditions.start(EventKind.SIGNAL_GAP, Priority.LOW, t, self._stretch, detail)
