"""The limits of detection. A model's own thresholds are in its card."""

import math
from dataclasses import dataclass, fields

from edge.signal.quality import QualityLimits
from firmware_bridge.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Settings:
    prolonged_seizure_s: float = 300.0

    signal_lost_s: float = 2.0
    signal_lost_urgent_s: float = 60.0
    after_seizure_s: float = 600.0
    """For this long after a seizure, a lost signal is urgent at once."""
    electrode_recovery_s: float = 20.0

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

    @property
    def quality(self) -> QualityLimits:
        return QualityLimits(self.flat_uv, self.erratic_uv, self.mains_uv, self.lone_mains_uv)
