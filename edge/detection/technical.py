"""Technical alarms: whatever stops or degrades monitoring becomes an event that names its cause.

While an alarm is `idle`, a second without any fault changes nothing in it, and may be left out.
"""

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.detection.episode.evidence import RecoveryEvidence
from edge.detection.settings import Settings
from edge.events import EventKind, OpenConditions, Priority
from edge.signal.montage import Montage
from edge.signal.no_eeg import QUIET_FOR_S
from edge.signal.quality import DOUBTS, Fault
from edge.signal.windows import MOST_CUT_S

_RECENT_S = 10
_BAD_OF_RECENT_S = 3
# These are found on one channel after another. If they reach most, one `signal_lost` names the cause.
_SPREADING = (Fault.FLOATING, Fault.ALIKE, *DOUBTS)
_SPREADS_WITHIN_S = 10
_REFILL_MARGIN_S = 5
_DESCRIPTIONS = {
    Fault.ERRATIC: "swinging by many millivolts",
    Fault.MAINS: "swamped by mains hum",
    Fault.FLAT: "flat",
    Fault.RAILED: "railed",
    Fault.MISSING: "missing",
    Fault.LOOPED: "repeating itself in a loop",
    Fault.ALIKE: "reading the same as other channels",
    Fault.FLOATING: "floating, with mains hum and no EEG",
    Fault.QUIET: "too quiet for EEG",
    Fault.HUM_ONLY: "giving mains hum and no clear EEG",
}
_CAUSES = {
    Fault.LOOPED: "the board or its driver is replaying old samples",
    Fault.ALIKE: "the reference is off, or nobody is wearing the board",
    Fault.FLOATING: "the leads are off",
    Fault.QUIET: "the gain is too low, the leads are off, or the EEG is suppressed",
    Fault.HUM_ONLY: "the leads are floating, the gain is too low, or the EEG is suppressed",
}
_CURES = {
    Fault.MAINS: "It may be floating: check its contact and its lead",
    Fault.LOOPED: "Restart the board",
    Fault.ALIKE: "Check the reference, and that the board is worn",
}

_MINUTE_S = 60
_NOTED_GAP_S = 0.5
_URGENT_SHARE = 0.5
_SCATTERED_S = 2  # The least blind time, outside the longest stretch, that makes the signal intermittent.
_CLEAR_RATIO = 0.4  # The alarm ends below this part of the share that starts it.
_UNKNOWN_CAUSE = "the signal keeps dropping out"

_LONGEST_EXPLAINED_S = 300  # Hardly any PGES lasts longer.
_DOUBT_SUBJECT = "suppression"
_HUM_DETAIL = "There is mains hum, and almost nothing else: the EEG is suppressed, or the leads are floating."
_DEPTH_DETAIL = (
    "The signal is far below the wearer's background: the EEG is suppressed, or the gain has fallen."
)


def describe_faults(faults: Sequence[int]) -> str | None:
    """Why a second is unusable, such as `too few good channels (6 railed, 2 flat)`."""
    counts = Counter(Fault(fault) for fault in faults if fault).most_common()
    if not counts:
        return None
    if counts[0][0] is Fault.MISSING and len(counts) == 1:
        return "samples are missing"
    parts = [f"{count} {_DESCRIPTIONS[fault]}" for fault, count in counts]
    return _too_few_channels(", ".join(parts), [fault for fault, _ in counts])


def describe_fault(fault: Fault) -> str:
    """As `describe_faults`, for one fault on any number of channels."""
    return _too_few_channels(_DESCRIPTIONS[fault], [fault])


class _LeadsCause(str):
    """A cause of blind time that lies with the leads, and not with the link."""

    fault: Fault


def _too_few_channels(found: str, faults: Sequence[Fault]) -> str:
    """`faults` has the commonest first."""
    reason = next((f", so {_CAUSES[fault]}" for fault in faults if fault in _CAUSES), "")
    cause = _LeadsCause(f"too few good channels ({found}){reason}")
    cause.fault = faults[0]
    return cause


def cause_keys(cause: str) -> dict[str, str]:
    """An event's keys for a cause of blind time: `cause`, and `fault` if it lies with the leads."""
    return {"cause": str(cause)} | (
        {"fault": cause.fault.name.lower()} if isinstance(cause, _LeadsCause) else {}
    )


class SignalLossAlarm:
    """Raises `signal_lost`, which lasts until scoring resumes.

    `window_s` is the length of the seizure model's window, which must fill again after a long loss.
    """

    def __init__(self, conditions: OpenConditions, settings: Settings, window_s: float = 0.0) -> None:
        self._conditions, self._settings = conditions, settings
        self._refill_s = window_s + _REFILL_MARGIN_S
        self._blind_since: float | None = None
        self._faulty_s = 0

    @property
    def idle(self) -> bool:
        return self._blind_since is None

    @property
    def _lost_s(self) -> float:
        """While `signal_intermittent` is on, brief losses are already reported, so none is raised."""
        known = self._conditions.is_open(EventKind.SIGNAL_INTERMITTENT)
        return max(self._settings.signal_lost_s, MOST_CUT_S if known else 0)

    def on_scored_second(self, t: float) -> None:
        if self._blind_since is not None:
            self._blind_since, self._faulty_s = None, 0
            self._conditions.end(EventKind.SIGNAL_LOST, t, "The signal is back, and scoring has resumed.")

    def on_unscored_second(
        self, t: float, cause: str | None, *, after_seizure: bool, urgent: bool = False
    ) -> None:
        """The second that ends at `t` had no score. With no cause, good signal is refilling the window."""
        since = self._blind_since = t - 1 if self._blind_since is None else self._blind_since
        self._faulty_s += cause is not None
        blind_s = t - since if cause else t - since - self._refill_s
        if (cause and self._faulty_s >= self._lost_s) or (not cause and blind_s >= 0):
            overdue = urgent or blind_s >= self._settings.signal_lost_urgent_s
            self._raise(t, since, cause or _UNKNOWN_CAUSE, after_seizure=after_seizure, overdue=overdue)

    def on_silence(self, last_t: float, silent_s: float, cause: str | None, *, after_seizure: bool) -> None:
        """No samples have come for `silent_s` seconds, since `last_t`."""
        lost_s, urgent_s = self._lost_s, self._settings.signal_lost_urgent_s
        if silent_s < lost_s:
            return
        since = self._blind_since = last_t if self._blind_since is None else self._blind_since
        self._raise(last_t + lost_s, since, cause, after_seizure=after_seizure, overdue=False)
        if last_t + silent_s - since >= urgent_s:
            self._raise(since + urgent_s, since, cause, after_seizure=after_seizure, overdue=True)

    def on_no_stream(self, silent_s: float, cause: str | None, *, after_seizure: bool) -> None:
        """There has been no usable stream for `silent_s` seconds, so the signal's time is not advancing."""
        if silent_s >= self._settings.signal_lost_s:
            overdue = silent_s >= self._settings.signal_lost_urgent_s
            priority, detail, extra = _describe_loss(
                silent_s, cause, after_seizure=after_seizure, overdue=overdue
            )
            self._conditions(EventKind.SIGNAL_LOST, detail, priority=priority, **extra)

    def on_stream(self) -> None:
        """End what `on_no_stream` raised."""
        self._conditions(EventKind.SIGNAL_LOST, "Samples are arriving.", active=False)

    def _raise(
        self, t: float, since: float, cause: str | None, *, after_seizure: bool, overdue: bool
    ) -> None:
        priority, detail, extra = _describe_loss(
            t - since, cause, after_seizure=after_seizure, overdue=overdue
        )
        self._conditions.start(EventKind.SIGNAL_LOST, priority, t, since, detail, **extra)


def _describe_loss(
    blind_s: float, cause: str | None, *, after_seizure: bool, overdue: bool
) -> tuple[Priority, str, dict[str, Any]]:
    """The priority, the detail and the further keys of a `signal_lost`."""
    cause = cause or "no samples are arriving"
    when = " during or after a seizure" if after_seizure else f" for {blind_s:.0f} s" if overdue else ""
    unseen = " The EEG may be suppressed." if after_seizure else ""
    detail = (
        f"No usable signal{when}: {cause.rstrip('.')}.{unseen} Check the wearer, the leads and the board."
    )
    extra = cause_keys(cause) | ({"after_seizure": True} if after_seizure else {})
    return Priority.HIGH if after_seizure or overdue else Priority.MEDIUM, detail, extra


class ElectrodeAlarm:
    """Raises `bad_electrode` quickly and ends it slowly, so that a loose lead raises one event, not many.

    `names` and each second's `faults` list the first `channels` channels, and then the pairs.
    """

    def __init__(
        self, conditions: OpenConditions, settings: Settings, names: Sequence[str], channels: int
    ) -> None:
        self._conditions, self._settings = conditions, settings
        self._names, self._channels = names, channels
        self._recent: dict[int, deque[tuple[float, int]]] = {}
        self._spreading_s = [0] * len(names)

    @property
    def idle(self) -> bool:
        return not self._recent

    def on_second(self, t: float, faults: Sequence[int]) -> None:
        if self.idle and not any(faults):
            return
        lost = self._conditions.is_open(EventKind.SIGNAL_LOST)
        self._spreading_s = [
            0 if lost or not fault else so_far_s + 1
            for fault, so_far_s in zip(faults, self._spreading_s, strict=True)
        ]
        if all(faults[: self._channels]):
            return  # No electrode is to blame when all fail; that is `signal_lost`.
        for row, fault in enumerate(faults):
            if fault:
                self._recent.setdefault(row, deque(maxlen=_BAD_OF_RECENT_S)).append((t, fault))
        for row, recent in list(self._recent.items()):
            name = self._names[row]
            # While the signal is lost, nothing shows that an electrode is good.
            if t - recent[-1][0] >= self._settings.electrode_recovery_s and not lost:
                del self._recent[row]
                detail = f"{name} is good again."
                self._conditions.end(
                    EventKind.BAD_ELECTRODE, t, detail, ended_s=recent[-1][0], electrode=name
                )
            elif faults[row] and len(recent) == _BAD_OF_RECENT_S and t - recent[0][0] < _RECENT_S:
                fault = Fault(Counter(fault for _, fault in reversed(recent)).most_common(1)[0][0])
                if fault in _SPREADING and self._spreading_s[row] < _SPREADS_WITHIN_S:
                    continue
                detail = self._describe(row, fault)
                extra = {"electrode": name, "fault": fault.name.lower()}
                self._conditions.start(
                    EventKind.BAD_ELECTRODE, Priority.MEDIUM, t, recent[0][0] - 1, detail, **extra
                )

    def _describe(self, row: int, fault: Fault) -> str:
        found = f"{self._names[row]} is {_DESCRIPTIONS[fault]}"
        if fault in DOUBTS:
            return f"{found}: {_CAUSES[fault]}. Check the wearer and the lead."
        cure = "Check its contact and its lead" if row < self._channels else "Its ends may be bridged"
        return f"{found}, and is left out. {_CURES.get(fault, cure)}."


class SampleLossAlarm:
    """Raises `sample_loss`. Short gaps are interpolated so that scoring goes on, but many distort the EEG."""

    def __init__(
        self, conditions: OpenConditions, settings: Settings, rate: Fraction, channels: Sequence[int]
    ) -> None:
        self._conditions, self._settings = conditions, settings
        self._period_samples, self._period_s = rate.as_integer_ratio()
        self._channels = list(channels)
        self._received = 0
        self._missing: Counter[int] = Counter()
        self._recent: deque[tuple[float, float]] = deque()
        self._last_poor_s: float | None = None

    @property
    def idle(self) -> bool:
        return not (self._missing or self._recent or self._last_poor_s)

    def count(self, uv: NDArray[np.float64]) -> None:
        """Note the samples of this block that are missing in every channel."""
        first, self._received = self._received, self._received + uv.shape[1]
        if np.count_nonzero(np.isnan(uv[self._channels[0]])):
            absent = first + np.flatnonzero(np.isnan(uv[self._channels]).all(axis=0))
            self._missing.update((absent * self._period_s // self._period_samples + 1).tolist())

    def on_second(self, t: float, second: int, *, scored: bool) -> None:
        if self.idle:
            return
        if (missing := self._missing.pop(second, 0)) and scored:
            self._recent.append((t, missing * self._period_s / self._period_samples))
        while self._recent and t - self._recent[0][0] >= _RECENT_S:
            self._recent.popleft()
        share = sum(lost_s for _, lost_s in self._recent) / _RECENT_S
        # A single gap is not a poor link, even if it falls into two seconds.
        if share > self._settings.sample_loss_share and len(self._recent) >= _BAD_OF_RECENT_S:
            self._last_poor_s = t
            detail = (
                f"{share:.0%} of the last {_RECENT_S} s was lost in short gaps, so scores are less reliable. "
                "Move the receiver closer, and check the battery."
            )
            self._conditions.start(EventKind.SAMPLE_LOSS, Priority.MEDIUM, t, self._recent[0][0] - 1, detail)
        elif self._last_poor_s and scored and t - self._last_poor_s >= self._settings.electrode_recovery_s:
            self._conditions.end(
                EventKind.SAMPLE_LOSS, t, "Few samples are being lost now.", ended_s=self._last_poor_s
            )
            self._last_poor_s = None


@dataclass(frozen=True)
class _BlindSecond:
    t: float
    blind_s: float
    stretch: float
    """The start of the run of unscored hops that it belongs to."""
    cause: str


class BlindTimeAlarm:
    """Follows the share of the last minute that had no seizure score, whatever the causes.

    Many such stretches raise `signal_intermittent`, and a brief one `signal_gap`. One long stretch is
    `signal_lost`. Both events end only after a calm spell, so that neither chatters.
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


class DoubtJudge:
    """Handles *doubts*: the faults `quiet` and `hum_only`, which bad leads and PGES both explain.

    Outside a suppression they count as any other fault. In a suppression, quiet signal is expected and goes
    on being judged. It raises `implausible_amplitude` only if there is another sign of a fault.
    """

    def __init__(self, conditions: OpenConditions, montage: Montage) -> None:
        self._conditions = conditions
        self._members = montage.weights != 0
        self._explained_until_t = -math.inf
        self._no_pairs = np.zeros(len(montage.pairs), bool)
        self.doubted = self._no_pairs
        """The pairs that must not be shown as good."""
        self.faults: Sequence[int] = ()
        """The faults to show."""

    @property
    def idle(self) -> bool:
        """A second without any fault, outside a suppression, would change nothing."""
        return self.doubted is self._no_pairs and bool(self.faults) and not any(self.faults)

    def on_second(self, t: float, faults: list[int], suppression: RecoveryEvidence | None) -> list[int]:
        """Returns the faults to raise alarms for: without the doubts, if a suppression explains them."""
        if suppression:
            # The doubts take up to this long to clear once activity is back.
            self._explained_until_t = min(t + QUIET_FOR_S, suppression.onset_s + _LONGEST_EXPLAINED_S)
        doubts = max(faults) in DOUBTS
        if not doubts and self.doubted is self._no_pairs:
            self.faults = faults
            return faults
        explained = t <= self._explained_until_t
        certain = [0 if fault in DOUBTS else fault for fault in faults]
        kind = EventKind.IMPLAUSIBLE_AMPLITUDE
        if not doubts:
            self._conditions.end(kind, t, "The signal is no longer in doubt.", subject=_DOUBT_SUBJECT)
        elif explained and suppression and (sign := _sign_of_fault(faults, suppression)):
            detail = f"{sign} Check the wearer first."
            self._conditions.start(kind, Priority.MEDIUM, t, t - QUIET_FOR_S, detail, subject=_DOUBT_SUBJECT)
        shown = doubts and (not explained or self._conditions.is_open(kind, subject=_DOUBT_SUBJECT))
        self.faults = faults if shown else certain
        channels = [fault in DOUBTS for fault in faults[: self._members.shape[1]]]
        self.doubted = self._members @ channels if shown else self._no_pairs
        return certain if explained else faults


def _sign_of_fault(faults: Sequence[int], suppression: RecoveryEvidence) -> str | None:
    if faults.count(Fault.HUM_ONLY) >= faults.count(Fault.QUIET):
        return _HUM_DETAIL
    return _DEPTH_DETAIL if suppression.far_below_background else None
