"""From a training run to a model folder, if int8 keeps the float network's accuracy."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from convert import parity, personal
from convert.folder import (
    REPORT_FILE,
    REPORT_PAGE,
    check_replaceable,
    stored_report,
    write_model,
    write_report,
)
from convert.graphs.measures import layer_errors
from convert.graphs.slicing import cut_for_streaming
from convert.montage import inputs_for, narrowed, with_own_figures_only
from convert.parity import FloatNetwork, KerasNetwork, float_network
from convert.report import (
    FORMAT_VERSION,
    Accuracy,
    Gate,
    Interval,
    RemedyReport,
    Report,
    following,
    warnings_for,
)
from convert.summary import describe_gate, describe_remedy
from edge.model import Model, load_model
from edge.model.card import SENSITIVITIES, Card
from edge.model.folder import CARD_FILE, WINDOW_FILE, sha256
from edge.model.runtime import find_runtime
from edge.signal.placements import PLACEMENTS, placement_name, placement_of
from firmware_bridge.errors import EegEdgeError, InputError
from train.architectures._base import Network
from train.evaluation import operating_points
from train.evaluation.figures import Figures
from train.evaluation.harness import judge_placements
from train.metrics import auc_interval, finite
from train.training.dataset import Dataset, Folders
from train.training.run import WEIGHTS_FILE, Run, load_run, pack_weights
from train.training.trainer import auc_figures

MAX_AUC_DROP = 0.005
_CALIBRATION_WINDOWS = 200
_PERSONAL_WINDOWS = 1500
log = logging.getLogger(__name__)


class ParityError(EegEdgeError):
    """int8 lost too much. The report was written, and no model."""


@dataclass(frozen=True)
class _Gated:
    model: Model
    float_graph: bytes
    """The one that the int8 graph was made from."""
    gate: Gate
    remedy: RemedyReport | None = None


def convert_run(
    run_folder: Path | str,
    out: Path | str,
    *,
    data: Folders | None = None,
    max_auc_drop: float = MAX_AUC_DROP,
    edgetpu: bool = False,
    calibration_uv: NDArray[np.float32] | None = None,
    electrodes: Sequence[str] | None = None,
) -> Report:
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
) -> Report:
    montage = run.inputs if electrodes is None else inputs_for(run.inputs, electrodes)
    placement = placement_name(",".join(electrodes)) if electrodes and montage != run.inputs else None
    network = float_network(run)
    gated = _gated(run, network, dataset, max_auc_drop, calibration_uv)
    model, alarms, at_standard = gated.model, Accuracy(), dict[str, Figures]()
    if run.recipe.task == "seizure" and not run.is_personal:
        model, alarms, at_standard = _with_operating_points(model, network, dataset, placement)
    report = _report(run, network, dataset, replace(gated, model=model), alarms)
    model = replace(model, card=replace(model.card, warnings=warnings_for(report, at_standard)))
    if placement:
        model = narrowed(model, montage)
        measured = {} if run.is_personal else parity.montage_figures(model, dataset)
        model, report = with_own_figures_only(model, report, measured, warned_of=placement)
        report = {**report, **parity.size_figures(model)}
    report = following(report, model.card)
    if not gated.gate["passed"]:
        assert gated.remedy
        folder = out.with_name(f"{out.name}-rejected") if (out / CARD_FILE).exists() else out
        write_report(folder, report, model.card)
        raise ParityError(
            "".join(f"Warning: {text}\n" for text in report["warnings"])
            + f"{describe_gate(gated.gate)} So no model was written.\n{describe_remedy(gated.remedy)}\n"
            f"Train longer or on more people, or bound the activations, as ReLU6 does. "
            f"{folder / REPORT_PAGE} has the error of each layer."
        )
    check_replaceable(out)  # Again, since a conversion takes long enough for an edit.
    write_model(out, model, pack_weights(run.weights) if run.weights else None, report, edgetpu=edgetpu)
    return report


def narrow_model(
    folder: Path | str, out: Path | str, electrodes: Sequence[str], *, edgetpu: bool = False
) -> Report:
    """As `convert_run` with `electrodes`, from a finished model. It needs no data, and no TensorFlow."""
    out, model = Path(out), load_model(folder)
    check_replaceable(out, source=model.folder)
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
    with stored_report(model.folder) as report:
        report.pop("edgetpu", None)
    if montage != model.card.inputs:
        card, pairs = model.card, montage.pairs
        name = card.montage_for(pairs) if card.montages else placement_of(pairs)
        measured = card.figures.get("placements", {}).get(name, {}) if card.has_figures_for(pairs) else {}
        model, report = with_own_figures_only(
            narrowed(model, montage), report, measured, warned_of=card.montage
        )
    report = following({**report, **parity.size_figures(model)}, model.card)
    write_model(out, model, kept.get(WEIGHTS_FILE), report, edgetpu=edgetpu)
    return report


def _gated(
    run: Run,
    network: FloatNetwork,
    dataset: Dataset,
    max_auc_drop: float,
    calibration_uv: NDArray[np.float32] | None,
) -> _Gated:
    """The gate sees at most two models: the plain one, and the one remedy that the training people chose."""

    def calibration(windows: int) -> NDArray[np.float32]:
        return _calibration_uv(run, dataset, windows) if calibration_uv is None else calibration_uv

    def gate(window_graph: bytes) -> tuple[Model, Gate]:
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
        return _Gated(model, network.graph, first)
    from convert import remedy

    log.info("%s Trying better quantization on the training people.", describe_gate(first))
    found = remedy.find_remedy(
        network.graph,
        model.graphs[WINDOW_FILE],
        dataset.windows("train"),
        calibration(remedy.CALIBRATION_WINDOWS),
    )
    model, second = gate(found.int8_graph)
    tried = RemedyReport(first_gate=first, windows=found.judged_windows, tried=found.tried)
    return _Gated(model, found.float_graph, second, tried)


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
) -> tuple[Model, Accuracy, dict[str, Figures]]:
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
    figures: Accuracy = {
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


def _report(run: Run, network: FloatNetwork, dataset: Dataset, gated: _Gated, alarms: Accuracy) -> Report:
    """Measure the model on the test people. Its warnings and operating points are added from its card."""
    model, inputs = gated.model, run.inputs
    labelled = dataset.windows(personal.reported_part(dataset) if run.is_personal else "test").labelled
    windows = labelled.balanced(_PERSONAL_WINDOWS) if run.is_personal else parity.sample(labelled)
    test = parity.compare(network, model, windows)
    floats, int8 = auc_figures(windows, test.float_scores), auc_figures(windows, test.int8_scores)
    difference = parity.streaming_difference(model, windows.balanced(20))
    if difference is not None and difference > 1:
        raise EegEdgeError(
            f"The streaming graphs are {difference} counts from the window graph. Please report this."
        )

    def interval(scores: NDArray[np.float64]) -> Interval:
        ends = auc_interval(windows.label, scores, windows.people)
        return [finite(end) for end in ends] if ends else None

    size, few = parity.size_figures(model), inputs.prepare(windows.balanced(8).cut())
    report: Report = {
        "format_version": FORMAT_VERSION,
        "gate": gated.gate,
        "windows": len(windows),
        "labelled_windows": len(labelled),
        "sources": [source for source, theirs in windows.by_source() if theirs.any()],
        "split_leaks": run.split.leaks,
        "float_auc": floats["auc"],
        "float_auc_interval": interval(test.float_scores),
        "float_auc_by_source": floats["auc_by_source"],
        "float_auc_in_those_sources": floats["auc_in_those_sources"],
        "int8_auc": int8["auc"],
        "int8_auc_interval": interval(test.int8_scores),
        "int8_auc_by_source": int8["auc_by_source"],
        "int8_auc_in_those_sources": int8["auc_in_those_sources"],
        "compared_at": asdict(model.card.thresholds),
        "flipped_decisions": parity.flipped_decisions(test, model.card.thresholds.on),
        "largest_score_difference": finite(np.abs(test.float_scores - test.int8_scores).max()),
        "distinct_int8_scores": len(np.unique(test.int8_scores[:, -1])),
        "plots": parity.plot_points(test),
        "input_saturation": round(parity.input_saturation(model, windows.balanced(200).cut()), 6),
        "layers": layer_errors(gated.float_graph, model.graphs[WINDOW_FILE], few),
        "streaming_difference_counts": difference,
        "parameters": network.parameters,
        "warnings": [],
        "macs_per_window": size["macs_per_window"],
        "ram_bytes": size["ram_bytes"],
        "flash_bytes": size["flash_bytes"],
        "streaming": size["streaming"],
        "size_bytes": size["size_bytes"],
        "window_latency_ms": size["window_latency_ms"],
        "machine": size["machine"],
    }
    if gated.remedy:
        report["remedy"] = gated.remedy
    if "trained_elsewhere" in run.provenance:
        report["trained_elsewhere"] = True
    if run.is_personal:
        report["personal"] = dict(run.figures["personal"])
        inherited = report["personal"].pop("parent_placements")
        report["placements"] = {name: {"measured_on": "the starting model"} for name in inherited}
    elif inputs.any_pairs and len(model.card.classes) == 2:
        report["placements"] = parity.placement_figures(model, dataset)
    return {**report, **alarms}


def check_arguments(out: Path, max_auc_drop: float) -> None:
    if not math.isfinite(max_auc_drop):
        raise InputError("--max-auc-drop must be a finite number. 1 lets anything pass.")
    check_replaceable(out)
