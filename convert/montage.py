"""A model with only the slots that one montage needs.

The int8 graph is reshaped and not made again, so it gives that montage the very same scores.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from convert.graphs.flatbuffer import activation_tensors, pack, shape_of, unpack
from convert.graphs.slicing import cut_for_streaming
from convert.report import Accuracy, Report, warnings_when_narrowed
from edge.model import Model
from edge.model.card import OperatingPoint
from edge.model.folder import WINDOW_FILE
from edge.model.inputs import Inputs
from edge.signal.montage import Wiring
from edge.signal.placements import placement_name
from edge.support.text import printable
from firmware_bridge.errors import InputError
from train.evaluation.figures import Figures

_ROWS = 1
_CHECKED_WINDOWS = 8


def inputs_for(inputs: Inputs, electrodes: Sequence[str]) -> Inputs:
    """A network with fixed pairs keeps them, if the electrodes give them all."""
    wiring = Wiring(electrodes)
    if wiring.unknown:
        raise InputError(
            f"No electrode is called {printable(', '.join(wiring.unknown))}. "
            "Give --electrodes 10-20 names, such as F7,P7,F8,P8."
        )
    if not inputs.any_pairs:
        try:
            wiring.fixed_pairs(inputs.pairs)
        except InputError as error:
            raise InputError(
                f"This network takes {', '.join(inputs.pairs)} and no other pairs, and --electrodes does not "
                "give them all. Train it on the pairs that you have (--set montage=...), or use spectrogram."
            ) from error
        return inputs
    if len(pairs := wiring.any_pairs()) > len(inputs.pairs):
        raise InputError(
            f"These electrodes give {len(pairs)} pairs, and the model has slots for {len(inputs.pairs)}. "
            "Start from its run, or from the model as it was before --electrodes."
        )
    return inputs if set(pairs) == set(inputs.pairs) else replace(inputs, pairs=pairs)


def narrowed(model: Model, inputs: Inputs) -> Model:
    """The model with a slot for each pair of `inputs`, which come from `inputs_for`."""
    before = model.card.inputs
    graph = unpack(model.graphs[WINDOW_FILE])
    for index in activation_tensors(graph):
        shape = shape_of(graph, index)
        if len(shape) == len(before.shape) + 1 and shape[_ROWS] == len(before.pairs):
            shape[_ROWS] = len(inputs.pairs)
            graph.subgraphs[0].tensors[index].shape = shape
    window = pack(graph)
    streaming = cut_for_streaming(window, inputs)
    card = replace(
        model.card, inputs=inputs, stages=streaming.stages, unread_samples=streaming.unread_samples
    )
    result = replace(model, card=card, graphs={WINDOW_FILE: window, **streaming.graphs})
    if not _scores_alike(model, result):
        raise InputError(
            f"{model.card.architecture} does not treat each slot alone until it pools them, so it "
            "needs all of them. Leave out --electrodes."
        )
    return result


def _scores_alike(whole: Model, narrow: Model) -> bool:
    inputs = narrow.card.inputs
    shape = (_CHECKED_WINDOWS, len(inputs.pairs), inputs.window_samples)
    levels_uv = np.geomspace(5, 200, _CHECKED_WINDOWS)[:, None, None]
    uv = (np.random.default_rng(0).normal(size=shape) * levels_uv).astype(np.float32)
    slots = len(inputs.pairs if inputs.averages_pairs else whole.card.inputs.pairs)
    repeated = uv[:, np.resize(np.arange(len(inputs.pairs)), slots)]
    try:
        return np.array_equal(narrow.window_counts(uv), whole.window_counts(repeated))
    except (RuntimeError, ValueError):  # The runtime refuses shapes that do not fit together.
        return False


def with_own_figures_only(
    model: Model, report: Report, measured: Figures, *, warned_of: str | None
) -> tuple[Model, Report]:
    """A narrowed model and its report, without what was measured on other pairs than its own.

    The other montages keep their thresholds, since the monitor may be given any pairs that fit the slots.
    `warned_of` names the montage on which the card's warnings were measured.
    """
    card, pairs = model.card, model.card.inputs.pairs
    montage: Figures = {"pairs": list(pairs), **measured}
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
    kept = cast(Report, {key: value for key, value in report.items() if key not in Accuracy.__annotations__})
    if not (card.has_figures_for(pairs) and warned_of and card.montage == warned_of):
        card = replace(card, warnings=warnings_when_narrowed(card, kept))
    return replace(model, card=replace(card, figures=figures)), {**kept, "montage": montage}
