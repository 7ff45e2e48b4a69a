"""Reads a BrainVision recording, given any of its three files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.recordings.bids import with_sidecar_units
from edge.recordings.brainvision.data import open_data
from edge.recordings.brainvision.header import BinaryFormat, ChannelHeader, Markers, read_header, read_markers
from edge.recordings.options import ReadOptions
from edge.recordings.recording import FIRST_VALUES, Channel, Recording, beside, reading
from edge.recordings.text.probe import FileProbe
from firmware_bridge.stream import Samples

HEADER_SUFFIXES = (".vhdr", ".ahdr")
DATA_SUFFIXES = (".eeg", ".dat", ".seg", ".avg")
MARKER_SUFFIXES = (".vmrk", ".amrk")


def open_brainvision(file: FileProbe, options: ReadOptions) -> Recording | None:
    # The suffix counts too, so that a damaged header is reported as a damaged BrainVision file.
    is_header = (
        re.match(rb"\W*Brain ?Vision[ \w-]* Header File", file.start) or file.suffix in HEADER_SUFFIXES
    )
    return BrainVisionRecording(file.path, options) if is_header else None


class BrainVisionRecording(Recording):
    format = "BrainVision"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self._header = header = read_header(path)
        data_path = self._find(header.data_file, DATA_SUFFIXES)
        if data_path is None:
            name = header.data_file or f"{path.stem}.eeg"
            raise self._error(f"is only a header: its samples are in {name}. Copy that into the same folder.")
        FileProbe(data_path).refuse_pointer()
        self._data = open_data(data_path, header)
        if not self._data.samples:
            raise self._error(f"has not one whole sample in {data_path.name}. Copy or record it again.")
        self.duration_s = self._data.samples / header.rate_hz
        if header.claimed_samples not in (0, self._data.samples):
            self._warnings.append(
                f"The header counts {header.claimed_samples} samples, "
                f"but {self._data.samples} are there, and are read."
            )
        channels = [self._channel(channel) for channel in header.channels]
        channels, sidecars = with_sidecar_units(path, channels, options, self._warnings)
        self.companions = (data_path, *sidecars)
        self._set_channels([replace(c, unit=c.unit or "µV") for c in channels])  # the format's default
        markers = self._markers()
        self._annotations, self.start_time = list(markers.annotations), markers.start_time
        self._note_joins(markers.joins)
        if markers.damaged:
            self._warnings.append(f"Damaged markers were left out: {markers.damaged}.")

    def first_values(self) -> list[list[float]]:
        indices, first = range(len(self.channels)), np.empty((len(self.channels), 0))
        with reading(self.path):
            for stored in self._data.read(indices, FIRST_VALUES):
                first = np.hstack([first, self._physical(stored[:, :FIRST_VALUES], indices)])
                if first.shape[1] >= FIRST_VALUES:
                    break
        values: list[list[float]] = first[:, :FIRST_VALUES].tolist()
        return values

    def _read(self, indices: Sequence[int], size: int) -> Iterator[Samples]:
        return (Samples(self._physical(stored, indices)) for stored in self._data.read(indices, size))

    def _physical(self, stored: NDArray[Any], indices: Sequence[int]) -> NDArray[np.float64]:
        gains = [[self._header.channels[index].resolution * self.channels[index].scale] for index in indices]
        with np.errstate(over="ignore", invalid="ignore"):
            values: NDArray[np.float64] = stored.astype(np.float64) * gains
        values[np.isinf(values)] = np.nan
        return values

    def _channel(self, channel: ChannelHeader) -> Channel:
        form, rails = self._header.number_format, None
        if isinstance(form, BinaryFormat) and form.dtype.kind != "f":
            counts = np.iinfo(form.dtype.str)
            low, high = sorted((counts.min * channel.resolution, counts.max * channel.resolution))
            rails = (low, high)
        return Channel(channel.name, self._header.rate_hz, channel.unit, rails, channel.reference)

    def _markers(self) -> Markers:
        name = self._header.marker_file
        if path := self._find(name, MARKER_SUFFIXES):
            return read_markers(path, self._header.rate_hz)
        if name:
            self._warnings.append(f"The marker file {name} is missing, so there are no annotations.")
        return Markers()

    def _find(self, name: str, suffixes: Sequence[str]) -> Path | None:
        """The file that the header names, or else one named as the header is. Renaming leaves it stale."""
        named = beside(self.path, name)
        own = beside(self.path, *(self.path.stem + suffix for suffix in (*suffixes, Path(name).suffix)))
        if named and own and named != own:
            self._warnings.append(f"The header names {named.name}, so {own.name} is not read.")
        elif own and name and not named:
            self._warnings.append(f"The header names {name}, which is missing, so {own.name} is read.")
        return named or own
