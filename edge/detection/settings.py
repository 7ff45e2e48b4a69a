"""The limits of detection. A model's own thresholds are in its card."""

import math
from dataclasses import dataclass, fields

from edge.signal.quality import QualityLimits
from firmware_bridge.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Settings:
    prolonged_seizure_s: float = 300.0

    suppression_uv: float = 10.0
    """Peak to peak in a second, at 1 to 15 Hz."""
    suppression_share: float = 0.8
    suppression_pairs: int = 2
    suppression_s: float = 3.0
    artefact_s: float = 3.0
    attenuation_fall: float = 5.0
    """The seizure's level over the level that counts as attenuated."""
    attenuation_s: float = 5.0
    suppression_within_s: float = 30.0
    ictal_share: float = 0.4
    ictal_hold_s: float = 60.0
    prolonged_suppression_s: float = 50.0
    slow_activity_s: float = 3.0
    risen_ratio: float = 3.0
    risen_s: float = 20.0
    """A level that stays `risen_ratio` times the suppression's for this long ends it without the model."""
    muscle_uv: float = 25.0
    unjudged_s: float = 5.0
    longest_unseen_s: float = 60.0

    signal_lost_s: float = 2.0
    signal_lost_urgent_s: float = 60.0
    after_seizure_s: float = 600.0
    """For this long after a seizure, a lost signal is urgent at once."""
    electrode_recovery_s: float = 20.0
    sample_loss_share: float = 0.05

    flat_uv: float = QualityLimits.flat_uv
    erratic_uv: float = QualityLimits.erratic_uv
    mains_uv: float = QualityLimits.mains_uv
    lone_mains_uv: float = QualityLimits.lone_mains_uv
    plausible_low_uv: float = 0.4
    plausible_high_uv: float = 700.0

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
                raise InputError(f"The setting {setting.name} must be a number above 0, not {value!r}.")
        for name in ("suppression_share", "ictal_share", "sample_loss_share"):
            if getattr(self, name) > 1:
                raise InputError(f"The setting {name} is a share, so at most 1, not {getattr(self, name)}.")

    @property
    def quality(self) -> QualityLimits:
        return QualityLimits(self.flat_uv, self.erratic_uv, self.mains_uv, self.lone_mains_uv)
