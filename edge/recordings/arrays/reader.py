"""NumPy and MATLAB arrays. Nothing is ever unpickled."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from edge.recordings.arrays.matlab import read_variables
from edge.recordings.edf.header import looks_like_edf
from edge.recordings.options import MAX_CHANNELS, MAX_RATE_HZ, ReadOptions, uv_per_unit
from edge.recordings.recording import (
    FIRST_VALUES,
    Channel,
    Recording,
    numbered_labels,
    require_rate_and_unit,
)
from edge.recordings.text.probe import FileProbe
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples

MAX_LOADED_BYTES = 512 << 20
"""For .npz and .mat, which cannot be read in parts."""
_KIND_BY_SIGNATURE = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"MATLAB": "mat"}
_SIGNAL_NAMES = ("data", "eeg", "signal", "signals", "uv", "x")
_TIME_NAMES = ("t", "time", "times", "timestamps")
_RATE_NAMES = (
    "fs",
    "sfreq",
    "srate",
    "rate",
    "rate_hz",
    "sampling_rate",
    "sample_rate",
    "sampling_frequency",
)
_LABEL_NAMES = ("ch_names", "channels", "channel_names", "electrodes", "labels")
_UNIT_NAMES = ("unit", "units")


def open_array(file: FileProbe, options: ReadOptions) -> Recording | None:
    for signature, kind in _KIND_BY_SIGNATURE.items():
        if file.start.startswith(signature):
            return ArrayRecording(file.path, options, kind=kind)
    # Version 4 and Octave's text format have no signature. The reader says how to save them again.
    if file.suffix == ".mat" and not looks_like_edf(file.start):
        return ArrayRecording(file.path, options, kind="mat")
    return None


class ArrayRecording(Recording):
    def __init__(self, path: Path, options: ReadOptions, *, kind: str) -> None:
        super().__init__(path, options)
        self.format = {"npy": "NumPy array", "npz": "NumPy archive", "mat": "MAT file"}[kind]
        self._kind = kind
        variables = self._load()
        self._name = self._signal_name(variables)
        channels, samples = self._oriented(variables[self._name]).shape
        if channels > MAX_CHANNELS:
            raise self._error(f"has {channels} channels (limit: {MAX_CHANNELS}). Save only the EEG.")
        rates = [value for name in _RATE_NAMES if _is_real(value := variables.get(name)) and value.size == 1]
        stated_hz = float(rates[0].item()) if rates else None
        if stated_hz is not None and not 0 < stated_hz <= MAX_RATE_HZ:
            raise self._error(f"claims a rate of {stated_hz:g} Hz (limit: {MAX_RATE_HZ:g}). Correct it.")
        units = set(_texts(variables, _UNIT_NAMES))
        stated_unit = next(filter(uv_per_unit, units), None) if len(units) == 1 else None
        rate_hz, unit = require_rate_and_unit(path, stated_hz or options.rate_hz, stated_unit or options.unit)
        labels = _texts(variables, _LABEL_NAMES)
        self.duration_s = samples / rate_hz
        self._first = self._oriented(variables[self._name])[:, :FIRST_VALUES].copy()
        names = labels if len(labels) == channels else numbered_labels(channels)
        self._set_channels([Channel(label, rate_hz, unit) for label in names])

    def first_values(self) -> list[list[float]]:
        values: list[list[float]] = self._to_uv(self._first).tolist()
        return values

    def _read(self, indices: Sequence[int], size: int) -> Iterator[Samples]:
        array = self._oriented(self._load()[self._name])
        for start in range(0, array.shape[1], size):
            yield Samples(self._to_uv(array[list(indices), start : start + size]))
            if self._kind == "npy":  # map the file again, to release the pages that have been read
                array = self._oriented(self._load()[self._name])

    def _to_uv(self, values: NDArray[Any]) -> NDArray[np.float64]:
        with np.errstate(over="ignore", invalid="ignore"):
            uv = np.array(values, dtype=np.float64) * self.channels[0].scale
        uv[np.isinf(uv)] = np.nan
        return uv

    def _oriented(self, array: NDArray[Any]) -> NDArray[Any]:
        """The array as (channels, samples), taking its longer axis to be time."""
        array = np.atleast_2d(array.squeeze())
        if array.ndim > 2:
            raise self._error(f"holds an array of shape {array.shape}. Save it as channels by samples.")
        return array.T if array.shape[0] > array.shape[1] else array

    def _signal_name(self, variables: Mapping[str, NDArray[Any]]) -> str:
        names = [
            n for n, value in variables.items() if _is_real(value) and value.size > 1 and n not in _TIME_NAMES
        ]
        names = [name for name in _SIGNAL_NAMES if name in names][:1] or names
        if len(names) == 1:
            return names[0]
        if not names:
            raise self._error("holds no array of real numbers. Save the EEG as channels by samples.")
        raise self._error(f"holds several arrays ({', '.join(names[:5])}). Name the one with the EEG 'data'.")

    def _load(self) -> dict[str, NDArray[Any]]:
        if self._kind == "mat":
            return load_mat(self.path)
        with _library_errors(self.path, self.format):
            if self._kind == "npy":
                return {"data": np.load(self.path, mmap_mode="r", allow_pickle=False)}
            return self._load_npz()

    def _load_npz(self) -> dict[str, NDArray[Any]]:
        variables = {}
        with zipfile.ZipFile(self.path) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if not members:
                raise self._error("is a zip archive or a workbook. Unpack it, or save the sheet as CSV.")
            _check_size(sum(member.file_size for member in members))
            for member in members:
                with archive.open(member) as file:
                    variables[member.filename[:-4].lower()] = np.lib.format.read_array(
                        file, allow_pickle=False
                    )
        return variables


def load_mat(path: Path) -> dict[str, NDArray[Any]]:
    """A MAT file's variables, by their names in lower case."""
    with _library_errors(path, "MAT file"):
        _check_size(path.stat().st_size)
        content = path.read_bytes()
        if content.startswith(b"MATLAB 7.3") or content[126:128] not in (b"IM", b"MI"):
            raise InputError(
                f"{path} is not a MAT file of version 5 to 7. In MATLAB or Octave, save it with -v7."
            )
        variables = read_variables(content, max_bytes=MAX_LOADED_BYTES)
    return {name.lower(): value for name, value in variables.items()}


@contextmanager
def _library_errors(path: Path, format_name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(
            f"{path} would take too much memory (limit: {MAX_LOADED_BYTES >> 20} MB). "
            "Save it as .npy or EDF, which are read in blocks."
        ) from error
    except Exception as error:  # NumPy, zlib and zipfile raise many different types
        if re.search("pickle|Python objects", str(error)):
            raise InputError(
                f"{path} holds pickled objects, which are never loaded. Save plain arrays."
            ) from error
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"{path} is not a readable {format_name} ({cause}). Save it again.") from error


def _check_size(size_bytes: int) -> None:
    if size_bytes > MAX_LOADED_BYTES:
        raise MemoryError


def _is_real(value: NDArray[Any] | None) -> TypeGuard[NDArray[Any]]:
    return value is not None and value.dtype.kind in "iuf"


def _texts(variables: Mapping[str, NDArray[Any]], names: Sequence[str]) -> list[str]:
    for name in names:
        if name in variables and variables[name].dtype.kind in "USO" and variables[name].size <= MAX_CHANNELS:
            items = variables[name].ravel().tolist()
            return [
                (item.decode("latin-1") if isinstance(item, bytes) else str(item)).strip() for item in items
            ]
    return []
