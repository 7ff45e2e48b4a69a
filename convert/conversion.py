"""From a training run to a model folder, if int8 keeps the float network's accuracy."""

import io
import json
import logging
import math
import platform
import shutil
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convert import parity, personal
from convert.edgetpu import prepare_for_edgetpu
from convert.float_network import FloatNetwork, KerasNetwork, float_network
from convert.graphs.cost import network_cost
from convert.graphs.layer_errors import layer_errors
from convert.graphs.slicing import cut_for_streaming
from convert.model_warnings import warnings_for, warnings_when_narrowed
from convert.montage import inputs_for, narrowed
from convert.report import REPORT_FILE, REPORT_PAGE, from_card, write_report
from convert.summary import describe_gate, describe_remedy
from edge.model import Model, load_model
from edge.model.card import SENSITIVITIES, Card, OperatingPoint
from edge.model.folder import CARD_FILE, PROBE_FILE, WINDOW_FILE, sha256
from edge.model.loading import probe_counts, with_known_answer
from edge.model.runtime import find_runtime
from edge.signal.placements import PLACEMENTS, placement_name, placement_of
from edge.support.files import write_atomically, write_json
from firmware_bridge.errors import EegEdgeError, InputError
from train.architectures._base import Network
from train.evaluation import operating_points
from train.evaluation.figures import Figures
from train.evaluation.harness import judge_placements
from train.training.dataset import Dataset, Folders
from train.training.run import WEIGHTS_FILE, Run, load_run, pack_weights

MAX_AUC_DROP = 0.005
_CALIBRATION_WINDOWS = 200
_PERSONAL_WINDOWS = 1500
_IN_THE_CARD = ["float_auc", "int8_auc", "int8_auc_interval", "int8_auc_by_source"]
_IN_THE_CARD += ["alarms", "placements", "personal"]
_OF_ALL_PAIRS = (
    "float_auc",
    "int8_auc",
    "plots",
    "alarms",
    "placements",
    "montages",
    "trade_off",
    "own_trade_off",
)
"""How the keys of a report's figures of accuracy begin."""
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
    electrodes: Sequence[str] | None = None,
) -> dict[str, Any]:
    """Write the model folder `out`, and return what its `report.json` holds.

    `calibration_uv`, of shape (windows, slots, samples), replaces the sample of training windows.
    With `electrodes`, the model has only the slots that their pairs need.
    """
    out = Path(out)
    check_arguments(out, max_auc_drop)
    run = load_run(run_folder)
    if electrodes is not None:
        inputs_for(run.inputs, electrodes)  # Refuses them before the data are read.
    dataset = run.dataset(data)
    if not run.finished:
        log.warning("The run was interrupted. Converting its best weights so far.")
    return convert_loaded(
        run,
        dataset,
        out,
        max_auc_drop=max_auc_drop,
        edgetpu=edgetpu,
        calibration_uv=calibration_uv,
        electrodes=electrodes,
    )


def convert_loaded(
    run: Run,
    dataset: Dataset,
    out: Path,
    *,
    max_auc_drop: float,
    edgetpu: bool,
    calibration_uv: NDArray[np.float32] | None = None,
    electrodes: Sequence[str] | None = None,
) -> dict[str, Any]:
    montage = run.inputs if electrodes is None else inputs_for(run.inputs, electrodes)
    placement = placement_name(",".join(electrodes)) if electrodes and montage != run.inputs else None
    network = float_network(run)
    model, float_graph, report = _gated(run, network, dataset, max_auc_drop, calibration_uv)
    at_standard: dict[str, Figures] = {}
    if run.is_personal:
        labelled = dataset.windows(personal.reported_part(dataset)).labelled
        test_windows = labelled.balanced(_PERSONAL_WINDOWS)
    else:
        labelled = dataset.windows("test").labelled
        test_windows = parity.sample(labelled)
        if run.recipe.task == "seizure":
            model, alarms, at_standard = _with_operating_points(model, network, dataset, placement)
            report |= alarms
    report |= _measure(run, float_graph, model, dataset, parity.compare(network, model, test_windows))
    report |= {"labelled_windows": len(labelled), "parameters": network.parameters}
    if "trained_elsewhere" in run.provenance:
        report["trained_elsewhere"] = True
    model = replace(model, card=replace(model.card, warnings=warnings_for(report, at_standard)))
    if placement:
        model = narrowed(model, montage)
        measured = {} if run.is_personal else parity.montage_figures(model, dataset)
        model, report = _with_own_figures_only(model, report, measured, warned_of=placement)
    report |= _size_figures(model) | from_card(model.card)
    if not report["gate"]["passed"]:
        folder = out.with_name(f"{out.name}-rejected") if (out / CARD_FILE).exists() else out
        write_report(folder, report, model.card)
        raise ParityError(
            "".join(f"Warning: {text}\n" for text in report["warnings"])
            + f"{describe_gate(report['gate'])} So no model was written.\n{describe_remedy(report)}\n"
            f"See {folder / REPORT_PAGE}. Train longer or on more people, or bound that layer, as ReLU6 does."
        )
    write_model(out, model, run, report, edgetpu=edgetpu)
    return report


def narrow_model(
    folder: Path | str, out: Path | str, electrodes: Sequence[str], *, edgetpu: bool = False
) -> dict[str, Any]:
    """As `convert_run` with `electrodes`, from a finished model. It needs no data, and no TensorFlow."""
    out, model = Path(out), load_model(folder)
    _check_replaceable(out)
    montage = inputs_for(model.card.inputs, electrodes)
    kept = {
        name: (model.folder / name).read_bytes()
        for name in (WEIGHTS_FILE, REPORT_FILE)
        if name in model.card.files
    }
    if damaged := [name for name, content in kept.items() if sha256(content) != model.card.files[name]]:
        raise InputError(f"{model.folder / damaged[0]} does not match its SHA-256. Copy the model again.")
    if REPORT_FILE not in kept:
        raise InputError(f"{model.folder} has no {REPORT_FILE}. Convert its run instead.")
    report: dict[str, Any] = json.loads(kept[REPORT_FILE])
    report.pop("edgetpu", None)
    if montage != model.card.inputs:
        card, pairs = model.card, montage.pairs
        name = card.montage_for(pairs) if card.montages else placement_of(pairs)
        measured = card.figures.get("placements", {}).get(name, {}) if card.has_figures_for(pairs) else {}
        model, report = _with_own_figures_only(
            narrowed(model, montage), report, measured, warned_of=card.montage
        )
    report |= _size_figures(model) | from_card(model.card)
    _write_folder(out, model, kept.get(WEIGHTS_FILE), report, edgetpu=edgetpu)
    return report


def _with_own_figures_only(
    model: Model, report: Mapping[str, Any], measured: Figures, *, warned_of: str | None
) -> tuple[Model, dict[str, Any]]:
    """A narrowed model and its report, without what was measured on other pairs than its own.

    The other montages keep their thresholds, since the monitor may be given any pairs that fit the slots.
    `warned_of` names the montage on which the card's warnings were measured.
    """
    card, pairs = model.card, model.card.inputs.pairs
    montage: dict[str, Any] = {"pairs": list(pairs), **measured}
    figures = {name: card.figures[name] for name in ("personal",) if name in card.figures}
    if card.montages:
        name, is_own = card.montage_for(pairs), card.has_figures_for(pairs)
        montages = {
            key: each if key == name and is_own else each.without_figures()
            for key, each in card.montages.items()
        }
        card = replace(card.with_montages(montages, name), thresholds=model.for_pairs(pairs).card.thresholds)
        montage |= {} if is_own else {"thresholds_of": name}
    elif set(report.get("personal", {}).get("pairs", ())) != set(pairs):
        points = {name: OperatingPoint(point.thresholds) for name, point in card.operating_points.items()}
        card = replace(card, operating_points=points)
    if measured:
        figures["placements"] = {placement_name(",".join(pairs)): measured}
    kept = {key: value for key, value in report.items() if not key.startswith(_OF_ALL_PAIRS)}
    if not (card.has_figures_for(pairs) and warned_of and card.montage == warned_of):
        card = replace(card, warnings=warnings_when_narrowed(card, kept))
    return replace(model, card=replace(card, figures=figures)), kept | {"montage": montage}


def _gated(
    run: Run,
    network: FloatNetwork,
    dataset: Dataset,
    max_auc_drop: float,
    calibration_uv: NDArray[np.float32] | None,
) -> tuple[Model, bytes, dict[str, Any]]:
    """The int8 model, the float graph that it was made from, and the report's first figures.

    The gate sees at most two models: the plain one, and the one remedy that the training people chose.
    """

    def calibration(windows: int) -> NDArray[np.float32]:
        return _calibration_uv(run, dataset, windows) if calibration_uv is None else calibration_uv

    def gate(window_graph: bytes) -> tuple[Model, dict[str, Any]]:
        model = _as_model(run, window_graph)
        if run.is_personal:
            model = personal.with_operating_points(model, run, dataset)
            return model, personal.gate(network, model, dataset, max_auc_drop)
        log.info("Comparing with float on the validation people.")
        aucs = parity.compare(network, model, parity.sample(dataset.windows("validation"))).aucs
        return model, parity.auc_gate(*aucs, max_auc_drop)

    log.info("Quantizing.")
    model, first = gate(network.quantized(calibration(_CALIBRATION_WINDOWS)))
    if first["passed"]:
        return model, network.graph, {"format_version": 1, "gate": first}
    from convert import remedy

    log.info("%s Trying better quantization on the training people.", describe_gate(first))
    found = remedy.find_remedy(
        network.graph,
        model.graphs[WINDOW_FILE],
        dataset.windows("train"),
        calibration(remedy.CALIBRATION_WINDOWS),
    )
    model, second = gate(found.int8_graph)
    return (
        model,
        found.float_graph,
        {"format_version": 1, "gate": second, "remedy": {"first_gate": first, **found.figures}},
    )


def _calibration_uv(run: Run, dataset: Dataset, windows: int) -> NDArray[np.float32]:
    uv = dataset.windows("train").balanced(windows).cut()
    if run.is_personal:  # False alarms alone would leave no int8 range for a seizure.
        return np.concatenate([uv, personal.synthetic_windows(run.inputs, held_out=False)])
    return uv


def quantized_model(run: Run, network: Network, dataset: Dataset) -> Model:
    """The int8 model in memory, with default thresholds."""
    return quantize_network(run, network, _calibration_uv(run, dataset, _CALIBRATION_WINDOWS))


def quantize_network(run: Run, network: Network, calibration_uv: NDArray[np.float32]) -> Model:
    return _as_model(run, KerasNetwork(run, network).quantized(calibration_uv))


def _as_model(run: Run, window_graph: bytes) -> Model:
    recipe, streaming = run.recipe, cut_for_streaming(window_graph, run.inputs)
    training = {
        **run.provenance,
        "split": asdict(run.split),
        "seed": recipe.seed,
        "settings": recipe.settings,
    }
    card = Card(
        recipe.task,
        str(recipe.architecture),
        run.inputs,
        stages=streaming.stages,
        unread_samples=streaming.unread_samples,
        training=training,
    )
    return Model(card, {WINDOW_FILE: window_graph, **streaming.graphs}, find_runtime(), Path())


def _with_operating_points(
    model: Model, predict: FloatNetwork, dataset: Dataset, placement: str | None
) -> tuple[Model, dict[str, Any], dict[str, Figures]]:
    """The seizure model with its thresholds, the report's figures, and those that `warnings_for` takes.

    `placement` is measured beside the usual ones, and the warnings are then of it.
    """
    log.info("Choosing each montage's thresholds on the validation people.")
    placements = list(dict.fromkeys([*PLACEMENTS, placement or "full"]))
    model, on_validation = operating_points.choose_for_model(model, dataset.entries("validation"), placements)
    log.info("Measuring on the test people.")
    test, main = dataset.entries("test"), next(iter(on_validation))
    detectors = operating_points.detectors_for(
        model, [p for p in placements if p in ("full", *on_validation)]
    )
    first = next(iter(detectors))
    judged = judge_placements(
        detectors, test, operating_points.CANDIDATES, cold_starts=(first, main, placement or main)
    )
    by_sensitivity = {
        name: operating_points.at_sensitivity(judged, on_validation, name) for name in SENSITIVITIES
    }
    on_test = operating_points.with_figures(
        on_validation, by_sensitivity | {"standard": judged}, "the test people"
    )
    standard = operating_points.candidate_name(model.card.thresholds)
    figures = {
        "alarms": parity.alarm_figures(predict, model, test, [each.at(standard) for each in judged[first]]),
        "trade_off": operating_points.trade_off(operating_points.with_montage(judged, main)),
    }
    reported = placement if placement in on_test else main
    at_standard = {
        measured["measured_on"]: dict(measured)
        for montages in (on_test, on_validation)
        if (measured := montages[reported].operating_points["standard"].figures)
    }
    return replace(model, card=operating_points.card_with(model.card, on_test)), figures, at_standard


def _measure(
    run: Run, float_graph: bytes, model: Model, dataset: Dataset, test: parity.PairedScores
) -> dict[str, Any]:
    inputs, windows = run.inputs, test.windows
    difference = parity.streaming_difference(model, windows.balanced(20))
    if difference is not None and difference > 1:
        raise EegEdgeError(
            f"The streaming graphs are {difference} counts from the window graph. Please report this."
        )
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
        "sources": [source for source, theirs in windows.by_source() if theirs.any()],
        "input_saturation": round(parity.input_saturation(model, windows.balanced(200).cut()), 6),
        "layers": layer_errors(
            float_graph, model.graphs[WINDOW_FILE], inputs.prepare(windows.balanced(8).cut())
        ),
        "streaming_difference_counts": difference,
    }


def _size_figures(model: Model) -> dict[str, Any]:
    return network_cost(model.card, model.graphs) | {
        "size_bytes": {name: len(content) for name, content in model.graphs.items()},
        "window_latency_ms": parity.window_latency_ms(model),
        "machine": platform.machine(),
    }


def check_arguments(out: Path, max_auc_drop: float) -> None:
    if not math.isfinite(max_auc_drop):
        raise InputError("--max-auc-drop must be a finite number. 1 lets anything pass.")
    _check_replaceable(out)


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


def write_model(
    out: Path,
    model: Model,
    run: Run,
    report: dict[str, Any] | None = None,
    *,
    edgetpu: bool = False,
) -> None:
    _write_folder(
        out, model, pack_weights(run.weights) if run.weights else None, report or {}, edgetpu=edgetpu
    )


def _write_folder(
    out: Path, model: Model, weights: bytes | None, report: dict[str, Any], *, edgetpu: bool
) -> None:
    """Fill a scratch folder, then swap it in, so that `out` never holds half a model."""
    out = out.resolve()
    scratch = out.with_name(f".{out.name}-{uuid.uuid4().hex}")
    earlier = scratch.with_name(f"{scratch.name}-earlier")
    probe = io.BytesIO()
    np.save(probe, probe_counts(model))
    model = with_known_answer(model)
    try:
        for name, content in {**model.graphs, PROBE_FILE: probe.getvalue()}.items():
            write_atomically(scratch / name, content)
        if weights:
            write_atomically(scratch / WEIGHTS_FILE, weights)  # for fine-tuning
        if edgetpu:
            prepared = prepare_for_edgetpu(scratch / WINDOW_FILE)
            log.info("%s", prepared.describe().replace(str(scratch), str(out)))
            report["edgetpu"] = prepared.to_json()
        if report:
            write_report(scratch, report, model.card)
        files = {path.name: sha256(path.read_bytes()) for path in sorted(scratch.iterdir())}
        figures = {key: report[key] for key in _IN_THE_CARD if key in report} | dict(model.card.figures)
        card = replace(model.card, figures=figures, files=files)
        write_json(scratch / CARD_FILE, card.to_json())
        if out.exists():
            out.rename(earlier)
        scratch.rename(out)
        shutil.rmtree(earlier, ignore_errors=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
