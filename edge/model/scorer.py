"""Scores over a signal path: the one loop over hops, for int8 models, float networks and baselines alike."""

import math
from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from edge.model.folder import Model
from edge.model.inputs import Inputs
from edge.signal.background import SEGMENT_SAMPLES, Background
from edge.signal.interference import without_interference
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ
from edge.signal.spectrogram import Floats
from edge.signal.windows import FRAME_SAMPLES, FRAMES_A_SECOND, WindowChecks

_WINDOWS_AT_ONCE = 16
_SECOND_LOOK_S = 2
_SUREST = 1e-9  # A probability is kept this far from 0 and 1, so that its logit is finite.

Scores = NDArray[np.float64]


class WindowScorer(ABC):
    """Hop k is the window that ends k hops after the first sample.

    With a background, every hop must be asked for once and in order. Without, any recent hops can be.
    """

    def __init__(
        self,
        inputs: Inputs,
        path: SignalPath,
        *,
        outputs: int = 1,
        second_look: float | None = None,
        background: Background | None = None,
    ) -> None:
        self.path, self._inputs, self._outputs, self._second_look = path, inputs, outputs, second_look
        if background is None and inputs.background is not None:
            background = inputs.new_background(path)
        self.background = background
        self.hop_samples, self._window = inputs.hop_samples, inputs.window_samples
        self.first_hop = -(-self._window // self.hop_samples)
        self._rule = inputs.window_rule(len(path.montage.pairs))
        self._every_pair = np.ones(len(path.montage.pairs), bool)
        self._hops_a_look = max(1, _SECOND_LOOK_S * RATE_HZ // self.hop_samples)
        self._last_look = (self.first_hop - 1) // self._hops_a_look
        self._cleaned: float | None = None

    @abstractmethod
    def predict(self, windows_uv: Floats, line_gains: Floats | None = None) -> Scores:
        """From the arguments of `Inputs.prepare` to probabilities of shape (windows, outputs)."""

    def score(self, first: int, stop: int) -> Scores:
        """Probabilities of shape (hops, outputs). NaN with too few usable pairs, or in a gap."""
        if (background := self.background) is None:
            return self._network_scores(first, stop)
        parts = []
        while True:
            update_hop = background.due // self.hop_samples + 1
            until = max(first, min(stop, update_hop))
            parts.append(self._relative_scores(background, first, until))
            if until < update_hop or background.due > self.path.filtered_uv.count:
                return parts[0] if len(parts) == 1 else np.concatenate(parts)
            background.update()
            first = until

    def score_at(self, ends: NDArray[np.int64]) -> Scores:
        """Like `score`, for windows that end at these samples. NaN where that is not on a hop."""
        scores = np.full((len(ends), self._outputs), np.nan)
        on_hop = ends % self.hop_samples == 0
        if len(hops := ends[on_hop] // self.hop_samples):
            scores[on_hop] = self.score(int(hops[0]), int(hops[-1]) + 1)[hops - hops[0]]
        return scores

    def check(self, ends: NDArray[np.int64]) -> WindowChecks:
        """Whether the recent windows that end at these rising samples can be scored, and if not, why."""
        first_second, end = self._rule.first_second(int(ends[0])), int(ends[-1])
        usable = self.path.usable.read(first_second, end // RATE_HZ)
        frames = self.path.frames.read(first_second * FRAMES_A_SECOND, end // FRAME_SAMPLES)[0]
        return self._rule.check(ends, usable, frames, first_second=first_second)

    def _relative_scores(self, background: Background, first: int, stop: int) -> Scores:
        """Hops that lie between two updates of the background."""
        scores = self._network_scores(first, stop)
        self._note_logits(background, first, scores[:, 0])
        if offset := background.latest.logit_offset:
            scores /= scores + (1 - scores) * math.exp(offset)
        return scores

    def _note_logits(self, background: Background, first: int, probabilities: Scores) -> None:
        """Give the background the latest score in each of its segments."""
        hop = first
        while hop < first + len(probabilities):
            segment_end = -(-hop * self.hop_samples // SEGMENT_SAMPLES) * SEGMENT_SAMPLES
            start, hop = hop, segment_end // self.hop_samples + 1
            for latest in reversed(probabilities[start - first : hop - first].tolist()):
                if not math.isnan(latest):
                    probability = min(max(latest, _SUREST), 1 - _SUREST)
                    background.note_logit(segment_end, math.log(probability / (1 - probability)))
                    break

    def _network_scores(self, first: int, stop: int) -> Scores:
        scores = np.full((stop - first, self._outputs), np.nan)
        for start, end, usable in self._runs(max(first, self.first_hop), stop):
            scores[start - first : end - first] = self._score_run(start, end, usable)
            if self._second_look is not None:
                self._look_again(scores[start - first : end - first, 0], start, usable)
        return scores

    def _runs(self, first: int, stop: int) -> list[tuple[int, int, NDArray[np.bool_]]]:
        """The stretches of hops that can be scored, each with one set of usable pairs and no new cut."""
        if first >= stop:
            return []
        seconds = (first * self.hop_samples // RATE_HZ - 1, (stop - 1) * self.hop_samples // RATE_HZ)
        if self._is_unbroken(first) and self.path.all_usable(*seconds):
            return [(first, stop, self._every_pair)]
        checks = self.check(np.arange(first, stop) * self.hop_samples)
        by_hop = checks.usable & checks.scorable
        after_cut = checks.unbroken_samples[1:] < self.hop_samples
        changes = (
            np.flatnonzero((by_hop[:, 1:] != by_hop[:, :-1]).any(axis=0) | after_cut & checks.scorable[1:])
            + 1
        )
        return [
            (first + start, first + end, by_hop[:, start])
            for start, end in pairwise([0, *changes.tolist(), stop - first])
            if by_hop[:, start].any()
        ]

    def _score_run(self, first: int, stop: int, usable: NDArray[np.bool_]) -> Scores:
        def batch(at: int) -> Scores:
            hops = range(at, min(at + _WINDOWS_AT_ONCE, stop))
            uv = np.stack([self._filled(self._window_uv(hop), usable) for hop in hops])
            gains = [self._line_gains(self._frame_ends(hop), usable, uv.shape[1]) for hop in hops]
            return self.predict(uv, None if gains[0] is None else np.array(gains))

        return np.concatenate([batch(at) for at in range(first, stop, _WINDOWS_AT_ONCE)])

    def _look_again(self, scores: Scores, first: int, usable: NDArray[np.bool_]) -> None:
        """Score a high window again without its steady interference. The result stands until the next look.

        Use the cleaned score if it is lower. If it is higher, average the two: cleaning can add artefact.
        """
        every = self._hops_a_look
        for look in range(first // every, (first + len(scores) - 1) // every + 1):
            hop = max(first, look * every)  # A look that falls in a gap is taken after it.
            if look != self._last_look:
                high = scores[hop - first] >= self._second_look
                self._last_look, self._cleaned = look, self._cleaned_score(hop, usable) if high else None
            if self._cleaned is not None:
                standing = slice(hop - first, (look + 1) * every - first)
                scores[standing] = np.minimum(self._cleaned, (scores[standing] + self._cleaned) / 2)

    def _cleaned_score(self, hop: int, usable: NDArray[np.bool_]) -> float | None:
        """The cleaning comes before the cutting, which would break the rhythm of the interference."""
        uv, kept = self._span_uv(hop)
        if (cleaned := without_interference(uv[usable], kept)) is None:
            return None
        uv = uv.copy()
        uv[usable] = cleaned
        return float(self.predict(self._filled(_spliced(uv, kept), usable)[None])[0, 0])

    def _is_unbroken(self, hop: int) -> bool:
        """True only if nothing is cut out of this hop's window or a later one."""
        return self.path.last_cut <= hop * self.hop_samples - self._window

    def _read_uv(self, start: int, stop: int) -> NDArray[np.float32]:
        return (self.background.relative_uv if self.background else self.path.filtered_uv.read)(start, stop)

    def _span_uv(self, hop: int) -> tuple[NDArray[np.float32], NDArray[np.bool_] | None]:
        """The signal from a window's first sample to its last, and which samples are kept, if not all."""
        end = hop * self.hop_samples
        if self._is_unbroken(hop):
            return self._read_uv(end - self._window, end), None
        kept = self.path.kept(self._rule.first_second(end), end)
        kept = kept[np.flatnonzero(kept)[-self._window] :]
        return self._read_uv(end - len(kept), end), None if kept.all() else kept

    def _window_uv(self, hop: int) -> NDArray[np.float32]:
        return _spliced(*self._span_uv(hop))

    def _filled(self, uv: NDArray[np.float32], usable: NDArray[np.bool_]) -> NDArray[np.float32]:
        return self._inputs.fill(uv, self.path.montage.pairs, usable, self._inputs.slots_for(usable))

    def _frame_ends(self, hop: int) -> NDArray[np.int64]:
        """Where in the stream each of the spectrogram's frames in a hop's window ends."""
        if (spectrogram := self._inputs.spectrogram) is None:
            return np.zeros(0, np.int64)
        ends, (uv, kept) = spectrogram.frame_ends(self._window), self._span_uv(hop)
        within = ends if kept is None else np.flatnonzero(kept)[ends - 1] + 1
        return np.asarray(hop * self.hop_samples - uv.shape[1] + within)

    def _line_gains(self, ends: NDArray[np.int64], usable: NDArray[np.bool_], slots: int) -> Floats | None:
        """For the frames that end at these samples, with the pairs in the slots that `fill` gives them."""
        if self.background is None or (gains := self.background.line_gains(ends)) is None:
            return None
        in_order = not self._inputs.any_pairs or slots == len(usable) == np.count_nonzero(usable)
        return gains if in_order else gains[np.resize(np.flatnonzero(usable), slots)]


def _spliced(uv: NDArray[np.float32], kept: NDArray[np.bool_] | None) -> NDArray[np.float32]:
    return uv if kept is None else uv.compress(kept, axis=1)


class Scorer(WindowScorer):
    """An int8 model. It streams where the network can, and else runs a whole window each hop."""

    def __init__(self, model: Model, path: SignalPath, background: Background | None = None) -> None:
        card = model.card
        super().__init__(
            card.inputs,
            path,
            outputs=len(card.score_names),
            second_look=card.thresholds.second_look,
            background=background,
        )
        self.model = model
        self._network = model.streaming_network()
        self._next_hop = -1
        self._usable = b""
        self._overlap_uv = np.zeros((0, 0), np.float32)  # what the next frame shares with the last

    def predict(self, windows_uv: Floats, line_gains: Floats | None = None) -> Scores:
        return self.model.probabilities(self.model.window_counts(windows_uv, line_gains))

    def influence(self, moments: int) -> NDArray[np.float32] | None:
        """The score that each pair and part of the latest window would get alone. 0 for an unusable pair.

        None unless the network streams, and treats each pair alone until it pools them.
        """
        counts = self._network.parts_alone(moments) if self._network and self._inputs.any_pairs else None
        if counts is None:
            return None
        alone = self.model.probabilities(counts.reshape(-1, 1)).reshape(counts.shape)
        usable = np.frombuffer(self._usable, bool)
        influence = np.zeros((len(usable), moments), np.float32)
        influence[usable] = alone[: usable.sum()]
        return influence

    def _score_run(self, first: int, stop: int, usable: NDArray[np.bool_]) -> Scores:
        if self._network is None:
            return super()._score_run(first, stop, usable)
        inputs, unread, hop = self._inputs, self.model.card.unread_samples, self.hop_samples
        end, stride = (stop - 1) * hop - unread, inputs.stride_samples
        if continues := self._continues(first, usable):
            uv = self._read_uv((first - 1) * hop - unread, end)
            ends = np.arange(end - uv.shape[1] + stride, end + 1, stride)
        else:
            self._network.reset()
            uv = np.hstack([self._window_uv(first), self._read_uv(first * hop, (stop - 1) * hop)])
            uv = uv[:, : uv.shape[1] - unread]
            ends = np.append(
                self._frame_ends(first), np.arange(first * hop + stride, end + unread + 1, stride)
            )
            ends = ends[ends <= end]
        self._next_hop, self._usable = stop, usable.tobytes()
        uv = inputs.fill(uv, self.path.montage.pairs, usable, min(len(uv), self._inputs.slots_for(usable)))
        if overlap := inputs.overlap_samples:
            uv = np.hstack([self._overlap_uv, uv]) if continues else uv
            self._overlap_uv = uv[:, -overlap:].copy()
        gains = self._line_gains(ends, usable, len(uv))
        frames = inputs.prepare(uv[None], None if gains is None else gains[None])[0]
        return self.model.probabilities(
            self._network.push(self.model.window.input_quantization.quantize(frames))
        )

    def _continues(self, hop: int, usable: NDArray[np.bool_]) -> bool:
        """Whether this hop's window is the one that the network holds, moved on by a hop."""
        if hop != self._next_hop or usable.tobytes() != self._usable:
            return False
        end, new = hop * self.hop_samples, self.hop_samples + self.model.card.unread_samples
        return self.path.last_cut <= end - new or bool(self.check(np.array([end])).unbroken_samples[0] >= new)
