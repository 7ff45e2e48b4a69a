"""What one monitor hands to the next, so that an episode outlasts a restart, a new stream or a defect."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum, auto
from typing import Self

from edge.detection.settings import Settings
from edge.support.settings import PositiveFloat


class EpisodeState(StrEnum):
    IDLE = auto()
    WATCHING = auto()
    """No seizure was seen, but one may have been hidden, or the EEG has fallen quiet."""
    SEIZURE = auto()
    POSTICTAL = auto()
    """The seizure has ended, and PGES may still begin."""
    SUPPRESSED = auto()
    RECOVERING = auto()
    """Activity has returned, and PGES may still resume."""


@dataclass(frozen=True)
class EpisodeTimes:
    """Seconds on the events' axis."""

    state_began_s: float
    last_judged_s: float
    alarm_seen_s: float
    """When a seizure or a suppression was last seen."""
    first_onset_s: float
    seizure_ended_s: float
    suppression_onset_s: float | None
    """Of a suppression that nobody has seen end."""


@dataclass(frozen=True)
class EpisodeMemory:
    """The latest episode. It holds nothing that depends on the model or the sampling rate."""

    state: EpisodeState
    times: EpisodeTimes
    seizure_unresolved: bool
    had_pairs: bool
    suppression_unjudged_s: float
    seizure_levels_uv: tuple[float, ...]
    baseline_trusted: bool
    level_uv: Mapping[str, PositiveFloat] = field(default_factory=dict)
    slow_uv: Mapping[str, PositiveFloat] = field(default_factory=dict)
    alpha_uv: Mapping[str, PositiveFloat] = field(default_factory=dict)
    """These three are the `Baseline`, for each pair that had one."""

    def shifted(self, by_s: float) -> Self:
        """The same episode, with `by_s` added to each of its times."""
        times = {name: t + by_s for name, t in asdict(self.times).items() if t is not None}
        return replace(self, times=replace(self.times, **times))

    def is_recent(self, t: float, settings: Settings) -> bool:
        """Whether it can still change anything that is raised at `t`."""
        return t - self.times.alarm_seen_s < max(settings.after_seizure_s, settings.seizure_lull_s)
