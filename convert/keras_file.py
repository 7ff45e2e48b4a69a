"""Converting a Keras model that was trained elsewhere."""

import logging
import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from convert.conversion import MAX_AUC_DROP, check_arguments, convert_loaded
from convert.report import Report
from edge.model.folder import sha256
from edge.model.inputs import Inputs
from edge.model.layouts import Layout
from edge.recordings import ReadOptions
from edge.signal.preprocessing import RATE_HZ, Scaling
from edge.support.text import printable
from firmware_bridge.errors import InputError
from train.architectures._base import Architecture, Network, OwnArchitecture, Settings, choice, chosen_pairs
from train.recipe import Recipe
from train.training.dataset import Folders, as_folders, find_entries, load_dataset
from train.training.trainer import new_run

_LOWEST_RATE_HZ, _HIGHEST_RATE_HZ = 20, 2048
log = logging.getLogger(__name__)


def convert_keras(
    file: Path | str,
    out: Path | str,
    data: Folders,
    *,
    task: str = "seizure",
    settings: Mapping[str, Any] | None = None,
    read_options: ReadOptions | None = None,
    credits: Sequence[str] = (),
    max_auc_drop: float = MAX_AUC_DROP,
    edgetpu: bool = False,
) -> Report:
    """As `convert_run`. The people of `data` are split as for training, to calibrate, gate and report on.

    `settings` say what the model takes: `montage`, `window_s`, `scaling`, `scale_uv`, `limit_uv` and more.
    """
    file, out, read_options, settings = Path(file), Path(out), read_options or ReadOptions(), settings or {}
    check_arguments(out, max_auc_drop)
    if not data:
        raise InputError(
            "A Keras model needs labelled recordings to be calibrated and tested on. Add --data."
        )
    if gone := [folder for folder in as_folders(data) if not folder.exists()]:
        raise InputError(f"{gone[0]} does not exist. Give --data a folder of labelled recordings.")
    design = _Imported(file, window_is_given="window_s" in settings)
    recipe = Recipe(task, OwnArchitecture.of(design, file.name), settings=settings)
    inputs = recipe.inputs()
    design.build(inputs, recipe.outputs, recipe.settings)  # A misfit is refused before the data are read.
    log.info("%s", _describe(inputs))
    entries = find_entries(data, read_options, exclude=recipe["exclude"])
    run, dataset = new_run(load_dataset(entries, recipe), data, read_options, credits)
    origin = {**run.provenance, "trained_elsewhere": {"sha256": sha256(file.read_bytes())}}
    run = replace(run, provenance=origin, finished=True)
    return convert_loaded(run, dataset, out, max_auc_drop=max_auc_drop, edgetpu=edgetpu)


class _Imported(Architecture):
    """The file's model, behind the reshaping that it needs, and ending in logits."""

    defaults: ClassVar[Settings] = {
        "montage": "full",
        "scaling": "linear",
        "scale_uv": 1.0,
        "limit_uv": 500.0,
        "hop_s": 0.5,  # Few such networks stream, so each hop costs a whole window.
    }

    def __init__(self, file: Path, *, window_is_given: bool) -> None:
        self._file, self._window_is_given = file, window_is_given
        self._model: Any = None

    def inputs(self, common: Inputs, settings: Settings) -> Inputs:
        kind, pairs = choice(settings, "scaling", ("linear", "asinh", "zscore")), chosen_pairs(settings)
        scaling = Scaling(settings["scale_uv"], compress=kind == "asinh", limit_uv=settings["limit_uv"])
        if self._model is None:
            self._model = _load(self._file)
        pairs_first, samples = self._axes(len(pairs))
        if samples in (None, common.window_samples):
            samples = 0
        elif not self._window_is_given:
            raise InputError(
                f"{self._file} takes {samples} samples. Say how many seconds that is, with --window."
            )
        elif not _LOWEST_RATE_HZ <= samples / common.window_s <= _HIGHEST_RATE_HZ:
            raise InputError(
                f"{samples} samples in {common.window_s:g} s is no rate of EEG. Check --window, and that the "
                "model takes samples, not features."
            )
        layout = Layout(
            "folded" if pairs_first else "channels", standardize=kind == "zscore", samples=samples or 0
        )
        return replace(common, pairs=pairs, scaling=scaling, layout=layout)

    def _axes(self, pairs: int) -> tuple[bool, int | None]:
        """Whether the pairs come before the samples, and how many samples there are, if that is fixed."""
        shape = tuple(self._model.inputs[0].shape[1:])
        sizes = [size for size in shape if size != 1]
        if pairs == 1 and len(sizes) == 1:
            return False, sizes[0]
        if len(sizes) == 2 and sizes.count(pairs) == 1:
            return sizes[0] == pairs, sizes[sizes[0] == pairs]
        raise InputError(
            f"{self._file} takes the shape {shape}, which is not {pairs} pair{'s' * (pairs > 1)} by a "
            "window's samples. List the model's pairs, in its order, with --pairs."
        )

    def build(self, inputs: Inputs, outputs: int, settings: Settings) -> Network:
        from train.backend import keras, layers, tf

        logits = tf.function(lambda windows: self._logits(windows, inputs, outputs), autograph=False)
        logits.get_concrete_function(tf.TensorSpec((None, *inputs.shape)))  # Refuses the wrong outputs now.
        window, layer = keras.Input(inputs.shape), layers.Lambda(lambda x: logits(x), (outputs,))
        layer.model = self._model  # so that its parameters are counted
        return keras.Model(window, layer(window))

    def exported(self, network: Network, inputs: Inputs) -> Callable[[Any], Any]:
        return lambda window: self._logits(window, inputs, network.output.shape[1])

    def _logits(self, windows: Any, inputs: Inputs, outputs: int) -> Any:
        from train.backend import tf
        from train.training.export import logits_behind

        shape = [size or inputs.window_samples for size in self._model.inputs[0].shape[1:]]
        (output,) = tf.nest.flatten(self._model(tf.reshape(windows, (-1, *shape)), training=False))
        if (behind := logits_behind(output)) is not None:
            output = behind
        found = math.prod(output.shape[1:])
        if found not in (outputs, max(2, outputs)):
            wanted = "1 or 2" if outputs == 1 else outputs
            raise InputError(f"{self._file} has {found} outputs, and this task needs {wanted}. Check --task.")
        output = tf.reshape(output, (-1, found))
        # A softmax over two classes is the sigmoid of their difference.
        return output if found == outputs else output @ tf.constant([[-1.0], [1.0]])

    def optimizer(self, settings: Settings, steps_an_epoch: int) -> Any:
        raise InputError(f"{self._file} was trained elsewhere, and cannot be trained here.")


def _load(file: Path) -> Any:
    """In safe mode, which refuses a file that would run code of its own."""
    if not file.is_file():
        raise InputError(f"{file} is not a file. Check the path.")
    if file.suffix != ".keras" or not zipfile.is_zipfile(file):
        raise InputError(
            f"{file} is not in Keras 3's own format, the only one that loads safely. "
            'Where it was trained, save it with model.save("model.keras").'
        )
    from train.backend import keras

    try:
        model = keras.saving.load_model(file.resolve(), compile=False, safe_mode=True)
        ends = len(model.inputs), len(model.outputs)
    except Exception as error:  # A damaged or foreign file can raise anything.
        if "safe_mode" in str(error) or "Could not locate" in str(error):
            raise InputError(
                f"{file} needs Python code of its own, such as a Lambda or a custom layer, and safe mode "
                "loads none. Use Keras's own layers, or train it here with edge-train --arch FILE.py."
            ) from error
        cause = printable(" ".join(str(error).split())[:200])
        raise InputError(f"Keras cannot load {file} ({cause}). Save it again with Keras 3.") from error
    if ends != (1, 1):
        raise InputError(f"{file} has {ends[0]} inputs and {ends[1]} outputs. Save a model with one of each.")
    return model


def _describe(inputs: Inputs) -> str:
    rate_hz = inputs.layout.samples / inputs.window_s or RATE_HZ
    scaling = inputs.scaling
    values = f"µV / {scaling.scale_uv:g}"
    values = "z-scores" if inputs.layout.standardize else f"asinh({values})" if scaling.compress else values
    return (
        f"The model gets {', '.join(inputs.pairs)}: {inputs.window_s:g} s at {rate_hz:g} Hz, filtered to "
        f"{inputs.filters.highpass_hz:g}–{inputs.filters.lowpass_hz:g} Hz, within ±{scaling.limit_uv:g} µV, "
        f"as {values}. That must be what it was trained on."
    )
