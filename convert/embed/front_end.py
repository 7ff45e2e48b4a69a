"""The constants of what lies between the filtered pairs and the network: a spectrogram, or scaled samples."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from convert.embed.c_text import table
from convert.embed.network import fft_radices
from edge.model import Model
from edge.signal.background import LEAST_POWER, SEGMENT_S
from edge.signal.preprocessing import HOP_SAMPLES
from edge.signal.spectrogram import Spectrogram

_DELAY_TAPS = 16
_LOOK_SAMPLES_A_FRAME = 5
_LINE_MARGIN_LOG = 1.5  # A line and its neighbours can lie beyond what the bands are clipped to.


def front_end_sizes(model: Model) -> dict[str, Any]:
    inputs, second_look = model.card.inputs, model.card.thresholds.second_look
    common = {
        "spectrogram": inputs.spectrogram is not None,
        "second_look": second_look is not None,
        "fft_samples": _fft_samples(model),
    }
    if inputs.spectrogram:
        return common | _spectrogram_sizes(model, inputs.spectrogram)
    return common | {
        "step": inputs.layout.step,
        "stored_frames": inputs.window_samples // HOP_SAMPLES,
        "silent_count": _to_counts(model, np.zeros(1, np.float32))[0],
        "second_look_score": float(second_look or 0),
        "delay_taps": _DELAY_TAPS,
    }


def front_end_tables(model: Model) -> list[str]:
    if spectrogram := model.card.inputs.spectrogram:
        return [*_spectrogram_tables(spectrogram), *_fft_tables(_fft_samples(model))]
    floors_uv, values_uv = _count_tables(model)
    tables = [
        table("const float eeg_count_floors_uv[256]", floors_uv),
        table("const float eeg_count_values_uv[256]", values_uv),
    ]
    if model.card.thresholds.second_look is None:
        return tables
    delays = table("const float eeg_quarter_delays[4][EEG_DELAY_TAPS]", _quarter_delays())
    return [*tables, delays, *_fft_tables(_fft_samples(model))]


def _spectrogram_sizes(model: Model, spectrogram: Spectrogram) -> dict[str, Any]:
    quantization, lowest, highest = (
        model.window.input_quantization,
        spectrogram.lowest_log,
        spectrogram.highest_log,
    )
    # Silence has the lowest logarithm, and the middle of the range becomes 0.
    silence = float(spectrogram.features(np.zeros(spectrogram.frame_samples, np.float32))[0, 0])
    middle = (lowest + highest) / 2
    counts_a_log = silence / (lowest - middle) / quantization.scale
    return {
        "step": spectrogram.decimation,
        "stored_frames": spectrogram.frame_samples // HOP_SAMPLES,
        "stored_uv": _stored_uv(spectrogram),
        "stride_frames": spectrogram.stride_samples // HOP_SAMPLES,
        "bins": spectrogram.bins,
        "bands": len(spectrogram.bands_hz),
        "lowest_power": math.exp(lowest),
        "highest_log": float(highest),
        "counts_a_log": counts_a_log,
        "count_at_log_0": quantization.zero_point - middle * counts_a_log,
        "least_power": LEAST_POWER,
        "line_excess": float(spectrogram.line_excess),
        "line_bins": spectrogram.line_bins,
        "line_segments": spectrogram.line_memory_s // SEGMENT_S,
        "line_lowest_log": lowest - _LINE_MARGIN_LOG,
        "line_log_step": (highest - lowest + 2 * _LINE_MARGIN_LOG) / 255,
    }


def _stored_uv(spectrogram: Spectrogram) -> float:
    """The unit of a stored 16-bit sample. Its rounding adds a thousandth of the lowest power to a bin."""
    return math.sqrt(math.exp(spectrogram.lowest_log) / 1000 * 12 / np.square(spectrogram.taper).sum())


def _spectrogram_tables(spectrogram: Spectrogram) -> list[str]:
    bands = spectrogram.band_weights.T
    # A band that falls between two bins has none.
    spans = [(int(np.argmax(band > 0)), np.count_nonzero(band)) for band in bands]
    return [
        table("const float eeg_taper[EEG_FFT_SAMPLES]", spectrogram.taper * _stored_uv(spectrogram)),
        table("const eeg_band eeg_bands[EEG_BANDS]", spans),
        table("const float eeg_band_weights[]", bands[bands > 0]),
    ]


def _fft_samples(model: Model) -> int:
    inputs = model.card.inputs
    if inputs.spectrogram:
        return len(inputs.spectrogram.taper)
    return 1 << (inputs.window_samples // HOP_SAMPLES * _LOOK_SAMPLES_A_FRAME).bit_length()


def _fft_tables(samples: int) -> list[str]:
    radices = fft_radices(samples)
    # Each stage joins neighbouring transforms, so the points begin with their indices' digits reversed.
    places, swaps = list(range(samples // 2)), []
    for at, wanted in enumerate(np.arange(samples // 2).reshape(radices).T.ravel().tolist()):
        swaps.append(other := places.index(wanted))
        places[at], places[other] = places[other], places[at]
    turns = np.exp(-2j * np.pi / samples * np.arange(samples - samples // max(radices)))
    return [
        table("const eeg_complex eeg_fft_turns[]", np.column_stack([turns.real, turns.imag]).round(9)),
        table("const uint16_t eeg_fft_swaps[EEG_FFT_SAMPLES / 2]", swaps),
    ]


def _to_counts(model: Model, uv: NDArray[np.float32]) -> NDArray[np.int8]:
    return model.window.input_quantization.quantize(model.card.inputs.scaling.apply(uv))


def _count_tables(model: Model) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """For each count of the network's input: the least µV that give it, by bisection, and its middle."""
    limit_uv, counts = np.float32(model.card.inputs.scaling.limit_uv), np.arange(-128, 128)
    low, high = np.full(256, -limit_uv), np.full(256, limit_uv)
    least, most = _to_counts(model, np.array([-limit_uv, limit_uv])).tolist()
    for _ in range(48):
        middle = (low + high) / 2
        reached = _to_counts(model, middle) >= counts
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    values_uv = (high + np.append(high[1:], high[-1])) / 2
    # The two ends stand for everything beyond them, so their width is taken from their neighbours.
    for end, inward in ((least + 128, 1), (most + 128, -1)):
        values_uv[end] = 2 * values_uv[end + inward] - values_uv[end + 2 * inward]
    beyond = np.float32(1e30)
    return np.where(counts <= least, -beyond, np.where(counts > most, beyond, high)), values_uv


def _quarter_delays() -> NDArray[np.float64]:
    """Windowed sincs, one for each quarter of a sample."""
    distance = np.arange(_DELAY_TAPS) - (_DELAY_TAPS // 2 - 1) - np.arange(4)[:, None] / 4
    return np.asarray(np.round(np.sinc(distance) * np.sinc(distance / (_DELAY_TAPS / 2 + 1)), 8))
