"""Speed and size on an emulated Cortex-M4: python -m benchmarks.embedded.cost FOLDER

The library is for a Cyton's 8 electrodes at 250 Hz. QEMU counts its instructions, which are not cycles.
The EEG is real: the recordings that give those pairs, resampled if need be. RAM includes the deepest stack.
It needs gcc-arm-none-eabi, libnewlib-arm-none-eabi, qemu-system-arm, and PyPI's tflite-micro.
"""

import tempfile
from collections.abc import Sequence
from fractions import Fraction
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy import signal

from benchmarks.embedded.programs import make, measure, static_sizes
from convert.embed.folder import design_library, write_library
from convert.graphs.flatbuffer import operator_name, pack, unpack
from edge.labels import Entry, find_corpus
from edge.model import Model, load_model
from edge.model.folder import WINDOW_FILE
from edge.signal.montage import Wiring
from firmware_bridge.extras import silenced
from firmware_bridge.protocols import cyton
from train.evaluation.judging import labelled_seizures
from train.evaluation.lead_ins import excerpt

ELECTRODES, RATE_HZ = cyton.ELECTRODES[:8], 250
_BUILDS = {"SMLAD": "ARM_CFLAGS=-O2", "portable": "ARM_CFLAGS=-O2 -DEEG_PORTABLE"}
_LONGEST_S = 120


def as_cyton(entry: Entry) -> np.ndarray | None:
    """Channels that give the recording's own Cyton pairs, or None if it lacks an electrode."""
    info = entry.open().info
    pairs = [f"{name}-Fp{2 - int(name[-1]) % 2}" for name in ELECTRODES[2:]]
    montage = Wiring(info.labels).montage(pairs)
    if not montage.weights.any(axis=1).all():
        return None
    uv = montage.derive(excerpt(entry, 0, min(entry.duration_s, _LONGEST_S))[list(montage.channels)])
    # A channel of zeros would be flat. One signal added to all leaves every pair as it was.
    uv = np.vstack([np.zeros((2, uv.shape[1])), uv]) - uv.mean(axis=0)
    ratio = Fraction(RATE_HZ / info.rate_hz).limit_denominator(1000)
    return signal.resample_poly(uv, ratio.numerator, ratio.denominator, axis=1, padtype="line")


def with_slots(window_graph: bytes, slots: int) -> bytes:
    """The window graph of a model that takes any pairs, for this many of them."""
    model = unpack(window_graph)
    graph = model.subgraphs[0]
    for operator in graph.operators:
        graph.tensors[operator.inputs[0]].shape = given = graph.tensors[operator.inputs[0]].shape.copy()
        given[1] = slots
        if operator_name(model, operator) == "REDUCE_MAX":
            break
    return pack(model)


def tflite_micro_arena(window_graph: bytes) -> int:
    """The least arena in which TFLite Micro accepts the graph, in bytes."""
    from tflite_micro.python.tflite_micro.runtime import Interpreter

    low, high = 4096, 1 << 22
    while high - low > 16:
        middle = (low + high) // 2
        try:
            with silenced():
                Interpreter.from_bytes(window_graph, arena_size=middle)
            high = middle
        except RuntimeError:
            low = middle
    return high


def _column(model: Model, library: Path, flags: str, signals: dict[str, list[np.ndarray]]) -> dict[str, str]:
    make(library, "measure", flags)
    flash, static_ram = static_sizes(library, flags)
    runs: list[dict[str, Any]] = []
    column = {}
    inputs = model.card.inputs
    for kind, recordings in signals.items():
        runs += (measured := [measure(library, uv) for uv in recordings])
        # While the first window fills, the later layers have nothing to do yet.
        seconds = np.concatenate([run["instructions"][round(inputs.window_s) :] for run in measured])
        windows = measured[0]["whole_window"] / inputs.hop_s
        column[f"Instructions a second, {kind} ({len(seconds)} s)"] = f"{seconds.mean() / 1e6:.2f} M"
        column[f"A whole window each hop, against {kind}"] = f"{windows / seconds.mean():.1f} times"
    stack = max(run["stack_bytes"] for run in runs)
    return {
        "RAM": f"{static_ram + stack:,} B ({stack} of stack)",
        "Flash": f"{flash:,} B",
        **column,
        "The busiest second": f"{max(max(run['instructions']) for run in runs) / 1e6:.2f} M",
        "The longest call": f"{max(run['longest_call'] for run in runs) / 1e6:.2f} M",
    }


def _signals(entries: Sequence[Entry], count: int) -> dict[str, list[np.ndarray]]:
    signals = {}
    for kind, ictal in (("no seizure", False), ("seizures", True)):
        fitting = [e for e in entries if bool(labelled_seizures(e)) == ictal and e.duration_s >= 30]
        shuffled = (as_cyton(fitting[i]) for i in np.random.default_rng(0).permutation(len(fitting)))
        usable = (uv for uv in shuffled if uv is not None)
        if chosen := [uv for _, uv in zip(range(count), usable, strict=False)]:
            signals[kind] = chosen
    if not signals:
        raise click.UsageError(f"No recording of 30 s or more has the electrodes {', '.join(ELECTRODES)}.")
    return signals


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, path_type=Path))
@click.option("--recordings", default=12, type=click.IntRange(1), help="With seizures, and as many without.")
@click.option("--build", "builds", multiple=True, type=click.Choice(list(_BUILDS)), help="Only these.")
@click.option("--model", "given", default="shipped", type=click.Path(path_type=Path), help="Another model.")
def main(folder: Path, recordings: int, builds: Sequence[str], given: Path) -> None:
    model, signals = load_model(given), _signals(find_corpus(folder).entries, recordings)
    design, columns = design_library(model, ELECTRODES, RATE_HZ), {}
    for name in builds or _BUILDS:
        with tempfile.TemporaryDirectory() as library:
            write_library(design, Path(library))
            columns[name] = _column(model, Path(library), _BUILDS[name], signals)
    print(f"| Measure | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for row in next(iter(columns.values())):
        print(f"| {row} | {' | '.join(column[row] for column in columns.values())} |")
    if not find_spec("tflite_micro"):
        raise click.ClickException("For TFLite Micro's arena, run: pip install tflite-micro")
    slots = len(design.montage.pairs)
    arena = tflite_micro_arena(with_slots(model.graphs[WINDOW_FILE], slots))
    print(f"\nTFLite Micro's arena for the window graph alone, with {slots} slots: {arena:,} B")


if __name__ == "__main__":
    main()
