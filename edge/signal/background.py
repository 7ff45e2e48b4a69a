"""A causal estimate of the wearer's ordinary EEG, against which seizures and suppression are judged.

The signal is cut into segments of 10 s. Each gives a level for every pair and the network's logit, and the
background is the median over the latest segments that were ordinary. Segments are chosen by the signal and
the logits alone, never by the alerts, so the scores do not depend on the thresholds.

A level that is too high hides seizures, so it falls within a minute, but rises only as fast as a second,
slow estimate allows. A seizure that grows for minutes, or a loud spell, is then seen against the night.
"""

import math
import statistics
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.signal.filters import filter_in_place
from edge.signal.montage import joined
from edge.signal.path import LONGEST_BLOCK_S, SignalPath
from edge.signal.preprocessing import RATE_HZ
from edge.signal.spectrogram import Floats, Spectrogram
from firmware_bridge.errors import InputError

SEGMENT_S = 10
SEGMENT_SAMPLES = SEGMENT_S * RATE_HZ
SLOW_BAND_HZ = (1, 8)
BAND_RATE_HZ = 50
STATE_VERSION = 2

_DECIMATION = RATE_HZ // BAND_RATE_HZ
BAND_SECTIONS = [
    signal.butter(2, band_hz, "bandpass", fs=BAND_RATE_HZ, output="sos")
    for band_hz in (SLOW_BAND_HZ, (8, 15))
]
_HOUR_SAMPLES = 3600 * RATE_HZ
_QUIET_HOURS = 12  # Longer than a night, so that the waking EEG of bedtime is still known in the morning.
_LOWEST_QUIET_UV = 2.5  # A lower level from hours ago may have been PGES, and would hide the next.
_LARGEST_LOGIT = 25
_LARGEST_LOG_POWER = 80
LEAST_POWER = 1e-6
LARGEST_EXCESS = 30  # Keeps the offset finite where a probability is exactly 1.
_WARM_UP_S = 2
FEWEST_GOOD_S = 6
_ESTIMATES_KEPT = 16  # Enough for the longest window and the longest block, at one update a segment.

Levels = NDArray[np.float64]


@dataclass(frozen=True)
class BackgroundRule:
    """How the background is learnt and applied, as a model's card stores it."""

    exponent: float = 0.85
    """Each pair is multiplied by (`cold_uv` / its level) to this power."""
    cold_uv: float = 25.0
    """The level that is assumed until one is learnt."""
    lowest_uv: float = 4.0
    highest_uv: float = 150.0
    """The level is kept between these two."""
    logit_share: float = 0.5
    floor_logit: float = -3.0
    """`logit_share` of the amount by which the usual logit exceeds this is taken off every logit."""

    memory_s: int = 180
    trusted_s: int = 30
    """With less EEG than this, the estimate is moved only part of the way from its cold value."""
    settling_s: int = 90
    update_s: int = 30
    """Between updates, once `settling_s` of EEG has been learnt. Until then it is every segment."""
    doubling_s: int = 1800
    """The slow estimate takes at least this long to double or halve. With 0, the next two do not apply."""
    rise_ratio: float = 1.25
    """The level is at most this many times the slow estimate."""
    fall_ratio: float = 1.5
    """The level is at most this many times the median of the last `trusted_s`."""

    silent_uv: float = 2.0
    loose_uv: float = 500.0
    """A level outside these two is suppression or a loose lead, and is never learnt."""
    ictal_logit: float = 1.5
    ictal_rise: float = 0.0
    """A segment may be a seizure if it reaches `ictal_logit`, and the usual logit plus this."""
    ictal_hold_s: int = 1800
    """For how long such segments are left out. After that they are this wearer's ordinary EEG."""
    cold_hold_s: int = 30
    """The same at the start of a run, when a loud background, or another wearer, looks no different."""
    clear_logit: float = 3.5
    clear_hold_s: int = 1800
    """The same for segments that reach `clear_logit`, at a cold start too."""
    attenuated_ratio: float = 0.6
    attenuated_hold_s: int = 600
    """After a seizure, segments under that ratio of the background are left out for up to this long."""
    raised_ratio: float = 2.0
    raised_hold_s: int = 60
    """The same for segments over that ratio, since a score can fall before its seizure ends."""

    def __post_init__(self) -> None:
        values = [getattr(self, field.name) for field in fields(self)]
        sound = all(type(value) in (int, float) and math.isfinite(value) for value in values)
        if not (
            sound
            and 0 < self.lowest_uv <= self.cold_uv <= self.highest_uv
            and 0 <= self.exponent <= 1
            and 0 <= self.logit_share <= 1
            and 0 < self.trusted_s <= self.settling_s <= self.memory_s <= 3600
            and self.memory_s >= SEGMENT_S
            and (self.doubling_s == 0 or self.doubling_s >= SEGMENT_S)
            and min(self.rise_ratio, self.fall_ratio) >= 1
            and self.update_s in range(SEGMENT_S, LONGEST_BLOCK_S + 1, SEGMENT_S)
        ):
            raise InputError(f"The background's settings are out of range: {self}. Use the defaults.")

    @classmethod
    def from_json(cls, value: Mapping[str, Any]) -> Self:
        """Cards before version 3 have no slow estimate."""
        return cls(**{"doubling_s": 0, **value})

    def gains(self, level_uv: Levels) -> NDArray[np.float32]:
        """What to multiply pairs of these background levels by. NaN stands for a cold start."""
        level_uv = np.where(np.isnan(level_uv), self.cold_uv, level_uv).clip(self.lowest_uv, self.highest_uv)
        return ((self.cold_uv / level_uv) ** self.exponent).astype(np.float32)

    def logit_offset(self, usual_logit: float) -> float:
        """What to take off every logit of a wearer whose ordinary EEG has this median logit."""
        return self.logit_share * min(max(0.0, usual_logit - self.floor_logit), LARGEST_EXCESS)


UNAPPLIED = BackgroundRule(exponent=0.0, logit_share=0.0)
"""For a model whose card has no background: it is learnt for judging suppression, and changes no score."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The background from one update to the next."""

    since: int
    """The sample from which it applies."""
    level_uv: Levels
    """Each pair's median 1 s RMS, or NaN if nothing has been learnt for it."""
    slow_uv: Levels
    """Each pair's quiet level at 1 to 8 Hz: the lowest that its lower quartile has been in 12 hours.

    This and `alpha_uv` are for judging suppression. They never include EEG that looked like a seizure.
    """
    alpha_uv: Levels
    """Each pair's median at 8 to 15 Hz, a band that waking EEG keeps and suppression does not."""
    gains: NDArray[np.float32]
    logit_offset: float
    settled: bool
    line_gains: Floats | None = None
    """Shape (pairs, bins), for a model with a spectrogram: what divides each pair's steady lines out."""


@dataclass(frozen=True, eq=False)
class _Segment:
    level_uv: Levels
    slow_uv: Levels
    alpha_uv: Levels
    log_power: Floats | None
    logit: float
    ictal: bool


def segment_levels_uv(uv: NDArray[np.floating], good: NDArray[np.bool_]) -> Levels:
    """From (pairs, samples) and (pairs, seconds) to the median 1 s RMS of each whole segment's good seconds.

    NaN where a pair was faulty for most of a segment.
    """
    pairs, seconds = good.shape
    epochs = uv.reshape(pairs, seconds, -1)
    mean = np.einsum("psn->ps", epochs) / epochs.shape[2]
    rms_uv = np.sqrt(np.maximum(np.einsum("psn,psn->ps", epochs, epochs) / epochs.shape[2] - mean**2, 0))
    if good.all():
        ordered = np.sort(rms_uv.reshape(pairs, -1, SEGMENT_S)).astype(np.float64)
        return np.asarray((ordered[..., (SEGMENT_S - 1) // 2] + ordered[..., SEGMENT_S // 2]) / 2)
    ordered = np.sort(np.where(good, rms_uv, np.inf).reshape(pairs, -1, SEGMENT_S).astype(np.float64))
    count = good.reshape(pairs, -1, SEGMENT_S).sum(axis=2, keepdims=True)
    middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], axis=2), axis=2)
    return np.where(count[..., 0] >= FEWEST_GOOD_S, middle.mean(axis=2), np.nan)


def slow_and_alpha(uv: NDArray[np.floating]) -> list[NDArray[np.float64]]:
    """The bands of `Estimate.slow_uv` and `alpha_uv`, at `BAND_RATE_HZ`. The filters start from rest."""
    phases = [uv[:, phase::_DECIMATION] for phase in range(_DECIMATION)]
    decimated = sum(phases[1:], phases[0]) / _DECIMATION
    bands = [np.array(decimated, np.float64, order="C") for _ in BAND_SECTIONS]
    for sections, band in zip(BAND_SECTIONS, bands, strict=True):
        filter_in_place(sections, band, np.zeros((len(band), len(sections), 2)))
    return bands


class Background:
    """The scorer gives it each segment's logit, and calls `update` once it has scored up to `due`.

    Updates fall on fixed samples of the stream, so chunking never changes an estimate.
    """

    def __init__(
        self,
        path: SignalPath,
        rule: BackgroundRule,
        state: Mapping[str, Any] | None = None,
        *,
        spectrogram: Spectrogram | None = None,
        join_pairs: bool = False,
    ) -> None:
        """`state` is from an earlier `Background` of the same model. Raises InputError if it is damaged.

        With a `spectrogram`, it learns the steady lines of the pairs as the network takes them.
        """
        self._path, self._rule = path, rule
        self._lines = _Lines(spectrogram, path, join_pairs=join_pairs) if spectrogram else None
        segments = int(rule.memory_s // SEGMENT_S)
        self._levels_uv = {pair: deque[float](maxlen=segments) for pair in path.montage.pairs}
        self._slow_uv = {pair: deque[float](maxlen=segments) for pair in path.montage.pairs}
        self._alpha_uv = {pair: deque[float](maxlen=segments) for pair in path.montage.pairs}
        self._hourly_quiet_uv = {pair: deque[float](maxlen=_QUIET_HOURS) for pair in path.montage.pairs}
        self._logits = deque[float](maxlen=segments)
        self._night_uv = np.full(len(path.montage.pairs), np.nan)
        """The slow estimate. It is not stored, since the next run may be another wearer's."""
        self._learnt_s = 0
        """In this run."""
        self._ictal_s = 0
        """The length of the present run of segments that may be a seizure."""
        self._postictal_s: int | None = None
        """The time since that run, while the EEG has not returned to the background."""
        if state is not None:
            self._restore(state)
        self._resumes_seizure = self._postictal_s is not None
        self._stored_uv = _medians(self._levels_uv.values()) if state and rule.doubling_s else None
        """The levels that this run began with, until enough has been learnt to check them."""
        self._new_logits: dict[int, float] = {}
        self._undecided: _Segment | None = None
        self._estimates = deque([self._estimate(0)], maxlen=_ESTIMATES_KEPT)
        self.due = self._next_update(0)
        """The sample at which the next update falls."""

    @property
    def latest(self) -> Estimate:
        return self._estimates[-1]

    def at(self, sample: int) -> Estimate:
        """The estimate that was in force at a recent sample."""
        return next((each for each in reversed(self._estimates) if each.since <= sample), self._estimates[0])

    def relative_uv(self, start: int, stop: int) -> NDArray[np.float32]:
        """The filtered pairs, each sample scaled by the gain that was in force for it."""
        uv: NDArray[np.float32] = self._path.filtered_uv.read(start, stop)
        if not self._rule.exponent:
            return uv
        relative = uv * self.latest.gains[:, None]
        until = self.latest.since
        for estimate in reversed(self._estimates) if until > start else ():
            span = slice(max(0, estimate.since - start), max(0, until - start))
            relative[:, span], until = uv[:, span] * estimate.gains[:, None], estimate.since
        return relative

    def line_gains(self, ends: NDArray[np.int64]) -> Floats | None:
        """Shape (pairs, frames, bins): those in force for the frames that end at these rising samples."""
        if (latest := self.latest.line_gains) is None:
            return None
        if ends[0] > self.latest.since:
            return np.broadcast_to(latest[:, None], (len(latest), len(ends), latest.shape[1]))
        return np.stack([np.asarray(self.at(end - 1).line_gains) for end in ends.tolist()], axis=1)

    def note_logit(self, segment_end: int, logit: float) -> None:
        """The network's own logit for the latest window within the segment that ends at this sample."""
        self._new_logits[segment_end] = logit

    def update(self) -> None:
        start, stop = self.latest.since, self.due
        ends = range(start + SEGMENT_SAMPLES, stop + 1, SEGMENT_SAMPLES)
        for end, level_uv, slow_uv, alpha_uv in zip(ends, *self._measure(start, stop), strict=True):
            logit = self._new_logits.pop(end, math.nan)
            lines = self._lines
            log_power = lines.measure(self.relative_uv(end - SEGMENT_SAMPLES, end), end) if lines else None
            segment = _Segment(level_uv, slow_uv, alpha_uv, log_power, logit, self._may_be_ictal(logit))
            # A segment waits for the next, which shows whether a seizure was beginning in it.
            earlier, self._undecided = self._undecided, segment
            if earlier and not math.isnan(earlier.logit) and self._is_ordinary(earlier, segment):
                self._learn(earlier)
        if self._stored_uv is not None and self._learnt_s >= self._rule.trusted_s:
            self._forget_a_louder_wearer(self._stored_uv)
        self._remember_quiet_levels(new_hour=stop // _HOUR_SAMPLES > start // _HOUR_SAMPLES)
        self._estimates.append(self._estimate(stop))
        self.due = self._next_update(stop)

    def state(self) -> dict[str, Any]:
        """What has been learnt, as JSON, for a later `Background` to start from."""
        # A seizure since the last update must keep its aftermath out of the later background too.
        pending = [*self._new_logits.values(), *([self._undecided.logit] if self._undecided else [])]
        return {
            "format_version": STATE_VERSION,
            **{
                name: {pair: list(values) for pair, values in histories.items()}
                for name, histories in self._histories().items()
            },
            "log_power": self._lines.state() if self._lines else {},
            "logits": list(self._logits),
            "ictal_s": self._ictal_s,
            "postictal_s": 0 if any(map(self._may_be_ictal, pending)) else self._postictal_s,
        }

    def _histories(self) -> dict[str, dict[str, deque[float]]]:
        return {
            "levels_uv": self._levels_uv,
            "slow_uv": self._slow_uv,
            "alpha_uv": self._alpha_uv,
            "hourly_quiet_uv": self._hourly_quiet_uv,
        }

    def _restore(self, state: Mapping[str, Any]) -> None:
        try:
            if state["format_version"] > STATE_VERSION:
                raise ValueError(f"it has format version {state['format_version']}")
            for name, histories in self._histories().items():
                for pair, history in histories.items():
                    history.extend(_numbers(state[name].get(pair, ()), 0, math.inf))
            if self._lines:
                self._lines.restore(state.get("log_power", {}))
            self._logits.extend(_numbers(state["logits"], -_LARGEST_LOGIT, _LARGEST_LOGIT))
            self._ictal_s = int(state["ictal_s"])
            self._postictal_s = None if state["postictal_s"] is None else int(state["postictal_s"])
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise InputError(
                f"The stored background cannot be used ({error!r}). Start without it."
            ) from error

    def _next_update(self, sample: int) -> int:
        steady = self.latest.settled and not self._is_starting()
        every = int(self._rule.update_s) * RATE_HZ if steady else SEGMENT_SAMPLES
        return (sample // every + 1) * every

    def _is_starting(self) -> bool:
        """Whether too little has been learnt in this run to outweigh a stored background."""
        return self._learnt_s <= self._rule.settling_s if self._rule.doubling_s else not self._logits

    def _measure(self, start: int, stop: int) -> list[Levels]:
        """Each of shape (segments, pairs), with NaN for what must not be learnt."""
        warm_up = min(start, _WARM_UP_S * RATE_HZ)
        uv = self._path.filtered_uv.read(start - warm_up, stop)
        good = self._path.ordinary.read(start // RATE_HZ, stop // RATE_HZ)
        bands = [band[:, warm_up // _DECIMATION :] for band in slow_and_alpha(uv)]
        signals = [uv[:, warm_up:], *bands]
        if self._path.last_cut > start:
            # The silence of a gap would lower the levels, so each second's RMS is that of its kept samples.
            kept = self._path.kept(start // RATE_HZ, stop).reshape(-1, RATE_HZ)
            weights = (
                (kept / np.sqrt(np.maximum(kept.mean(axis=1, keepdims=True), 1e-3)))
                .astype(np.float32)
                .ravel()
            )
            signals = [each * weights[:: len(weights) // each.shape[1]] for each in signals]
        return [segment_levels_uv(each, good).T for each in signals]

    def _may_be_ictal(self, logit: float) -> bool:
        usual = statistics.median(self._logits) if self._logits else -math.inf
        return logit >= max(
            self._rule.ictal_logit, min(usual + self._rule.ictal_rise, self._rule.clear_logit)
        )

    def _is_ordinary(self, segment: _Segment, following: _Segment) -> bool:
        rule = self._rule
        if segment.ictal:
            self._ictal_s, self._postictal_s = self._ictal_s + SEGMENT_S, 0
            cold = self._is_starting() and not (self._resumes_seizure and self._logits)
            hold_s = rule.cold_hold_s if cold else rule.ictal_hold_s
            return self._ictal_s > (rule.clear_hold_s if segment.logit >= rule.clear_logit else hold_s)
        if self._postictal_s is not None:
            self._postictal_s += SEGMENT_S
            ratio = self._ratio_to_background(segment)
            if (
                self._postictal_s == SEGMENT_S
                or (ratio < rule.attenuated_ratio and self._postictal_s <= rule.attenuated_hold_s)
                or (ratio > rule.raised_ratio and self._postictal_s <= rule.raised_hold_s)
            ):
                return False
        if following.ictal:
            return False
        self._ictal_s, self._postictal_s = 0, None
        return True

    def _ratio_to_background(self, segment: _Segment) -> float:
        """Of the median pair, or NaN where there is no background to compare with."""
        ratios = segment.level_uv / self.latest.level_uv
        ratios = ratios[~np.isnan(ratios)]
        return float(np.median(ratios)) if len(ratios) else math.nan

    def _learn(self, segment: _Segment) -> None:
        rule = self._rule
        plausible = (segment.level_uv >= rule.silent_uv) & (segment.level_uv <= rule.loose_uv)
        if not plausible.any():
            return
        self._logits.append(segment.logit)
        seizure_like = segment.logit - self.latest.logit_offset >= rule.ictal_logit
        columns = (each.tolist() for each in (segment.level_uv, segment.slow_uv, segment.alpha_uv, plausible))
        for pair, level_uv, slow_uv, alpha_uv, wanted in zip(self._path.montage.pairs, *columns, strict=True):
            if wanted:
                self._levels_uv[pair].append(level_uv)
                if not seizure_like:
                    self._slow_uv[pair].append(slow_uv)
                    self._alpha_uv[pair].append(alpha_uv)
        self._learnt_s += SEGMENT_S
        if self._lines and segment.log_power is not None:
            # A rhythm that makes the EEG louder than the night's may be a seizure that is still growing.
            raised = segment.level_uv > rule.rise_ratio * self._night_uv
            self._lines.learn(segment.log_power, plausible & ~raised)
        if rule.doubling_s:
            self._follow_slowly(np.where(plausible, segment.level_uv, self._night_uv))

    def _follow_slowly(self, level_uv: Levels) -> None:
        """A step of fixed size towards each segment's level makes the slow estimate a running median."""
        rule = self._rule
        self._night_uv *= 2 ** (np.sign(level_uv - self._night_uv) * SEGMENT_S / rule.doubling_s)
        for row in () if self._is_starting() else np.flatnonzero(np.isnan(self._night_uv)):
            if len(history := self._levels_uv[self._path.montage.pairs[row]]) * SEGMENT_S >= rule.settling_s:
                self._night_uv[row] = _recent_median(history, rule.settling_s)

    def _forget_a_louder_wearer(self, stored_uv: Levels) -> None:
        """Keep only what this run has learnt, if most pairs are far quieter than the stored background."""
        own_uv = np.array([_recent_median(history, self._learnt_s) for history in self._levels_uv.values()])
        self._stored_uv = None
        if np.mean(stored_uv > self._rule.fall_ratio * own_uv) > 0.5:
            learnt = (self._levels_uv, self._slow_uv, self._alpha_uv)
            for history in (self._logits, *(each for by_pair in learnt for each in by_pair.values())):
                while len(history) * SEGMENT_S > self._learnt_s:
                    history.popleft()

    def _remember_quiet_levels(self, *, new_hour: bool) -> None:
        for pair, history in self._slow_uv.items():
            if len(history) * SEGMENT_S >= self._rule.settling_s:
                hourly_uv, quiet_uv = self._hourly_quiet_uv[pair], _lower_quartile(history)
                if new_hour or not hourly_uv:
                    hourly_uv.append(quiet_uv)
                hourly_uv[-1] = max(_LOWEST_QUIET_UV, min(hourly_uv[-1], quiet_uv))

    def _quiet_uv(self, pair: str) -> float:
        history = self._slow_uv[pair]
        return min([_lower_quartile(history), *self._hourly_quiet_uv[pair]]) if history else math.nan

    def _estimate(self, since: int) -> Estimate:
        rule, histories = self._rule, [self._levels_uv[pair] for pair in self._path.montage.pairs]
        level_uv = _medians(histories)
        if rule.doubling_s:
            recent_uv = np.array([_recent_median(history, rule.trusted_s) for history in histories])
            level_uv = np.fmin(
                level_uv, np.fmin(rule.rise_ratio * self._night_uv, rule.fall_ratio * recent_uv)
            )
        trust = np.minimum(1, np.array([*map(len, histories)]) * SEGMENT_S / rule.trusted_s)
        learnt_s = len(self._logits) * SEGMENT_S
        offset = rule.logit_offset(statistics.median(self._logits)) if self._logits else 0.0
        return Estimate(
            since=since,
            level_uv=level_uv,
            slow_uv=np.array([self._quiet_uv(pair) for pair in self._path.montage.pairs]),
            alpha_uv=_medians(self._alpha_uv[pair] for pair in self._path.montage.pairs),
            gains=(rule.gains(level_uv) ** trust).astype(np.float32),
            logit_offset=offset * min(1, learnt_s / rule.trusted_s),
            settled=learnt_s >= rule.settling_s and any(histories),
            line_gains=self._lines.gains() if self._lines else None,
        )


class _Lines:
    """Each pair's spectrum in its latest ordinary segments. A line is a peak that most of them have."""

    def __init__(self, spectrogram: Spectrogram, path: SignalPath, *, join_pairs: bool) -> None:
        self._spectrogram, self._path, self._join_pairs = spectrogram, path, join_pairs
        shape = (len(path.montage.pairs), spectrogram.line_memory_s // SEGMENT_S, spectrogram.bins)
        # A segment that has not been seen is level and lower than any other, so it has no line.
        self._log_power = np.full(shape, 2 * math.log(LEAST_POWER), np.float32)

    def measure(self, uv: Floats, end: int) -> Floats:
        """Shape (pairs, bins), of the segment that ends at this sample."""
        if self._join_pairs:
            usable = self._path.usable.read(end // RATE_HZ - 1, end // RATE_HZ)[:, 0]
            uv = joined(uv, self._path.montage.pairs, usable)
        power = self._spectrogram.power(uv, overlapping=False).mean(axis=1)
        return np.asarray(np.log(power + np.float32(LEAST_POWER)))

    def learn(self, log_power: Floats, rows: NDArray[np.bool_]) -> None:
        self._log_power[rows] = np.concatenate([self._log_power[rows, 1:], log_power[rows, None]], axis=1)

    def gains(self) -> Floats:
        lower_median = np.sort(self._log_power, axis=1)[:, (self._log_power.shape[1] - 1) // 2]
        return self._spectrogram.line_gains(lower_median)

    def state(self) -> dict[str, list[float]]:
        rows = self._log_power.reshape(len(self._log_power), -1).astype(np.float64).round(2).tolist()
        return dict(zip(self._path.montage.pairs, rows, strict=True))

    def restore(self, state: Mapping[str, Any]) -> None:
        for pair, log_power in zip(self._path.montage.pairs, self._log_power, strict=True):
            if pair in state:
                stored = _numbers(state[pair], -_LARGEST_LOG_POWER, _LARGEST_LOG_POWER)
                log_power[:] = np.reshape(stored, log_power.shape)


def _recent_median(history: deque[float], seconds: int) -> float:
    return statistics.median(list(history)[-math.ceil(seconds / SEGMENT_S) :]) if history else math.nan


def _medians(histories: Iterable[deque[float]]) -> Levels:
    return np.array([statistics.median(history) if history else math.nan for history in histories])


def _lower_quartile(history: deque[float]) -> float:
    return sorted(history)[(len(history) - 1) // 4]


def _numbers(values: Iterable[Any], lowest: float, highest: float) -> list[float]:
    numbers = [float(value) for value in values]
    if not all(lowest < number < highest for number in numbers):
        raise ValueError("a value is out of range")
    return numbers
