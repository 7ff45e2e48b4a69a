"""Signs of a convulsion that need no network: sustained muscle, and shaking while the EEG is unusable.

A tonic-clonic seizure can bury the EEG in muscle, rail the amplifier or pull the leads off. Each second is
judged alone, and a sign holds while enough of the latest seconds show it.
"""

from dataclasses import dataclass
from enum import StrEnum

from edge.detection.settings import Settings
from edge.signal.activity import Activity

MUSCLE_S, MUSCLE_OF_S = 12, 15
SHAKING_S, SHAKING_OF_S = 10, 15
DISTURBED_S, DISTURBED_OF_S = 8, 15
COVERED_S, COVERED_OF_S = 5, 15
COVERING_UV = 20.0
"""Muscle covers the EEG if it is this strong on both sides, and stronger than the EEG."""
STEADY_SHARE = 0.35
"""Of the second's muscle, the least in its quietest quarter."""
VIOLENT_UV = 200.0
"""Violent artefact, in either band. Muscle this strong is no chewing, so it counts with pauses too."""
HIGH_GAIN_RATIO = 1.5
"""While the gain seems too high, muscle counts only if it is this many times as strong as the EEG."""


class Evidence(StrEnum):
    """What raised a seizure."""

    NETWORK = "network"
    MUSCLE = "muscle"
    SHAKING = "shaking"


class RecentSeconds:
    """Which of the latest `of_s` seconds met a test. It `holds` while `least_s` of them did."""

    def __init__(self, least_s: int, of_s: int) -> None:
        self._least_s, self._mask = least_s, (1 << of_s) - 1
        self.bits = 0
        """The lowest bit is the latest second."""

    def add(self, met: bool) -> None:
        self.bits = (self.bits << 1 | met) & self._mask

    @property
    def holds(self) -> bool:
        return self.bits.bit_count() >= self._least_s

    @property
    def latest(self) -> bool:
        return bool(self.bits & 1)

    @property
    def since_s(self) -> int:
        """How long ago the earliest second that met the test began."""
        return self.bits.bit_length()


@dataclass(frozen=True)
class Convulsion:
    evidence: Evidence
    onset_s: float


class ConvulsionSigns:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._muscle = RecentSeconds(MUSCLE_S, MUSCLE_OF_S)
        self._shaking = RecentSeconds(SHAKING_S, SHAKING_OF_S)
        self._disturbed = RecentSeconds(DISTURBED_S, DISTURBED_OF_S)
        self._covered = RecentSeconds(COVERED_S, COVERED_OF_S)

    def stays_idle(self, loudest: Activity) -> bool:
        """Whether scored seconds without shaking, and none louder than this, would change nothing."""
        calm = loudest.bilateral_uv < min(self._settings.convulsion_uv, COVERING_UV)
        recent = self._muscle.bits or self._shaking.bits or self._disturbed.bits or self._covered.bits
        return calm and loudest.eeg_uv < VIOLENT_UV and not recent

    @property
    def covered(self) -> bool:
        """Muscle that is no sign of a convulsion outweighs the EEG, so the network may raise no seizure."""
        return self._covered.holds

    @property
    def disturbed(self) -> bool:
        """Violent artefact, or the loss of the leads, has lasted long enough to hide a seizure."""
        return self._disturbed.holds

    @property
    def in_latest_second(self) -> bool:
        """Whether the latest second showed muscle or shaking."""
        return self._muscle.latest or self._shaking.latest

    def on_second(
        self, t: float, activity: Activity, *, unusable: bool, shaking: bool, high_gain: bool
    ) -> Convulsion | None:
        """The sign that holds after this second, if one does. With `high_gain`, µV may be overstated."""
        violent = activity.bilateral_uv >= VIOLENT_UV
        steady = activity.steady_uv >= STEADY_SHARE * activity.muscle_uv
        muscle = activity.bilateral_uv >= self._settings.convulsion_uv and (steady or violent)
        dominant = activity.bilateral_uv >= HIGH_GAIN_RATIO * activity.eeg_uv
        self._muscle.add(muscle and (dominant or not high_gain))
        self._disturbed.add(unusable or violent or activity.eeg_uv >= VIOLENT_UV)
        self._shaking.add(shaking)
        self._covered.add(
            activity.bilateral_uv >= max(COVERING_UV, activity.eeg_uv) and not (violent or muscle)
        )
        if self._muscle.holds:
            return Convulsion(Evidence.MUSCLE, t - self._muscle.since_s)
        if self._shaking.holds and self._disturbed.holds:
            return Convulsion(Evidence.SHAKING, t - self._shaking.since_s)
        return None
