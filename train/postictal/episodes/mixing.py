"""Mixes one episode. All layers but the slow activity continue through its onset, so no splice marks it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import signal

from edge.signal.preprocessing import RATE_HZ
from train.data.interference import log_uniform
from train.postictal.episodes.material import Signal, SourceEeg, slow_level_uv, slowed

RETURNS = ("abrupt", "gradual", "bursts")

_DEPTHS_UV = ((0.5, 1.8), (1.8, 9.0), (9.0, 18.0))  # the clinical rule; between; real attenuation
_DEPTH_SHARES = (0.25, 0.3, 0.45)
_LEAST_RETURN_UV = 14.0
_LEAST_CONTRAST = 2.0
_MOST_RETURN_UV = 75.0
_BLEND = RATE_HZ // 2
_PIECE_S = (4, 9)
_ONSET_IN_RAMP = 0.2
_MUSCLE_BAND = signal.butter(3, 20, "highpass", fs=RATE_HZ, output="sos")
_MUSCLE_SKIRT = signal.butter(1, 8, "highpass", fs=RATE_HZ, output="sos")


@dataclass(frozen=True)
class EpisodePlan:
    """Levels are the median RMS of a second: at 1 to 8 Hz for the brain, and over all for muscle."""

    suppression_s: float
    slow_s: float
    suppression_uv: float
    slow_uv: float
    returning: str
    ramp_s: float
    muscle_uv: float
    pulse_uv: float
    movements_a_minute: float

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Self:
        depth = int(rng.choice(len(_DEPTHS_UV), p=_DEPTH_SHARES))
        suppression_uv = log_uniform(rng, *_DEPTHS_UV[depth])
        returning = str(rng.choice(RETURNS))
        clean = rng.random() < (0.6 if depth == 0 else 0.15)
        least_uv = max(_LEAST_RETURN_UV, _LEAST_CONTRAST * suppression_uv)
        return cls(
            suppression_s=round(log_uniform(rng, 12, 75), 2),
            slow_s=round(rng.uniform(18, 28)),
            suppression_uv=round(suppression_uv, 2),
            slow_uv=round(log_uniform(rng, least_uv, _MOST_RETURN_UV), 1),
            returning=returning,
            ramp_s=round(rng.uniform(0.3, 1) if returning == "abrupt" else rng.uniform(4, 12), 1),
            muscle_uv=0 if clean or rng.random() < 0.2 else round(log_uniform(rng, 3, 70), 1),
            pulse_uv=0 if clean or rng.random() < 0.6 else round(log_uniform(rng, 5, 40), 1),
            movements_a_minute=0 if clean else round(log_uniform(rng, 1, 20), 1),
        )


def mix(
    material: SourceEeg, artefacts: Sequence[Signal], plan: EpisodePlan, rng: np.random.Generator
) -> tuple[Signal, float]:
    """The episode's pairs in µV, and the second at which its seizure ends."""
    seizure = _choose(material.seizure_ends, rng)
    onset = _BLEND + round(plan.suppression_s * RATE_HZ)
    samples = onset + round(plan.slow_s * RATE_HZ)
    samples += -(seizure.shape[1] - _BLEND + samples) % RATE_HZ
    seizure_free = [*material.postictal, *material.background]

    floor = _tilted(_splice(lambda n: _piece(seizure_free, n, rng), samples, rng), rng)
    after = floor * (plan.suppression_uv / slow_level_uv(floor)) * _drift(rng, samples, 0.12)
    slow = _splice(lambda n: _slow_piece(material, n, rng), samples, rng)
    # Filter out its muscle activity, which would otherwise rise at the onset and reveal it.
    slow = signal.sosfilt(signal.butter(3, rng.uniform(7, 16), fs=RATE_HZ, output="sos"), slow)
    added_uv = np.sqrt(plan.slow_uv**2 - plan.suppression_uv**2)
    after += slow * (added_uv / slow_level_uv(slow)) * _envelope(plan, onset, samples, rng)
    after += rng.normal(0, rng.uniform(0.2, 0.8), after.shape)  # the amplifier's own noise
    if plan.muscle_uv:
        after += _muscle(_splice(lambda n: _piece(seizure_free, n, rng), samples, rng), rng) * plan.muscle_uv
    if artefacts:
        after += _movements(material.pairs, artefacts, plan, samples, rng)
        after += _pulse(material.pairs, _choose(artefacts, rng), samples, rng) * plan.pulse_uv
    return _join(seizure, after), seizure.shape[1] / RATE_HZ


def _choose(choices: Sequence[Signal], rng: np.random.Generator) -> Signal:
    return choices[int(rng.integers(len(choices)))]


def _piece(stretches: Sequence[Signal], samples: int, rng: np.random.Generator) -> Signal:
    uv = _choose(stretches, rng)
    start = rng.integers(uv.shape[1] - samples + 1)
    return uv[:, start : start + samples]


def _slow_piece(material: SourceEeg, samples: int, rng: np.random.Generator) -> Signal:
    """The slowest of a few, since some postictal stretches are themselves flat or all muscle."""
    if not material.postictal:
        return slowed(_piece(material.background, samples, rng), rng.uniform(1.5, 3))[:, :samples]
    pieces = [_piece(material.postictal, samples, rng) for _ in range(3)]
    return max(pieces, key=lambda uv: float(np.median(uv.std(axis=1) / (np.diff(uv).std(axis=1) + 1e-6))))


def _splice(piece: Callable[[int], Signal], samples: int, rng: np.random.Generator) -> Signal:
    """Pieces at about one level, blended end to end. With many splices, none can mark the onset."""
    uv: Signal | None = None
    while uv is None or uv.shape[1] < samples:
        part = piece(round(rng.uniform(*_PIECE_S) * RATE_HZ))
        part = part * (rng.choice([-1, 1]) * np.exp(rng.normal(0, 0.1)) / max(slow_level_uv(part), 0.1))
        uv = part if uv is None else _join(uv, part)
    return uv[:, :samples]


def _join(first: Signal, second: Signal) -> Signal:
    angle = np.linspace(0, np.pi / 2, _BLEND)  # Sine and cosine keep the power of unrelated signals.
    blend = first[:, -_BLEND:] * np.cos(angle) + second[:, :_BLEND] * np.sin(angle)
    return np.concatenate([first[:, :-_BLEND], blend, second[:, _BLEND:]], axis=1)


def _tilted(uv: Signal, rng: np.random.Generator) -> Signal:
    """Vary the share of the slowest waves, so that a model cannot learn one spectrum as suppression."""
    low: Signal = signal.sosfilt(signal.butter(1, log_uniform(rng, 1, 6), fs=RATE_HZ, output="sos"), uv)
    return low + (uv - low) * log_uniform(rng, 0.35, 2)


def _muscle(uv: Signal, rng: np.random.Generator) -> Signal:
    """The band above 20 Hz, plus a copy shifted down: muscle in the slow band cannot be told from EEG."""
    fast: Signal = signal.sosfilt(_MUSCLE_BAND, uv)
    shifted = fast * np.cos(2 * np.pi * rng.uniform(20, 32) * np.arange(uv.shape[1]) / RATE_HZ)
    fast += rng.uniform(0.2, 1.2) * signal.sosfilt(_MUSCLE_SKIRT, shifted)
    return fast * _drift(rng, uv.shape[1], 0.5) / float(np.median(fast.std(axis=1)))


def _drift(rng: np.random.Generator, samples: int, depth: float) -> Signal:
    knots = rng.normal(0, depth, samples // (4 * RATE_HZ) + 2)
    return np.exp(np.interp(np.linspace(0, len(knots) - 1, samples), np.arange(len(knots)), knots))


def _envelope(plan: EpisodePlan, onset: int, samples: int, rng: np.random.Generator) -> Signal:
    since_s = (np.arange(samples) - onset) / RATE_HZ
    if plan.returning != "bursts":
        return np.clip(since_s / plan.ramp_s + _ONSET_IN_RAMP, 0, 1)
    envelope, at_s = np.clip((since_s - plan.ramp_s) / 0.5, 0, 1), 0.0
    while at_s < plan.ramp_s:
        length_s = rng.uniform(1, 2.5)
        burst = np.clip(np.minimum(since_s - at_s, at_s + length_s - since_s) / 0.3 + 0.5, 0, 1)
        envelope = np.maximum(envelope, burst * rng.uniform(0.7, 1.1))
        at_s += length_s + rng.uniform(0.7, 3) * (1 - 0.6 * at_s / plan.ramp_s)
    return envelope


def _pair_gains(pairs: Sequence[str], share: float, rng: np.random.Generator) -> Signal:
    """How much of an artefact each pair gets, when it falls on about this share of the electrodes."""
    ends = [pair.partition("-")[::2] for pair in pairs]  # a behind-the-ear pair has one name
    names = sorted({name for pair in ends for name in pair})
    affected = rng.random(len(names)) < share
    affected[rng.integers(len(names))] = True
    gains = dict(zip(names, affected * rng.uniform(0.3, 1, len(names)), strict=True))
    sign = rng.choice([-1, 1])
    return np.array([[sign * (gains[front] - gains[back])] for front, back in ends])


def _movements(
    pairs: Sequence[str],
    artefacts: Sequence[Signal],
    plan: EpisodePlan,
    samples: int,
    rng: np.random.Generator,
) -> Signal:
    uv = np.zeros((len(pairs), samples))
    for _ in range(rng.poisson(plan.movements_a_minute * samples / RATE_HZ / 60)):
        wave = _choose(artefacts, rng) * log_uniform(rng, 30, 300)
        at = rng.integers(samples - len(wave))
        uv[:, at : at + len(wave)] += _pair_gains(pairs, log_uniform(rng, 0.03, 0.5), rng) * wave
    return uv


def _pulse(pairs: Sequence[str], artefact: Signal, samples: int, rng: np.random.Generator) -> Signal:
    """The peak of a real transient, repeated at a heart's pace."""
    half, middle = round(log_uniform(rng, 0.04, 0.25) * RATE_HZ), len(artefact) // 2
    beat = artefact[middle - half : middle + half] * np.hanning(2 * half)
    times = np.cumsum(rng.normal(1, 0.03, samples // 50) * RATE_HZ / rng.uniform(1, 2.4)).astype(int)
    beats = np.zeros(samples)
    beats[times[times < samples]] = 1
    return _pair_gains(pairs, rng.uniform(0.05, 0.8), rng) * np.convolve(beats, beat, "same")
