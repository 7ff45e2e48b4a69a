"""Samples in, scores and events out. The same samples give the same result however they are chunked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.detection.amplitude import AmplitudeAlarm, GainWatch
from edge.detection.convulsion import ConvulsionSigns
from edge.detection.episode.detector import EpisodeDetector, Findings
from edge.detection.episode.memory import EpisodeMemory, EpisodeState
from edge.detection.pipelines import ModelPipelines
from edge.detection.settings import Settings
from edge.detection.technical import (
    BlindTimeAlarm,
    DoubtJudge,
    ElectrodeAlarm,
    SampleLossAlarm,
    SignalLossAlarm,
    describe_faults,
)
from edge.events import Event, EventKind, OpenConditions, Priority, State
from edge.model.folder import Model
from edge.signal.activity import Activity
from edge.signal.motion import ShakeFinder
from edge.signal.path import HISTORY_S
from edge.signal.preprocessing import RATE_HZ
from edge.signal.quality import DOUBTS, Fault
from edge.signal.windows import FRAMES_A_SECOND, Frame
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo, checked_samples

_INFLUENCE_MOMENTS = 10
_MISSING = "samples are missing"

_HopScores = tuple[NDArray[np.float64], dict[str, NDArray[np.float64]]]
"""The times of some hops, and their probabilities by name."""


@dataclass(frozen=True, eq=False)
class Step:
    """The outcome of one block of samples."""

    events: list[Event]
    t: NDArray[np.float64]
    """The end of each window that the block completed, in seconds of signal."""
    scores: Mapping[str, NDArray[np.float64]]
    """Probabilities by name (`seizure`, `slow_activity`), one for each `t`. NaN where a model did not run."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The latest window, for display."""

    t: float
    rate_hz: float
    pairs: tuple[str, ...]
    filtered_uv: NDArray[np.float32]
    """Shape (pairs, samples), ending at `t`. Shorter than a window at the start and after a long gap."""
    usable: NDArray[np.bool_]
    """Which pairs are being scored."""
    electrodes: Mapping[str, str]
    """Each channel in use: `good`, or its fault (`flat`, `railed`, `mains`, `missing`)."""
    influence: NDArray[np.float32] | None
    """Shape (pairs, moments), 0 to 1: how much each equal part of the window raises the seizure score."""


@dataclass(frozen=True)
class Totals:
    """How much has been monitored."""

    samples: int = 0
    lost_samples: int = 0
    hops: int = 0
    """Hops that got a seizure score."""

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.samples + other.samples, self.lost_samples + other.lost_samples, self.hops + other.hops
        )

    def summary(self, start_t: float, t: float) -> Event:
        """The last event of a run that lasted from `start_t` to `t`."""
        detail = f"{self.samples} samples, {self.lost_samples} lost, {self.hops} hops scored."
        return Event(EventKind.SUMMARY, State.END, Priority.LOW, t, start_t, detail, asdict(self))


class _Second(NamedTuple):
    """The quality of one whole second."""

    has_signal: bool
    refilling: bool
    missing_s: float
    faults: list[int]
    level_uv: float
    activity: Activity


class Monitor:
    """All detection for one stream. It does no I/O and reads no clock.

    Times count seconds of signal, gaps included, from `start_t`.
    """

    def __init__(
        self,
        info: StreamInfo,
        models: Sequence[Model],
        settings: Settings | None = None,
        *,
        start_t: float = 0.0,
        background: Mapping[str, Any] | None = None,
        pairs: Sequence[str] | None = None,
    ) -> None:
        """`background` is an earlier monitor's `background_state()`, for the same wearer and seizure model.

        `pairs` replaces the pairs that the models would choose from the channels.
        """
        self._settings = settings = settings or Settings()
        self._channels = len(info.labels)
        self._pipelines = ModelPipelines(info, models, settings.quality, background=background, pairs=pairs)
        self._seizure = self._pipelines.scorers["seizure"]
        self._path = self._seizure.path
        card, montage = self._seizure.model.card, self._path.montage
        self._window_s = card.inputs.window_s
        self._conditions = OpenConditions()
        self._episode = EpisodeDetector(self._pipelines, self._conditions, settings)
        self._signal_loss = SignalLossAlarm(self._conditions, settings, self._window_s)
        self._blind_time = BlindTimeAlarm(self._conditions, settings, card.inputs.hop_s)
        self._electrodes = ElectrodeAlarm(
            self._conditions, settings, (*montage.names, *montage.pairs), len(montage.names)
        )
        self._doubts = DoubtJudge(self._conditions, montage)
        self._fewest_pairs = card.inputs.window_rule(len(montage.pairs)).fewest_usable
        self._gain = GainWatch(self._pipelines.background.latest.level_uv)
        self._amplitude = AmplitudeAlarm(self._conditions, settings, self._gain)
        self._shakes, self._signs = ShakeFinder(self._path.rate), ConvulsionSigns(settings)
        self._sample_loss = SampleLossAlarm(self._conditions, settings, self._path.rate, montage.channels)
        self._start_t, self._rate_hz = start_t, float(self._path.rate)
        self._origin_t = start_t  # the time of the paths' first sample; skipping a long gap moves it
        self._silent_until_t = -math.inf
        self._next_hop = self._seizure.first_hop
        self._seconds = 0
        self._unscored_hops = 0  # since the last score
        self._settling = False
        self.pairs = montage.pairs
        self.samples = 0
        self.lost_samples = 0
        self.hops = 0
        """Hops that got a seizure score."""

    @property
    def t(self) -> float:
        return self._start_t + (self.samples + self.lost_samples) / self._rate_hz

    @property
    def scoring(self) -> bool:
        """False until the first window is scored, and while the signal is unusable, but for a brief gap."""
        unscored_s = self._unscored_hops * self._seizure.hop_samples / RATE_HZ
        lost = unscored_s >= self._settings.signal_lost_s or self._conditions.is_open(EventKind.SIGNAL_LOST)
        return self.hops > 0 and not lost

    @property
    def totals(self) -> Totals:
        return Totals(self.samples, self.lost_samples, self.hops)

    @property
    def good_pairs(self) -> int:
        if self._seconds and self._path.is_clean_from(self._seconds - 1) and self._doubts.idle:
            return len(self.pairs)
        return int(np.count_nonzero(self._usable()))

    def feed(self, samples: Samples) -> Step:
        """Take the next block, of any length, and return the scores and events that it completes."""
        samples = checked_samples(samples, self._channels)
        acceleration_g = _checked_acceleration(samples)
        parts = self._feed_gap(samples.lost_before) if samples.lost_before else []
        self._shakes.push(samples.uv.shape[1], acceleration_g)
        self.samples += samples.uv.shape[1]
        parts += [self._advance(block) for block in self._path.blocks(samples.uv)]
        t, scores = parts[0] if len(parts) == 1 else self._join(parts)
        return Step(self._conditions.take(), t, scores)

    def wait(self, silent_s: float, cause: str | None = None) -> list[Event]:
        """Call this while no samples come, with the time since the last one."""
        self._on_silence(silent_s, cause)
        return self._conditions.take()

    def finish(self) -> list[Event]:
        """End whatever is still open, as unresolved."""
        self._episode.machine.finish(self.t)
        return self._conditions.finish(self.t)

    def summary(self) -> Event:
        return self.totals.summary(self._start_t, max(self.t, self._conditions.latest_t))

    def background_state(self) -> dict[str, Any]:
        """What has been learnt of the wearer's background, as JSON."""
        return self._pipelines.background.state()

    @property
    def episode_state(self) -> EpisodeState:
        return self._episode.machine.state

    def episode_memory(self) -> EpisodeMemory | None:
        """The latest episode, if it is recent, with its times counted from now."""
        memory = self._episode.memory()
        return memory.shifted(-self.t) if memory and memory.is_recent(self.t, self._settings) else None

    def resume_episode(self, memory: EpisodeMemory) -> None:
        """Go on from an earlier monitor's `episode_memory()`, unless it is stale. Call before `feed`."""
        if memory.is_recent(0.0, self._settings):
            self._episode.resume(self.t, memory.shifted(self.t))

    def snapshot(self) -> Snapshot | None:
        """The latest window, for display. None before the first whole second."""
        path, end = self._path, self._path.filtered_uv.count
        if not self._seconds:
            return None
        faults = self._doubts.faults
        return Snapshot(
            t=self._origin_t + end / RATE_HZ,
            rate_hz=RATE_HZ,
            pairs=self.pairs,
            filtered_uv=path.filtered_uv.read(max(0, end - round(self._window_s * RATE_HZ)), end).copy(),
            usable=self._usable().copy(),
            electrodes={name: Fault(faults[i]).name.lower() for i, name in enumerate(path.montage.names)},
            influence=self._seizure.influence(_INFLUENCE_MOMENTS) if self.scoring else None,
        )

    def _usable(self) -> NDArray[np.bool_]:
        if not self._seconds:
            return np.zeros(len(self.pairs), bool)
        second = (self._seconds - 1, self._seconds)
        usable: NDArray[np.bool_] = (self._path.usable.read(*second) & self._path.good.read(*second))[:, 0]
        return usable & ~self._doubts.doubted

    def _on_silence(self, silent_s: float, cause: str | None) -> None:
        after_seizure = self._episode.machine.in_or_after_seizure(self.t)
        self._signal_loss.on_silence(self.t, silent_s, cause, after_seizure=after_seizure)

    def _feed_gap(self, lost: int) -> list[_HopScores]:
        """Feed a gap as NaN samples. Of a long gap, feed only enough to fill every buffer."""
        gap_s = lost / self._rate_hz
        if gap_s >= self._settings.signal_lost_s:
            self._on_silence(gap_s, _MISSING)
            self._silent_until_t = self.t + gap_s
        self.lost_samples += lost
        period_samples, period_s = self._path.rate.as_integer_ratio()
        periods = max(0, int(gap_s - HISTORY_S) // period_s)
        missing = np.full((self._channels, lost - periods * period_samples), np.nan)
        self._shakes.push(missing.shape[1], None)
        parts = [self._advance(block) for block in self._path.blocks(missing)]
        self._origin_t += periods * period_s
        return parts

    def _advance(self, uv: NDArray[np.float64]) -> _HopScores:
        for path in self._pipelines.paths.values():
            path.push(uv)
        self._sample_loss.count(uv)
        hop_samples = self._seizure.hop_samples
        first = self._next_hop
        self._next_hop = max(first, self._path.filtered_uv.count // hop_samples + 1)
        ends = np.arange(first * hop_samples, self._next_hop * hop_samples, hop_samples)
        probabilities = self._seizure.score(first, self._next_hop)[:, 0]
        if self._episode.slow_onset:
            self._episode.slow_onset.begin_block(ends)
        # The very first score never takes the fast path, because it raises `monitoring`.
        if self.hops and self._skip_hops(probabilities):
            self.hops, self._unscored_hops = self.hops + len(ends), 0
            if not self._skip_uneventful_seconds():
                self._decide([], [])
        else:
            self._decide(ends.tolist(), probabilities.tolist())
        return self._origin_t + ends / RATE_HZ, {"seizure": probabilities, **self._other_scores(ends)}

    def _skip_hops(self, probabilities: NDArray[np.float64]) -> bool:
        """Take a block's hops at once, if neither they nor its seconds can begin an episode."""
        path, span = self._path, (self._seconds, self._path.usable.count)
        if span[0] == span[1]:
            return self._episode.skip_if_idle(probabilities, math.inf)
        activity = path.activity.read(*span)
        if self._shakes.seconds or not self._signs.stays_idle(Activity(*activity.max(axis=1).tolist())):
            return False
        return self._episode.skip_if_idle(probabilities, activity[0].min())

    def _skip_uneventful_seconds(self) -> bool:
        """Outside an episode, take all the new seconds at once if none can raise or end an alarm."""
        path, span = self._path, (self._seconds, self._path.usable.count)
        alarms = (self._signal_loss, self._blind_time, self._electrodes, self._doubts, self._sample_loss)
        if span[0] == span[1] or self._settling or not all(alarm.idle for alarm in alarms):
            return False
        if not self._is_whole(*span) or path.faults.read(*span).any():
            return False
        if not self._amplitude.stays_idle(path.level_uv.read(*span)[0].tolist()):
            return False
        if not self._gain.skip_if_idle(path.activity.read(*span).T.tolist()):
            return False
        self._seconds = span[1]
        self._episode.skip(self._origin_t + self._seconds)
        return True

    def _is_whole(self, first: int, stop: int) -> bool:
        """Whether every pair is usable in these seconds, and nothing is cut out of their windows."""
        path = self._path
        uncut = not path.last_cut or path.last_cut <= (first - self._window_s) * RATE_HZ
        return uncut and path.all_usable(first, stop)

    def _decide(self, ends: list[int], probabilities: list[float]) -> None:
        """Process hops and whole seconds in order of time. If they end together, the hop comes first."""
        seconds = self._new_seconds()[::-1]
        for end, probability in zip(ends, probabilities, strict=True):
            while (self._seconds + 1) * RATE_HZ < end:
                self._on_second(seconds.pop())
            t = self._origin_t + end / RATE_HZ
            if math.isnan(probability):
                self._unscored_hops += 1
                self._blind_time.on_unscored_hop(t, first=self._unscored_hops == 1)
            else:
                if not self.hops:
                    self._announce_monitoring(t)
                self.hops, self._unscored_hops = self.hops + 1, 0
            self._episode.on_hop(t, self._seconds, probability)
        while seconds:
            self._on_second(seconds.pop())

    def _announce_monitoring(self, t: float) -> None:
        detail, sensitivity = self._pipelines.describe(), self._seizure.model.sensitivity
        self._conditions.announce(
            EventKind.MONITORING, t, detail, pairs=list(self.pairs), sensitivity=sensitivity
        )
        if self._seizure.model.card.inputs.background and not self._is_settled():
            detail = "Learning the wearer's background EEG. Seizures are found meanwhile, but less reliably."
            self._conditions.start(EventKind.SETTLING, Priority.LOW, t, t, detail)
            self._settling = True

    def _is_settled(self) -> bool:
        # A second earlier, because the filtered signal lags the quality checks by a few samples.
        return self._pipelines.background.at((self._seconds - 1) * RATE_HZ).settled

    def _new_seconds(self) -> list[_Second]:
        """The signal quality of each whole second that has not been processed yet."""
        path, span = self._path, (self._seconds, self._path.usable.count)
        if span[0] == span[1]:
            return []
        measured = (
            path.faults.read(*span).T.tolist(),
            path.level_uv.read(*span)[0].tolist(),
            map(Activity._make, path.activity.read(*span).T.tolist()),
        )
        if self._is_whole(*span):
            return [_Second(True, False, 0.0, *each) for each in zip(*measured, strict=True)]
        checks = self._seizure.check(np.arange(span[0] + 1, span[1] + 1) * RATE_HZ)
        frames = path.frames.read(span[0] * FRAMES_A_SECOND, span[1] * FRAMES_A_SECOND)
        missing = (frames == Frame.MISSING).reshape(-1, FRAMES_A_SECOND)
        has_signal = checks.enough_pairs & ~missing.all(axis=1)
        columns = (
            has_signal.tolist(),
            checks.too_much_cut.tolist(),
            missing.mean(axis=1).tolist(),
            *measured,
        )
        return list(map(_Second._make, zip(*columns, strict=True)))

    def _on_second(self, second: _Second) -> None:
        self._seconds += 1
        t, machine = self._origin_t + self._seconds, self._episode.machine
        scored = second.has_signal and not second.refilling and t > self._silent_until_t
        faults = self._doubts.on_second(t, second.faults, machine.suppression)
        # Doubted signal is still scored, in case it is EEG, but it does not count as watched.
        in_doubt = max(faults) in DOUBTS and self.good_pairs < self._fewest_pairs
        after_seizure = machine.in_or_after_seizure(t)
        self._electrodes.on_second(t, faults)
        cause = None if second.has_signal and not in_doubt else describe_faults(faults)
        if scored and not in_doubt:
            self._signal_loss.on_scored_second(t)
        else:
            # If the wearer had EEG, signal that is too quiet may be PGES that the episode could not judge.
            urgent = in_doubt and Fault.QUIET in faults and self._is_settled()
            self._signal_loss.on_unscored_second(t, cause, after_seizure=after_seizure, urgent=urgent)
        cause = cause or (_MISSING if second.missing_s else None)
        self._blind_time.on_second(t, cause, second.missing_s, after_seizure=after_seizure)
        self._sample_loss.on_second(t, self._seconds, scored=scored)
        self._episode.on_second(t, self._seconds, self._examine(t, second, scored=scored, in_doubt=in_doubt))
        if self._settling and self._is_settled():
            self._settling = False
            self._conditions.end(EventKind.SETTLING, t, "The wearer's background has been learnt.")

    def _examine(self, t: float, second: _Second, *, scored: bool, in_doubt: bool) -> Findings:
        """Tell a convulsion from a wrong gain. Each is a reason to distrust the signs of the other."""
        settings, machine, signs = self._settings, self._episode.machine, self._signs
        self._gain.on_second(second.activity, settings.electrode_recovery_s, in_episode=machine.in_episode)
        convulsion = signs.on_second(
            t,
            second.activity,
            unusable=not scored or in_doubt or second.level_uv > settings.plausible_high_uv,
            shaking=self._shakes.take(self._seconds),
            high_gain=self._amplitude.too_large,
        )
        self._amplitude.on_second(
            t,
            second.level_uv,
            convulsing=signs.in_latest_second,
            in_seizure=machine.state is EpisodeState.SEIZURE,
            after_seizure=machine.in_or_after_seizure(t),
        )
        eeg_uv, too_large = second.activity.eeg_uv, self._amplitude.too_large
        return Findings(scored, in_doubt, eeg_uv, convulsion, signs.disturbed, signs.covered, too_large)

    def _other_scores(self, ends: NDArray[np.int64]) -> dict[str, NDArray[np.float64]]:
        """The other models' scores at the seizure model's hops. NaN where a model has no hop, or is off."""
        slow_onset = self._episode.slow_onset
        scores = {
            "slow_activity": slow_onset.block_scores(ends) if slow_onset else np.full(len(ends), np.nan)
        }
        for task, scorer in self._pipelines.scorers.items():
            if task not in ("seizure", "slow-onset"):
                values = scorer.score_at(ends)
                scores |= dict(zip(scorer.model.card.score_names, values.T, strict=True))
        return scores

    def _join(self, parts: list[_HopScores]) -> _HopScores:
        if not parts:
            return np.zeros(0), {"seizure": np.zeros(0), **self._other_scores(np.zeros(0, np.int64))}
        scores = {name: np.concatenate([part[1][name] for part in parts]) for name in parts[0][1]}
        return np.concatenate([part[0] for part in parts]), scores


def _checked_acceleration(samples: Samples) -> NDArray[np.float64] | None:
    if samples.acceleration_g is None or not samples.uv.shape[1]:
        return None
    acceleration_g, shape = np.asarray(samples.acceleration_g), (3, samples.uv.shape[1])
    if acceleration_g.shape != shape or acceleration_g.dtype.kind not in "fiu":
        raise InputError(
            f"Samples.acceleration_g has shape {acceleration_g.shape} and dtype {acceleration_g.dtype}. "
            f"Give numbers in the shape {shape}, with each reading held until the next, or give None."
        )
    return acceleration_g
