"""The state machine of a seizure and the PGES after it. It alone decides whether the wearer is in a seizure.

The state changes only in `_move`, and only as `TRANSITIONS` says. The rules that it keeps:
- Only a seizure leaves IDLE, so low voltage alone raises nothing.
- A state's conditions end when it is left, unless the next state has the same ones. So `seizure`,
  `suppression` and `slow_activity` never overlap, and each start has one end.
- A second that cannot be judged neither starts nor ends a suppression.
- A seizure or suppression that cannot be judged for long ends as unresolved. The machine then waits in
  POSTICTAL, so that it can still find PGES when the signal returns. So does a machine that takes over from
  another. If the condition is then seen to go on, it starts again as `resumed`, and counts from its onset.
- Seizures less than `seizure_lull_s` apart count towards `prolonged_seizure` from the first onset.
"""

import math
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any

from edge.detection.episode.evidence import Basis, Observation, RecoveryEvidence, SuppressionEvidence
from edge.detection.episode.memory import EpisodeMemory, EpisodeState, EpisodeTimes
from edge.detection.epochs import Epoch
from edge.detection.settings import Settings
from edge.events import EventKind, OpenConditions, Priority


class Cue(Enum):
    """An input to the state machine."""

    SCORE_ROSE = auto()
    SCORE_ROSE_OVER_LOW_EEG = auto()
    """The seizure score rose although the last second was still suppressed, as muscle artefact can cause."""
    SCORE_FELL = auto()
    EEG_SUPPRESSED = auto()
    ACTIVITY_RETURNED = auto()
    UNJUDGED_TOO_LONG = auto()
    TIME_UP = auto()


TRANSITIONS = {
    EpisodeState.IDLE: {Cue.SCORE_ROSE: EpisodeState.SEIZURE},
    EpisodeState.SEIZURE: {
        Cue.SCORE_FELL: EpisodeState.POSTICTAL,
        Cue.EEG_SUPPRESSED: EpisodeState.SUPPRESSED_SCORE_HIGH,
        Cue.UNJUDGED_TOO_LONG: EpisodeState.POSTICTAL,
    },
    EpisodeState.POSTICTAL: {
        Cue.SCORE_ROSE: EpisodeState.SEIZURE,
        Cue.EEG_SUPPRESSED: EpisodeState.SUPPRESSED,
        Cue.TIME_UP: EpisodeState.IDLE,
    },
    EpisodeState.SUPPRESSED_SCORE_HIGH: {
        Cue.SCORE_FELL: EpisodeState.SUPPRESSED,
        Cue.ACTIVITY_RETURNED: EpisodeState.RECOVERING,
        Cue.UNJUDGED_TOO_LONG: EpisodeState.POSTICTAL,
        Cue.TIME_UP: EpisodeState.IDLE,
    },
    EpisodeState.SUPPRESSED: {
        Cue.SCORE_ROSE: EpisodeState.SEIZURE,
        # Calling this a seizure would restart the count towards `prolonged_suppression`.
        Cue.SCORE_ROSE_OVER_LOW_EEG: EpisodeState.SUPPRESSED,
        Cue.ACTIVITY_RETURNED: EpisodeState.RECOVERING,
        Cue.UNJUDGED_TOO_LONG: EpisodeState.POSTICTAL,
        Cue.TIME_UP: EpisodeState.IDLE,
    },
    EpisodeState.RECOVERING: {
        Cue.SCORE_ROSE: EpisodeState.SEIZURE,
        Cue.EEG_SUPPRESSED: EpisodeState.SUPPRESSED,
        Cue.TIME_UP: EpisodeState.IDLE,
    },
}

_PGES_CONDITIONS = (EventKind.POSTICTAL_UNJUDGED, EventKind.PROLONGED_SUPPRESSION, EventKind.SUPPRESSION)
CONDITIONS: dict[EpisodeState, tuple[EventKind, ...]] = {
    EpisodeState.IDLE: (),
    EpisodeState.SEIZURE: (EventKind.PROLONGED_SEIZURE, EventKind.SEIZURE),
    EpisodeState.POSTICTAL: (EventKind.POSTICTAL_UNJUDGED,),
    EpisodeState.SUPPRESSED_SCORE_HIGH: _PGES_CONDITIONS,
    EpisodeState.SUPPRESSED: _PGES_CONDITIONS,
    EpisodeState.RECOVERING: (EventKind.SLOW_ACTIVITY,),
}
"""What each state may have open, in the order in which they end."""

_SUPPRESSED_STATES = (EpisodeState.SUPPRESSED_SCORE_HIGH, EpisodeState.SUPPRESSED)
_ALARM_STATES = (EpisodeState.SEIZURE, *_SUPPRESSED_STATES)
_AWAITING_SCORE_FALL = tuple(state for state, exits in TRANSITIONS.items() if Cue.SCORE_FELL in exits)

_END_DETAILS = {
    Cue.SCORE_ROSE: "Another seizure appears to have begun.",
    Cue.SCORE_FELL: "The seizure appears to have ended.",
    Cue.EEG_SUPPRESSED: "The EEG has become suppressed.",
    Cue.ACTIVITY_RETURNED: "Activity has returned.",
    Cue.UNJUDGED_TOO_LONG: "The EEG could not be judged for too long. This may still be going on.",
    Cue.TIME_UP: "The watch after the seizure is over.",
}
_SUPPRESSION_DETAILS = {
    Basis.AMPLITUDE: "The EEG is suppressed after a seizure: under {uv:g} µV on both sides.",
    Basis.ATTENUATION: "The EEG is deeply attenuated after a seizure, though not under {uv:g} µV.",
}
_NO_BACKGROUND_DETAIL = " The wearer's background is not known yet, so this may be their ordinary EEG."
_LOOK_ALIKE_DETAIL = " Floating leads, or too low a gain, can look the same."
_PROLONGED_PRIORITY = {Basis.AMPLITUDE: Priority.HIGH, Basis.ATTENUATION: Priority.MEDIUM}

# This much of the clinical rule, or twice as much attenuation, ends a seizure even if its score stays high.
_CONCLUSIVE_S = 10
_ICTAL_PAUSE_S = 10  # Ictal amplitude after a longer pause no longer belongs to the seizure.
_CONFIRMING_S = 15  # A fall that begins before the deadline gets this much longer to be confirmed.
_ACTIVE_S = 5  # More judged seconds of activity than this show that an unresolved suppression has ended.


class EpisodeStateMachine:
    """Takes crossings of the seizure score and one `Observation` a second, and raises the episode's events.

    `lag_s` is how long the slow-onset model takes to see an onset, or None if there is no such model.
    """

    def __init__(self, conditions: OpenConditions, settings: Settings, lag_s: float | None) -> None:
        self._conditions, self._settings, self._lag_s = conditions, settings, lag_s
        self.state = EpisodeState.IDLE
        self._began_s = -math.inf  # the estimated start of the present state
        self._alarm_ended_s = -math.inf  # the estimated end of the last seizure or suppression
        self._deadline_s = -math.inf  # a suppression must begin by then
        self._last_judged_s = -math.inf
        self._had_pairs = True
        self._suppression = SuppressionEvidence(settings)
        self._recovery: RecoveryEvidence | None = None  # present only in the suppressed states
        self._first_onset_s = -math.inf  # of the seizures that count as one
        self._seizure_ended_s = -math.inf  # While it is unresolved, the latest second that had no score.
        self._seizure_unresolved = False
        self._suppression_onset_s: float | None = None  # until the suppression is seen to end
        self._earlier_unjudged_s = 0.0  # of a suppression that is unresolved
        self._active_s = 0  # judged seconds of activity since then

    @property
    def awaits_score_fall(self) -> bool:
        """Whether the next crossing of the seizure score to report is a fall. If not, it is a rise."""
        return self.state in _AWAITING_SCORE_FALL

    @property
    def suppression(self) -> RecoveryEvidence | None:
        """What is known of the suppression that is going on, if one is."""
        return self._recovery

    @property
    def needs_slow_onset(self) -> bool:
        """Whether the slow-onset model should run: from the first low second or the seizure's end."""
        if self.state is EpisodeState.SEIZURE:
            return self._suppression.low.seconds > 0
        return self.state is not EpisodeState.IDLE

    def in_or_after_seizure(self, t: float) -> bool:
        """Whether `t` is in a seizure or a suppression, or within `after_seizure_s` of one."""
        return self.state in _ALARM_STATES or t - self._alarm_ended_s < self._settings.after_seizure_s

    def memory(self) -> EpisodeMemory | None:
        """What `resume` needs of the latest episode. None if there has been none."""
        if self._first_onset_s == -math.inf:
            return None
        times = EpisodeTimes(
            state_began_s=self._began_s,
            last_judged_s=self._last_judged_s,
            alarm_seen_s=self._last_judged_s if self.state in _ALARM_STATES else self._alarm_ended_s,
            first_onset_s=self._first_onset_s,
            seizure_ended_s=self._last_judged_s
            if self.state is EpisodeState.SEIZURE
            else self._seizure_ended_s,
            suppression_onset_s=self._suppression_onset_s,
        )
        return EpisodeMemory(
            state=self.state,
            times=times,
            seizure_unresolved=self._seizure_unresolved,
            had_pairs=self._had_pairs,
            suppression_unjudged_s=self._recovery.unjudged_s if self._recovery else self._earlier_unjudged_s,
            seizure_levels_uv=self._suppression.levels_uv,
        )

    def resume(self, t: float, memory: EpisodeMemory) -> None:
        """Take over another machine's episode, before any other input. Nothing is raised until it is seen."""
        times = memory.times
        self.state, self._began_s, self._last_judged_s = (
            memory.state,
            times.state_began_s,
            times.last_judged_s,
        )
        self._alarm_ended_s, self._first_onset_s = times.alarm_seen_s, times.first_onset_s
        self._seizure_ended_s, self._seizure_unresolved = times.seizure_ended_s, memory.seizure_unresolved
        self._suppression_onset_s = times.suppression_onset_s
        self._earlier_unjudged_s, self._had_pairs = memory.suppression_unjudged_s, memory.had_pairs
        self._suppression = SuppressionEvidence(self._settings, memory.seizure_levels_uv)
        self._lose_sight(t)
        self._last_judged_s = t
        if self._seizure_unresolved:
            self._seizure_ended_s = t

    def score_rose(
        self, t: float, onset_s: float, earlier: Iterable[Epoch | None] = (), *, had_pairs: bool = True
    ) -> None:
        """The seizure score has reached its threshold. `earlier` are the seconds that raised it.

        `had_pairs` is False if, even before the seizure, too few pairs were good for PGES to be judged.
        """
        last_second_was_low = t - self._suppression.low.latest_s < 1.05
        if self.state in _SUPPRESSED_STATES and last_second_was_low:
            self._move(Cue.SCORE_ROSE_OVER_LOW_EEG, t, t)
            return
        if self.state is EpisodeState.IDLE:
            self._suppression, self._had_pairs = SuppressionEvidence(self._settings), had_pairs
        ended_s = self._recovery.end_before_seizure(onset_s) if self._recovery else onset_s
        if self._recovery and self._recovery.slow_activity_begun:
            # The slow waves of recovery can raise the seizure score too, so report the return first.
            self._start_recovery(t, self._recovery, ended_s, "model")
        counts_on = onset_s - self._seizure_ended_s < self._settings.seizure_lull_s
        extra = {"resumed": True} if self._seizure_unresolved else {}
        if self._move(Cue.SCORE_ROSE, t, ended_s):
            self._began_s, self._last_judged_s = onset_s, t
            self._suppression.reset_streaks()
            self._suppression.add_to_seizure_level(earlier)
            detail = "Possible seizure. Go to the wearer."
            if counts_on:
                detail += f" It may be part of one that began {t - self._first_onset_s:.0f} s ago."
            else:
                self._first_onset_s = onset_s
            self._conditions.start(EventKind.SEIZURE, Priority.HIGH, t, onset_s, detail, **extra)

    def score_fell(self, t: float, ended_s: float) -> None:
        """The seizure score has stayed low for its release time."""
        if self._move(Cue.SCORE_FELL, t, ended_s) and self.state is EpisodeState.POSTICTAL:
            seizure_end_s = max(ended_s, self._suppression.last_ictal_s)
            self._deadline_s = seizure_end_s + self._settings.suppression_within_s

    def observe(self, observation: Observation) -> None:
        """Take the next second."""
        t = observation.t
        if self.state in _ALARM_STATES and t - self._last_judged_s > self._settings.longest_unseen_s:
            self._lose_sight(t)
        if self.state is EpisodeState.SEIZURE:
            self._suppression.add_to_seizure_level([observation.epoch])
        if observation.epoch:
            self._suppression.add(t, observation.epoch)
        match self.state:
            case EpisodeState.SEIZURE:
                self._observe_seizure(observation)
            case EpisodeState.POSTICTAL:
                self._observe_postictal(observation)
            case EpisodeState.SUPPRESSED | EpisodeState.SUPPRESSED_SCORE_HIGH:
                self._observe_suppression(observation)
            case EpisodeState.RECOVERING:
                self._observe_recovery(observation)
        if self.state is EpisodeState.SUPPRESSED_SCORE_HIGH and not observation.score_high:
            self._move(Cue.SCORE_FELL, t, t)  # The seizure is already over, so no release time applies.

    def _lose_sight(self, t: float) -> None:
        """Leave a seizure or a suppression unresolved, and begin the wait for PGES again."""
        if self._recovery:
            self._earlier_unjudged_s = self._recovery.unjudged_s
        self._move(Cue.UNJUDGED_TOO_LONG, t, self._last_judged_s, unresolved=True)
        self._suppression.reset_streaks()
        self._deadline_s, self._active_s = t + self._settings.suppression_within_s, 0

    def _move(self, cue: Cue, t: float, ended_s: float, **extra: Any) -> bool:
        """Follow the table, and return whether it has this cue. The old state ended at about `ended_s`."""
        target = TRANSITIONS[self.state].get(cue)
        if target is None:
            return False
        if CONDITIONS[target] != CONDITIONS[self.state]:
            self._end_conditions(cue, t, ended_s, extra)
            if self.state in _ALARM_STATES:
                self._alarm_ended_s = ended_s
            if self.state is EpisodeState.SEIZURE:
                self._seizure_ended_s = ended_s
            self._seizure_unresolved = self.state is EpisodeState.SEIZURE and cue is Cue.UNJUDGED_TOO_LONG
            if cue is not Cue.UNJUDGED_TOO_LONG:
                self._suppression_onset_s = None
            self._began_s, self._recovery = ended_s, None
        self.state = target
        return True

    def _end_conditions(self, cue: Cue, t: float, ended_s: float, extra: dict[str, Any]) -> None:
        if self._recovery and self._recovery.unjudged_s >= 1:
            extra = {**extra, "unjudged_s": round(self._recovery.unjudged_s)}
        for kind in CONDITIONS[self.state]:
            if kind is EventKind.POSTICTAL_UNJUDGED:
                unresolved = {} if cue in (Cue.SCORE_ROSE, Cue.EEG_SUPPRESSED) else {"unresolved": True}
                self._conditions.end(kind, t, _END_DETAILS[cue], **unresolved)
            else:
                self._conditions.end(kind, t, _END_DETAILS[cue], ended_s=ended_s, **extra)

    def _observe_seizure(self, observation: Observation) -> None:
        t, evidence, limit_s = observation.t, self._suppression, self._settings.prolonged_seizure_s
        self._last_judged_s = t if observation.scored else self._last_judged_s
        score_low = observation.scored and not observation.score_high
        conclusive = evidence.clinical.seconds >= _CONCLUSIVE_S or evidence.low.seconds >= 2 * _CONCLUSIVE_S
        if (score_low or conclusive) and self._start_suppression_if_confirmed(observation):
            return
        onset_s = self._first_onset_s
        if observation.scored and observation.score_high and t - onset_s >= limit_s:
            detail = f"The seizure has lasted {limit_s / 60:g} minutes."
            if onset_s < self._began_s:
                detail = f"Seizures have gone on for {limit_s / 60:g} minutes, with no long lull seen."
            self._conditions.start(EventKind.PROLONGED_SEIZURE, Priority.HIGH, t, onset_s, detail)

    def _observe_postictal(self, observation: Observation) -> None:
        t, epoch, low, settings = observation.t, observation.epoch, self._suppression.low, self._settings
        if t - self._began_s > settings.after_seizure_s:
            self._move(Cue.TIME_UP, t, t)
            return
        if self._seizure_unresolved and not observation.scored:
            self._seizure_ended_s = t  # A lull counts only from when it could be seen.
        if min(low.began_s, t) <= self._deadline_s and self._start_suppression_if_confirmed(observation):
            return
        # The score can fall before the seizure ends, so ictal amplitude postpones the deadline.
        ictal = epoch is not None and self._suppression.is_ictal(epoch)
        unbroken = t + settings.suppression_within_s - self._deadline_s <= _ICTAL_PAUSE_S
        if ictal and unbroken and t - self._began_s <= settings.ictal_hold_s:
            self._deadline_s = t + settings.suppression_within_s
        if not self._check_judgeable(observation, needs_model=low.latest_s == t, muscle_matters=not ictal):
            self._deadline_s += 1
        elif low.latest_s != t:
            self._active_s += 1
            if self._active_s > _ACTIVE_S:
                self._suppression_onset_s = None
        confirming = low.seconds > 0 and low.began_s <= self._deadline_s
        if t > self._deadline_s + (_CONFIRMING_S if confirming else 0):
            self._move(Cue.TIME_UP, t, t)

    def _observe_suppression(self, observation: Observation) -> None:
        t, epoch, recovery, settings = observation.t, observation.epoch, self._recovery, self._settings
        assert recovery is not None
        muscle_matters = observation.slow is not False
        judgeable = self._check_judgeable(observation, needs_model=True, muscle_matters=muscle_matters)
        if not judgeable or not epoch:
            return
        recovery.add(observation, epoch)
        if returned := recovery.confirmed_return(epoch):
            self._start_recovery(t, recovery, *returned)
        elif t - max(recovery.onset_s, self._suppression.clinical.latest_s) > settings.after_seizure_s:
            # Attenuation that lasts this long may be ordinary low-voltage EEG.
            self._move(Cue.TIME_UP, t, t, unresolved=True)
        elif recovery.still_suppressed and t - recovery.onset_s >= settings.prolonged_suppression_s:
            basis, lasted_s = recovery.basis, t - recovery.onset_s
            word = "suppressed" if basis is Basis.AMPLITUDE else "attenuated"
            detail = f"The EEG has been {word} for {lasted_s:.0f} s. Go to the wearer, and check breathing."
            priority = _PROLONGED_PRIORITY[basis]
            self._report_suppression(EventKind.PROLONGED_SUPPRESSION, priority, t, basis, detail)

    def _observe_recovery(self, observation: Observation) -> None:
        """A long movement artefact can be mistaken for a return, so the clinical rule still applies."""
        clinical_s = self._suppression.clinical.seconds
        if clinical_s >= _CONCLUSIVE_S and self._start_suppression_if_confirmed(observation):
            return
        if observation.t > self._deadline_s + (_CONFIRMING_S if clinical_s else 0):
            self._move(Cue.TIME_UP, observation.t, observation.t)

    def _start_suppression_if_confirmed(self, observation: Observation) -> bool:
        if (confirmed := self._suppression.confirmed_onset(observation)) is None:
            return False
        t, (basis, onset_s) = observation.t, confirmed
        if self.state is not EpisodeState.POSTICTAL:
            onset_s = max(onset_s, self._began_s)
        earlier_onset_s, unseen_s = self._suppression_onset_s, onset_s - self._alarm_ended_s
        self._move(Cue.EEG_SUPPRESSED, t, onset_s)
        known = observation.epoch is not None and not math.isnan(observation.epoch.slow_ratio)
        self._recovery = RecoveryEvidence(
            self._settings, onset_s, t, self._lag_s, self._suppression, background_known=known
        )
        if earlier_onset_s is not None:
            self._recovery.onset_s = earlier_onset_s
            self._recovery.unjudged_s = self._earlier_unjudged_s + max(0.0, unseen_s)
        self._last_judged_s, self._suppression_onset_s = t, self._recovery.onset_s
        # Judged against the seizure alone, attenuation is too often ordinary EEG to sound an alarm for.
        priority = Priority.MEDIUM if known or basis is Basis.AMPLITUDE else Priority.LOW
        detail = _SUPPRESSION_DETAILS[basis].format(uv=self._settings.suppression_uv)
        self._report_suppression(EventKind.SUPPRESSION, priority, t, basis, detail)
        return True

    def _report_suppression(
        self, kind: EventKind, priority: Priority, t: float, basis: Basis, detail: str
    ) -> None:
        assert self._recovery is not None
        onset_s, known = self._recovery.onset_s, self._recovery.background_known
        if not known and basis is Basis.ATTENUATION:
            detail += _NO_BACKGROUND_DETAIL
        extra: dict[str, Any] = {"basis": basis.value, "background_known": known}
        if onset_s < self._began_s:
            extra["resumed"] = True
            detail += f" {self._recovery.unjudged_s:.0f} s of it could not be judged."
        self._conditions.start(kind, priority, t, onset_s, detail + _LOOK_ALIKE_DETAIL, **extra)

    def _start_recovery(self, t: float, recovery: RecoveryEvidence, onset_s: float, evidence: str) -> None:
        duration_s = round(onset_s - recovery.onset_s, 1)
        extra: dict[str, Any] = {"duration_s": duration_s, "evidence": evidence}
        detail = f"Slow activity has returned, after {duration_s:.0f} s of suppression."
        if unjudged_s := round(recovery.unjudged_s):
            extra["unjudged_s"] = unjudged_s
            detail += f" {unjudged_s} s could not be judged, so the times are uncertain."
        self._move(Cue.ACTIVITY_RETURNED, t, onset_s)
        self._suppression.reset_streaks()
        self._deadline_s = t + self._settings.suppression_within_s
        self._conditions.start(EventKind.SLOW_ACTIVITY, Priority.LOW, t, onset_s, detail, **extra)

    def _check_judgeable(self, observation: Observation, *, needs_model: bool, muscle_matters: bool) -> bool:
        """Whether PGES can be judged in this second. Raises `postictal_unjudged` after several that fail."""
        t, epoch, cause = observation.t, observation.epoch, None
        # If the seizure model has no score either, `signal_lost` is already raised at high priority.
        sounds = observation.scored
        if epoch is None:
            cause = "too few pairs are good, or one side of the head has none"
            sounds &= self._had_pairs  # If not, `monitoring` or `bad_electrode` has already said so.
        elif not epoch.meets_clinical_rule:
            if muscle_matters and epoch.muscle_uv > max(self._settings.muscle_uv, epoch.level_uv):
                cause = "muscle artefact covers the EEG"
                sounds &= not self._suppression.is_at_background(epoch)  # as in a wearer who is awake
            elif needs_model and self._lag_s is not None and observation.slow is None:
                cause = "the slow-onset model has no whole window of good signal"
        kind = EventKind.POSTICTAL_UNJUDGED
        if cause is None:
            self._last_judged_s = t
            self._conditions.end(kind, t, "Suppression can be judged again.", ended_s=t - 1)
        elif t - self._last_judged_s >= self._settings.unjudged_s:
            priority = Priority.MEDIUM if sounds else Priority.LOW
            detail = f"Suppression cannot be judged: {cause}. Check the wearer."
            self._conditions.start(kind, priority, t, self._last_judged_s, detail, cause=cause)
        return cause is None
