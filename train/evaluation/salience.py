"""Vance's gradient salience: which moments of a window moved a trained network's answer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from edge.events import Tone
from edge.model.inputs import Inputs
from edge.pages import Axis, Html, Series, Span, note, page, plot, section, tag, trace_plot
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.errors import InputError
from train.architectures._base import Network
from train.data.windows import Windows
from train.postictal.labels import kind_of_data

# Each outcome's true class and answer.
OUTCOMES = {"True positive": (1, True), "False positive": (0, True), "False negative": (1, False)}
_MOMENTS = 100
_TONES: dict[str, Tone] = {"sz": "danger", "suppression": "accent"}
_MARKED = {"sz": "Seizure", "suppression": "Suppression", "attenuation": "Attenuation"}


@dataclass(frozen=True)
class SalienceCase:
    title: str
    index: int
    probability: float


def gradients(network: Network, inputs: Inputs, window_uv: NDArray[np.float32]) -> NDArray[np.float64]:
    """|∂y/∂x| for each of the network's input samples, in the window's shape (slots, samples).

    y is the logit. Its gradient is proportional to the probability's, but cannot saturate.
    """
    if inputs.layout.kind in ("image", "volume"):
        raise InputError("This network takes images, so a sample has no gradient. Use another --arch.")
    if inputs.spectrogram:
        return _by_frame(_input_gradient(network, inputs, window_uv)[0], inputs)
    taken = window_uv[:, :: inputs.layout.step]
    numbers = np.arange(taken.size, dtype=np.float32).reshape(1, *taken.shape)
    origin = replace(inputs.layout, standardize=False).arrange(numbers).ravel()
    gradient = _input_gradient(network, inputs, window_uv).ravel()
    by_sample = np.abs(np.bincount(origin.astype(np.intp), gradient)).reshape(taken.shape)
    return by_sample.repeat(inputs.layout.step, axis=1)


def _input_gradient(network: Network, inputs: Inputs, window_uv: NDArray[np.float32]) -> NDArray[np.float64]:
    from train.backend import tf

    batch = tf.constant(inputs.prepare(window_uv[None]))
    with tf.GradientTape() as tape:
        tape.watch(batch)
        logit = network(batch, training=False)[0, -1]
    return np.asarray(tape.gradient(logit, batch), np.float64)


def _by_frame(gradient: NDArray[np.float64], inputs: Inputs) -> NDArray[np.float64]:
    """Each sample takes the sum over the bands of the spectrogram's frame whose centre is nearest."""
    by_sample = np.abs(gradient).sum(axis=2).repeat(inputs.stride_samples, axis=1)
    return np.pad(by_sample, ((0, 0), (inputs.overlap_samples // 2,) * 2), "edge")


def salience(gradient: NDArray[np.float64]) -> NDArray[np.float64]:
    """The sum over pairs, scaled to a peak of 1."""
    return _to_peak(gradient.sum(axis=0))


def choose_cases(windows: Windows, probabilities: NDArray[np.float64], each: int) -> list[SalienceCase]:
    """Each outcome's most confident windows, one to a recording. True positives lie near the onset."""
    cases = []
    first_positives = np.flatnonzero(np.diff(windows.label, prepend=0) > 0)
    latest = first_positives[(np.searchsorted(first_positives, np.arange(len(windows)), "right") - 1).clip(0)]
    near_onset = np.abs(windows.end - windows.end[latest]) < windows.inputs.window_samples // 3
    for title, (label, answer) in OUTCOMES.items():
        fitting = (windows.label == label) & ((probabilities > 0.5) == answer)
        if label and answer and (fitting & near_onset).any():
            fitting &= near_onset
        members = np.flatnonzero(fitting)
        members = members[np.argsort(-np.abs(probabilities[members] - 0.5), kind="stable")]
        firsts = np.sort(np.unique(windows.recording[members], return_index=True)[1])
        cases += [
            SalienceCase(title, int(index), float(probabilities[index])) for index in members[firsts][:each]
        ]
    return cases


def find_window(windows: Windows, recording: str, end_s: float) -> int:
    """The window that ends nearest to `end_s`, in the one recording whose name holds this text."""
    places = [i for i, each in enumerate(windows.recordings) if recording in each.entry.name]
    places = places or [i for i, each in enumerate(windows.recordings) if recording == each.entry.person]
    if len(places) != 1:
        raise InputError(f"{len(places)} of the run's recordings match {recording!r}. Name exactly one.")
    theirs = np.flatnonzero(windows.recording == places[0])
    distances_s = np.abs(windows.end_s[theirs] - end_s)
    if not len(theirs) or not distances_s.min() <= 1:
        ends_s = windows.end_s[theirs]
        span = f"Its windows end from {ends_s[0]:g} to {ends_s[-1]:g} s." if len(theirs) else "It has none."
        raise InputError(f"No labelled window of {recording} ends at {end_s:g} s. {span}")
    return int(theirs[distances_s.argmin()])


def render(
    name: str, network: Network, windows: Windows, cases: Sequence[SalienceCase], *, complete: bool
) -> str:
    """One page. If `complete`, it also names the outcomes that no window had."""
    data = kind_of_data(prepared.entry for prepared in windows.recordings)
    absent = [title.lower() for title in OUTCOMES if complete and all(c.title != title for c in cases)]
    return page(
        f"Salience of {name}",
        note(
            f"The data are {data}. Tint and line show the size of the float network's gradient: where a "
            "small change would move the answer most. That is a hint of what it looks at, not proof of why."
        ),
        [note(f"No window is a {outcome}.", "good") for outcome in absent],
        [section(case.title, _drawn(network, windows, case)) for case in cases],
    )


def _drawn(network: Network, windows: Windows, case: SalienceCase) -> Iterator[Html]:
    inputs, end = windows.inputs, int(windows.end[case.index])
    prepared = windows.recordings[windows.recording[case.index]]
    entry, rows = prepared.entry, prepared.rows["full"]
    pairs = [prepared.pairs[row] for row in rows]
    by_slot = gradients(network, inputs, prepared.window(end, inputs))
    usable = np.flatnonzero(prepared.usable_at(end)[rows])
    by_pair = np.zeros((len(pairs), inputs.window_samples))
    np.add.at(
        by_pair, np.resize(usable, len(by_slot)) if inputs.any_pairs else np.arange(len(pairs)), by_slot
    )
    t = np.arange(end - inputs.window_samples, end) / RATE_HZ
    axis = Axis("Seconds of the recording", (t[0], t[-1]))
    spans = [
        Span(
            max(label.onset_s, t[0]),
            min(label.end_s, t[-1]),
            f"{_MARKED[label.text]}, as labelled",
            _TONES.get(label.text, "plain"),
        )
        for label in entry.labels
        if label.text in _MARKED and label.onset_s < t[-1] and label.end_s > t[0]
    ]
    moments = np.array([part.mean(axis=1) for part in np.array_split(by_pair, _MOMENTS, axis=1)]).T
    yield tag("p", f"{entry.name} ({entry.person or 'unknown person'}): probability {case.probability:.3f}.")
    yield trace_plot(pairs, t, prepared.cut(end - len(t), end, rows), x=axis, shading=_to_peak(moments))
    line = Series("Salience", t, salience(by_pair))
    yield plot([line], x=axis, y=Axis("Salience", (0, 1)), spans=spans, height_px=110)


def _to_peak(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return values / (float(values.max()) or 1.0)
