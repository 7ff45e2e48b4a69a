"""Checks a graph's operators against the Edge TPU's, and compiles it where the compiler is installed.

Only the compiler's log proves that a graph is mapped. It reports success even when it has mapped nothing.
"""

import logging
import math
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import TypedDict

from convert.graphs.flatbuffer import operator_name, shape_of, unpack
from edge.model.coral import COMPILED_FILE
from edge.support.files import write_atomically
from firmware_bridge.errors import EegEdgeError

COMPILER = "edgetpu_compiler"
COMPILER_TIMEOUT_S = 600.0
log = logging.getLogger(__name__)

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


class EdgeTpuReport(TypedDict):
    compiled: str | None
    """The compiled file's name. It and the counts are None where the compiler is not installed."""
    on_tpu: int | None
    on_cpu: int | None
    notes: list[str]


def prepare_for_edgetpu(window_tflite: Path) -> EdgeTpuReport:
    """Check the graph and, where the compiler is installed, write the compiled one beside it."""
    content = window_tflite.read_bytes()
    if problems := check_graph(content):
        more = f"; and {len(problems) - 3} more" if len(problems) > 3 else ""
        raise EegEdgeError(
            f"The model is outside the Edge TPU's limits: {'; '.join(problems[:3])}{more}.\n"
            "Convert it without --edgetpu, or use the spectrogram, sentinel or zhu architecture."
        )
    if (compiler := shutil.which(COMPILER)) is None:
        log.info("The Edge TPU has every operator of the graph. Not compiled: %s is not installed.", COMPILER)
        return {"compiled": None, "on_tpu": None, "on_cpu": None, "notes": []}
    compiled, printed = _compile(compiler, content)
    on_tpu, on_cpu, reasons = _read_compiler_log(printed)
    if on_tpu == 0:
        raise EegEdgeError(
            f"{COMPILER} mapped nothing to the Edge TPU ({'; '.join(reasons) or 'it gives no reason'}). "
            "Convert the model without --edgetpu."
        )
    write_atomically(window_tflite.with_name(COMPILED_FILE), compiled)
    notes = "".join(f"\nNote: {reason}." for reason in reasons)
    log.info("Compiled: %d operators run on the Edge TPU, and %d on the CPU.%s", on_tpu, on_cpu, notes)
    return {"compiled": COMPILED_FILE, "on_tpu": on_tpu, "on_cpu": on_cpu, "notes": reasons}


def _read_compiler_log(printed: str) -> tuple[int, int, list[str]]:
    """How many operators run on the TPU and on the CPU, and why each kind stayed on the CPU."""
    rows = re.findall(r"^([A-Z][A-Z0-9_]+)[ \t]+(\d+)[ \t]+(\S.*?)\s*$", printed, re.MULTILINE)
    left = [(name, int(count), why) for name, count, why in rows if why != "Mapped to Edge TPU"]
    reasons = [f"{count} {name} on the CPU: {why}" for name, count, why in left]
    totals = dict(re.findall(r"Number of operations that will run on (Edge TPU|CPU): *(\d+)", printed))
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


def check_graph(content: bytes) -> list[str]:
    """The plain reasons for which operators of a TFLite file cannot run on the Edge TPU."""
    model = unpack(content)
    graph, problems = model.subgraphs[0], []
    for index, operator in enumerate(graph.operators):
        name, options = operator_name(model, operator), operator.builtinOptions
        version = model.operatorCodes[operator.opcodeIndex].version
        shape = shape_of(model, operator.outputs[0])
        if name not in NEWEST_VERSION:
            problem = "is not supported"
        elif version > NEWEST_VERSION[name]:
            problem = f"has version {version}, and the newest known is {NEWEST_VERSION[name]}"
        elif math.prod(shape[:-3]) > 1:
            problem = f"gives the shape {shape}, where only the last three sizes may exceed 1"
        elif name.endswith("CONV_2D") and options.dilationHFactor != options.dilationWFactor:
            problem = "has unequal dilations"
        else:
            continue
        problems.append(f"{name} (operator {index}) {problem}")
    return problems
