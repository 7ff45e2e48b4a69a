"""TensorFlow and Keras, imported quietly. Import this module late: it takes seconds."""

import importlib
import os
import random
from typing import Any

from firmware_bridge.extras import import_extra, silenced

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")  # Off by default on AMD, where it trains 1.7× faster.
os.environ["KERAS_BACKEND"] = "tensorflow"

with silenced():
    tf: Any = import_extra("tensorflow", extra="train")
    keras: Any = import_extra("keras", extra="train")
    tf.get_logger().setLevel("ERROR")
    tf.config.list_physical_devices()  # This logs errors where there is no GPU.

layers: Any = keras.layers


def make_repeatable(seed: int) -> None:
    keras.utils.set_random_seed(seed)
    tf.config.experimental.enable_op_determinism()
    # Keras draws each layer's seed from the `random` module, and has no public way to give it another
    # generator. A Dask worker's own threads draw from that module too, which would change the weights.
    seeds: Any = importlib.import_module("keras.src.random.seed_generator")
    seeds.python_random = random.Random(seed)
