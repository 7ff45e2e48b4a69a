"""For edge-bench, as `python -m convert.keras_baseline FOLDER WINDOWS`: make a `zhu` model, and time Keras.

The weights are random. That does not affect timing, but the model is useless for anything else.
"""

import json
import statistics
import sys
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from convert.conversion import quantize_network
from convert.folder import write_model
from edge.bench.comparisons import PARTS, cpu_s, filtered_uv
from edge.recordings import ReadOptions
from train.backend import keras, tf
from train.data.split import Split
from train.recipe import Recipe
from train.training.run import Run, pack_weights

_BATCH = 64
_ROUNDS = 3


def main(folder: Path, windows: int) -> None:
    # Spinning threads would count against Keras in CPU time.
    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(1)
    keras.utils.set_random_seed(0)
    recipe = Recipe(architecture="zhu")
    inputs = recipe.inputs()
    run = Run(recipe, inputs, Split("person", (), (), ()), Path(), ReadOptions(), {})
    network = run.network()
    cut = sliding_window_view(filtered_uv(inputs, windows), inputs.window_samples, axis=1)
    cut = cut[:, :: inputs.hop_samples].transpose(1, 0, 2)
    model = quantize_network(run, network, cut[:600:15].copy())
    write_model(folder, model, pack_weights(network.get_weights()))

    batch = np.concatenate([inputs.prepare(part) for part in np.array_split(cut, PARTS)])
    times_s = [
        cpu_s(lambda: network.predict(batch, batch_size=_BATCH, verbose=0)) for _ in range(1 + _ROUNDS)
    ]
    print(json.dumps({"cpu_s": statistics.median(times_s[1:])}))  # The first round traces the graph.


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
