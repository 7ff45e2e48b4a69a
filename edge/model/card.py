"""`card.json`: all that the runtime needs to know about a model, and where the model came from."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, Self

from edge.model.inputs import Inputs
from edge.signal.placements import is_placement, most_alike, placement_of
from edge.support.stored import exactly
from firmware_bridge.errors import InputError

FORMAT_VERSION = 3
SENSITIVITIES = ("low", "standard", "high")
CLASSES = {
    "seizure": ("background", "seizure"),
    "slow-onset": ("suppression", "slow_activity"),
    "stage": ("interictal", "preictal", "ictal"),
}
_FEW_PAIRS = 4


@dataclass(frozen=True)
class Thresholds:
    """How probabilities become a decision."""

    on: float = 0.5
    off: float = 0.5
    smoothing_s: float = 1.0
    """The length of the moving average that is compared with `on` and `off`."""
    release_s: float = 5.0
    """How long the average must stay below `off`."""
    second_look: float | None = None
    """A window that scores this much is scored again without its steady interference, if it has any."""

    def __post_init__(self) -> None:
        has_sound_times = 0 <= self.smoothing_s <= 600 and 0 <= self.release_s <= 3600
        if not (0 <= self.off <= self.on <= 1 and has_sound_times):
            raise InputError(
                "Thresholds need 0 ≤ off ≤ on ≤ 1, smoothing_s of 0 to 600 "
                f"and release_s of 0 to 3600, not {self}."
            )
        if self.second_look is not None and not 0 <= self.second_look <= 1:
            raise InputError(f"The threshold second_look must be 0 to 1, or null, not {self.second_look}.")


@dataclass(frozen=True)
class OperatingPoint:
    """One choice between missed seizures and false alarms."""

    thresholds: Thresholds
    figures: Mapping[str, Any] = field(default_factory=dict)
    """What was measured with these thresholds, and on whom."""


@dataclass(frozen=True)
class MontagePoints:
    """The operating points that were chosen on one montage."""

    pairs: tuple[str, ...]
    operating_points: Mapping[str, OperatingPoint]
    """By sensitivity."""

    def __post_init__(self) -> None:
        if not self.pairs or set(self.operating_points) != set(SENSITIVITIES):
            raise InputError(f"A montage needs pairs, and thresholds for {', '.join(SENSITIVITIES)}.")

    def without_figures(self) -> Self:
        points = {name: OperatingPoint(point.thresholds) for name, point in self.operating_points.items()}
        return replace(self, operating_points=points)


@dataclass(frozen=True)
class Stage:
    """One step of the streaming network. Its data have the shape (rows, frames, channels)."""

    kind: Literal["graph", "mean", "max"]
    """A TFLite file; a running mean over `extent` frames; or the maximum over rows."""
    file: str = ""
    extent: int = 1
    """The frames that one output depends on."""
    stride: int = 1
    multiplier: float = 1.0
    """For a mean: from the sum of counts to an output count."""
    input_zero_point: int = 0
    output_zero_point: int = 0


@dataclass(frozen=True)
class KnownAnswer:
    """What the model made of a fixed test signal when it was written. Loading computes it again."""

    front_end: tuple[float, ...]
    """A few numbers that depend on all of the network's input."""
    logits: tuple[float, ...]


@dataclass(frozen=True)
class Card:
    task: str
    architecture: str
    inputs: Inputs
    thresholds: Thresholds = field(default_factory=Thresholds)
    stages: tuple[Stage, ...] = ()
    """Empty for a network that cannot stream, and runs `window.tflite` each hop."""
    unread_samples: int = 0
    """Samples at a window's end that the network's strides never reach."""
    training: Mapping[str, Any] = field(default_factory=dict)
    figures: Mapping[str, Any] = field(default_factory=dict)
    """What was measured. `placements` has an entry for each placement that has a figure."""
    files: Mapping[str, str] = field(default_factory=dict)
    """The SHA-256 of each file."""
    operating_points: Mapping[str, OperatingPoint] = field(default_factory=dict)
    """By sensitivity. A stored card's `thresholds` are those of `standard`. Version 1 has no others."""
    warnings: tuple[str, ...] = ()
    """Sentences that say why the model should not be relied on."""
    montages: Mapping[str, MontagePoints] = field(default_factory=dict)
    """By name. Without any, as before version 3, `thresholds` and `operating_points` serve every montage."""
    montage: str | None = None
    """The one of `montages` from which `thresholds` and `operating_points` were copied."""
    known_answer: KnownAnswer | None = None

    def __post_init__(self) -> None:
        if self.montages and self.montage not in self.montages:
            raise InputError(f"The card's montage must be one of {', '.join(self.montages)}.")

    @property
    def classes(self) -> tuple[str, ...]:
        return CLASSES[self.task]

    @property
    def score_names(self) -> tuple[str, ...]:
        """One for each output of the graph. Two classes need a single logit."""
        return self.classes[1:] if len(self.classes) == 2 else self.classes

    def with_montages(
        self, montages: Mapping[str, MontagePoints], name: str, sensitivity: str = "standard"
    ) -> Self:
        """With these montages, and the thresholds and operating points of the named one."""
        points = montages[name].operating_points
        thresholds = points[sensitivity].thresholds
        return replace(self, thresholds=thresholds, operating_points=points, montages=montages, montage=name)

    def montage_for(self, pairs: Sequence[str]) -> str:
        """The one of `montages` whose thresholds these pairs take."""
        return montage_for(pairs, self.montages)

    def has_figures_for(self, pairs: Sequence[str]) -> bool:
        if not self.montages:
            return len(pairs) > 1 and placement_of(pairs) in self.figures.get("placements", {})
        montage = self.montages[name := self.montage_for(pairs)]
        return is_placement(pairs, name, montage.pairs) and bool(montage.operating_points["standard"].figures)

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "task": self.task,
            "architecture": self.architecture,
            "classes": self.classes,
            "output": "logits",
            **self.inputs.to_json(),
            "thresholds": asdict(self.thresholds),
            "operating_points": {name: asdict(point) for name, point in self.operating_points.items()},
            "montage": self.montage,
            "montages": {name: asdict(each) for name, each in self.montages.items()},
            "warnings": self.warnings,
            "streaming": {"stages": list(map(asdict, self.stages)), "unread_samples": self.unread_samples},
            "known_answer": self.known_answer and asdict(self.known_answer),
            "training": self.training,
            "figures": self.figures,
            "files": self.files,
        }

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        if value["task"] not in CLASSES:
            raise ValueError(f"unknown task {value['task']!r}")
        if tuple(value["classes"]) != CLASSES[value["task"]]:
            raise ValueError("its classes are not those of its task")
        return cls(
            task=value["task"],
            architecture=value["architecture"],
            inputs=Inputs.from_json(value),
            thresholds=exactly(Thresholds, value["thresholds"]),
            stages=tuple(exactly(Stage, stage) for stage in value["streaming"]["stages"]),
            unread_samples=value["streaming"]["unread_samples"],
            training=dict(value["training"]),
            figures=dict(value["figures"]),
            files=dict(value["files"]),
            operating_points=_points(value.get("operating_points", {})),
            warnings=tuple(map(str, value.get("warnings", ()))),
            montages={
                name: MontagePoints(tuple(map(str, each["pairs"])), _points(each["operating_points"]))
                for name, each in dict(value.get("montages", {})).items()
            },
            montage=value.get("montage"),
            known_answer=exactly(KnownAnswer, answer) if (answer := value.get("known_answer")) else None,
        )


def montage_for(pairs: Sequence[str], montages: Mapping[str, MontagePoints]) -> str:
    """The most alike. Pairs that are like none take the strictest, since their false alarms are unknown.

    That can be `single` only for a few pairs, which are scored while just one of them is usable.
    """
    names = [name for name in montages if name != "single" or len(pairs) <= _FEW_PAIRS] or list(montages)
    strictest = max(names, key=lambda name: montages[name].operating_points["standard"].thresholds.on)
    return most_alike(pairs, {name: each.pairs for name, each in montages.items()}) or strictest


def _points(stored: Mapping[str, Any]) -> dict[str, OperatingPoint]:
    return {
        name: OperatingPoint(exactly(Thresholds, point["thresholds"]), dict(point["figures"]))
        for name, point in dict(stored).items()
    }
