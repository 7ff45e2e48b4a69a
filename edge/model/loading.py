"""Opens a model folder, and checks that it still computes what it did when it was written.

The graphs are checked by their hashes. The card's settings, our signal path and the runtime are checked
by a known answer: a fixed synthetic signal goes through them all, and the results must match the card's.
"""

import io
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal

from edge.model.card import FORMAT_VERSION, Card, KnownAnswer
from edge.model.folder import CARD_FILE, PROBE_FILE, SHIPPED, WINDOW_FILE, Model, sha256
from edge.model.inputs import Inputs
from edge.model.runtime import Graph, find_runtime
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ
from edge.signal.spectrogram import Floats
from edge.support.files import read_at_most
from edge.support.stored import DAMAGE, MAX_BYTES, stored_json
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo

_TEST_RATE_HZ = 250
_SUMS, _TERMS_A_SUM = 8, 512
_FRONT_END_TOLERANCE = 1e-3
_LOGIT_TOLERANCE = 0.25
_STREAMING_COUNTS, _RUNTIME_COUNTS = 4, 12
"""A logit may be off by that, or by these counts. Runtimes round a deep network up to 8 counts apart."""
_FIRST_PROBE_NOISE = 1.8859533164008995  # A later NumPy may draw other noise.


def load_model(folder: Path | str, *, runtime: str | None = None) -> Model:
    """Open a model folder, and check it.

    `shipped` stands for the shipped seizure model, unless there is a model folder of that name.
    """
    folder = Path(folder)
    if folder == Path("shipped") and not (folder / CARD_FILE).exists():
        folder = SHIPPED / "seizure"
    found = find_runtime(runtime)
    if not (folder / CARD_FILE).is_file():
        raise InputError(f"{folder} has no {CARD_FILE}. Give a model folder that edge-convert wrote.")
    cure = "Copy it again, or make it anew with edge-convert."
    with stored_json(folder / CARD_FILE, version=FORMAT_VERSION, cure=cure) as content:
        try:
            card = Card.from_json(content)
        except InputError as error:
            raise InputError(f"{folder / CARD_FILE}: {error}") from error
    try:
        names = [WINDOW_FILE, *(stage.file for stage in card.stages if stage.kind == "graph")]
        model = Model(card, {name: _read_checked(folder, name, card) for name in names}, found, folder)
        _check(model)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from error
    except (OSError, RuntimeError, *DAMAGE) as error:
        cause = f"{CARD_FILE} lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(f"The model in {folder} is damaged: {cause}. {cure}") from error
    return model


def load_models(
    folders: Sequence[Path | str] = (), *, runtime: str | None = None, sensitivity: str = "standard"
) -> tuple[Model, ...]:
    """The shipped models, each replaced by a given one of the same task.

    `sensitivity` chooses the seizure model's operating point: `low`, `standard` or `high`.
    """
    models: dict[str, Model] = {}
    for folder in folders:
        model = load_model(folder, runtime=runtime)
        if models.setdefault(model.card.task, model) is not model:
            raise InputError(f"Two of the models are for the task {model.card.task}. Give one for each task.")
    for task in ("seizure", "slow-onset"):
        if task not in models and (task == "seizure" or (SHIPPED / task / CARD_FILE).exists()):
            models[task] = replace(load_model(SHIPPED / task, runtime=runtime), is_default=True)
    models["seizure"] = models["seizure"].with_sensitivity(sensitivity)
    return tuple(models[task] for task in sorted(models))


def _read_checked(folder: Path, name: str, card: Card) -> bytes:
    content = read_at_most(folder / Path(name).name, 4 * MAX_BYTES)
    if sha256(content) != card.files[name]:
        raise ValueError(f"{name} does not match its SHA-256")
    return content


def with_known_answer(model: Model) -> Model:
    """The model with its known answer in its card. Call this before writing a model's card."""
    return replace(model, card=replace(model.card, known_answer=_answer(model)))


def _check(model: Model) -> None:
    """A card that does not fit its graphs must fail now, not in the night. Raises ValueError."""
    _check_means(model)
    found, known = _answer(model), model.card.known_answer
    if known is None:
        _check_probe(model)
    elif _differ(found.front_end, known.front_end, _FRONT_END_TOLERANCE):
        raise ValueError("its pairs, window, preprocessing or background are not those it was converted with")
    elif _differ(found.logits, known.logits, _logit_tolerance(model, _RUNTIME_COUNTS)):
        raise ValueError(f"with {model.runtime.name}, its graph does not give its known answer")


def _answer(model: Model) -> KnownAnswer:
    """Score the test signal's last window. Raises ValueError unless streaming gives the same result."""
    card, inputs, quantization = model.card, model.card.inputs, model.window.input_quantization
    uv = _test_signal(inputs)
    window, gains = uv[:, inputs.hop_samples :], None
    if spectrogram := inputs.spectrogram:
        log_power = np.log1p(spectrogram.power(window[None]).mean(axis=2, keepdims=True))
        gains = spectrogram.line_gains(log_power)
    features = inputs.prepare(window[None], gains)
    counts = model.window_graph(len(uv))(quantization.quantize(features)).reshape(-1)
    if len(counts) != len(card.score_names):
        raise ValueError("the graph's outputs do not fit the task")
    to_logits = model.window.output_quantization.dequantize
    if network := model.streaming_network():
        frames = inputs.prepare(uv[None, :, : uv.shape[1] - card.unread_samples], gains)[0]
        streamed = to_logits(network.push(quantization.quantize(frames)))
        if _differ(streamed[1:], to_logits(counts[None]), _logit_tolerance(model, _STREAMING_COUNTS)):
            raise ValueError("its streaming graphs do not agree with its window graph")
    front_end = _random_sums(features)
    if rule := inputs.background:
        front_end += [*rule.gains(np.array([0, 10, 1e6])).tolist(), rule.logit_offset(10)]
    return KnownAnswer(*(tuple(round(float(x), 5) for x in each) for each in (front_end, to_logits(counts))))


def _test_signal(inputs: Inputs) -> Floats:
    """A window and a hop, filtered and in the slots. Released cards depend on it, so it must never change.

    Each pair has its own noise and a 3 Hz rhythm that swells to 1.5 mV. For a network that takes any pairs,
    the last is unusable.
    """
    samples = inputs.window_samples + inputs.hop_samples
    t_s = np.arange(math.ceil(samples / RATE_HZ) * _TEST_RATE_HZ) / _TEST_RATE_HZ
    # Unlike NumPy's newer generators, RandomState is promised to give the same numbers in every version.
    noise = np.random.RandomState(0).normal(0, 10, 2 * len(t_s))
    starts = np.array([[zlib.crc32(pair.encode()) % len(t_s)] for pair in inputs.pairs])
    rhythm_uv = 1500 * (t_s * RATE_HZ / samples) ** 12 * np.sin(2 * np.pi * 3 * t_s + starts)
    uv = signal.lfilter([1], [1, -0.9], noise)[starts + np.arange(len(t_s))] + rhythm_uv
    path = SignalPath(StreamInfo("test", _TEST_RATE_HZ, inputs.pairs), inputs.pairs, inputs.filters)
    for block in path.blocks(uv):
        path.push(block)
    usable = np.arange(len(uv)) < max(1, len(uv) - inputs.any_pairs)
    return inputs.fill(path.filtered_uv.read(0, samples), inputs.pairs, usable, inputs.slots_for(usable))


def _random_sums(features: Floats) -> list[float]:
    """Sums of features with random signs. Each moves by about the RMS of any change in the features."""
    random = np.random.RandomState(0)
    places = (random.random_sample((_SUMS, _TERMS_A_SUM)) * features.size).astype(np.intp)
    signs = np.sign(random.random_sample(places.shape) - 0.5)
    return list((features.take(places) * signs).sum(axis=1) / math.sqrt(_TERMS_A_SUM))


def _logit_tolerance(model: Model, counts: int) -> float:
    return max(_LOGIT_TOLERANCE, (counts + 0.5) * model.window.output_quantization.scale)


def _differ(found: ArrayLike, expected: ArrayLike, tolerance: float) -> bool:
    return np.shape(found) != np.shape(expected) or not np.allclose(found, expected, rtol=0, atol=tolerance)


def _check_means(model: Model) -> None:
    """A running mean must convert from the quantization of the graph before it to that of the one after."""
    stages = model.card.stages

    def graphs(places: range) -> Iterator[Graph]:
        names = (stages[place].file for place in places if stages[place].kind == "graph")
        return (Graph(model.graphs[name], model.runtime) for name in names)

    for at, stage in enumerate(stages):
        if stage.kind != "mean":
            continue
        before, after = next(graphs(range(at)[::-1]), None), next(graphs(range(at, len(stages))), None)
        given = before.output_quantization if before else model.window.input_quantization
        made = after.input_quantization if after else model.window.output_quantization
        if (stage.input_zero_point, stage.output_zero_point) != (given.zero_point, made.zero_point) or (
            not math.isclose(stage.multiplier * stage.extent, given.scale / made.scale, rel_tol=1e-4)
        ):
            raise ValueError("its streaming multiplier or zero points do not fit its graphs")


def probe_counts(model: Model) -> NDArray[np.int8]:
    """What `probe.npy` holds: a window of noise as the graph takes it, for checking an accelerator."""
    inputs = model.card.inputs
    noise = np.random.default_rng(0).normal(0, 15, (1, len(inputs.pairs), inputs.window_samples))
    uv = signal.lfilter([1], [1, -0.95], noise).astype(np.float32)
    return model.window.input_quantization.quantize(inputs.prepare(uv))


def _check_probe(model: Model) -> None:
    """A card before version 3 has no known answer, but its probe shows its scaling and layout."""
    path = model.folder / PROBE_FILE
    content = read_at_most(path, MAX_BYTES) if path.is_file() else b""
    is_same_noise = math.isclose(np.random.default_rng(0).normal(0, 15), _FIRST_PROBE_NOISE)
    is_usable = is_same_noise and sha256(content) == model.card.files.get(PROBE_FILE)
    if is_usable and _differ(probe_counts(model).astype(int), np.load(io.BytesIO(content)), tolerance=1):
        raise ValueError("its scaling or layout is not the one it was converted with")
