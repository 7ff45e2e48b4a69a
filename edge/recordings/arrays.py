"""NumPy and MATLAB arrays. Nothing is ever unpickled.

MAT files of version 5 to 7 are parsed here, because SciPy's reader crashes the process on some damaged files,
and decompresses without a limit.
"""

import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import NDArray

from edge.recordings.edf import looks_like_edf
from edge.recordings.recording import (
    MAX_CHANNELS,
    MAX_RATE_HZ,
    Channel,
    ReadOptions,
    Recording,
    numbered_labels,
    require_rate_and_unit,
)
from edge.recordings.text.table import FileProbe
from edge.support.text import decode
from firmware_bridge.channels import uv_per_unit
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

Variables = dict[str, NDArray[Any]]

_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_DTYPES |= {17: "u2", 18: "u4"}  # UTF-16 and UTF-32
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX_OR_LOGICAL = 0x0A00
_DEEPEST = 3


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
        names = labels if len(labels) == channels else numbered_labels(channels)
        self._set_channels([Channel(label, rate_hz, unit) for label in names])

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
            return [(decode(item).text if isinstance(item, bytes) else str(item)).strip() for item in items]
    return []


def read_variables(content: bytes, *, max_bytes: int) -> Variables:
    """Real arrays, strings and cell arrays of strings, by name. The fields of structs are included.

    Raises MemoryError past `max_bytes`, and ValueError, LookupError or zlib.error for a damaged file.
    """
    parser = _MatParser({b"IM": "<", b"MI": ">"}[content[126:128]])
    variables: Variables = {}
    for kind, data in parser.elements(memoryview(content)[128:]):
        if kind == _COMPRESSED:
            inflated = zlib.decompressobj().decompress(data, max_bytes + 1)
            max_bytes -= len(inflated)
            if max_bytes < 0:
                raise MemoryError
            kind, data = next(parser.elements(memoryview(inflated)), (0, data))
        if kind == _MATRIX:
            variables = parser.matrix(data) | variables
    return variables


class _MatParser:
    def __init__(self, byte_order: str) -> None:
        self._order = byte_order

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        while len(data) >= 8:
            kind, size = np.frombuffer(data[:8], f"{self._order}u4").tolist()
            if kind >> 16:  # the small data element format: up to 4 bytes of data inside the 8-byte tag
                yield kind & 0xFFFF, data[4 : 4 + min(4, kind >> 16)]
                data = data[8:]
                continue
            if not kind or size > len(data) - 8:
                raise ValueError("it is damaged or cut short")
            yield kind, data[8 : 8 + size]
            data = data[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]

    def matrix(self, data: memoryview, name: str = "", depth: int = 0) -> Variables:
        if not data or depth > _DEEPEST:
            return {}
        parts = list(self.elements(data))
        flags = int(self._numbers(*parts[0])[0])
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC) or flags & _COMPLEX_OR_LOGICAL:
            return {}
        shape, name = self._numbers(*parts[1]).tolist(), name or _name(parts[2][1])
        if kind in _NUMERIC:
            return {name: self._numbers(*parts[3]).reshape(shape, order="F")}
        if kind == _CHAR:
            return {name: self._lines(*parts[3], rows=shape[0])}
        if kind == _CELL:
            return _joined([self.matrix(item, name, depth + 1) for _, item in parts[3:]])
        width, packed = int(self._numbers(*parts[3])[0]), parts[4][1]
        names = [_name(packed[at : at + width]) for at in range(0, len(packed), max(1, width))]
        fields = [self.matrix(item, field, depth + 1) for (_, item), field in zip(parts[5:], cycle(names))]
        if len(fields) > len(names):  # an array of structs, such as one for each channel
            return _joined(fields)
        # A struct's own field takes precedence over a nested field of the same name.
        return {key: value for field in fields for key, value in field.items()} | {
            key: field[key] for key, field in zip(names, fields, strict=False) if key in field
        }

    def _numbers(self, kind: int, data: memoryview) -> NDArray[Any]:
        return np.frombuffer(data, self._order + _DTYPES[kind])

    def _lines(self, kind: int, data: memoryview, *, rows: int) -> NDArray[np.str_]:
        if kind == _UTF8:
            text = decode(bytes(data)).text
        else:
            text = "".join(map(chr, self._numbers(kind, data).tolist()))
        return np.array([text[row::rows] for row in range(min(rows, len(text)))], dtype=np.str_)


def _name(data: memoryview) -> str:
    return decode(bytes(data).partition(b"\0")[0]).text


def _joined(items: list[Variables]) -> Variables:
    """Collect the strings of several cells or structs into one array for each name."""
    texts: dict[str, list[str]] = {}
    for item in items:
        for name, value in item.items():
            if value.dtype.kind == "U":
                texts.setdefault(name, []).append("".join(value.tolist()))
    return {name: np.array(values, dtype=object) for name, values in texts.items()}
