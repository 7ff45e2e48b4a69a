"""Seeded synthetic scalp EEG, for the demo, the emulated boards and tests. No shipped model learns from it.

Patches of cortex on a grid each make their own signal, and an electrode is a weighted sum of those near it.
So neighbouring electrodes are correlated, and an electrode's signal does not depend on which others are worn.
Every sample depends only on the seed and its place in time, never on how the signal is cut into blocks.
The head lies still, except in a seizure, which is tonic and then clonic.
"""

import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.channels import electrode_name
from firmware_bridge.emulators.player import AT_REST_G, jerks_g
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

Array = NDArray[np.float64]

CYTON_ELECTRODES = ("Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2")
TEN_TWENTY = tuple("Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split())

_FRAME_S = 8.0
_FADE_S = 0.5
_TOP_HZ = 60.0
_ACCELEROMETER_NOISE_G = 0.003
_TONIC_SHARE, _LONGEST_TONIC_S = 0.25, 15.0
_TREMOR_HZ, _TREMOR_RATIO = 10.0, 0.08
_FIRST_JERKS_HZ, _LAST_JERKS_HZ = 5.0, 2.0
_ROW_Y = {"Fp": 1.0, "AF": 0.75, "F": 0.5, "FC": 0.25, "FT": 0.25, "CP": -0.25, "TP": -0.25}
_ROW_Y |= {"P": -0.5, "PO": -0.75, "O": -1.0, "N": 1.2, "I": -1.2}
_PATCHES = np.array([(x, y) for x in np.linspace(-1, 1, 4) for y in np.linspace(-1, 1, 5)])


class PhaseKind(StrEnum):
    BACKGROUND = "background"
    SEIZURE = "seizure"
    SUPPRESSION = "suppression"
    SLOW = "slow"


@dataclass(frozen=True)
class ScriptPhase:
    kind: PhaseKind
    duration_s: float


class PhaseLabel(NamedTuple):
    """The true label of a phase. The text is `sz`, `suppression` or `postictal`."""

    onset_s: float
    duration_s: float
    text: str


_LABELS = {PhaseKind.SEIZURE: "sz", PhaseKind.SUPPRESSION: "suppression", PhaseKind.SLOW: "postictal"}


def script(*phases: tuple[str, float]) -> tuple[ScriptPhase, ...]:
    """Shorthand: `script(("background", 60), ("seizure", 45))`."""
    return tuple(ScriptPhase(PhaseKind(kind), duration_s) for kind, duration_s in phases)


EPISODE = script(("background", 40), ("seizure", 50), ("suppression", 75), ("slow", 45))
"""A seizure, then PGES that lasts long enough to be called prolonged, then recovery."""


class SyntheticEeg:
    """Referential EEG of one made-up person, in µV. The seed chooses the person."""

    def __init__(
        self,
        phases: Sequence[ScriptPhase] = EPISODE,
        *,
        electrodes: Sequence[str] = CYTON_ELECTRODES,
        rate_hz: float = 250.0,
        seed: int = 0,
    ) -> None:
        if not phases or not all(0 < phase.duration_s < np.inf for phase in phases):
            raise InputError("Synthetic EEG needs at least one phase, each with a finite length above 0 s.")
        self.phases = tuple(phases)
        self.info = StreamInfo("synthetic", rate_hz, tuple(electrodes))
        self._seed = seed
        self._edges_s = np.cumsum([0.0, *(phase.duration_s for phase in phases)])
        self.duration_s = float(self._edges_s[-1])
        self.samples = round(self.duration_s * rate_hz)
        self._hop = round(_FRAME_S * rate_hz)
        self._places = np.array([scalp_place(name) for name in electrodes])
        self._patch_weights = np.exp(-((self._places[:, None] - _PATCHES) ** 2).sum(axis=2) / (2 * 0.4**2))
        self._patch_weights /= np.linalg.norm(self._patch_weights, axis=1, keepdims=True)
        self._spectra_uv = _draw_spectra(self._rng(0), np.linspace(0, rate_hz / 2, self._hop + 1))
        # A sine window: overlapping halves sum to constant power, so the joins do not ripple.
        self._taper = np.sin(np.pi * (np.arange(2 * self._hop) + 0.5) / (2 * self._hop))
        self._noise = lru_cache(maxsize=8)(self._make_noise)
        self._frame = lru_cache(maxsize=2)(self._make_frame)
        self._motion = lru_cache(maxsize=2)(self._make_motion)

    @property
    def annotations(self) -> tuple[PhaseLabel, ...]:
        return tuple(
            PhaseLabel(float(onset_s), phase.duration_s, _LABELS[phase.kind])
            for onset_s, phase in zip(self._edges_s, self.phases, strict=False)
            if phase.kind in _LABELS
        )

    def read(self, start: int = 0, stop: int | None = None) -> Array:
        """Samples `start` to `stop`, by default all of them, shaped (channels, samples)."""
        return self._cut(self._frame, len(self._places), start, stop)

    def read_acceleration(self, start: int = 0, stop: int | None = None) -> Array:
        """As `read`, but the head's acceleration in g, shaped (3, samples)."""
        return self._cut(self._motion, 3, start, stop)

    def blocks(self, block_s: float = 1.0) -> Iterator[Samples]:
        size = max(round(block_s * self.info.rate_hz), 1)
        for start in range(0, self.samples, size):
            yield Samples(self.read(start, start + size), 0, self.read_acceleration(start, start + size))

    def _cut(self, frame: Callable[[int], Array], rows: int, start: int, stop: int | None) -> Array:
        stop = self.samples if stop is None else min(stop, self.samples)
        parts = [
            frame(index)[:, max(start - index * self._hop, 0) : stop - index * self._hop]
            for index in range(start // self._hop, -(-stop // self._hop))
        ]
        return np.concatenate([np.empty((rows, 0)), *parts], axis=1)

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *key])

    def _make_frame(self, index: int) -> Array:
        t = (index * self._hop + np.arange(self._hop)) / self.info.rate_hz
        uv = np.zeros((len(self._places), self._hop))
        inner_s = self._edges_s[1:-1]
        first, last = np.searchsorted(inner_s, [t[0] - _FADE_S, t[-1] + _FADE_S])
        for number in range(first, last + 1):
            kind, (start_s, end_s) = self.phases[number].kind, self._edges_s[number : number + 2]
            part = self._noise(kind, index)[:, self._hop :] + self._noise(kind, index + 1)[:, : self._hop]
            if kind is PhaseKind.BACKGROUND:
                part += self._blink(index, t - t[0])
            elif kind is PhaseKind.SEIZURE:
                part += self._patch_weights @ _discharges(self._rng(1, number), t - start_s, end_s - start_s)
            rise = np.clip(0.5 + (t - start_s) / (2 * _FADE_S), 0, 1) if number else 1.0
            fall = np.clip(0.5 + (end_s - t) / (2 * _FADE_S), 0, 1) if number < len(inner_s) else 1.0
            uv += part * (rise * fall)
        return uv

    def _make_motion(self, index: int) -> Array:
        t = (index * self._hop + np.arange(self._hop)) / self.info.rate_hz
        moves_g: Array = self._rng(4, index).normal(AT_REST_G, _ACCELEROMETER_NOISE_G, (3, self._hop))
        first, last = np.searchsorted(self._edges_s[1:-1], [t[0], t[-1]])
        for number in range(first, last + 1):
            if self.phases[number].kind is PhaseKind.SEIZURE:
                moves_g += _convulsion_g(t - self._edges_s[number], self.phases[number].duration_s)
        return moves_g

    def _make_noise(self, kind: PhaseKind, index: int) -> Array:
        """Two frames of tapered noise with the spectrum of `kind`."""
        spectrum_uv = self._spectra_uv[kind]
        rng = self._rng(2, list(PhaseKind).index(kind), index)
        gain = rng.uniform(0.8, 1.2, (len(_PATCHES), 1))
        noise = rng.standard_normal((*spectrum_uv.shape, 2), dtype=np.float32)
        mixed = self._patch_weights @ (noise * (spectrum_uv * gain)[..., None]).reshape(len(_PATCHES), -1)
        uv: Array = np.fft.irfft(mixed.view(np.complex128), 2 * self._hop) * (self._hop * self._taper)
        return uv

    def _blink(self, index: int, t: Array) -> Array:
        rng = self._rng(3, index)
        peak_uv = rng.uniform(50, 130) * (rng.random() < 0.7)
        wave = np.exp(-0.5 * ((t - rng.uniform(1, _FRAME_S - 1)) / rng.uniform(0.06, 0.1)) ** 2)
        return np.outer(peak_uv * np.exp(-3.0 * np.abs(1 - self._places[:, 1])), wave)


def scalp_place(name: str) -> tuple[float, float]:
    """An electrode's position, -1 to 1 from left to right and from back to front.

    A name that is not an electrode gets an arbitrary position, always the same one.
    """
    match = re.fullmatch(r"([A-Za-z]+?)(z|\d+)", electrode_name(name) or "")
    if match is None:
        x, y = np.random.default_rng(zlib.crc32(name.encode())).uniform(-1, 1, 2)
        return float(x), float(y)
    row, number = match[1], 0 if match[2] == "z" else int(match[2])
    steps = (number + 1) // 2
    y = _ROW_Y.get(row, 0.0)
    x = 0.35 if row in ("Fp", "O") and steps == 1 else steps / 4 * (1 - 0.3 * y**2)
    return (-x if number % 2 else x), y


def _draw_spectra(rng: np.random.Generator, hz: Array) -> dict[PhaseKind, Array]:
    """One random person: each patch's amplitude spectrum in each kind of phase."""
    hz = hz[hz < min(_TOP_HZ, 0.9 * hz[-1])]

    def scaled(shape: Array, rms_uv: float) -> Array:
        return np.tile(shape * rms_uv / np.linalg.norm(shape), (len(_PATCHES), 1))

    def band(centre_hz: float, width_hz: float) -> Array:
        return np.exp(-0.5 * ((hz - centre_hz) / width_hz) ** 2)

    size = rng.uniform(0.85, 1.15)
    pink = hz**2 / (hz**2 + 0.4**2) / (1 + hz) ** rng.uniform(1.0, 1.2)
    posterior = np.exp(-(1 + _PATCHES[:, 1:]))
    alpha = scaled(band(rng.uniform(8.5, 11.5), 0.7), rng.uniform(7, 12)) * posterior
    muscle = scaled(band(35, 12), rng.uniform(10, 16)) * (0.3 + np.abs(_PATCHES[:, :1]))
    delta = scaled(band(rng.uniform(1.1, 1.5), 0.8) * (hz > 0.5), rng.uniform(22, 28))
    return {
        PhaseKind.BACKGROUND: size * np.hypot(scaled(pink, 10), alpha),
        PhaseKind.SEIZURE: size * np.hypot(scaled(pink, 22), muscle),
        PhaseKind.SUPPRESSION: scaled(pink, rng.uniform(0.8, 1.0)),
        PhaseKind.SLOW: size * np.hypot(scaled(pink, 11), delta),
    }


def _discharges(rng: np.random.Generator, t: Array, duration_s: float) -> Array:
    """Each patch's rhythm `t` seconds into a seizure: it spreads, grows, slows and sharpens."""
    patches = len(_PATCHES)

    def wander(rows: int, low_hz: float, high_hz: float) -> Array:
        hz, offsets = rng.uniform(low_hz, high_hz, (rows, 3, 1)), rng.random((rows, 3, 1))
        waves: Array = np.sin(2 * np.pi * (hz * t + offsets)).mean(axis=1)
        return waves

    first_hz, last_hz = rng.uniform(5.5, 7.5), rng.uniform(2.4, 3.2)
    progress = np.clip(t / duration_s, 0, 1)
    cycles = t * (first_hz + (last_hz - first_hz) * progress / 2) + 0.45 * wander(1, 0.15, 0.7)
    angle = 2 * np.pi * (cycles + rng.random((patches, 1)) + 0.2 * wander(patches, 0.05, 0.5))
    sharpness = 0.5 + 0.2 * progress
    wave = sum(sharpness ** (k - 1) / k**0.3 * np.cos(k * angle + 0.5 * k) for k in range(1, 7))
    delay_s = np.linalg.norm(_PATCHES - rng.uniform(-1, 1, 2), axis=1, keepdims=True)
    growth = np.clip((t - delay_s + 1) / 4, 0, 1) * (0.8 + 0.4 * progress)
    peak_uv = rng.uniform(55, 70) * rng.uniform(0.8, 1.2, (patches, 1))
    return np.asarray(peak_uv * growth * (1 + 0.6 * wander(patches, 0.1, 1.2)) * wave)


def _convulsion_g(t: Array, duration_s: float) -> Array:
    """The movement `t` seconds into a seizure: the tremor of stiff muscles, then jerks that slow down."""
    tonic_s = min(_TONIC_SHARE * duration_s, _LONGEST_TONIC_S)

    def between(start_s: float, end_s: float) -> Array:
        return np.clip(np.minimum(t - start_s, end_s - t) / _FADE_S, 0, 1)

    clonic_t = t - tonic_s
    mean_hz = _FIRST_JERKS_HZ + (_LAST_JERKS_HZ - _FIRST_JERKS_HZ) * clonic_t / (duration_s - tonic_s) / 2
    tremor_g = _TREMOR_RATIO * jerks_g(_TREMOR_HZ * t)
    return between(0, tonic_s) * tremor_g + between(tonic_s, duration_s) * jerks_g(mean_hz * clonic_t)
