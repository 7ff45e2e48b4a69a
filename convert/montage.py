"""A model with only the slots that one montage needs.

The int8 graph is reshaped and not made again, so it gives that montage the very same scores.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from convert.graphs.flatbuffer import activation_tensors, pack, shape_of, unpack
from convert.graphs.slicing import cut_for_streaming
from edge.model import Model
from edge.model.folder import WINDOW_FILE
from edge.model.inputs import Inputs
from edge.signal.montage import Wiring
from edge.support.text import printable
from firmware_bridge.errors import InputError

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
        if len(shape := shape_of(graph, index)) == len(before.shape) + 1 and shape[_ROWS] == len(
            before.pairs
        ):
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
