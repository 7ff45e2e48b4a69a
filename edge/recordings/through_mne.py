"""EEGLAB, FIF, Nihon Kohden and Persyst, read in blocks by MNE, which is an optional extra."""

import gzip
import math
import os
import re
import struct
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.recordings.arrays import MAX_LOADED_BYTES, ArrayRecording, load_mat
from edge.recordings.edf import GAP_TEXT
from edge.recordings.recording import (
    MAX_CHANNELS,
    MAX_RATE_HZ,
    Annotation,
    Channel,
    ReadOptions,
    Recording,
    beside,
    local_time,
)
from edge.recordings.text.table import FileProbe
from edge.support.files import open_regular
from edge.support.text import decode
from firmware_bridge.errors import InputError
from firmware_bridge.extras import import_extra
from firmware_bridge.stream import Samples

EEGLAB, FIF, NIHON_KOHDEN, PERSYST = "EEGLAB", "FIF", "Nihon Kohden", "Persyst"
_READERS = {
    EEGLAB: "read_raw_eeglab",
    FIF: "read_raw_fif",
    NIHON_KOHDEN: "read_raw_nihon",
    PERSYST: "read_raw_persyst",
}
_FIF_FILE_ID_TAG = b"\0\0\0\x64\0\0\0\x1f"
_FIF_TAG = struct.Struct(">iIii")  # kind, type, size, and the next tag's place: 0 is after this, -1 none
_FIF_REF_ROLE, _FIF_REF_NUMBER, _FIF_REF_NAME, _FIF_ROLE_NEXT = 115, 117, 118, 2
_MAX_FIF_TAGS = 1_000_000
_FIF_VOLTS = 107
_JOINS = ("boundary", "BAD boundary")
_MAX_READ_VALUES = 1 << 20


def is_nihon_kohden(start: bytes) -> bool:
    return re.match(rb"(EEG-\d{4}|QI-403|DAE-2100)\w? +V\d\d\.\d\d", start) is not None


def open_with_mne(file: FileProbe, options: ReadOptions) -> Recording | None:
    if file.suffix == ".set" and file.start.startswith(b"MATLAB"):
        return _open_eeglab(file, options)
    if file.start.startswith(_FIF_FILE_ID_TAG) or file.path.name.lower().endswith((".fif", ".fif.gz")):
        _check_fif_ends(file.path)
        return MneRecording(file.path, options, FIF)
    if is_nihon_kohden(file.start):
        return MneRecording(file.path, options, NIHON_KOHDEN)
    return MneRecording(file.path, options, PERSYST) if file.suffix == ".lay" else None


def _check_fif_ends(path: Path) -> None:
    """A FIF's tags point to each other, and so do its files. MNE would follow a loop for ever."""
    seen, part = set(), path
    while part.resolve() not in seen:
        seen.add(part.resolve())
        name = _next_fif_name(part)
        if not name or not os.path.exists(part.parent / name):  # noqa: PTH110 - never raises
            return
        part = part.parent / name
    raise InputError(f"{path} goes on in {part.name}, which was read before. Give its parts their old names.")


def _next_fif_name(path: Path) -> str | None:
    """The file in which the recording goes on. Damage other than a loop is left for MNE to report."""
    name, is_next, place, seen = None, False, 0, set[int]()
    with open_regular(path) as stored, suppress(OSError, EOFError, zlib.error, struct.error):
        file = gzip.GzipFile(fileobj=stored) if path.suffix == ".gz" else stored
        while place >= 0:
            if place in seen or len(seen) == _MAX_FIF_TAGS:
                raise InputError(f"{path} has tags that never end (limit: {_MAX_FIF_TAGS:,}). Copy it again.")
            seen.add(place)
            file.seek(place)
            kind, _, size, following = _FIF_TAG.unpack(file.read(_FIF_TAG.size))
            if kind == _FIF_REF_ROLE:
                is_next = int.from_bytes(file.read(4)) == _FIF_ROLE_NEXT
            elif is_next and kind == _FIF_REF_NAME:
                name = decode(file.read(min(max(size, 0), 4096))).text
            elif is_next and kind == _FIF_REF_NUMBER and not name:
                name = re.sub(r"(-\d+)?\.", f"-{int.from_bytes(file.read(4))}.", path.name, count=1)
            place = following or place + _FIF_TAG.size + size
    return name


def _open_eeglab(file: FileProbe, options: ReadOptions) -> Recording:
    holds_samples = False
    if not file.start.startswith(b"MATLAB 7.3"):
        # MNE uses SciPy, which has no limit on memory and crashes on some damaged files. So check it first.
        data = load_mat(file.path).get("data")
        holds_samples = data is not None and data.dtype.kind in "iuf"
        del data
    elif file.path.stat().st_size > MAX_LOADED_BYTES:
        raise InputError(
            f"{file.path} would take too much memory (limit: {MAX_LOADED_BYTES >> 20} MB). "
            "In EEGLAB, save it as two files, .set and .fdt."
        )
    try:
        return MneRecording(file.path, options, EEGLAB)
    except InputError as error:
        with suppress(InputError):
            if holds_samples:
                return _BareEeglab(file.path, options, cause=error)
        raise


class _BareEeglab(ArrayRecording):
    """A `.set` that holds its own samples is also a MAT file, which opens without MNE if --unit is given."""

    def __init__(self, path: Path, options: ReadOptions, *, cause: InputError) -> None:
        super().__init__(path, options, kind="mat")
        self._warnings.append(f"It is read as a bare array, without its events. {cause}")


class MneRecording(Recording):
    def __init__(self, path: Path, options: ReadOptions, format_name: str) -> None:
        super().__init__(path, options)
        self.format = format_name
        try:
            mne = import_extra("mne", extra="mne")
        except InputError as error:
            raise self._error(f"is in the {format_name} format. {error}") from error
        with self._library_errors():
            self._raw = raw = getattr(mne.io, _READERS[format_name])(path, preload=False, verbose="error")
            kinds = raw.get_channel_types()
        self._rate_hz, self._samples = float(raw.info["sfreq"]), int(raw.n_times)
        if len(kinds) > MAX_CHANNELS or not 0 < self._rate_hz <= MAX_RATE_HZ:
            raise self._error(
                f"has {len(kinds)} channels at {self._rate_hz:g} Hz "
                f"(limit: {MAX_CHANNELS} at {MAX_RATE_HZ:g} Hz). Export only the EEG."
            )
        self.duration_s = self._samples / self._rate_hz
        self.start_time = self._start_time(raw.info["meas_date"])
        self.patient_code = (raw.info["subject_info"] or {}).get("his_id") or None
        self.companions = tuple(Path(n) for n in raw.filenames if n and not Path(n).samefile(path))
        self._set_channels([self._channel(*each) for each in zip(raw.info["chs"], kinds, strict=True)])
        self._read_annotations()
        log = beside(path, f"{path.stem}.LOG")
        if format_name == NIHON_KOHDEN and not (log and log.stat().st_size):
            self._warnings.append(f"{path.stem}.LOG is missing or empty, so there are no annotations.")

    def _read(self, indices: Sequence[int], size: int) -> Iterator[Samples]:
        size = max(1, min(size, _MAX_READ_VALUES // len(self.channels)))
        # No read crosses a join, because MNE's Nihon Kohden reader then takes the wrong samples.
        for first, end in pairwise(sorted({0, *self._joins, self._samples})):
            for start in range(first, end, size):
                yield Samples(self._values(indices, start, min(start + size, end)))

    def _values(self, indices: Sequence[int], start: int, stop: int) -> NDArray[np.float64]:
        with self._library_errors():
            values: NDArray[np.float64] = self._raw.get_data(list(indices), start, stop, verbose="error")
            values = values * [[self._gain(self.channels[index])] for index in indices]
        values[np.isinf(values)] = np.nan
        for first, end in self._skips:  # MNE fills these with zeros
            values[:, max(0, first - start) : max(0, end - start)] = np.nan
        return values

    def _gain(self, channel: Channel) -> float:
        """MNE gives volts. It takes EEGLAB's numbers as microvolts, which --unit may correct."""
        return channel.scale * (1e6 if self.format == EEGLAB else 1)

    def _channel(self, description: dict[str, Any], kind: str) -> Channel:
        name = description["ch_name"]
        if self.format == NIHON_KOHDEN:  # MNE guesses these types from the names, and misses FZ, CZ and PZ
            return Channel(name, self._rate_hz, "V")
        if kind == "stim" or description["unit"] != _FIF_VOLTS:
            return Channel(name, self._rate_hz, kind, may_be_eeg=False)
        unit = (self._options.unit or "uV") if self.format == EEGLAB else "V"
        return Channel(name, self._rate_hz, unit, may_be_eeg=kind == "eeg")

    def _read_annotations(self) -> None:
        self._joins: list[int] = []
        self._skips: list[tuple[int, int]] = []
        for note in self._raw.annotations:
            onset_s, text = float(note["onset"] - self._raw.first_time), str(note["description"])
            duration_s = float(note["duration"])
            if not math.isfinite(onset_s) or text == "EDGE boundary":
                continue
            first = math.ceil(onset_s * self._rate_hz - 0.25)
            if text in _JOINS:
                self._joins += [first] if 0 < first < self._samples else []
                duration_s = 0.0  # EEGLAB gives the length of what was cut out
            # An event of one sample is a point in time. As an interval it would pass for a whole seizure.
            is_interval = 1.5 < duration_s * self._rate_hz < math.inf
            if text == GAP_TEXT and math.isfinite(duration_s):
                self._skips.append((first, first + round(duration_s * self._rate_hz)))
            self._annotations.append(
                Annotation(round(onset_s, 6), round(duration_s, 6) if is_interval else 0.0, text)
            )
        self._note_joins(len(self._joins))

    def _start_time(self, date: datetime | None) -> datetime | None:
        # Only FIF stores UTC. MNE labels the other formats' clock times as UTC too.
        return date and local_time(date if self.format == FIF else date.replace(tzinfo=None))

    @contextmanager
    def _library_errors(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except Exception as error:  # MNE raises many different types
            cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            raise self._error(
                f"cannot be read by MNE as a continuous {self.format} recording ({cause}). "
                "Check that all its files are there, or export it as EDF."
            ) from error
