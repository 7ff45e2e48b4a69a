"""What one monitor hands to the next, so that an episode outlasts a restart, a new stream or a defect."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from enum import StrEnum, auto
from typing import Any, Self

from edge.detection.settings import Settings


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
    level_uv: Mapping[str, float] = field(default_factory=dict)
    slow_uv: Mapping[str, float] = field(default_factory=dict)
    alpha_uv: Mapping[str, float] = field(default_factory=dict)
    """These three are the `Baseline`, for each pair that had one."""

    def shifted(self, by_s: float) -> Self:
        """The same episode, with `by_s` added to each of its times."""
        times = {name: t + by_s for name, t in asdict(self.times).items() if t is not None}
        return replace(self, times=replace(self.times, **times))

    def is_recent(self, t: float, settings: Settings) -> bool:
        """Whether it can still change anything that is raised at `t`."""
        return t - self.times.alarm_seen_s < max(settings.after_seizure_s, settings.seizure_lull_s)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        """Raises KeyError, TypeError, ValueError, AttributeError or OverflowError if it is damaged."""
        times = {each.name: value["times"][each.name] for each in fields(EpisodeTimes)}
        onset_s = times.pop("suppression_onset_s")
        return cls(
            state=EpisodeState(value["state"]),
            times=EpisodeTimes(
                **{name: _number(t) for name, t in times.items()},
                suppression_onset_s=None if onset_s is None else _number(onset_s),
            ),
            seizure_unresolved=bool(value["seizure_unresolved"]),
            had_pairs=bool(value["had_pairs"]),
            suppression_unjudged_s=_number(value["suppression_unjudged_s"]),
            seizure_levels_uv=tuple(map(_number, value["seizure_levels_uv"])),
            baseline_trusted=bool(value["baseline_trusted"]),
            **{
                name: {pair: _number(uv, above=0) for pair, uv in value[name].items()}
                for name in ("level_uv", "slow_uv", "alpha_uv")
            },
        )


def _number(value: Any, above: float = -math.inf) -> float:
    if not above < float(value) < math.inf:
        raise ValueError(f"{value!r} is out of range")
    return float(value)
