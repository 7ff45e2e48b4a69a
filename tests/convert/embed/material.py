from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.embedded.cost import ELECTRODES as CYTON
from convert.graphs.slicing import cut_for_streaming
from edge.model.card import Card
from edge.model.folder import CARD_FILE, WINDOW_FILE, sha256
from edge.model.inputs import Inputs
from edge.signal.preprocessing import Filters
from edge.support.files import write_json

__all__ = ["CYTON", "RELEASES", "SANITIZED", "with_inputs", "with_thresholds", "write_zhu"]

RELEASES = Path(__file__).parents[2] / "release/fixtures"
SANITIZED = "-Og -Werror -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"


def with_thresholds(model, **changes):
    """On every montage."""
    thresholds = replace(model.card.thresholds, **changes)
    return replace(model, card=replace(model.card, thresholds=thresholds, montages={}, operating_points={}))


def with_inputs(model, **changes):
    return replace(model, card=replace(model.card, inputs=replace(model.card.inputs, **changes)))


def write_zhu(folder):
    """An untrained `zhu` as a model folder. Its arithmetic is tested, not its skill."""
    from convert.graphs.quantize import to_tflite
    from train.architectures import find_architecture
    from train.backend import keras

    keras.utils.set_random_seed(0)
    design = find_architecture("zhu")
    inputs = design.inputs(replace(Inputs(), filters=Filters(hann_samples=11)), design.defaults)
    network = design.build(inputs, 1, design.defaults)
    windows = (
        np.random.default_rng(0).normal(0, 1, (8, *inputs.shape))
        * np.geomspace(0.3, 2, 8)[:, None, None, None]
    )
    graph = to_tflite(design.exported(network, inputs), inputs.shape, windows.astype(np.float32))
    streaming = cut_for_streaming(graph, inputs)
    graphs = {WINDOW_FILE: graph, **streaming.graphs}
    for name, content in graphs.items():
        (folder / name).write_bytes(content)
    files = {name: sha256(content) for name, content in graphs.items()}
    card = Card(
        "seizure",
        "zhu",
        inputs,
        stages=streaming.stages,
        unread_samples=streaming.unread_samples,
        files=files,
    )
    write_json(folder / CARD_FILE, card.to_json())
    return folder
