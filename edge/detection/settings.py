"""The settings of detection. A model's own thresholds are in its card."""

from dataclasses import dataclass

from edge.signal.quality import QualityLimits
from edge.support.settings import PositiveFloat, PositiveInt, Share, check_fields


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The `[detection]` table. A *level* is the median pair's RMS at 1 to 8 Hz, in the louder hemisphere."""

    prolonged_seizure_s: PositiveFloat = 300.0
    seizure_lull_s: PositiveFloat = 90.0
    """Seizures less than this apart count towards `prolonged_seizure_s` from the first onset."""
    convulsion_uv: PositiveFloat = 35.0
    """RMS at 30 to 44 Hz, on both sides, that raises a seizure if it is sustained."""
    ended_ratio: PositiveFloat = 1.4
    """The highest multiple of the wearer's background at which a seizure is said to have ended."""

    suppression_uv: PositiveFloat = 10.0
    """The clinical rule for PGES: the limit, peak to peak in one second, at 1 to 15 Hz."""
    suppression_share: Share = 0.8
    """The share of the good pairs that must be under `suppression_uv`."""
    suppression_pairs: PositiveInt | PositiveFloat = 2
    """The fewest good pairs on which PGES is judged."""
    suppression_s: PositiveFloat = 3.0
    """How long the clinical rule must hold to start a suppression."""
    artefact_s: PositiveFloat = 3.0
    """Artefact up to this long does not end it."""
    attenuation_fall: PositiveFloat = 5.0
    """The seizure's level divided by the highest level that counts as attenuated."""
    background_ratio: PositiveFloat = 0.75
    """The highest share of the wearer's quiet background level that counts as suppressed."""
    background_alpha_ratio: PositiveFloat = 0.8
    """The same at 8 to 15 Hz, for attenuation only. It tells waking from suppression after deep sleep."""
    attenuation_s: PositiveFloat = 5.0
    """How long attenuation must hold to start a suppression."""
    suppression_within_s: PositiveFloat = 30.0
    """How soon after a seizure, or after a return of activity, a suppression must begin."""
    ictal_share: Share = 0.4
    """The share of the seizure's level that still counts as ictal amplitude."""
    ictal_hold_s: PositiveFloat = 60.0
    """How long after the score has fallen ictal amplitude can postpone `suppression_within_s`."""
    prolonged_suppression_s: PositiveFloat = 50.0
    slow_activity_s: PositiveFloat = 3.0
    """How long the slow-onset model must see slow activity to end a suppression."""
    risen_ratio: PositiveFloat = 3.0
    risen_s: PositiveFloat = 20.0
    """A level that stays `risen_ratio` times the suppression's for this long ends it without the model."""
    muscle_uv: PositiveFloat = 25.0
    """RMS at 16 to 30 Hz above which PGES cannot be judged, if it also exceeds the level."""
    unjudged_s: PositiveFloat = 5.0
    """Seconds that cannot be judged before `postictal_unjudged` is raised."""
    longest_unseen_s: PositiveFloat = 60.0
    """A seizure or suppression that cannot be judged for this long ends as unresolved."""

    signal_lost_s: PositiveFloat = 2.0
    signal_lost_urgent_s: PositiveFloat = 60.0
    """After this long, `signal_lost` has high priority."""
    after_seizure_s: PositiveFloat = 600.0
    """For this long after a seizure, `signal_lost` has high priority at once."""
    electrode_recovery_s: PositiveFloat = 20.0
    """How long an electrode, the link or the amplitude must be good before its alarm ends."""
    sample_loss_share: Share = 0.05
    blind_share: Share = 0.25
    """The share of the last minute without a seizure score that raises `signal_intermittent`."""

    flat_uv: PositiveFloat = QualityLimits.flat_uv
    erratic_uv: PositiveFloat = QualityLimits.erratic_uv
    mains_uv: PositiveFloat = QualityLimits.mains_uv
    lone_mains_uv: PositiveFloat = QualityLimits.lone_mains_uv
    quiet_uv: PositiveFloat = QualityLimits.quiet_uv
    plausible_low_uv: PositiveFloat = 0.4
    plausible_high_uv: PositiveFloat = 700.0
    """The median channel's standard deviation must lie between these two."""

    def __post_init__(self) -> None:
        check_fields(self, where="[detection]")

    @property
    def quality(self) -> QualityLimits:
        return QualityLimits(self.flat_uv, self.erratic_uv, self.mains_uv, self.lone_mains_uv, self.quiet_uv)
