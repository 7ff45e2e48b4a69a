"""From a training run to a model folder, if int8 keeps the float network's accuracy."""

import io
import logging
import math
import platform
import shutil
import uuid
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from convert import parity, personal
from convert.edgetpu import prepare_for_edgetpu
from convert.graphs.layer_errors import layer_errors
from convert.graphs.slicing import cut_for_streaming
from convert.model_warnings import warnings_for
from convert.report import REPORT_FILE, REPORT_PAGE, describe_gate, from_card, write_report
from edge.model import Model
from edge.model.card import Card
from edge.model.folder import CARD_FILE, PROBE_FILE, WINDOW_FILE, sha256
from edge.model.runtime import find_runtime
from edge.support.files import write_atomically, write_json
from firmware_bridge.errors import EegEdgeError, InputError
from train.architectures._base import Network
from train.evaluation import operating_points
from train.evaluation.detectors import ModelDetector
from train.evaluation.figures import Figures, brief
from train.evaluation.harness import judge_all
from train.training.dataset import Dataset, Folders
from train.training.run import WEIGHTS_FILE, Run, load_run, pack_weights

if TYPE_CHECKING:  # Whatever imports TensorFlow is imported late, so that bad arguments are refused at once.
    from train.training.fitting import Predictor

MAX_AUC_DROP = 0.005
_CALIBRATION_WINDOWS = 200
_PERSONAL_WINDOWS = 1500
_IN_THE_CARD = ["float_auc", "int8_auc", "int8_auc_interval", "int8_auc_by_source"]
_IN_THE_CARD += ["alarms", "placements", "personal"]
log = logging.getLogger(__name__)


class ParityError(EegEdgeError):
    """int8 lost too much. The report was written, and no model."""


def convert_run(
    run_folder: Path | str,
    out: Path | str,
    *,
    data: Folders | None = None,
    max_auc_drop: float = MAX_AUC_DROP,
    edgetpu: bool = False,
    calibration_uv: NDArray[np.float32] | None = None,
) -> dict[str, Any]:
    """Write the model folder `out`, and return what its `report.json` holds.

    `calibration_uv`, of shape (windows, slots, samples), replaces the sample of training windows.
    """
    out = Path(out)
    if not math.isfinite(max_auc_drop):
        raise InputError("--max-auc-drop must be a finite number. 1 lets anything pass.")
    _check_replaceable(out)
    run = load_run(run_folder)
    dataset = run.dataset(data)
    if not run.finished:
        log.warning("The run was interrupted. Converting its best weights so far.")
    from train.training.fitting import Predictor

    network = run.network()
    log.info("Quantizing.")
    model = quantized_model(run, network, dataset, calibration_uv)
    predict = Predictor(network, run.inputs)
    alarms: dict[str, Any] = {}
    at_standard: dict[str, Figures] = {}
    if run.is_personal:
        model = personal.with_operating_points(model, run, dataset)
        gate = personal.gate(predict, model, dataset, max_auc_drop)
        test_windows = dataset.windows(personal.reported_part(dataset)).balanced(_PERSONAL_WINDOWS)
    else:
        log.info("Comparing with float on the validation people.")
        aucs = parity.compare(predict, model, parity.sample(dataset.windows("validation"))).aucs
        gate = parity.auc_gate(*aucs, max_auc_drop)
        test_windows = parity.sample(dataset.windows("test"))
        if run.recipe.task == "seizure":
            model, alarms, at_standard = _with_operating_points(model, predict, dataset)
    test = parity.compare(predict, model, test_windows)
    report = {"format_version": 1, "gate": gate, **_measure(run, network, model, dataset, test), **alarms}
    model = replace(model, card=replace(model.card, warnings=warnings_for(report, at_standard)))
    report |= from_card(model.card)
    if not gate["passed"]:
        folder = out.with_name(f"{out.name}-rejected") if (out / CARD_FILE).exists() else out
        write_report(folder, report, model.card)
        raise ParityError(
            "".join(f"Warning: {text}\n" for text in report["warnings"])
            + f"{describe_gate(gate)} So no model was written.\n"
            f"See the error by layer in {folder / REPORT_PAGE}, or train longer."
        )
    write_model(out, model, run, report, edgetpu=edgetpu)
    return report


def quantized_model(
    run: Run, network: Network, dataset: Dataset, calibration_uv: NDArray[np.float32] | None = None
) -> Model:
    """The int8 model in memory, with default thresholds."""
    if calibration_uv is None:
        calibration_uv = dataset.windows("train").balanced(_CALIBRATION_WINDOWS).cut()
        if run.is_personal:
            # False alarms alone would leave no int8 range for a seizure.
            calibration_uv = np.concatenate(
                [calibration_uv, personal.synthetic_windows(run.inputs, held_out=False)]
            )
    return quantize_network(run, network, calibration_uv)


def quantize_network(run: Run, network: Network, calibration_uv: NDArray[np.float32]) -> Model:
    from convert.graphs.quantize import to_tflite

    recipe, inputs = run.recipe, run.inputs
    window = to_tflite(
        recipe.architecture_spec.exported(network, inputs), inputs.shape, inputs.prepare(calibration_uv)
    )
    streaming = cut_for_streaming(window, inputs)
    training = {
        **run.provenance,
        "split": asdict(run.split),
        "seed": recipe.seed,
        "settings": recipe.settings,
    }
    card = Card(
        recipe.task,
        recipe.architecture,
        inputs,
        stages=streaming.stages,
        unread_samples=streaming.unread_samples,
        training=training,
    )
    return Model(card, {WINDOW_FILE: window, **streaming.graphs}, find_runtime(), Path())


def _with_operating_points(
    model: Model, predict: "Predictor", dataset: Dataset
) -> tuple[Model, dict[str, Any], dict[str, Figures]]:
    """The seizure model with its thresholds, the report's figures, and those that `warnings_for` takes."""
    log.info("Choosing thresholds on the validation people.")
    model, chosen = operating_points.choose_for_model(model, dataset.entries("validation"))
    log.info("Measuring on the test people.")
    test = dataset.entries("test")
    judged = judge_all(ModelDetector(model), test, operating_points.CANDIDATES, cold_start=True)[0]
    measured = {
        sensitivity: brief([each.at(name) for each in judged]) for sensitivity, name in chosen.items()
    }
    points = operating_points.operating_points(
        chosen, model.card.thresholds.second_look, measured, "the test people"
    )
    figures = {
        "alarms": parity.alarm_figures(predict, model, test, judged),
        "trade_off": operating_points.trade_off(judged),
    }
    validation = judge_all(ModelDetector(model), dataset.entries("validation"))[0]
    at_standard = {
        "the test people": dict(points["standard"].figures),
        "the validation people": brief(validation),
    }
    return replace(model, card=replace(model.card, operating_points=points)), figures, at_standard


def _measure(
    run: Run, network: Network, model: Model, dataset: Dataset, test: parity.PairedScores
) -> dict[str, Any]:
    from convert.graphs.quantize import to_tflite

    inputs, windows = run.inputs, test.windows
    difference = parity.streaming_difference(model, windows.balanced(20))
    if difference is not None and difference > 1:
        raise EegEdgeError(
            f"The streaming graphs are {difference} counts from the window graph. Please report this."
        )
    float_graph = to_tflite(run.recipe.architecture_spec.exported(network, inputs), inputs.shape)
    figures = parity.window_figures(test, model)
    if run.is_personal:
        figures["personal"] = dict(run.figures["personal"])
        inherited = figures["personal"].pop("parent_placements")
        figures["placements"] = {name: {"measured_on": "the starting model"} for name in inherited}
    if inputs.any_pairs and len(model.card.classes) == 2 and not run.is_personal:
        figures["placements"] = parity.placement_figures(model, dataset)
    return figures | {
        "plots": parity.plot_points(test),
        "split_leaks": run.split.leaks,
        "parameters": network.count_params(),
        "input_saturation": round(parity.input_saturation(model, windows.balanced(200).cut()), 6),
        "layers": layer_errors(
            float_graph, model.graphs[WINDOW_FILE], inputs.prepare(windows.balanced(8).cut())
        ),
        "streaming_difference_counts": difference,
        "size_bytes": {name: len(content) for name, content in model.graphs.items()},
        "window_latency_ms": parity.window_latency_ms(model),
        "machine": platform.machine(),
    }


def _check_replaceable(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    if out.exists():
        ours = {CARD_FILE, PROBE_FILE, REPORT_FILE, REPORT_PAGE} | (
            {WEIGHTS_FILE} if (out / CARD_FILE).exists() else set()
        )
        graphs = ("window*.tflite", "stream-*.tflite", "window_edgetpu.log")
        for path in out.iterdir():
            if path.name not in ours and not any(map(path.match, graphs)):
                raise InputError(
                    f"{out} holds {path.name}, which is not part of a model. Choose another --out."
                )


def _probe(model: Model) -> NDArray[np.int8]:
    """A window for checking an accelerator. It is synthetic, so that a model folder holds nobody's EEG."""
    inputs = model.card.inputs
    noise = np.random.default_rng(0).normal(0, 15, (1, len(inputs.pairs), inputs.window_samples))
    uv = signal.lfilter([1], [1, -0.95], noise).astype(np.float32)
    return model.window.input_quantization.quantize(inputs.prepare(uv))


def write_model(
    out: Path,
    model: Model,
    run: Run,
    report: dict[str, Any] | None = None,
    *,
    edgetpu: bool = False,
) -> None:
    """Fill a scratch folder, then swap it in, so that `out` never holds half a model."""
    out = out.resolve()
    report = report or {}
    scratch = out.with_name(f".{out.name}-{uuid.uuid4().hex}")
    earlier = scratch.with_name(f"{scratch.name}-earlier")
    probe = io.BytesIO()
    np.save(probe, _probe(model))
    try:
        for name, content in {**model.graphs, PROBE_FILE: probe.getvalue()}.items():
            write_atomically(scratch / name, content)
        write_atomically(scratch / WEIGHTS_FILE, pack_weights(run.weights))  # for fine-tuning
        if edgetpu:
            prepared = prepare_for_edgetpu(scratch / WINDOW_FILE)
            log.info("%s", prepared.describe().replace(str(scratch), str(out)))
            report["edgetpu"] = prepared.to_json()
        if report:
            write_report(scratch, report, model.card)
        files = {path.name: sha256(path.read_bytes()) for path in sorted(scratch.iterdir())}
        card = replace(
            model.card, figures={key: report[key] for key in _IN_THE_CARD if key in report}, files=files
        )
        write_json(scratch / CARD_FILE, card.to_json())
        if out.exists():
            out.rename(earlier)
        scratch.rename(out)
        shutil.rmtree(earlier, ignore_errors=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
