"""Checks a graph against the Edge TPU's limits, and compiles it where the compiler is installed.

The limits are the published ones. Passing them does not prove that the compiler will map the graph: only
its log does, and it reports success even when it has mapped nothing.
"""

import math
import re
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from convert.graphs.flatbuffer import TYPE_NAMES, operator_name, unpack
from edge.model.coral import COMPILED_FILE
from edge.support.files import write_atomically
from firmware_bridge.errors import EegEdgeError, InputError

COMPILER = "edgetpu_compiler"
COMPILER_TIMEOUT_S = 600.0
ON_CHIP_BYTES = 7_000_000
MOST_SOFTMAX_ELEMENTS = 16_000

# The operators that the TPU runs, at their newest version in TensorFlow 2.5, the compiler's contemporary.
# Where that version is unknown, it is the first that takes int8.
NEWEST_VERSION = {
    "ADD": 3, "AVERAGE_POOL_2D": 3, "CONCATENATION": 3, "CONV_2D": 5, "DEPTHWISE_CONV_2D": 6,
    "EXPAND_DIMS": 1, "FULLY_CONNECTED": 9, "L2_NORMALIZATION": 2, "LOGISTIC": 3, "MAXIMUM": 4,
    "MAX_POOL_2D": 3, "MEAN": 3, "MINIMUM": 4, "MUL": 4, "PACK": 3, "PAD": 3, "PRELU": 1, "QUANTIZE": 2,
    "REDUCE_MAX": 3, "REDUCE_MIN": 3, "RELU": 2, "RELU6": 3, "RELU_N1_TO_1": 1, "RESHAPE": 1,
    "RESIZE_BILINEAR": 4, "RESIZE_NEAREST_NEIGHBOR": 4, "SLICE": 5, "SOFTMAX": 3, "SPLIT": 4, "SQUEEZE": 2,
    "STRIDED_SLICE": 5, "SUB": 5, "SUM": 2, "TANH": 3, "TRANSPOSE": 5,
}  # fmt: skip
_DOUBTFUL = {
    "TRANSPOSE": "often stays on the CPU",
    **dict.fromkeys(("SLICE", "SQUEEZE", "SUM", "TANH"), "has limits that this check does not know"),
}


@dataclass(frozen=True)
class EdgeTpuFinding:
    where: str
    problem: str
    fatal: bool = True
    """False where only the compiler can tell whether it runs."""

    def __str__(self) -> str:
        return f"{self.where} {self.problem}"


@dataclass(frozen=True)
class EdgeTpuReport:
    compiled: Path | None = None
    """None where the compiler is not installed; the counts are then unknown too."""
    on_tpu: int | None = None
    on_cpu: int | None = None
    notes: tuple[str, ...] = ()

    def describe(self) -> str:
        if self.compiled is None:
            outcome = f"The graph is within the Edge TPU's limits. Not compiled: {COMPILER} is not installed."
        else:
            outcome = f"Compiled: {self.on_tpu} operators run on the Edge TPU, and {self.on_cpu} on the CPU."
        return "\n".join([outcome, *(f"Note: {note}." for note in self.notes)])

    def to_json(self) -> dict[str, Any]:
        compiled = self.compiled.name if self.compiled else None
        return {"compiled": compiled, "on_tpu": self.on_tpu, "on_cpu": self.on_cpu, "notes": list(self.notes)}


def prepare_for_edgetpu(window_tflite: Path) -> EdgeTpuReport:
    """Check the graph and, where the compiler is installed, write the compiled one beside it."""
    content = window_tflite.read_bytes()
    findings = check_graph(content)
    if fatal := [str(finding) for finding in findings if finding.fatal]:
        more = f"; and {len(fatal) - 3} more" if len(fatal) > 3 else ""
        raise EegEdgeError(
            f"The model is outside the Edge TPU's limits: {'; '.join(fatal[:3])}{more}.\n"
            "Convert it without --edgetpu, or use the spectrogram, sentinel or zhu architecture."
        )
    notes = tuple(map(str, findings))
    compiler = shutil.which(COMPILER)
    if compiler is None:
        return EdgeTpuReport(notes=notes)
    compiled, log = _compile(compiler, content)
    on_tpu, on_cpu, reasons = read_compiler_log(log)
    if on_tpu == 0:
        raise EegEdgeError(
            f"{COMPILER} mapped nothing to the Edge TPU ({'; '.join(reasons) or 'it gives no reason'}). "
            "Convert the model without --edgetpu."
        )
    target = window_tflite.with_name(COMPILED_FILE)
    write_atomically(target, compiled)
    return EdgeTpuReport(target, on_tpu, on_cpu, notes + reasons)


def read_compiler_log(log: str) -> tuple[int, int, tuple[str, ...]]:
    """How many operators run on the TPU and on the CPU, and why each kind stayed on the CPU."""
    rows = re.findall(r"^([A-Z][A-Z0-9_]+)[ \t]+(\d+)[ \t]+(\S.*?)\s*$", log, re.MULTILINE)
    left = [(name, int(count), why) for name, count, why in rows if why != "Mapped to Edge TPU"]
    reasons = tuple(f"{count} {name} on the CPU: {why}" for name, count, why in left)
    totals = dict(re.findall(r"Number of operations that will run on (Edge TPU|CPU): *(\d+)", log))
    if len(totals) == 2:  # printed only where something stays on the CPU
        return int(totals["Edge TPU"]), int(totals["CPU"]), reasons
    if not rows:
        raise EegEdgeError(f"The log of {COMPILER} does not say what it mapped. Use its version 16.0.")
    on_cpu = sum(count for _, count, _ in left)
    return sum(int(count) for _, count, _ in rows) - on_cpu, on_cpu, reasons


def _compile(compiler: str, content: bytes) -> tuple[bytes, str]:
    with tempfile.TemporaryDirectory() as scratch:
        source, compiled = Path(scratch, "window.tflite"), Path(scratch, COMPILED_FILE)
        source.write_bytes(content)
        try:
            run = subprocess.run(
                [compiler, "-s", "-o", scratch, source],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                timeout=COMPILER_TIMEOUT_S,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            cause = getattr(error, "strerror", None) or f"no result in {COMPILER_TIMEOUT_S:.0f} s"
            raise EegEdgeError(f"{COMPILER} failed: {cause}. Check it; it runs on x86-64 only.") from error
        if run.returncode or not compiled.exists():
            lines = [line.strip() for line in run.stdout.splitlines() if line.strip()]
            errors = [line for line in lines if "error" in line.lower()] or lines[-1:]
            raise EegEdgeError(
                f"{COMPILER} failed (status {run.returncode}): {' '.join(errors[:2])}\n"
                "Convert the model without --edgetpu."
            )
        return compiled.read_bytes(), run.stdout


def check_graph(content: bytes) -> list[EdgeTpuFinding]:
    """Everything in a TFLite file that the Edge TPU cannot run, or might not."""
    try:
        if not schema.Model.ModelBufferHasIdentifier(content, 0):
            raise ValueError("no TFLite identifier")
        return list(_findings(unpack(content)))
    except (struct.error, ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"This is not a complete TFLite graph ({error}). Convert the model again."
        ) from error


def _findings(model: Any) -> Iterator[EdgeTpuFinding]:
    if len(model.subgraphs) != 1:
        yield EdgeTpuFinding("the file", f"has {len(model.subgraphs)} subgraphs, not one")
    graph = model.subgraphs[0]
    for index, operator in enumerate(graph.operators):
        code = model.operatorCodes[operator.opcodeIndex]
        name = operator_name(model, operator)
        where = f"{name} (operator {index})"
        if name not in NEWEST_VERSION:
            yield EdgeTpuFinding(where, "is not supported")
            continue
        if code.version > NEWEST_VERSION[name]:
            yield EdgeTpuFinding(
                where, f"has version {code.version}, and the newest known is {NEWEST_VERSION[name]}"
            )
        inputs, outputs = (
            [_Tensor(graph.tensors[at], model) for at in indices if at >= 0]
            for indices in (operator.inputs, operator.outputs)
        )
        problems = [problem for tensor in inputs + outputs for problem in _tensor_problems(tensor)]
        problems += _operator_problems(name, operator.builtinOptions, inputs, outputs[0])
        yield from (EdgeTpuFinding(where, problem) for problem in dict.fromkeys(problems))
        if name in _DOUBTFUL:
            yield EdgeTpuFinding(where, _DOUBTFUL[name], fatal=False)
    weight_bytes = sum(len(buffer.data) for buffer in model.buffers if buffer.data is not None)
    if weight_bytes > ON_CHIP_BYTES:
        yield EdgeTpuFinding(
            "the weights", f"take {weight_bytes / 1e6:.0f} MB, more than the chip holds", fatal=False
        )


class _Tensor:
    def __init__(self, tensor: Any, model: Any) -> None:
        self.type = TYPE_NAMES.get(tensor.type, "unknown")
        self.shape = [] if tensor.shape is None else [int(size) for size in tensor.shape]
        self.dynamic = tensor.shapeSignature is not None and -1 in tensor.shapeSignature
        scales = tensor.quantization and tensor.quantization.scale
        self.scales = 0 if scales is None else len(scales)
        self.zero_point = tensor.quantization.zeroPoint[0] if self.scales else 0
        data = model.buffers[tensor.buffer].data
        self.constant = data is not None and len(data) > 0
        self._data = bytes(data) if self.constant else b""

    @property
    def values(self) -> list[int]:
        return [int(value) for value in np.frombuffer(self._data, self.type)]

    @property
    def is_vector(self) -> bool:
        return math.prod(self.shape[:-1]) == 1


def _tensor_problems(tensor: _Tensor) -> Iterator[str]:
    if tensor.type not in ("int8", "uint8") and not (tensor.constant and tensor.type == "int32"):
        yield f"works on {tensor.type}, not int8"
    if tensor.dynamic:
        yield "has a dynamic shape"
    if not tensor.constant and math.prod(tensor.shape[:-3]) > 1:
        yield f"has the shape {tensor.shape}, where only the last three sizes may exceed 1"


def _operator_problems(name: str, options: Any, inputs: list[_Tensor], output: _Tensor) -> Iterator[str]:
    first = inputs[0]
    if name in ("AVERAGE_POOL_2D", "MAX_POOL_2D", "CONCATENATION") and options.fusedActivationFunction:
        yield "has a fused activation"
    if 0 in (axes := _axes(name, options, inputs, output)):
        yield "works along the batch"
    match name:
        case "CONV_2D" | "DEPTHWISE_CONV_2D":
            if options.dilationHFactor != options.dilationWFactor:
                yield f"has unequal dilations, {options.dilationHFactor} and {options.dilationWFactor}"
            if not inputs[1].constant:
                yield "has weights that are not constant"
        case "FULLY_CONNECTED":
            if inputs[1].scales > 1:
                yield "has per-channel weights"
            if options and options.weightsFormat:
                yield "has shuffled weights"
            if not output.is_vector:
                yield f"gives {output.shape}, not one vector"
        case "CONCATENATION":
            constants = [tensor for tensor in inputs if tensor.constant]
            nonzero = any(set(tensor.values) != {tensor.zero_point} for tensor in constants)
            if constants and (nonzero or len(inputs) != 2):
                yield "has a constant input that is not all zeros and one of two"
        case "MEAN" if len(first.shape) - 1 in axes and first.shape[-1] % 4:
            yield f"averages {first.shape[-1]} channels, which is not a multiple of 4"
        case "SOFTMAX" if not first.is_vector or first.shape[-1] > MOST_SOFTMAX_ELEMENTS:
            yield f"takes {first.shape}, not one vector of at most {MOST_SOFTMAX_ELEMENTS}"
        case "STRIDED_SLICE" if set(inputs[3].values) != {1}:
            yield "has a stride other than 1"
        case "PRELU" if not inputs[1].is_vector:
            yield "has more than one slope for a channel"


def _axes(name: str, options: Any, inputs: list[_Tensor], output: _Tensor) -> set[int]:
    """The axes that an operator reduces, pads, splits or packs along."""
    match name:
        case "MEAN" | "SUM" | "REDUCE_MAX" | "REDUCE_MIN":
            return {axis % len(inputs[0].shape) for axis in inputs[1].values}
        case "PAD":
            return {at // 2 for at, amount in enumerate(inputs[1].values) if amount}
        case "SPLIT":
            return {axis % len(output.shape) for axis in inputs[0].values}
        case "PACK":
            return {options.axis % len(output.shape)}
    return set()
