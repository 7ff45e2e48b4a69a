"""Synthetic input for the benchmarks."""

import io
from collections.abc import Sequence
from pathlib import Path

import edfio
import numpy as np
from numpy.typing import NDArray

from edge.model.inputs import Inputs
from edge.signal.montage import FULL_PAIRS, Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from firmware_bridge.protocols.cyton import PACKET_BYTES, UV_PER_COUNT

FILE_RATE_HZ = 256
CHB_MIT_CHANNELS = (*FULL_PAIRS, "P7-T7", "T7-FT9", "FT9-FT10", "FT10-T8", "T8-P8")
_PIECE_S = 720
_QUIET = script(("background", _PIECE_S))
_EVENTFUL = script(
    ("background", 60), ("seizure", 50), ("suppression", 70), ("slow", 60), ("background", 480)
)
_PIECES_PER_SEIZURE = 12
_RECORD_COUNT = slice(236, 244)  # where an EDF header has it


def write_long_edf(path: Path, pairs: Sequence[str], *, hours: float) -> None:
    """Repeats 12 minutes of EEG, so that memory does not grow with `hours`. It has a seizure each 2.4 h."""
    (header, eventful), (_, quiet) = (_edf_piece(pairs, eventful=eventful) for eventful in (True, False))
    records, record_bytes = round(hours * 3600), len(quiet) // _PIECE_S
    header[_RECORD_COUNT] = f"{records:<8}".encode()
    with path.open("wb") as file:
        file.write(header)
        for piece, first in enumerate(range(0, records, _PIECE_S)):
            file.write(
                (quiet if piece % _PIECES_PER_SEIZURE else eventful)[: (records - first) * record_bytes]
            )


def _edf_piece(pairs: Sequence[str], *, eventful: bool) -> tuple[bytearray, bytes]:
    electrodes = sorted({electrode for pair in pairs for electrode in pair.split("-")})
    eeg = SyntheticEeg(_EVENTFUL if eventful else _QUIET, electrodes=electrodes, rate_hz=FILE_RATE_HZ)
    uv = dict(zip(electrodes, eeg.read(), strict=True))
    signals = [
        edfio.EdfSignal(
            np.subtract(*(uv[electrode] for electrode in pair.split("-"))),
            FILE_RATE_HZ,
            label=pair,
            physical_dimension="uV",
            physical_range=(-3200, 3200),
        )
        for pair in pairs
    ]
    buffer = io.BytesIO()
    edfio.Edf(signals, data_record_duration=1).write(buffer)
    content, header_bytes = buffer.getvalue(), 256 * (1 + len(pairs))
    return bytearray(content[:header_bytes]), content[header_bytes:]


def filtered_uv(inputs: Inputs, windows: int) -> NDArray[np.float32]:
    """Filtered EEG for each of a model's slots, long enough for `windows` windows a hop apart.

    It repeats one minute, which includes a seizure.
    """
    eeg = SyntheticEeg(script(("background", 35), ("seizure", 25)), electrodes=TEN_TWENTY)
    path = SignalPath(eeg.info, inputs.pairs_in(Wiring(TEN_TWENTY)), inputs.filters)
    path.push(eeg.read())
    minute = path.filtered_uv.read(0, 60 * RATE_HZ)
    minute = inputs.fill(minute, path.montage.pairs, np.ones(len(minute), bool), len(inputs.pairs))
    samples = inputs.window_samples + (windows - 1) * inputs.hop_samples
    return minute.take(np.arange(samples), axis=1, mode="wrap")


def cyton_bytes(duration_s: float) -> bytes:
    """Background as a Cyton sends it, with its accelerometer in every tenth packet."""
    counts = np.rint(SyntheticEeg(script(("background", duration_s))).read().T / -UV_PER_COUNT)
    packets = np.zeros((len(counts), PACKET_BYTES), np.uint8)
    packets[:, 0], packets[:, 1], packets[:, -1] = 0xA0, np.arange(len(counts)) % 256, 0xC0
    words = np.ascontiguousarray(counts, ">i4").view(np.uint8).reshape(len(counts), -1, 4)
    packets[:, 2:26] = words[:, :, 1:].reshape(len(counts), -1)
    packets[::10, 30] = 0x1F
    return packets.tobytes()
