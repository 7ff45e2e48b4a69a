"""The speed test of Zhu's paper: score many preprocessed windows, each a hop after the last."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from edge.bench.material import filtered_uv
from edge.bench.timing import SpeedComparison, cpu_s, medians_s
from edge.model import Model
from firmware_bridge.errors import EegEdgeError, InputError

ZHU_WINDOWS = 12_345
PARTS = 15
"""A baseline takes the windows in this many parts, since all at once would fill a Pi's memory."""


def against_invoking(model: Model, windows: int) -> SpeedComparison:
    """The baseline's windows are cut, quantized and laid out before its clock starts."""
    inputs, network = model.card.inputs, model.streaming_network()
    if network is None:
        raise InputError(
            f"{model.name} cannot stream, so there is nothing to compare. Give a sentinel or zhu model."
        )
    frame_samples = inputs.layout.frame_samples
    frames = model.window.input_quantization.quantize(inputs.prepare(filtered_uv(inputs, windows)[None]))[0]
    read = frames[:, : frames.shape[1] - model.card.unread_samples // frame_samples]
    window_frames, hop_frames = inputs.window_samples // frame_samples, inputs.hop_samples // frame_samples
    window_views = sliding_window_view(frames, window_frames, axis=1)[:, ::hop_frames]
    parts = np.array_split(window_views.transpose(1, 0, 3, 2), PARTS)
    invoked: list[NDArray[np.int8]] = []

    def stream() -> NDArray[np.int8]:
        network.reset()
        return network.push(read)

    def invoke(part: int) -> float:
        ready = np.ascontiguousarray(parts[part])[:, None]
        return cpu_s(lambda: invoked.extend(map(model.window, ready))) * windows / len(ready)

    streamed = stream()
    ours_s, baseline_s = medians_s(lambda _: cpu_s(stream), invoke, rounds=PARTS)
    difference = np.abs(np.reshape(invoked, streamed.shape).astype(int) - streamed).max()
    return SpeedComparison(
        f"{windows:,} windows, {model.card.architecture}",
        "one TFLite invoke a window",
        ours_s,
        baseline_s,
        target_ratio=30,
        details={"slots": len(frames), "largest_difference_counts": int(difference)},
    )


def make_zhu_and_time_keras(folder: Path, windows: int) -> float:
    """Write an untrained zhu model to `folder`, and return Keras's CPU seconds for the windows.

    This runs in another process, so that `edge` never imports TensorFlow.
    """
    command = [sys.executable, "-m", "convert.keras_baseline", str(folder), str(windows)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or ["no message"])[-1]
        raise EegEdgeError(f"The Keras baseline failed ({cause}). Add --no-keras to go without it.")
    return float(json.loads(done.stdout.splitlines()[-1])["cpu_s"])
