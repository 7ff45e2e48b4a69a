"""What the seconds so far add up to. Plain numbers in, answers out; `course` decides what follows."""

import heapq
import math
import statistics
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

from edge.detection.settings import Settings

_SEIZURE_MEMORY_S = 120
_SUPPRESSION_MEMORY_S = 120
_PEAK_S = 5  # A seizure's level is the one that it reached for this many seconds.
_SMEAR_S = 2  # An artefact straddles two epochs' edges, and the filters ring after it.
_STILL_RATIO = 1.5
_SEARCH_BEFORE_S = 5
_COMPARED_S = 10
_LONGEST_SUSPICION_S = 10


class Basis(StrEnum):
    AMPLITUDE = "amplitude"
    ATTENUATION = "attenuation"


@dataclass(frozen=True)
class Epoch:
    """One second of the good pairs."""

    quiet: bool
    """It meets the clinical rule."""
    level_uv: float
    """The median pair's RMS at 1 to 8 Hz, in the louder hemisphere."""
    muscle_uv: float
    """The median pair's RMS at 16 to 30 Hz."""


@dataclass(frozen=True)
class Reading:
    """All that is known of the second that ends at `t`."""

    t: float
    epoch: Epoch | None
    """None where the signal is flat, railed or absent, or too few pairs are good."""
    slow: bool | None = None
    """The slow-onset model's answer, if it has one."""
    scored: bool = True
    """The seizure model could see this second."""
    seizure_like: bool = False
    """The seizure score is high just now."""


class Streak:
    """Seconds that meet a test. Once `settled_s` have, it survives `patience_s` that do not; before, one."""

    def __init__(self, settled_s: float, patience_s: float) -> None:
        self._settled_s, self._patience_s = settled_s, patience_s
        self.began_s = self.latest_s = -math.inf
        self.seconds = self.misses = 0

    @property
    def settled(self) -> bool:
        return self.seconds >= self._settled_s

    def add(self, t: float, met: bool, *, fatal: bool = False) -> None:
        if met:
            self.began_s = self.began_s if self.seconds else t - 1
            self.seconds, self.misses, self.latest_s = self.seconds + 1, 0, t
            return
        self.misses += 1
        if self.misses > self._patience_s or (not self.settled and (fatal or self.misses > 1)):
            self.seconds = 0


class Fall:
    """From a seizure's start until suppression: has the signal dropped, and since when?"""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._levels_uv: deque[float] = deque(maxlen=_SEIZURE_MEMORY_S)
        self._seizure_uv = 0.0
        self.ictal_s = -math.inf
        """The latest second whose amplitude was the seizure's."""
        self.restart()

    def restart(self) -> None:
        patience_s = self._settings.artefact_s + _SMEAR_S
        self.quiet = Streak(self._settings.suppression_s, patience_s)
        self.low = Streak(self._settings.attenuation_s, patience_s)

    def note_seizure(self, epochs: Iterable[Epoch | None]) -> None:
        # After a level that no brain reaches, as at a wrong gain, ordinary EEG would pass for a deep fall.
        highest_uv = self._settings.plausible_high_uv
        self._levels_uv.extend(epoch.level_uv for epoch in epochs if epoch and epoch.level_uv <= highest_uv)
        self._seizure_uv = min(heapq.nlargest(_PEAK_S, self._levels_uv), default=0.0)

    def is_ictal(self, epoch: Epoch) -> bool:
        return epoch.level_uv >= self._settings.ictal_share * self._seizure_uv

    def add(self, t: float, epoch: Epoch) -> None:
        # Without a fall, low voltage is how this person's EEG looks.
        ictal = self.is_ictal(epoch)
        quiet = epoch.quiet and not ictal
        deep = epoch.level_uv * self._settings.attenuation_fall <= self._seizure_uv
        self.quiet.add(t, quiet, fatal=ictal)  # The pauses between the last jerks are no beginning.
        self.low.add(t, quiet or deep, fatal=ictal)
        self.ictal_s = t if ictal else self.ictal_s

    def found(self, reading: Reading) -> tuple[Basis, float] | None:
        """The basis and the onset, if this second confirms a suppression."""
        if self.quiet.settled and self.quiet.latest_s == reading.t:
            # The filters ring on for a moment, so the fall dates the onset better than the rule does.
            earliest_s = self.low.began_s if self.low.seconds else self.quiet.began_s
            return Basis.AMPLITUDE, min(self.quiet.began_s, max(earliest_s, self.quiet.began_s - _SMEAR_S))
        if self.low.settled and self.low.latest_s == reading.t and reading.slow is False:
            return Basis.ATTENUATION, self.low.began_s
        return None


class Recovery:
    """During a suppression: is it still there, and if not, when did activity return?"""

    def __init__(self, settings: Settings, onset_s: float, t: float, lag_s: float | None, fall: Fall) -> None:
        self._settings, self._lag_s, self._fall = settings, lag_s, fall
        self.onset_s = onset_s
        self.seen_s = t
        """The latest second that could be judged."""
        self.unjudged_s = 0.0
        self._judged, self._quiet = max(1.0, t - onset_s), fall.quiet.seconds
        self._levels: deque[tuple[float, float]] = deque(maxlen=_SUPPRESSION_MEMORY_S)
        self._slow = Streak(settings.slow_activity_s, 0)
        by_amplitude_s = settings.artefact_s + _SMEAR_S if lag_s is None else settings.risen_s
        self._risen = Streak(by_amplitude_s, 1)
        self.still = False
        """The latest second showed suppression, with no sign of a return that the model has yet to see."""
        self.stirring = False
        """The model saw slow activity in the latest second, at less than the seizure's amplitude."""

    @property
    def basis(self) -> Basis:
        clinical = self._fall.quiet.settled and 2 * self._quiet >= self._judged
        return Basis.AMPLITUDE if clinical else Basis.ATTENUATION

    def add(self, reading: Reading, epoch: Epoch) -> None:
        t = reading.t
        self.unjudged_s += t - 1 - self.seen_s
        self.seen_s = t
        self._judged += 1
        self._quiet += epoch.quiet
        self._levels.append((t, epoch.level_uv))
        ordered = sorted(level_uv for _, level_uv in self._levels)
        floor_uv, usual_uv = ordered[len(ordered) // 8], ordered[len(ordered) // 2]
        cerebral = not epoch.quiet and epoch.muscle_uv < epoch.level_uv / 2
        self._risen.add(t, cerebral and epoch.level_uv > self._settings.risen_ratio * floor_uv)
        self._slow.add(t, bool(reading.slow) and not (epoch.quiet and self._fall.quiet.settled))
        self.stirring = self._slow.seconds > 0 and not self._fall.is_ictal(epoch)
        level = epoch.level_uv <= _STILL_RATIO * usual_uv and not self._risen.seconds
        self.still = epoch.quiet or (reading.slow is False and level)

    def returned(self, reading: Reading, epoch: Epoch) -> tuple[float, str] | None:
        """When activity came back, and what shows it, if this second settles that it has."""
        if self._fall.quiet.settled or epoch.quiet:
            return None
        if self._slow.settled and self._lag_s is not None:
            streak, lag_s, evidence = self._slow, self._lag_s, "model"
        elif self._risen.settled:
            streak, lag_s, evidence = self._risen, 0.0, "amplitude"
        else:
            return None
        if reading.seizure_like and self._fall.is_ictal(epoch) and streak.seconds < _LONGEST_SUSPICION_S:
            return None  # It may be the next seizure, and that is no recovery.
        estimate_s = streak.began_s + 0.5 - lag_s  # The answer turned at some time in that second.
        # After the clinical rule or a gap, the level dates the return better. Under artefact, the model does.
        sharp = evidence == "amplitude" or self._quiet or self.unjudged_s
        return self.rise_near(estimate_s) if sharp else max(self.onset_s, estimate_s), evidence

    def rise_near(self, estimate_s: float) -> float:
        return max(self.onset_s, steepest_rise_s(list(self._levels), estimate_s))


def steepest_rise_s(levels: Sequence[tuple[float, float]], estimate_s: float) -> float:
    """Sharpen a window's estimate: the end of the second after which the level best fits a step upwards."""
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
