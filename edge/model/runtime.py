"""One interface to the two TFLite runtimes, LiteRT and tflite-runtime."""

import importlib
import importlib.metadata
from contextlib import nullcontext
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.errors import InputError
from firmware_bridge.extras import describe, is_absent, silenced

_PACKAGES = {"litert": "ai_edge_litert", "tflite-runtime": "tflite_runtime"}
_CURES = {"litert": "pip install ai-edge-litert", "tflite-runtime": "pip install '.[tflite-runtime]'"}
RUNTIMES = tuple(_PACKAGES)
_LOWEST, _HIGHEST = np.float32(-128), np.float32(127)


@dataclass(frozen=True)
class Runtime:
    name: str
    version: str
    module: ModuleType


def find_runtime(name: str | None = None) -> Runtime:
    """The named runtime, or else the first that works."""
    if name is not None and name not in RUNTIMES:
        raise InputError(f"There is no runtime {name!r}. Choose {' or '.join(RUNTIMES)}.")
    problems = []
    for candidate in [name] if name else RUNTIMES:
        package = _PACKAGES[candidate]
        try:
            module = importlib.import_module(f"{package}.interpreter")
        except Exception as error:  # A native library that does not suit the system can raise anything.
            if not is_absent(package, error):
                problems.append(_import_problem(candidate, error))
            continue
        # With NumPy 2 it imports, but fails with a long traceback when it opens a model.
        if candidate == "tflite-runtime" and not np.__version__.startswith("1."):
            problems.append(
                f"tflite-runtime cannot run with NumPy {np.__version__}. "
                "Run pip install 'numpy<2', or use --runtime litert."
            )
            continue
        return Runtime(candidate, importlib.metadata.version(package), module)
    wanted = name or RUNTIMES[0]
    raise InputError(
        " ".join(problems) or f"The TFLite runtime {wanted} is not installed. Run: {_CURES[wanted]}"
    )


def _import_problem(name: str, error: Exception) -> str:
    if "GLIBC" in str(error):
        cure = "This system is too old for it. Use one with glibc 2.34 or later, such as Debian Bookworm."
    else:
        cure = f"Reinstall it: {_CURES[name]} --force-reinstall"
    return f"The TFLite runtime {name} is installed, but fails to import ({describe(error)}). {cure}"


def to_counts(steps: NDArray[np.float32], zero_point: int) -> NDArray[np.int8]:
    """Overwrites `steps`."""
    np.rint(steps, out=steps)
    steps += np.float32(zero_point)
    counts: NDArray[np.int8] = steps.clip(_LOWEST, _HIGHEST, out=steps).astype(np.int8)
    return counts


@dataclass(frozen=True)
class Quantization:
    scale: float
    zero_point: int

    def quantize(self, values: NDArray[np.float32]) -> NDArray[np.int8]:
        """Round to the nearest count, and saturate where a plain cast would wrap."""
        return to_counts(values * np.float32(1 / self.scale), self.zero_point)

    def dequantize(self, counts: NDArray[np.int8]) -> NDArray[np.float64]:
        return (counts.astype(np.float64) - self.zero_point) * self.scale


class Graph:
    """An int8 graph with one input and one output."""

    _announced: ClassVar[set[str]] = set()

    def __init__(self, content: bytes, runtime: Runtime, input_shape: tuple[int, ...] | None = None) -> None:
        # Each runtime prints a line about XNNPACK once a process.
        with nullcontext() if runtime.name in self._announced else silenced():
            self._announced.add(runtime.name)
            self._interpreter = runtime.module.Interpreter(model_content=content, num_threads=1)
            if input_shape is not None:
                self._interpreter.resize_tensor_input(self._details("input")["index"], input_shape)
            self._interpreter.allocate_tensors()
        given, produced = self._details("input"), self._details("output")
        self._input, self._output = given["index"], produced["index"]
        self.input_shape: tuple[int, ...] = tuple(given["shape"].tolist())
        self.input_quantization = Quantization(*given["quantization"])
        self.output_quantization = Quantization(*produced["quantization"])

    def __call__(self, counts: NDArray[np.int8]) -> NDArray[np.int8]:
        self._interpreter.set_tensor(self._input, counts)
        self._interpreter.invoke()
        output: NDArray[np.int8] = self._interpreter.get_tensor(self._output)
        return output

    def _details(self, end: str) -> Any:
        return getattr(self._interpreter, f"get_{end}_details")()[0]
