"""Raises `implausible_amplitude`. A wrong gain or unit looks like EEG, but breaks every limit in µV.

Far too large or small a signal is plain to see. Ten times the gain is no larger than a seizure, but a seizure
builds up and changes the spectrum. A gain is there from the first second, or raises every band alike at once.
"""

import math
import statistics
from collections import deque
from collections.abc import Iterable, Sequence

from edge.detection.settings import Settings
from edge.events import EventKind, OpenConditions, Priority
from edge.signal.activity import Activity
from edge.signal.background import Levels

IMPLAUSIBLE_FOR_S = 8
LOUD_UV = 45.0
"""At 2 to 14 Hz. Ordinary EEG is seldom as strong, with `FAST_SHARE` of this at 19 to 31 Hz as well."""
FAST_SHARE = 0.25
MUSCLE_SHARE = 0.85
"""With this much muscle for its EEG, a loud start may be a convulsion."""
STEP_RATIO = 5.0
"""The least rise, in every band, that is taken for a change of gain."""
STEP_LOUD_UV = 20.0
"""In place of `LOUD_UV`, after such a rise."""
STEP_SPREAD = 2.2
"""The greatest rise of a band, over the least."""
BEFORE_S = 8
"""A rise is measured from the median of this many seconds."""
BUILD_UP_RATIO = 2.0
"""If the EEG or the fast band grows by this much after the first seconds, it is no change of gain."""
FIRST_S = 3
FALL_RATIO = 2.5
"""The gain is right again once the signal has fallen by this much, or is no longer loud."""

_Bands = tuple[float, ...]
"""The EEG, the fast band and the muscle, in µV."""


class GainWatch:
    """Follows a run of loud seconds that began with the stream, or with a step."""

    def __init__(self, background_uv: Levels) -> None:
        """`background_uv` has each pair's level in an earlier run, or NaN."""
        known_uv = [uv for uv in background_uv.tolist() if uv > 0]
        usual_uv = statistics.median(known_uv) if known_uv else math.inf
        self._first_loud_uv = min(LOUD_UV, max(STEP_LOUD_UV, STEP_RATIO / 2 * usual_uv))
        self._before: deque[_Bands] = deque(maxlen=BEFORE_S + 1)
        self._run: list[_Bands] = []
        self._from_uv: _Bands | None = None  # None for a run that began with the stream
        self._found_uv = 0.0
        self._fallen_s = 0

    @property
    def found(self) -> bool:
        return self._found_uv > 0

    @property
    def suspected(self) -> bool:
        """Also true in the seconds before it is found, since the network can raise a seizure by then."""
        return self.found or len(self._run) >= FIRST_S

    def skip_if_idle(self, seconds: Sequence[Sequence[float]]) -> bool:
        """Take many seconds' `Activity` at once, if none of them can begin a run."""
        if self._run or self.found or not self._before:
            return False
        fast_uv = [each[1] for each in seconds]
        lowest_uv = min(*fast_uv, *(bands[1] for bands in self._before))
        if max(fast_uv) >= max(FAST_SHARE * STEP_LOUD_UV, STEP_RATIO * lowest_uv):
            return False
        self._before.extend(tuple(each[:3]) for each in seconds[-BEFORE_S - 1 :])
        return True

    def on_second(self, activity: Activity, recovery_s: float, *, in_episode: bool) -> None:
        """No run begins in an episode, where the signal may leap from suppression into a seizure."""
        if not activity.eeg_uv:
            return
        bands = activity[:3]
        if self.found:
            fallen = FALL_RATIO * _size_uv(bands) < self._found_uv or not self._is_loud(bands)
            self._fallen_s = self._fallen_s + 1 if fallen else 0
            if self._fallen_s >= recovery_s:
                self._found_uv, self._fallen_s = 0.0, 0
        elif self._run or (not in_episode and self._begins_run(bands)):
            self._run.append(bands)
            if len(self._run) >= FIRST_S and not self._is_like_a_gain():
                self._run = []
            elif len(self._run) == IMPLAUSIBLE_FOR_S:
                self._found_uv, self._run = _size_uv(_medians(self._run)), []
        self._before.append(bands)

    def _begins_run(self, bands: _Bands) -> bool:
        if not self._before:
            self._from_uv = None
            return True
        if len(self._before) <= BEFORE_S or bands[1] < FAST_SHARE * STEP_LOUD_UV:
            return False
        before = list(self._before)[:-1]  # The step may lie within the last second.
        self._from_uv = _medians(before)
        sudden = _size_uv(before[-1]) < STEP_RATIO / 2 * _size_uv(self._from_uv)
        return sudden and bands[1] >= STEP_RATIO * self._from_uv[1]

    def _is_loud(self, bands: _Bands) -> bool:
        loud_uv = self._first_loud_uv if self._from_uv is None else STEP_LOUD_UV
        return bands[0] >= loud_uv and bands[1] >= FAST_SHARE * loud_uv

    def _is_like_a_gain(self) -> bool:
        run_uv = eeg_uv, _, muscle_uv = _medians(self._run)
        first_uv, last_uv = _medians(self._run[:FIRST_S]), _medians(self._run[-FIRST_S:])
        if any(last > BUILD_UP_RATIO * first for first, last in zip(first_uv[:2], last_uv[:2], strict=True)):
            return False
        if not self._is_loud(run_uv):
            return False
        if self._from_uv is None:
            return muscle_uv < MUSCLE_SHARE * eeg_uv
        rises = [now / max(earlier, 1e-6) for now, earlier in zip(run_uv, self._from_uv, strict=True)]
        return min(rises) >= max(STEP_RATIO, max(rises) / STEP_SPREAD)


def _medians(seconds: Iterable[_Bands]) -> _Bands:
    return tuple(map(statistics.median, zip(*seconds, strict=True)))


def _size_uv(bands: _Bands) -> float:
    """The geometric mean of the EEG and the fast band. Sleep raises one and lowers the other."""
    return math.sqrt(bands[0] * bands[1])


class AmplitudeAlarm:
    """One condition for both findings: a level outside the plausible range, and too high a gain."""

    def __init__(self, conditions: OpenConditions, settings: Settings, gain: GainWatch) -> None:
        self._conditions, self._settings, self._gain = conditions, settings, gain
        self._implausible_uv = 0.0  # the level that was out of range, until the level is plausible again
        self._contrary_s = 0
        self._raised = False

    @property
    def too_large(self) -> bool:
        """Whether the signal may be much larger than the EEG really is."""
        return self._gain.suspected or self._implausible_uv > self._settings.plausible_high_uv

    def stays_idle(self, levels_uv: Sequence[float]) -> bool:
        low_uv, high_uv = self._settings.plausible_low_uv, self._settings.plausible_high_uv
        idle = not (self._raised or self._contrary_s)
        return idle and low_uv <= min(levels_uv) and max(levels_uv) <= high_uv

    def on_second(
        self, t: float, level_uv: float, *, convulsing: bool, in_seizure: bool, after_seizure: bool
    ) -> None:
        """`level_uv` is the median channel's standard deviation.

        After a seizure, a low one may be PGES. A high one is explained by the signs of a convulsion, and by
        a seizure that began before it.
        """
        settings, was_implausible = self._settings, self._implausible_uv > 0
        if level_uv >= (settings.plausible_low_uv if after_seizure else settings.flat_uv):
            explained = not was_implausible and (convulsing or (in_seizure and not self._contrary_s))
            too_high = level_uv > settings.plausible_high_uv and not explained
            implausible = too_high or level_uv < settings.plausible_low_uv
            self._contrary_s = self._contrary_s + 1 if implausible != was_implausible else 0
            if self._contrary_s >= (IMPLAUSIBLE_FOR_S if implausible else settings.electrode_recovery_s):
                self._implausible_uv, self._contrary_s = level_uv * implausible, 0
        if self._raised == (self._implausible_uv > 0 or self._gain.found):
            return
        self._raised = not self._raised
        if self._raised:
            shown_uv = f"{level_uv:.0f}" if level_uv >= 10 else f"{level_uv:.2g}"
            wearer = "the wearer first, and then " if self.too_large else ""
            detail = (
                f"The amplitude is implausible for EEG: a typical channel varies by {shown_uv} µV. "
                f"Check {wearer}the gain, the unit and the reference electrode."
            )
            self._conditions.start(
                EventKind.IMPLAUSIBLE_AMPLITUDE, Priority.MEDIUM, t, t - IMPLAUSIBLE_FOR_S, detail
            )
        else:
            self._conditions.end(EventKind.IMPLAUSIBLE_AMPLITUDE, t, "The amplitude is plausible again.")
