"""Evidence for the end of a seizure, and for the start and the end of PGES. `machine` acts on it.

The *clinical rule* is the definition of PGES by amplitude: under 10 µV on both sides of the head.
*Attenuation* is a deep fall from the seizure's level that does not meet that rule. Either counts only if it
is also a fall from the wearer's background before the seizure, where that is known.
"""

import heapq
import math
import statistics
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

from edge.detection.convulsion import RecentSeconds
from edge.detection.epochs import Epoch, Excess
from edge.detection.settings import Settings

ORDINARY_S, ICTAL_S, OF_S = 6, 7, 10
"""The EEG is ordinary, or ictal, while this many of the latest `OF_S` seconds are."""
ICTAL_RATIO, ICTAL_ALPHA_RATIO = 2.5, 1.8
"""The least `Excess` of an ictal second."""
ICTAL_UV = 100.0
"""Enough where the baseline is not trusted: a level that ordinary EEG seldom keeps up, even a child's."""
DEEP_RATIO = 0.4
"""Attenuation as a share of the quiet background, where no seizure was measured to fall from."""

_SEIZURE_MEMORY_S = 120
_SUPPRESSION_MEMORY_S = 120
PEAK_S = 5  # A seizure's level is the highest that it reached in this many seconds.
_SMEAR_S = 2  # An artefact spoils this many more epochs: it straddles their edges, and the filters ring.
_UNCHANGED_RATIO = 1.5  # Up to this multiple of the suppression's median level, the level has not risen.
_FAR_BELOW_RATIO = 1 / 13  # of the background. EEG falls further at a gain 24 times too low.
_SEARCH_BEFORE_S = 5
_COMPARED_S = 10
_SECOND_SEIZURE_WAIT_S = 25  # The seizure model has found most seizures by then.


class Basis(StrEnum):
    """The rule by which a suppression was found."""

    AMPLITUDE = "amplitude"
    ATTENUATION = "attenuation"


@dataclass(frozen=True)
class Observation:
    """All that is known of the second that ends at `t`."""

    t: float
    epoch: Epoch | None
    """None where the signal is flat, railed or absent, or too few pairs are good."""
    slow: bool | None = None
    """Whether the slow-onset model sees slow activity rather than suppression. None if it has no score."""
    scored: bool = True
    """The seizure model could score this second."""
    score_high: bool = False
    """The smoothed seizure score is at its `off` threshold or above."""
    excess: Excess | None = None
    """Measured only in a seizure. None without a background, too."""
    convulsing: bool = False
    """Sustained muscle or shaking."""
    too_large: bool = False
    """The gain may be too high."""
    in_doubt: bool = False
    """The signal may be no EEG."""


class Streak:
    """A run of seconds that meet a test.

    It is confirmed once `confirm_s` seconds have met it, and then survives `tolerance_s` misses in a row.
    Before that it survives at most one.
    """

    def __init__(self, confirm_s: float, tolerance_s: float) -> None:
        self._confirm_s, self._tolerance_s = confirm_s, tolerance_s
        self.began_s = self.latest_s = -math.inf
        self.seconds = self._misses = 0

    @property
    def confirmed(self) -> bool:
        return self.seconds >= self._confirm_s

    def add(self, t: float, met: bool, *, strict: bool = False) -> None:
        """With `strict`, a single miss ends a streak that is not yet confirmed."""
        if met:
            self.began_s = self.began_s if self.seconds else t - 1
            self.seconds, self._misses, self.latest_s = self.seconds + 1, 0, t
            return
        self._misses += 1
        if self._misses > self._tolerance_s or (not self.confirmed and (strict or self._misses > 1)):
            self.seconds = 0


class SeizureEvidence:
    """While a seizure is open: whether the EEG itself still looks ictal, or is back near the background."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.ictal = RecentSeconds(ICTAL_S, OF_S)
        self.ordinary = RecentSeconds(ORDINARY_S, OF_S)

    def add(self, observation: Observation, *, at_seizure_level: bool, trusted: bool) -> None:
        """`trusted` is the baseline's. One that may be the seizure's start needs a fall in level as well."""
        epoch, excess, limit = observation.epoch, observation.excess, self._settings.ended_ratio
        loud = not trusted and epoch is not None and epoch.level_uv >= ICTAL_UV
        if excess:
            loud |= excess.level_ratio >= ICTAL_RATIO and excess.alpha_ratio >= ICTAL_ALPHA_RATIO
        cerebral = epoch is not None and epoch.muscle_uv < epoch.level_uv and not observation.too_large
        self.ictal.add(loud and cerebral and at_seizure_level)
        near = excess is not None and max(excess.level_ratio, excess.alpha_ratio) <= limit
        self.ordinary.add(near and (trusted or not at_seizure_level))


class SuppressionEvidence:
    """Whether the EEG has fallen from the seizure's level, by which rule, and since when."""

    def __init__(self, settings: Settings, levels_uv: Iterable[float] = ()) -> None:
        self._settings = settings
        self._levels_uv: deque[float] = deque(levels_uv, maxlen=_SEIZURE_MEMORY_S)
        self.add_to_seizure_level(())
        self.last_ictal_s = -math.inf
        """The latest second with ictal amplitude."""
        self.reset_streaks()

    @property
    def levels_uv(self) -> tuple[float, ...]:
        """The seizure's latest seconds, for a later `SuppressionEvidence` to start from."""
        return tuple(self._levels_uv)

    def reset_streaks(self) -> None:
        tolerance_s = self._settings.artefact_s + _SMEAR_S
        self.clinical = Streak(self._settings.suppression_s, tolerance_s)
        """Seconds that meet the clinical rule."""
        self.low = Streak(self._settings.attenuation_s, tolerance_s)
        """Seconds that meet the clinical rule or are attenuated."""

    def add_to_seizure_level(self, epochs: Iterable[Epoch | None]) -> None:
        """The level stays unknown until there are `PEAK_S` seconds of it."""
        # Leave out implausible levels, as from a wrong gain: ordinary EEG would be a deep fall from them.
        highest_uv = self._settings.plausible_high_uv
        self._levels_uv.extend(epoch.level_uv for epoch in epochs if epoch and epoch.level_uv <= highest_uv)
        peak_uv = heapq.nlargest(PEAK_S, self._levels_uv)
        self._seizure_uv = peak_uv[-1] if len(peak_uv) == PEAK_S else 0.0

    def add_during_seizure(self, epoch: Epoch | None) -> None:
        """A seizure's signs outlast it by some seconds, which may be PGES already. Those are left out."""
        if epoch and not (epoch.meets_clinical_rule or epoch.slow_ratio <= self._settings.background_ratio):
            self.add_to_seizure_level([epoch])

    def is_ictal(self, epoch: Epoch) -> bool:
        """False if the seizure's level is unknown, as when the seizure was hidden."""
        return epoch.level_uv >= self._settings.ictal_share * self._seizure_uv > 0

    def is_at_background(self, epoch: Epoch) -> bool:
        """Whether the level is too near the wearer's background to be suppressed. False if none is known."""
        return epoch.slow_ratio > self._settings.background_ratio

    def add(self, t: float, epoch: Epoch) -> None:
        ictal = self.is_ictal(epoch)
        # Low voltage that is no lower than the seizure or the background is this person's ordinary EEG.
        at_background = self.is_at_background(epoch)
        clinical = epoch.meets_clinical_rule and not (ictal or at_background)
        alpha_remains = epoch.alpha_ratio > self._settings.background_alpha_ratio
        deep_fall = epoch.level_uv * self._settings.attenuation_fall <= self._seizure_uv
        deep_fall |= not self._seizure_uv and epoch.slow_ratio <= DEEP_RATIO
        attenuated = deep_fall and not (at_background or alpha_remains)
        # Strict, so that the pauses between the last clonic jerks do not count as the onset.
        self.clinical.add(t, clinical, strict=ictal)
        self.low.add(t, clinical or attenuated, strict=ictal)
        self.last_ictal_s = t if ictal else self.last_ictal_s

    def confirmed_onset(self, observation: Observation) -> tuple[Basis, float] | None:
        """The basis and the onset, if this second confirms a suppression."""
        clinical, low = self.clinical, self.low
        if clinical.confirmed and clinical.latest_s == observation.t:
            # Filter ringing delays the clinical rule, so the start of the attenuation is the better onset.
            earliest_s = low.began_s if low.seconds else clinical.began_s
            return Basis.AMPLITUDE, min(clinical.began_s, max(earliest_s, clinical.began_s - _SMEAR_S))
        if low.confirmed and low.latest_s == observation.t and observation.slow is False:
            return Basis.ATTENUATION, low.began_s
        return None


class RecoveryEvidence:
    """During one suppression: whether it continues, and if not, when activity returned."""

    def __init__(
        self,
        settings: Settings,
        onset_s: float,
        t: float,
        lag_s: float | None,
        suppression: SuppressionEvidence,
        *,
        background_known: bool,
    ) -> None:
        self._settings, self._lag_s, self._suppression = settings, lag_s, suppression
        self.onset_s = onset_s
        """When the suppression began."""
        self.background_known = background_known
        self.unjudged_s = 0.0
        self._last_judged_s = self.last_suppressed_s = t
        self._judged_s, self._clinical_s = max(1.0, t - onset_s), suppression.clinical.seconds
        self._far_below_s = 0
        self._levels: deque[tuple[float, float]] = deque(maxlen=_SUPPRESSION_MEMORY_S)
        self._slow = Streak(settings.slow_activity_s, 0)
        by_amplitude_s = settings.artefact_s + _SMEAR_S if lag_s is None else settings.risen_s
        self._risen = Streak(by_amplitude_s, 1)
        self.still_suppressed = False
        """The latest second was suppressed, with no rise in level that the model has yet to report."""
        self.slow_activity_begun = False
        """The model saw slow activity in the latest second, at less than ictal amplitude."""

    @property
    def basis(self) -> Basis:
        clinical = self._suppression.clinical.confirmed and 2 * self._clinical_s >= self._judged_s
        return Basis.AMPLITUDE if clinical else Basis.ATTENUATION

    @property
    def far_below_background(self) -> bool:
        return 2 * self._far_below_s > self._judged_s

    def add(self, observation: Observation, epoch: Epoch) -> None:
        """Take a second that could be judged."""
        t, clinical = observation.t, epoch.meets_clinical_rule
        self.unjudged_s += t - 1 - self._last_judged_s
        self._last_judged_s = t
        self._judged_s += 1
        self._clinical_s += clinical
        self._far_below_s += epoch.slow_ratio < _FAR_BELOW_RATIO
        self._levels.append((t, epoch.level_uv))
        ordered = sorted(level_uv for _, level_uv in self._levels)
        floor_uv, median_uv = ordered[len(ordered) // 8], ordered[len(ordered) // 2]
        cerebral = not clinical and epoch.muscle_uv < epoch.level_uv / 2
        # The model calls much low-voltage EEG suppressed, so it may never see a return to the background.
        ordinary = self._suppression.is_at_background(epoch) and epoch.muscle_uv < epoch.level_uv
        self._risen.add(t, ordinary or (cerebral and epoch.level_uv > self._settings.risen_ratio * floor_uv))
        self._slow.add(t, bool(observation.slow) and not (clinical and self._suppression.clinical.confirmed))
        self.slow_activity_begun = self._slow.seconds > 0 and not self._suppression.is_ictal(epoch)
        unchanged = epoch.level_uv <= _UNCHANGED_RATIO * median_uv and not self._risen.seconds
        self.still_suppressed = clinical or (observation.slow is False and unchanged)
        self.last_suppressed_s = t if self.still_suppressed else self.last_suppressed_s

    def confirmed_return(self, epoch: Epoch) -> tuple[float, str] | None:
        """When activity returned and what shows it (`model` or `amplitude`), if this second confirms it."""
        if self._suppression.clinical.confirmed or epoch.meets_clinical_rule:
            return None
        if self._slow.confirmed and self._lag_s is not None:
            streak, lag_s, evidence = self._slow, self._lag_s, "model"
        elif self._risen.confirmed:
            streak, lag_s, evidence = self._risen, 0.0, "amplitude"
        else:
            return None
        if self._suppression.is_ictal(epoch) and streak.seconds < _SECOND_SEIZURE_WAIT_S:
            return None  # This may be a second seizure, which must not be announced as a recovery.
        estimate_s = streak.began_s + 0.5 - lag_s  # The change came at some time within that second.
        # After the clinical rule or a gap, the step in level dates the return best; in artefact, the model.
        use_level = evidence == "amplitude" or self._clinical_s or self.unjudged_s
        return self._rise_near(estimate_s) if use_level else max(self.onset_s, estimate_s), evidence

    def end_before_seizure(self, onset_s: float) -> float:
        """When a new seizure ended the suppression. The level may have risen long before the score did."""
        return self._rise_near(min(onset_s, self._risen.began_s) if self._risen.seconds else onset_s)

    def _rise_near(self, estimate_s: float) -> float:
        """Refine a model's estimate of the suppression's end to the step in level nearby."""
        return max(self.onset_s, _steepest_rise_s(list(self._levels), estimate_s))


def _steepest_rise_s(levels: Sequence[tuple[float, float]], estimate_s: float) -> float:
    """The time, from shortly before the estimate onwards, at which log level best fits an upward step."""
    recent = [(t, math.log(max(uv, 1e-3))) for t, uv in levels]
    first = next((i for i, (t, _) in enumerate(recent) if t >= estimate_s - _SEARCH_BEFORE_S), len(recent))
    logs = [value for _, value in recent]
    start = max(0, first - _COMPARED_S)
    best, best_s = 0.0, estimate_s
    for last in range(max(0, first - 1), len(recent) - 1):
        before, after = logs[start : last + 1], logs[last + 1 :]
        step = statistics.fmean(after) - statistics.fmean(before)
        if (merit := step * math.sqrt(len(before) * len(after))) > best:
            best, best_s = merit, recent[last][0]
    return best_s
