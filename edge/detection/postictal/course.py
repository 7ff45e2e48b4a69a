"""The state machine of a seizure and what follows it. It takes numbers, and gives events to the ledger.

The rules that it keeps:
- Only a seizure leaves IDLE, so low voltage alone raises nothing.
- A phase's conditions open as it is entered or while it lasts, and all end as it is left. So `seizure`,
  `suppression` and `slow_activity` never overlap, and each start has one end.
- A second that cannot be judged is evidence of nothing: it neither starts nor ends a suppression.
- What has not been seen for long ends as unresolved, and the watch stays armed for the signal's return.
"""

import math
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any

from edge.detection.ledger import Ledger
from edge.detection.postictal.evidence import Basis, Epoch, Fall, Reading, Recovery
from edge.detection.settings import Settings
from edge.events import Priority


class Phase(Enum):
    IDLE = auto()
    SEIZURE = auto()
    ARMED = auto()
    SUPPRESSED = auto()
    RETURNED = auto()


class Cue(Enum):
    SCORE_ROSE = auto()
    SCORE_FELL = auto()
    SIGNAL_FELL = auto()
    ACTIVITY_RETURNED = auto()
    LONG_UNSEEN = auto()
    TIME_UP = auto()


TRANSITIONS = {
    Phase.IDLE: {Cue.SCORE_ROSE: Phase.SEIZURE},
    Phase.SEIZURE: {
        Cue.SCORE_FELL: Phase.ARMED,
        Cue.SIGNAL_FELL: Phase.SUPPRESSED,
        Cue.LONG_UNSEEN: Phase.ARMED,
    },
    Phase.ARMED: {Cue.SCORE_ROSE: Phase.SEIZURE, Cue.SIGNAL_FELL: Phase.SUPPRESSED, Cue.TIME_UP: Phase.IDLE},
    Phase.SUPPRESSED: {
        Cue.SCORE_ROSE: Phase.SEIZURE,
        Cue.ACTIVITY_RETURNED: Phase.RETURNED,
        Cue.LONG_UNSEEN: Phase.ARMED,
        Cue.TIME_UP: Phase.IDLE,
    },
    Phase.RETURNED: {
        Cue.SCORE_ROSE: Phase.SEIZURE,
        Cue.SIGNAL_FELL: Phase.SUPPRESSED,
        Cue.TIME_UP: Phase.IDLE,
    },
}

UNJUDGED = "postictal_unjudged"
# What each phase may have open, in the order in which it ends.
CONDITIONS = {
    Phase.IDLE: (),
    Phase.SEIZURE: ("prolonged_seizure", "seizure"),
    Phase.ARMED: (UNJUDGED,),
    Phase.SUPPRESSED: (UNJUDGED, "prolonged_suppression", "suppression"),
    Phase.RETURNED: ("slow_activity",),
}
_WHY_IT_ENDED = {
    Cue.SCORE_ROSE: "Another seizure appears to have begun.",
    Cue.SCORE_FELL: "The seizure appears to have ended.",
    Cue.SIGNAL_FELL: "The EEG has become suppressed.",
    Cue.ACTIVITY_RETURNED: "Activity has returned.",
    Cue.LONG_UNSEEN: "The EEG could not be judged for too long. This may still be going on.",
    Cue.TIME_UP: "The watch after the seizure is over.",
}
_SUPPRESSIONS = {
    Basis.AMPLITUDE: "The EEG is suppressed after a seizure: under {uv:g} µV on both sides.",
    Basis.ATTENUATION: "The EEG is deeply attenuated after a seizure, though not under {uv:g} µV.",
}
_PROLONGED_PRIORITY = {Basis.AMPLITUDE: Priority.HIGH, Basis.ATTENUATION: Priority.MEDIUM}

# This much of the clinical rule, or twice as much attenuation, outweighs a seizure score that stays up.
_UNDOUBTED_S = 10
_ICTAL_PAUSE_S = 10
_CONFIRMING_S = 15  # A fall that begins in time gets this long to be confirmed.


class Course:
    """`lag_s` is how long the slow-onset model takes to see an onset, or None if there is no such model."""

    def __init__(self, ledger: Ledger, settings: Settings, lag_s: float | None) -> None:
        self._ledger, self._settings, self._lag_s = ledger, settings, lag_s
        self.phase = Phase.IDLE
        self._began_s = -math.inf  # of the phase, as estimated
        self._active_s = -math.inf  # the latest second in a seizure or a suppression
        self._deadline_s = -math.inf
        self._judged_s = -math.inf
        self._fall = Fall(settings)
        self._recovery: Recovery | None = None

    @property
    def wants_slow_scores(self) -> bool:
        return self.phase is not Phase.IDLE and (
            self.phase is not Phase.SEIZURE or self._fall.low.seconds > 0
        )

    def is_recent(self, t: float) -> bool:
        """Whether `t` falls in or soon after a seizure."""
        active = self.phase in (Phase.SEIZURE, Phase.SUPPRESSED)
        return active or t - self._active_s < self._settings.after_seizure_s

    def is_still_low(self, t: float) -> bool:
        """Whether the latest whole second before `t` was part of a suppression, and as low."""
        return self.phase is Phase.SUPPRESSED and t - self._fall.low.latest_s < 1.05

    def score_rose(self, t: float, onset_s: float, earlier: Iterable[Epoch | None] = ()) -> None:
        """`earlier` are the seconds of the window that raised the score."""
        if self.phase is Phase.IDLE:
            self._fall = Fall(self._settings)
        ended_s = self._recovery.rise_near(onset_s) if self._recovery else onset_s
        if self._recovery and self._recovery.stirring:
            self._return(t, self._recovery, ended_s, "model")  # Slow waves can raise the seizure score too.
        if self._move(Cue.SCORE_ROSE, t, ended_s):
            self._began_s, self._judged_s = onset_s, t
            self._fall.restart()
            self._fall.note_seizure(earlier)
            self._ledger.start("seizure", Priority.HIGH, t, onset_s, "Possible seizure. Go to the wearer.")

    def score_fell(self, t: float, ended_s: float) -> None:
        if self._move(Cue.SCORE_FELL, t, ended_s):
            self._deadline_s = max(ended_s, self._fall.ictal_s) + self._settings.suppression_within_s

    def second(self, reading: Reading) -> None:
        t, seen = reading.t, (Phase.SEIZURE, Phase.SUPPRESSED)
        if self.phase in seen and t - self._judged_s > self._settings.longest_unseen_s:
            self._move(Cue.LONG_UNSEEN, t, self._judged_s, unresolved=True)
            self._fall.restart()
            self._deadline_s = t + self._settings.suppression_within_s
        if self.phase is Phase.SEIZURE:
            self._fall.note_seizure([reading.epoch])
        if reading.epoch:
            self._fall.add(t, reading.epoch)
        match self.phase:
            case Phase.SEIZURE:
                self._in_seizure(reading)
            case Phase.ARMED:
                self._while_armed(reading)
            case Phase.SUPPRESSED:
                self._in_suppression(reading)
            case Phase.RETURNED:
                self._after_return(reading)

    def _move(self, cue: Cue, t: float, ended_s: float, **extra: Any) -> bool:
        """Leave the phase, which really ended at `ended_s`, if the table has a way out on this cue."""
        if cue not in TRANSITIONS[self.phase]:
            return False
        if self.phase in (Phase.SEIZURE, Phase.SUPPRESSED):
            self._active_s = ended_s
        if self._recovery and self._recovery.unjudged_s >= 1:
            extra["unjudged_s"] = round(self._recovery.unjudged_s)
        for name in CONDITIONS[self.phase]:
            if name == UNJUDGED:
                unresolved = {} if cue in (Cue.SCORE_ROSE, Cue.SIGNAL_FELL) else {"unresolved": True}
                self._ledger.end(name, t, _WHY_IT_ENDED[cue], **unresolved)
            else:
                self._ledger.end(name, t, _WHY_IT_ENDED[cue], ended_s=ended_s, **extra)
        self.phase, self._began_s, self._recovery = TRANSITIONS[self.phase][cue], ended_s, None
        return True

    def _in_seizure(self, reading: Reading) -> None:
        t, limit_s = reading.t, self._settings.prolonged_seizure_s
        self._judged_s = t if reading.scored else self._judged_s
        score_is_down = reading.scored and not reading.seizure_like
        undoubted = self._fall.quiet.seconds >= _UNDOUBTED_S or self._fall.low.seconds >= 2 * _UNDOUBTED_S
        if (score_is_down or undoubted) and self._suppress(reading):
            return
        if reading.scored and reading.seizure_like and t - self._began_s >= limit_s:
            detail = f"The seizure has lasted {limit_s / 60:g} minutes."
            self._ledger.start("prolonged_seizure", Priority.HIGH, t, self._began_s, detail)

    def _while_armed(self, reading: Reading) -> None:
        t, epoch, fall, settings = reading.t, reading.epoch, self._fall, self._settings
        if t - self._began_s > settings.after_seizure_s:
            self._move(Cue.TIME_UP, t, t)
            return
        if min(fall.low.began_s, t) <= self._deadline_s and self._suppress(reading):
            return
        ictal = epoch is not None and fall.is_ictal(epoch)
        unbroken = t + settings.suppression_within_s - self._deadline_s <= _ICTAL_PAUSE_S
        if ictal and unbroken and t - self._began_s <= settings.ictal_hold_s:
            self._deadline_s = t + settings.suppression_within_s  # A score can fall before its seizure ends.
        low = fall.low.latest_s == t
        if not self._judge(reading, needs_model=low, muscle_matters=not ictal):
            self._deadline_s += 1
        confirming = fall.low.seconds > 0 and fall.low.began_s <= self._deadline_s
        if t > self._deadline_s + (_CONFIRMING_S if confirming else 0):
            self._move(Cue.TIME_UP, t, t)

    def _in_suppression(self, reading: Reading) -> None:
        t, epoch, recovery, settings = reading.t, reading.epoch, self._recovery, self._settings
        assert recovery is not None
        if not self._judge(reading, needs_model=True, muscle_matters=reading.slow is not False) or not epoch:
            return
        recovery.add(reading, epoch)
        if returned := recovery.returned(reading, epoch):
            self._return(t, recovery, *returned)
        elif t - max(recovery.onset_s, self._fall.quiet.latest_s) > settings.after_seizure_s:
            self._move(Cue.TIME_UP, t, t, unresolved=True)  # By now it may just be low voltage.
        elif recovery.still and t - recovery.onset_s >= settings.prolonged_suppression_s:
            basis, lasted_s = recovery.basis, t - recovery.onset_s
            state = "suppressed" if basis is Basis.AMPLITUDE else "attenuated"
            detail = f"The EEG has been {state} for {lasted_s:.0f} s. Go to the wearer, and check breathing."
            priority = _PROLONGED_PRIORITY[basis]
            self._ledger.start(
                "prolonged_suppression", priority, t, recovery.onset_s, detail, basis=basis.value
            )

    def _after_return(self, reading: Reading) -> None:
        """A long movement can pass for a return, so the clinical rule is watched a little longer."""
        if self._fall.quiet.seconds >= _UNDOUBTED_S and self._suppress(reading):
            return
        if reading.t > self._deadline_s + (_CONFIRMING_S if self._fall.quiet.seconds else 0):
            self._move(Cue.TIME_UP, reading.t, reading.t)

    def _suppress(self, reading: Reading) -> bool:
        if (found := self._fall.found(reading)) is None:
            return False
        t, (basis, onset_s) = reading.t, found
        if self.phase is not Phase.ARMED:
            onset_s = max(onset_s, self._began_s)
        self._move(Cue.SIGNAL_FELL, t, onset_s)
        self._recovery, self._judged_s = Recovery(self._settings, onset_s, t, self._lag_s, self._fall), t
        detail = _SUPPRESSIONS[basis].format(uv=self._settings.suppression_uv)
        self._ledger.start("suppression", Priority.MEDIUM, t, onset_s, detail, basis=basis.value)
        return True

    def _return(self, t: float, recovery: Recovery, onset_s: float, evidence: str) -> None:
        duration_s = round(onset_s - recovery.onset_s, 1)
        extra: dict[str, Any] = {"duration_s": duration_s, "evidence": evidence}
        detail = f"Slow activity has returned, after {duration_s:.0f} s of suppression."
        if unjudged_s := round(recovery.unjudged_s):
            extra["unjudged_s"] = unjudged_s
            detail += f" {unjudged_s} s could not be judged, so the times are uncertain."
        self._move(Cue.ACTIVITY_RETURNED, t, onset_s)
        self._fall.restart()
        self._deadline_s = t + self._settings.suppression_within_s
        self._ledger.start("slow_activity", Priority.LOW, t, onset_s, detail, **extra)

    def _judge(self, reading: Reading, *, needs_model: bool, muscle_matters: bool) -> bool:
        """Whether this second can be judged. If several in a row cannot, say so."""
        t, epoch, cause = reading.t, reading.epoch, None
        if epoch is None:
            cause = "too few pairs are good, or one side of the head has none"
        elif not epoch.quiet:
            if muscle_matters and epoch.muscle_uv > max(self._settings.muscle_uv, epoch.level_uv):
                cause = "muscle artefact covers the EEG"
            elif needs_model and self._lag_s is not None and reading.slow is None:
                cause = "the slow-onset model has no whole window of good signal"
        if cause is None:
            self._judged_s = t
            self._ledger.end(UNJUDGED, t, "Suppression can be judged again.", ended_s=t - 1)
        elif t - self._judged_s >= self._settings.unjudged_s:
            # A lost signal has its own, urgent alarm.
            priority = Priority.MEDIUM if reading.scored else Priority.LOW
            detail = f"Suppression cannot be judged: {cause}. Check the wearer."
            self._ledger.start(UNJUDGED, priority, t, self._judged_s, detail, cause=cause)
        return cause is None
