"""Training batches for slow onset: Zhu's crops, Vance's sequences, and our own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edge.model.inputs import Inputs
from firmware_bridge.errors import InputError
from train.architectures._base import Settings
from train.data.augment import add_interference, log_uniform, slow_waves, stretch, vary_amplifier
from train.data.cache import Prepared
from train.data.sampler import cut_any_pairs, window_weights
from train.data.windows import Batch, Windows
from train.postictal.labels import Suppression, is_slow

Episode = tuple[Prepared, Suppression]

_PAPER_WINDOW = 2000
_GAIN_SPREAD = 0.1  # Narrow: amplitude is the main cue.
# Most batches have a wearable's 8 pairs. The rest train the maximum over pairs for other counts.
_SLOT_SHARES = {4: 0.2, 6: 0.2, 8: 0.5, 14: 0.1}
_SMOOTH_DELTA_SHARE = 0.06
_PACE = 1.25
_INTERFERENCE_SHARE = 0.25
_INTERFERENCE_GAIN = 0.1
_INTERFERENCE_KIND_SHARES = (0.26, 0.08, 0.1, 0.17, 0.11, 0.21, 0.07)
_JOINED_SHARE = 0.4
_NEAR_ONSET_WEIGHT = 2.0


@dataclass(frozen=True)
class Crops:
    """Clips of one length, which start at any sample of a range."""

    starts: range
    samples: int
    positive: bool


def zhu_crops(
    suppression: Suppression, window: int, *, whole: bool = True, short: bool = True
) -> list[Crops]:
    """Zhu's two augmentations. The paper's text swaps the short clips' classes, so its rule is followed."""

    def before_onset(paper_samples: int) -> int:
        return suppression.slow_onset - paper_samples * window // _PAPER_WINDOW

    early = before_onset(1000) < suppression.start
    ranges = []
    if whole:
        ranges.append(
            (suppression.start if early else before_onset(950), suppression.slow_onset, window, True)
        )
        ranges.append((suppression.start, before_onset(1100), window, False))
    if short:
        ranges.append((max(suppression.start, before_onset(490)), suppression.slow_onset, window // 2, True))
        if before_onset(1000) > suppression.start:
            ranges.append((before_onset(1000), before_onset(520), window // 2, False))
    crops = [Crops(range(a, min(b, suppression.stop - n) + 1), n, positive) for a, b, n, positive in ranges]
    return [each for each in crops if each.starts]


def zhu_batches(
    episodes: Sequence[Episode], inputs: Inputs, settings: Settings, rng: np.random.Generator
) -> Iterator[Batch]:
    window = inputs.window_samples
    sides: tuple[list[tuple[Episode, Crops]], ...] = ([], [])
    for episode in episodes:
        for crops in zhu_crops(
            episode[1], window, whole=settings["zhu_crops"], short=settings["zhu_short_crops"]
        ):
            sides[crops.positive].append((episode, crops))
    if not all(sides):
        raise InputError(
            "Zhu's sampling finds no clips of one class. Leave zhu_crops or zhu_short_crops on, and give "
            "episodes with over half a window of suppression and of slow activity."
        )
    while True:
        clips, shares, slots = [], [], _slots(inputs, rng)
        for side in rng.integers(2, size=int(settings["batch_size"])):
            (prepared, suppression), crops = sides[side][rng.integers(len(sides[side]))]
            start = crops.starts[rng.integers(len(crops.starts))]
            clip = _cut(prepared, inputs, start, crops.samples, slots, rng)
            clips.append(clip[:, np.arange(window) * crops.samples // window])  # nearest neighbour
            shares.append((start + crops.samples - suppression.slow_onset) / crops.samples)
        yield Batch(np.stack(clips), is_slow(np.array(shares), settings["label_rule"]).astype(np.int64))


def vance_starts(
    suppression: Suppression, window: int, rng: np.random.Generator, *, stride: int = 5, balanced: bool = True
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The first samples of the windows that contain the slow onset, and of as many random earlier ones."""
    positives = np.arange(suppression.slow_onset - window + 1, suppression.slow_onset + 1, stride)
    positives = positives[(positives >= suppression.start) & (positives + window <= suppression.stop)]
    every_negative = np.arange(suppression.start, suppression.slow_onset - window + 1)
    if not balanced:
        return positives, every_negative[::stride]
    return positives, rng.choice(every_negative, min(len(positives), len(every_negative)))


def loss_discount(slow_share: NDArray[np.float64]) -> NDArray[np.float32]:
    """Vance's weights: a window counts little while only its last second is slow activity."""
    return np.where(slow_share == 0, 0.95, np.minimum(10 * slow_share, 1)).astype(np.float32)


def vance_batches(
    episodes: Sequence[Episode], inputs: Inputs, settings: Settings, rng: np.random.Generator
) -> Iterator[Batch]:
    window, size = inputs.window_samples, settings["batch_size"]
    sequences = []
    for prepared, suppression in episodes:
        stride, balanced = settings["stride_samples"], settings["balance_negatives"]
        for start in np.concatenate(vance_starts(suppression, window, rng, stride=stride, balanced=balanced)):
            resampled = settings["resample"] and rng.random() < 0.5
            samples = round(window * rng.uniform(0.9, 1.1)) if resampled else window
            sequences.append((prepared, suppression, int(start), min(samples, suppression.stop - int(start))))
    if not sequences:
        raise InputError("Vance's sampling finds no window that holds an onset. Give longer episodes.")
    while True:
        order = np.resize(rng.permutation(len(sequences)), -(-len(sequences) // size) * size)
        for members in order.reshape(-1, size):
            slots, chosen = _slots(inputs, rng), [sequences[member] for member in members]
            clips = [_cut(prepared, inputs, start, n, slots, rng) for prepared, _, start, n in chosen]
            # Resampling can move the onset into or out of a window, so the label follows the crop.
            shares = np.clip(
                [(start + n - suppression.slow_onset) / n for _, suppression, start, n in chosen], 0, 1
            )
            yield Batch(
                np.stack([clip if clip.shape[1] == window else stretch(clip, window) for clip in clips]),
                is_slow(shares, settings["label_rule"]).astype(np.int64),
                loss_discount(shares) if settings["loss_discount"] else None,
            )


def balanced_batches(windows: Windows, settings: Settings, rng: np.random.Generator) -> Iterator[Batch]:
    """Balanced over classes and people, with more windows from near the onset, and every placement."""
    inputs, window = windows.inputs, windows.inputs.window_samples
    cumulative = np.cumsum(window_weights(windows) * np.where(_near_onset(windows), _NEAR_ONSET_WEIGHT, 1))
    while True:
        chosen = np.searchsorted(cumulative, rng.random(settings["batch_size"]) * cumulative[-1])
        clips, slots = [], _slots(inputs, rng)
        for index in chosen:
            prepared, end = windows.recordings[windows.recording[index]], int(windows.end[index])
            if not settings["augment"]:
                clips.append(_cut(prepared, inputs, end - window, window, slots, rng))
                continue
            # Stretch around the sample that decides the label, so that the label stays true.
            pivot = 0.5 if settings["label_rule"] == "half" else 1.0
            samples = round(window * log_uniform(rng, 1 / _PACE, _PACE))
            start = round(end - window + pivot * (window - samples))
            if start < 0 or start + samples > prepared.samples:
                start, samples = end - window, window
            clips.append(_augmented(stretch(_cut(prepared, inputs, start, samples, slots, rng), window), rng))
        uv, labels = np.stack(clips), windows.label[chosen]
        if settings["augment"]:
            # Without these, the model takes smooth delta with no faster EEG on it for suppression.
            for at in np.flatnonzero(rng.random(len(uv)) < _SMOOTH_DELTA_SHARE):
                uv[at] += slow_waves(uv[at].shape, rng)
                labels[at] = 1
        yield Batch(uv, labels)


def _near_onset(windows: Windows) -> NDArray[np.bool_]:
    near, reach = np.zeros(len(windows), bool), windows.inputs.window_samples // 2
    for turn in np.flatnonzero((np.diff(windows.label) > 0) & (np.diff(windows.recording) == 0)):
        first, stop = np.searchsorted(windows.recording, windows.recording[turn] + np.arange(2))
        near[first:stop] |= np.abs(windows.end[first:stop] - windows.end[turn]) < reach
    return near


def _augmented(uv: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.float32]:
    # Restore the level, which the simulated amplifier's frequency response changes too much.
    level = np.abs(uv).mean()
    uv = vary_amplifier(uv, rng, gain_spread=0)
    uv *= np.float32(np.exp(rng.normal(0, _GAIN_SPREAD)) * level / max(np.abs(uv).mean(), 1e-6))
    if rng.random() < _INTERFERENCE_SHARE:
        interference = np.zeros_like(uv)
        add_interference(interference, rng, _INTERFERENCE_KIND_SHARES)
        uv += np.float32(_INTERFERENCE_GAIN) * interference
    return uv


def _slots(inputs: Inputs, rng: np.random.Generator) -> int:
    return (
        int(rng.choice(list(_SLOT_SHARES), p=list(_SLOT_SHARES.values())))
        if inputs.any_pairs
        else len(inputs.pairs)
    )


def _cut(
    prepared: Prepared, inputs: Inputs, start: int, samples: int, slots: int, rng: np.random.Generator
) -> NDArray[np.float32]:
    end = start + samples
    usable = prepared.usable_at(end)
    if inputs.any_pairs and usable.any():
        # A real placement of about this size, or a random choice.
        fitting = [
            rows for rows in prepared.rows.values() if slots - 2 <= len(rows) <= slots and usable[rows].any()
        ]
        rows = (
            fitting[rng.integers(len(fitting))] if fitting and rng.random() < 0.5 else np.arange(len(usable))
        )
        return cut_any_pairs(
            prepared, inputs, (start, end), usable, rows, slots, rng, joined_share=_JOINED_SHARE
        )
    rows = np.resize(prepared.rows["full"], slots)
    return prepared.cut(start, end, rows) * usable[rows, None]
