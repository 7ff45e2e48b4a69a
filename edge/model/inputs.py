"""What a network takes in: which pairs, how filtered, how scaled and in what shape."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from edge.model.layouts import Layout
from edge.signal.background import UNAPPLIED, Background, BackgroundRule
from edge.signal.montage import PAPER_PAIRS, Wiring, joined
from edge.signal.path import LONGEST_WINDOW_S, SignalPath
from edge.signal.preprocessing import HOP_SAMPLES, RATE_HZ, Filters, Scaling
from edge.signal.spectrogram import Spectrogram
from edge.signal.windows import WindowRule
from edge.support.stored import exactly
from firmware_bridge.errors import InputError

_ENOUGH_PAIRS = 2


@dataclass(frozen=True)
class Inputs:
    pairs: tuple[str, ...] = PAPER_PAIRS
    """One for each of the graph's slots."""
    any_pairs: bool = False
    """The network pools its slots, so it takes whichever pairs there are, in any order."""
    window_s: float = 10.0
    hop_s: float = 0.1
    filters: Filters = field(default_factory=Filters)
    scaling: Scaling = field(default_factory=Scaling)
    layout: Layout = field(default_factory=Layout)
    join_pairs: bool = False
    """Sum each pair with the next in its chain. That adds more seizure voltage than noise."""
    background: BackgroundRule | None = None
    """With a rule, the input and the score are relative to the wearer's background."""
    spectrogram: Spectrogram | None = None
    """With one, the network takes its frames, and `scaling` and `layout` are not used."""
    averages_pairs: bool = False
    """The network takes a mean over its slots too, so a repeated pair would move its score."""

    def __post_init__(self) -> None:
        if not 1 <= self.window_s <= LONGEST_WINDOW_S:
            raise InputError(f"A window lasts 1 to {LONGEST_WINDOW_S} s, not {self.window_s}.")
        if not 0 < self.hop_samples <= self.window_samples or self.hop_samples % HOP_SAMPLES:
            raise InputError(f"A hop is a multiple of 0.1 s and at most a window, not {self.hop_s} s.")
        if self.spectrogram and (
            self.window_samples % self.stride_samples
            or self.hop_samples % self.stride_samples
            or self.window_s < self.spectrogram.frame_s
        ):
            raise InputError(
                f"With a spectrogram, the window and the hop are multiples of {self.spectrogram.stride_s} s, "
                f"and the window is at least {self.spectrogram.frame_s} s."
            )

    @property
    def window_samples(self) -> int:
        return round(self.window_s * RATE_HZ)

    @property
    def hop_samples(self) -> int:
        return round(self.hop_s * RATE_HZ)

    @property
    def has_frames(self) -> bool:
        """Whether the input is (slots, frames, channels), and no frame depends on the rest of its window."""
        layout = self.layout
        return bool(self.spectrogram) or (
            layout.kind == "folded" and not (layout.standardize or layout.samples)
        )

    @property
    def stride_samples(self) -> int:
        """From one frame of the input to the next."""
        return self.spectrogram.stride_samples if self.spectrogram else self.layout.frame_samples

    @property
    def overlap_samples(self) -> int:
        """What a frame shares with the next."""
        return self.spectrogram.frame_samples - self.stride_samples if self.spectrogram else 0

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one window, as the network takes it."""
        return self.prepare(np.zeros((1, len(self.pairs), self.window_samples), np.float32)).shape[1:]

    def pairs_in(self, wiring: Wiring) -> tuple[str, ...]:
        """With more pairs than slots, a network that takes any gets the pairs that it was exported for."""
        if not self.any_pairs:
            return wiring.fixed_pairs(self.pairs)
        if len(offered := wiring.any_pairs()) <= len(self.pairs):
            return offered
        try:
            return wiring.fixed_pairs(self.pairs)
        except InputError as error:
            raise self.too_many(offered) from error

    def too_many(self, pairs: Sequence[str]) -> InputError:
        return InputError(
            f"The model was exported for {', '.join(self.pairs)}, and has too few slots for "
            f"{', '.join(pairs)}. Give edge-convert these --electrodes, or none."
        )

    def window_rule(self, pairs: int) -> WindowRule:
        """When a window of a montage with this many pairs is scored."""
        fewest = min(math.ceil(pairs / 4), _ENOUGH_PAIRS) if self.any_pairs else math.ceil(pairs / 2)
        return WindowRule(self.window_s, fewest)

    def new_background(self, path: SignalPath, state: Mapping[str, Any] | None = None) -> Background:
        """Without a rule it is still learnt, for judging suppression, but changes no score."""
        spectrogram = self.spectrogram if self.background else None
        return Background(
            path, self.background or UNAPPLIED, state, spectrogram=spectrogram, join_pairs=self.join_pairs
        )

    def slots_for(self, usable: NDArray[np.bool_]) -> int:
        """A network that averages its pairs gets each usable one once, and no others."""
        return int(np.count_nonzero(usable)) if self.averages_pairs else len(self.pairs)

    def fill(
        self, uv: NDArray[np.float32], pairs: tuple[str, ...], usable: NDArray[np.bool_], slots: int
    ) -> NDArray[np.float32]:
        """Join the pairs, and put them in the slots: repeat the usable pairs, or zero a fixed slot."""
        if self.join_pairs:
            uv = joined(uv, pairs, usable)
        if slots == len(uv) == np.count_nonzero(usable):
            return uv
        if self.any_pairs:
            return uv[np.resize(np.flatnonzero(usable), slots)]
        return uv * usable[:, None]

    def prepare(
        self, windows_uv: NDArray[np.float32], line_gains: NDArray[np.float32] | None = None
    ) -> NDArray[np.float32]:
        """From (windows, slots, samples) to a batch for the network.

        `line_gains`, of shape (windows, slots, frames, bins), divide the background's lines out.
        """
        if self.spectrogram:
            # One window at a time stays in the cache, which is twice as fast.
            gains = [None] * len(windows_uv) if line_gains is None else line_gains
            return np.stack([*map(self.spectrogram.features, windows_uv, gains)])
        return self.layout.arrange(self.scaling.apply(windows_uv[..., :: self.layout.step]))

    def to_json(self) -> dict[str, Any]:
        stored = asdict(self)
        preprocessing = {name: stored.pop(name) for name in ("filters", "scaling", "layout", "spectrogram")}
        return {**stored, "rate_hz": RATE_HZ, "preprocessing": preprocessing}

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        if value["rate_hz"] != RATE_HZ:
            raise ValueError(f"rate_hz must be {RATE_HZ}")
        preprocessing = value["preprocessing"]
        spectrogram = preprocessing.get("spectrogram")
        return cls(
            pairs=tuple(value["pairs"]),
            any_pairs=value["any_pairs"],
            window_s=value["window_s"],
            hop_s=value["hop_s"],
            filters=exactly(Filters, preprocessing["filters"]),
            scaling=exactly(Scaling, preprocessing["scaling"]),
            layout=exactly(Layout, preprocessing["layout"]),
            join_pairs=value.get("join_pairs", False),
            background=BackgroundRule.from_json(value["background"]) if value.get("background") else None,
            spectrogram=exactly(Spectrogram, spectrogram) if spectrogram else None,
            averages_pairs=value.get("averages_pairs", False),
        )
