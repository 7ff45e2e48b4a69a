"""Samples in, scores and events out. The same samples give the same result however they are cut."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from edge.detection.lanes import Lanes
from edge.detection.ledger import Ledger
from edge.detection.postictal.watch import SeizureWatch
from edge.detection.results import Snapshot, Step
from edge.detection.settings import Settings
from edge.detection.technical import AmplitudeWatch, ElectrodeWatch, LossWatch, SightWatch, describe_faults
from edge.events import Event, Priority, State
from edge.model.folder import Model
from edge.signal.path import HISTORY_S, spans_gap
from edge.signal.preprocessing import RATE_HZ
from edge.signal.quality import Fault
from firmware_bridge.stream import Samples, StreamInfo

_INFLUENCE_MOMENTS = 10

_Rows = tuple[NDArray[np.float64], dict[str, NDArray[np.float64]]]


class Monitor:
    """The whole of detection for one stream. It does no I/O and reads no clock."""

    def __init__(
        self,
        info: StreamInfo,
        models: Sequence[Model],
        settings: Settings | None = None,
        *,
        start_t: float = 0.0,
    ) -> None:
        self._settings = settings = settings or Settings()
        self._channels = len(info.labels)
        self._lanes = Lanes(info, models, settings.quality)
        self._seizure = self._lanes.scorers["seizure"]
        self._path = self._seizure.path
        card, montage = self._seizure.model.card, self._path.montage
        self._window_s = card.inputs.window_s
        self._ledger = Ledger()
        self._watch = SeizureWatch(self._lanes, self._ledger, settings)
        self._sight = SightWatch(self._ledger, settings, self._window_s)
        self._electrodes = ElectrodeWatch(
            self._ledger, settings, (*montage.names, *montage.pairs), len(montage.names)
        )
        self._amplitude = AmplitudeWatch(self._ledger, settings)
        self._loss = LossWatch(self._ledger, settings, self._path.rate, montage.channels)
        self._start_t, self._rate_hz = start_t, float(self._path.rate)
        self._origin_t = start_t  # where the paths' count begins: later, once a long gap has been skipped
        self._silent_until_t = -math.inf
        self._next_hop = self._seizure.first_hop
        self._seconds = 0
        self._has_score = False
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
        return self._has_score and not self._sight.blind

    @property
    def good_pairs(self) -> int:
        return int(np.count_nonzero(self._usable()))

    def feed(self, samples: Samples) -> Step:
        rows = self._gap(samples.lost_before) if samples.lost_before else []
        self.samples += samples.uv.shape[1]
        rows += [self._advance(block) for block in self._path.blocks(samples.uv)]
        t, scores = rows[0] if len(rows) == 1 else self._join(rows)
        return Step(self._ledger.take(), t, scores)

    def wait(self, silent_s: float, cause: str | None = None) -> list[Event]:
        """Call this while no samples come, with the time since the last one."""
        self._sight.silent(self.t, silent_s, cause, urgent=self._watch.is_recent(self.t))
        return self._ledger.take()

    def finish(self) -> list[Event]:
        """End whatever is still open, as unresolved."""
        self._ledger.end_all(self.t)
        return self._ledger.take()

    def summary(self) -> Event:
        detail = f"{self.samples} samples, {self.lost_samples} lost, {self.hops} hops scored."
        counts = {"samples": self.samples, "lost_samples": self.lost_samples, "hops": self.hops}
        t = max(self.t, self._ledger.latest_t)
        return Event("summary", State.END, Priority.LOW, t, self._start_t, detail, counts)

    def snapshot(self) -> Snapshot | None:
        path, end = self._path, self._path.filtered_uv.count
        if not self._seconds:
            return None
        faults = path.faults.read(self._seconds - 1, self._seconds)[:, 0]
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
        return self._path.usable.read(self._seconds - 1, self._seconds)[:, 0]

    def _gap(self, lost: int) -> list[_Rows]:
        """A gap passes as missing values. Once they fill every buffer, the rest is skipped."""
        gap_s = lost / self._rate_hz
        if gap_s >= self._settings.signal_lost_s:
            self._sight.silent(self.t, gap_s, "samples are missing", urgent=self._watch.is_recent(self.t))
            self._silent_until_t = self.t + gap_s
        self.lost_samples += lost
        period_samples, period_s = self._path.rate.as_integer_ratio()
        periods = max(0, int(gap_s - HISTORY_S) // period_s)
        missing = np.full((self._channels, lost - periods * period_samples), np.nan)
        rows = [self._advance(block) for block in self._path.blocks(missing)]
        self._origin_t += periods * period_s
        return rows

    def _advance(self, uv: NDArray[np.float64]) -> _Rows:
        for path in self._lanes.paths.values():
            path.push(uv)
        self._loss.count(uv)
        hop_samples = self._seizure.hop_samples
        first = self._next_hop
        self._next_hop = max(first, self._path.filtered_uv.count // hop_samples + 1)
        ends = np.arange(first * hop_samples, self._next_hop * hop_samples, hop_samples)
        probabilities = self._seizure.score(first, self._next_hop)[:, 0]
        self._watch.begin(ends)
        if self.hops and self._watch.idle and self._watch.trigger.skim(probabilities):
            self.hops, self._has_score = self.hops + len(ends), True
            self._decide([], [])
        else:
            self._decide(ends.tolist(), probabilities.tolist())
        return self._origin_t + ends / RATE_HZ, {"seizure": probabilities, **self._other_scores(ends)}

    def _decide(self, ends: list[int], probabilities: list[float]) -> None:
        """Take hops and whole seconds in the order of their times; a hop goes before its second."""
        sights, trigger = self._sights(), self._watch.trigger
        for end, probability in zip(ends, probabilities, strict=True):
            while (self._seconds + 1) * RATE_HZ < end:
                self._second(*sights.pop())
            t = self._origin_t + end / RATE_HZ
            self._has_score = not math.isnan(probability)
            if self._has_score and not self.hops:
                self._ledger.announce("monitoring", t, self._lanes.describe(), pairs=list(self.pairs))
            self.hops += self._has_score
            if trigger.update(t, probability):
                self._watch.score_turned(t, self._seconds)
        while sights:
            self._second(*sights.pop())

    def _sights(self) -> list[tuple[bool, bool, list[int], float]]:
        """For each new second, latest first: whether pairs suffice, a gap is near, its faults, its level."""
        path, span = self._path, (self._seconds, self._path.usable.count)
        if span[0] == span[1]:
            return []
        enough = path.usable.read(*span).sum(axis=0) >= self._seizure.fewest_usable
        near_gap = spans_gap(path.gaps, np.arange(span[0] + 1, span[1] + 1, dtype=np.float64), self._window_s)
        columns = (enough, near_gap, path.faults.read(*span).T, path.level_uv.read(*span)[0])
        return list(zip(*(column.tolist() for column in columns), strict=True))[::-1]

    def _second(self, enough_pairs: bool, near_gap: bool, faults: list[int], level_uv: float) -> None:
        self._seconds += 1
        t = self._origin_t + self._seconds
        sighted = enough_pairs and not near_gap and t > self._silent_until_t
        recent = self._watch.is_recent(t)
        self._electrodes.second(t, faults)
        if sighted:
            self._sight.sighted(t)
        else:
            cause = None if enough_pairs else describe_faults(faults)
            self._sight.unsighted(t, cause, urgent=recent)
        self._loss.second(t, self._seconds, sighted=sighted)
        self._amplitude.second(t, level_uv, after_seizure=recent)
        self._watch.second(t, self._seconds, scored=sighted)

    def _other_scores(self, ends: NDArray[np.int64]) -> dict[str, NDArray[np.float64]]:
        """The other models' scores, at those of the seizure model's hops that they share."""
        scores = {"slow_activity": self._watch.slow_scores(ends)}
        for task, scorer in self._lanes.scorers.items():
            if task not in ("seizure", "slow-onset"):
                values = scorer.score_at(ends)
                scores |= dict(zip(scorer.model.card.score_names, values.T, strict=True))
        return scores

    def _join(self, rows: list[_Rows]) -> _Rows:
        if not rows:
            return np.zeros(0), {"seizure": np.zeros(0), **self._other_scores(np.zeros(0, np.int64))}
        scores = {name: np.concatenate([row[1][name] for row in rows]) for name in rows[0][1]}
        return np.concatenate([row[0] for row in rows]), scores
