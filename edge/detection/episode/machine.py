"""The state machine of a seizure and the PGES after it. It alone decides whether the wearer is in a seizure.

The state changes only in `_move`, and only as `TRANSITIONS` says. The rules that it keeps:
- The network, sustained muscle or shaking starts a seizure. It goes on while one of them holds, or while the
  EEG keeps its ictal amplitude.
- A seizure has ended only when the EEG is back near the background, or suppressed. Else it is unresolved.
  If it shows itself again after a pause, it is raised again.
- A suppression with no seizure before it must last longer, so that leads that are off are found first.
- A state's conditions end when it is left. So `seizure`, `suppression` and `slow_activity` never overlap,
  and each start has one end.
- A second that cannot be judged neither starts nor ends a suppression.
- A seizure or suppression that cannot be judged for long ends as unresolved. The machine then waits in
  POSTICTAL, so that it can still find PGES when the signal returns. So does a machine that takes over from
  another. If the condition is then seen to go on, it starts again as `resumed`, and counts from its onset.
- An unresolved end's `duration_s` runs to the last second that showed the condition, so it is a lower bound.
- Seizures less than `seizure_lull_s` apart count towards `prolonged_seizure` from the first onset.
"""

import math
from collections.abc import Iterable
from enum import Enum, auto
from typing import Any

from edge.detection.convulsion import Evidence
from edge.detection.episode.evidence import (
    Basis,
    Observation,
    RecoveryEvidence,
    SeizureEvidence,
    SuppressionEvidence,
)
from edge.detection.episode.memory import EpisodeMemory, EpisodeState, EpisodeTimes
from edge.detection.epochs import Epoch
from edge.detection.settings import Settings
from edge.events import EventKind, OpenConditions, Priority

UNSURE_S = 30
"""A seizure that has shown neither itself nor its end in this many scored seconds is unresolved."""
PAUSE_S = 15
"""One that shows itself again after this long is raised again."""
UNPROVOKED_S = 25
"""How long a suppression must hold if no seizure was seen before it."""


class Cue(Enum):
    """An input to the state machine."""

    SEIZURE_FOUND = auto()
    CAUSE_TO_WATCH = auto()
    EEG_ORDINARY = auto()
    EEG_STILL_ABNORMAL = auto()
    EEG_SUPPRESSED = auto()
    ACTIVITY_RETURNED = auto()
    UNJUDGED_TOO_LONG = auto()
    TIME_UP = auto()
    STOPPED = auto()
    """Monitoring is over. It changes no state, since another machine may take the episode over."""


TRANSITIONS = {
    EpisodeState.IDLE: {
        Cue.SEIZURE_FOUND: EpisodeState.SEIZURE,
        Cue.CAUSE_TO_WATCH: EpisodeState.WATCHING,
    },
    EpisodeState.WATCHING: {
        Cue.SEIZURE_FOUND: EpisodeState.SEIZURE,
        Cue.EEG_SUPPRESSED: EpisodeState.SUPPRESSED,
        Cue.TIME_UP: EpisodeState.IDLE,
    },
    EpisodeState.SEIZURE: {
        Cue.EEG_ORDINARY: EpisodeState.POSTICTAL,
        Cue.EEG_STILL_ABNORMAL: EpisodeState.POSTICTAL,
        Cue.EEG_SUPPRESSED: EpisodeState.SUPPRESSED,
        Cue.UNJUDGED_TOO_LONG: EpisodeState.POSTICTAL,
    },
    EpisodeState.POSTICTAL: {
        Cue.SEIZURE_FOUND: EpisodeState.SEIZURE,
        Cue.EEG_SUPPRESSED: EpisodeState.SUPPRESSED,
        Cue.TIME_UP: EpisodeState.IDLE,
    },
    EpisodeState.SUPPRESSED: {
        Cue.SEIZURE_FOUND: EpisodeState.SEIZURE,
        Cue.ACTIVITY_RETURNED: EpisodeState.RECOVERING,
        Cue.UNJUDGED_TOO_LONG: EpisodeState.POSTICTAL,
        Cue.TIME_UP: EpisodeState.IDLE,
    },
    EpisodeState.RECOVERING: {
        Cue.SEIZURE_FOUND: EpisodeState.SEIZURE,
        Cue.EEG_SUPPRESSED: EpisodeState.SUPPRESSED,
        Cue.TIME_UP: EpisodeState.IDLE,
    },
}

CONDITIONS: dict[EpisodeState, tuple[EventKind, ...]] = {
    EpisodeState.IDLE: (),
    EpisodeState.WATCHING: (),
    EpisodeState.SEIZURE: (EventKind.PROLONGED_SEIZURE, EventKind.SEIZURE),
    EpisodeState.POSTICTAL: (EventKind.POSTICTAL_UNJUDGED,),
    EpisodeState.SUPPRESSED: (
        EventKind.POSTICTAL_UNJUDGED,
        EventKind.PROLONGED_SUPPRESSION,
        EventKind.SUPPRESSION,
    ),
    EpisodeState.RECOVERING: (EventKind.SLOW_ACTIVITY,),
}
"""What each state may have open, in the order in which they end."""

_CALM_STATES = (EpisodeState.IDLE, EpisodeState.WATCHING)
_ALARM_STATES = (EpisodeState.SEIZURE, EpisodeState.SUPPRESSED)
_UNRESOLVING = (Cue.EEG_STILL_ABNORMAL, Cue.UNJUDGED_TOO_LONG)

_SEIZURE_DETAILS = {
    Evidence.NETWORK: "Possible seizure. Go to the wearer.",
    Evidence.MUSCLE: "Possible convulsion: strong, sustained muscle on both sides. Go to the wearer.",
    Evidence.SHAKING: "Possible convulsion: rhythmic shaking, with no usable EEG. Go to the wearer.",
}
_TOO_LARGE_DETAIL = " The amplitude is implausibly large, so if the wearer is well, check the gain."
_END_DETAILS = {
    Cue.SEIZURE_FOUND: "Another seizure appears to have begun.",
    Cue.EEG_ORDINARY: "The seizure appears to have ended: the EEG is back near its background.",
    Cue.EEG_STILL_ABNORMAL: "The EEG is not known to be back to normal. The seizure may still be going on.",
    Cue.EEG_SUPPRESSED: "The EEG has become suppressed.",
    Cue.ACTIVITY_RETURNED: "Activity has returned.",
    Cue.UNJUDGED_TOO_LONG: "The EEG could not be judged for too long. This may still be going on.",
    Cue.TIME_UP: "The watch after the seizure is over.",
    Cue.STOPPED: "Monitoring stopped before this was seen to end.",
}
_SUPPRESSION_DETAILS = {
    Basis.AMPLITUDE: "The EEG is suppressed{when}: under {uv:g} µV on both sides.",
    Basis.ATTENUATION: "The EEG is deeply attenuated{when}, though not under {uv:g} µV.",
}
_NO_BACKGROUND_DETAIL = " The wearer's background is not known yet, so this may be their ordinary EEG."
_NO_SEIZURE_DETAIL = " No seizure was seen, but one may have been missed. Go to the wearer."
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
        self.awaits_score_fall = False
        """Whether the next crossing of the seizure score to report is a fall. If not, it is a rise."""
        self._began_s = -math.inf  # the estimated start of the present state
        self._alarm_ended_s = -math.inf  # the estimated end of the last seizure or suppression
        self._deadline_s = -math.inf  # a suppression must begin by then
        self._last_judged_s = -math.inf
        self._had_pairs = self._baseline_trusted = True
        self._seizure = SeizureEvidence(settings)
        self._last_sign_s = -math.inf  # the estimate of when the seizure last showed itself
        self._unsure_s = 0  # scored seconds since then
        self._suppression = SuppressionEvidence(settings)
        self._recovery: RecoveryEvidence | None = None  # present only in the suppressed states
        self._first_onset_s = -math.inf  # of the seizures that count as one
        self._seizure_ended_s = -math.inf  # While it is unresolved, the latest second that had no score.
        self._seizure_unresolved = False
        self._suppression_onset_s: float | None = None  # until the suppression is seen to end
        self._earlier_unjudged_s = 0.0  # of a suppression that is unresolved
        self._active_s = 0  # judged seconds of activity since then

    @property
    def in_episode(self) -> bool:
        return self.state not in _CALM_STATES

    @property
    def suppression(self) -> RecoveryEvidence | None:
        """What is known of the suppression that is going on, if one is."""
        return self._recovery

    @property
    def needs_slow_onset(self) -> bool:
        """Whether the slow-onset model should run: from the first low second or the seizure's end."""
        if self.state in (EpisodeState.SEIZURE, EpisodeState.WATCHING):
            return self._suppression.low.seconds > 0
        return self.state is not EpisodeState.IDLE

    def in_or_after_seizure(self, t: float) -> bool:
        """Whether `t` is in a seizure or a suppression, or within `after_seizure_s` of one."""
        return self.state in _ALARM_STATES or t - self._alarm_ended_s < self._settings.after_seizure_s

    def follows_closely(self, onset_s: float) -> bool:
        """Whether a seizure with this onset would count as part of the last."""
        return onset_s - self._seizure_ended_s < self._settings.seizure_lull_s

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
            state=EpisodeState.IDLE if self.state in _CALM_STATES else self.state,
            times=times,
            seizure_unresolved=self._seizure_unresolved,
            had_pairs=self._had_pairs,
            suppression_unjudged_s=self._recovery.unjudged_s if self._recovery else self._earlier_unjudged_s,
            seizure_levels_uv=self._suppression.levels_uv,
            baseline_trusted=self._baseline_trusted,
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
        self._baseline_trusted = memory.baseline_trusted
        self._suppression = SuppressionEvidence(self._settings, memory.seizure_levels_uv)
        self._lose_sight(t)
        self._last_judged_s = t
        if self._seizure_unresolved:
            self._seizure_ended_s = t

    def prepare(self, *, had_pairs: bool, baseline_trusted: bool) -> None:
        """Forget the last episode's levels, before a seizure or a watch that may begin a new one.

        `had_pairs` is False if, even before it, too few pairs were good for PGES to be judged.
        """
        self._suppression = SuppressionEvidence(self._settings)
        self._had_pairs, self._baseline_trusted = had_pairs, baseline_trusted

    def watch(self, t: float) -> None:
        """Look for PGES although no seizure has been seen."""
        if self.state is EpisodeState.WATCHING or self._move(Cue.CAUSE_TO_WATCH, t, t - 1):
            self._deadline_s = t + self._settings.suppression_within_s

    def seizure_found(
        self,
        t: float,
        onset_s: float,
        evidence: Evidence = Evidence.NETWORK,
        earlier: Iterable[Epoch | None] = (),
        *,
        too_large: bool = False,
    ) -> None:
        """The score has reached its threshold, or a sign holds. `earlier` are the seconds that raised it."""
        if self.state is EpisodeState.SUPPRESSED and t - self._suppression.low.latest_s < 1.05:
            return  # Artefact over a flat EEG must not restart the count towards `prolonged_suppression`.
        if self.state is EpisodeState.SEIZURE and self._unsure_s and t - self._last_sign_s >= PAUSE_S:
            # The open one may have been false, and acknowledged. It must not hide this one.
            self._close_seizure(Cue.EEG_STILL_ABNORMAL, t, t, unresolved=True)
        if self.state is not EpisodeState.SEIZURE:
            self._start_seizure(t, onset_s, evidence, too_large=too_large)
            self._suppression.add_to_seizure_level(earlier)
        self.awaits_score_fall |= evidence is Evidence.NETWORK

    def score_fell(self, t: float, fell_s: float) -> None:
        """The seizure score has stayed low for its release time, since about `fell_s`."""
        self.awaits_score_fall = False
        self._last_sign_s = max(self._last_sign_s, fell_s)

    def observe(self, observation: Observation) -> None:
        """Take the next second."""
        t = observation.t
        if self.state in _ALARM_STATES and t - self._last_judged_s > self._settings.longest_unseen_s:
            self._lose_sight(t)
        if self.state is EpisodeState.SEIZURE and (self.awaits_score_fall or observation.convulsing):
            self._suppression.add_during_seizure(observation.epoch)
        if observation.epoch:
            self._suppression.add(t, observation.epoch)
        match self.state:
            case EpisodeState.WATCHING:
                self._observe_watch(observation)
            case EpisodeState.SEIZURE:
                self._observe_seizure(observation)
            case EpisodeState.POSTICTAL:
                self._observe_postictal(observation)
            case EpisodeState.SUPPRESSED:
                self._observe_suppression(observation)
            case EpisodeState.RECOVERING:
                self._observe_recovery(observation)
        if self.state is not EpisodeState.SEIZURE:
            # A score that was up when PGES began raises no new alarm until it has fallen, or PGES is over.
            self.awaits_score_fall &= self.state is EpisodeState.SUPPRESSED and observation.score_high

    def finish(self, t: float) -> None:
        """End an open seizure or suppression as unresolved."""
        if self.state in _ALARM_STATES:
            self._end_conditions(Cue.STOPPED, t, t, {"unresolved": True})

    def _start_seizure(self, t: float, onset_s: float, evidence: Evidence, *, too_large: bool) -> None:
        ended_s = self._recovery.end_before_seizure(onset_s) if self._recovery else onset_s
        if self._recovery and self._recovery.slow_activity_begun:
            # The slow waves of recovery can raise the seizure score too, so report the return first.
            self._start_recovery(t, self._recovery, ended_s, "model")
        detail, extra = _SEIZURE_DETAILS[evidence], dict[str, Any](evidence=evidence.value)
        if self._seizure_unresolved:
            extra["resumed"] = True
        if self.follows_closely(onset_s):
            detail += f" It may be part of one that began {t - self._first_onset_s:.0f} s ago."
        else:
            self._first_onset_s = onset_s
        if too_large:
            detail, extra["implausible_amplitude"] = detail + _TOO_LARGE_DETAIL, True
        self._move(Cue.SEIZURE_FOUND, t, ended_s)
        self._began_s = self._last_sign_s = onset_s
        self._last_judged_s, self._unsure_s, self.awaits_score_fall = t, 0, False
        self._seizure = SeizureEvidence(self._settings)
        self._suppression.reset_streaks()
        self._conditions.start(EventKind.SEIZURE, Priority.HIGH, t, onset_s, detail, **extra)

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
        self._end_conditions(cue, t, ended_s, extra)
        if self.state in _ALARM_STATES:
            self._alarm_ended_s = ended_s
        if self.state is EpisodeState.SEIZURE:
            self._seizure_ended_s = ended_s
        self._seizure_unresolved = self.state is EpisodeState.SEIZURE and cue in _UNRESOLVING
        if cue is not Cue.UNJUDGED_TOO_LONG:
            self._suppression_onset_s = None
        self.state, self._began_s, self._recovery = target, ended_s, None
        return True

    def _end_conditions(self, cue: Cue, t: float, ended_s: float, extra: dict[str, Any]) -> None:
        if extra.get("unresolved"):
            seizure_seen_s = self._last_judged_s if self.awaits_score_fall else self._last_sign_s
            ended_s = self._recovery.last_suppressed_s if self._recovery else seizure_seen_s
        if self._recovery and self._recovery.unjudged_s >= 1:
            extra = {**extra, "unjudged_s": round(self._recovery.unjudged_s)}
        for kind in CONDITIONS[self.state]:
            if kind is EventKind.POSTICTAL_UNJUDGED:
                unresolved = {} if cue in (Cue.SEIZURE_FOUND, Cue.EEG_SUPPRESSED) else {"unresolved": True}
                self._conditions.end(kind, t, _END_DETAILS[cue], **unresolved)
            else:
                self._conditions.end(kind, t, _END_DETAILS[cue], ended_s=ended_s, **extra)

    def _observe_watch(self, observation: Observation) -> None:
        t, low = observation.t, self._suppression.low
        if observation.epoch is None or observation.in_doubt:
            self._suppression.reset_streaks()  # The leads may be off, which `signal_lost` says.
        elif low.seconds >= UNPROVOKED_S and self._start_suppression_if_confirmed(observation):
            return
        if t > self._deadline_s + (UNPROVOKED_S + _CONFIRMING_S if low.seconds else 0):
            self._move(Cue.TIME_UP, t, t)

    def _observe_seizure(self, observation: Observation) -> None:
        t, epoch, seizure, fall = observation.t, observation.epoch, self._seizure, self._suppression
        at_seizure_level = epoch is not None and fall.is_ictal(epoch)
        seizure.add(observation, at_seizure_level=at_seizure_level, trusted=self._baseline_trusted)
        if observation.scored or observation.convulsing:
            self._last_judged_s = t
        score_low = observation.scored and not (observation.score_high or observation.convulsing)
        conclusive = fall.clinical.seconds >= _CONCLUSIVE_S or fall.low.seconds >= 2 * _CONCLUSIVE_S
        if (score_low or conclusive) and self._start_suppression_if_confirmed(observation):
            return
        shows_itself = observation.convulsing or (seizure.ictal.holds and seizure.ictal.latest)
        if shows_itself:
            self._last_sign_s = t
        if shows_itself or (self.awaits_score_fall and observation.scored and observation.score_high):
            self._report_if_prolonged(t)
        if shows_itself or self.awaits_score_fall:
            self._unsure_s = 0
        elif observation.scored:
            self._unsure_s += 1
            if score_low and seizure.ordinary.holds:
                self._close_seizure(Cue.EEG_ORDINARY, t, self._last_sign_s)
            elif self._unsure_s >= UNSURE_S:
                self._close_seizure(Cue.EEG_STILL_ABNORMAL, t, t, unresolved=True)

    def _close_seizure(self, cue: Cue, t: float, ended_s: float, **extra: Any) -> None:
        self._move(cue, t, ended_s, **extra)
        seizure_end_s = max(ended_s, self._suppression.last_ictal_s)
        self._deadline_s = seizure_end_s + self._settings.suppression_within_s

    def _report_if_prolonged(self, t: float) -> None:
        onset_s, limit_s = self._first_onset_s, self._settings.prolonged_seizure_s
        if t - onset_s >= limit_s:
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
        seizure_seen = self.in_episode
        if not (seizure_seen or self.follows_closely(onset_s)):
            self._first_onset_s = self._seizure_ended_s = onset_s  # of the seizure that may have been missed
        self._move(Cue.EEG_SUPPRESSED, t, onset_s)
        epoch = observation.epoch
        known = self._baseline_trusted and epoch is not None and not math.isnan(epoch.slow_ratio)
        self._recovery = RecoveryEvidence(
            self._settings, onset_s, t, self._lag_s, self._suppression, background_known=known
        )
        if earlier_onset_s is not None:
            self._recovery.onset_s = earlier_onset_s
            self._recovery.unjudged_s = self._earlier_unjudged_s + max(0.0, unseen_s)
        self._last_judged_s, self._suppression_onset_s = t, self._recovery.onset_s
        # Judged against the seizure alone, attenuation is too often ordinary EEG to sound an alarm for.
        priority = Priority.MEDIUM if known or basis is Basis.AMPLITUDE else Priority.LOW
        when, advice = (" after a seizure", "") if seizure_seen else ("", _NO_SEIZURE_DETAIL)
        detail = _SUPPRESSION_DETAILS[basis].format(when=when, uv=self._settings.suppression_uv) + advice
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
