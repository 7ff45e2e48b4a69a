"""From a Keras network to a TFLite graph for one window."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from edge.model.inputs import Inputs
from edge.model.runtime import Graph, find_runtime
from firmware_bridge.errors import InputError
from firmware_bridge.extras import silenced
from train.architectures._base import Architecture, Network
from train.backend import tf

_RESHAPING = ("Identity", "Reshape", "Squeeze")
_SQUASHING = ("Sigmoid", "Softmax")
_LOOPS = ("While", "StatelessWhile")
_CURE = "Build it of convolutions, pooling and dense layers."


def export_graph(
    forward: Callable[[Any], Any], shape: tuple[int, ...], configure: Callable[[Any], None] | None = None
) -> bytes:
    """A float graph, unless `configure` sets the converter up otherwise."""
    with silenced(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The converter warns of its own internals.
        from tensorflow.lite.python.convert_phase import ConverterError
        from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

        function = tf.function(forward, autograph=False).get_concrete_function(tf.TensorSpec((1, *shape)))
        if any(operation.type in _LOOPS for operation in function.graph.get_operations()):
            # The quantizer can crash the process on one.
            raise InputError(
                f"The network has a loop, such as an LSTM or a GRU, which has no int8 form. {_CURE}"
            )
        # Keras 3's variables would otherwise stay variables, which no int8 kernel takes.
        converter = tf.lite.TFLiteConverter.from_concrete_functions(
            [convert_variables_to_constants_v2(function)]
        )
        if configure:
            configure(converter)
        try:
            return bytes(converter.convert())
        except ConverterError as error:
            names = dict.fromkeys(re.findall(r"'tf\.(\w+)' op", str(error)))
            cause = (
                f"it has no operator for {', '.join(names)}" if names else str(error).splitlines()[0][:200]
            )
            raise InputError(f"TFLite cannot hold this network: {cause}. {_CURE}") from error


def logits_behind(output: Any) -> Any | None:
    """While a function is traced: the input of the sigmoid or softmax that it ends in, if it does."""
    while output.op.type in _RESHAPING:
        output = output.op.inputs[0]
    return output.op.inputs[0] if output.op.type in _SQUASHING else None


def checked_graph(architecture: Architecture, network: Network, inputs: Inputs) -> bytes:
    """The float graph of someone's own architecture. Conversion takes it in place of the network."""

    def forward(window: Any) -> Any:
        output = architecture.exported(network, inputs)(window)
        if logits_behind(output) is not None:
            raise InputError("The network must end in logits. Leave out its last sigmoid or softmax.")
        return output

    content = export_graph(forward, inputs.shape)
    uv = np.random.default_rng(0).normal(0, 30, (1, len(inputs.pairs), inputs.window_samples))
    window: Any = inputs.prepare(uv.astype(np.float32))
    wanted, found = network(window, training=False).numpy(), Graph(content, find_runtime())(window)
    if wanted.shape != found.shape or not np.allclose(found, wanted, 0.01, 0.01, equal_nan=True):
        raise InputError(
            f"The architecture's `exported` gives {found}, where its network gives {wanted}. Make them agree."
        )
    return content
