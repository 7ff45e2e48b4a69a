"""Reads the numeric arrays and strings in a MAT file of version 5 to 7.

SciPy's reader is not used: it crashes the process on some damaged files, and decompresses without a limit.
"""

import zlib
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

Variables = dict[str, NDArray[Any]]

_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_DTYPES |= {17: "u2", 18: "u4"}  # UTF-16 and UTF-32
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX_OR_LOGICAL = 0x0A00
_DEEPEST = 3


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
            text = bytes(data).decode(errors="replace")
        else:
            text = "".join(map(chr, self._numbers(kind, data).tolist()))
        return np.array([text[row::rows] for row in range(min(rows, len(text)))], dtype=np.str_)


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1")


def _joined(items: list[Variables]) -> Variables:
    """Collect the strings of several cells or structs into one array for each name."""
    texts: dict[str, list[str]] = {}
    for item in items:
        for name, value in item.items():
            if value.dtype.kind == "U":
                texts.setdefault(name, []).append("".join(value.tolist()))
    return {name: np.array(values, dtype=object) for name, values in texts.items()}
