"""The variables of a .mat file, in MATLAB's formats 5 to 7.

scipy.io.loadmat would do, but one damaged byte can crash the interpreter, and it unpacks without
limit. Values come out as in `values`, and as None if they are of a kind that no case needs.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ssopt.errors import InputError
from ssopt.io.networks.matpower.values import MAX_BYTES, MAX_NESTING, Budget, Unfollowable
from ssopt.io.tables import text

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8"}
_ENCODINGS = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800


def read_variables(data: bytes, source: str) -> dict[str, Any]:
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    if order is None or struct.unpack(order + "H", data[124:126]) != (0x100,):
        raise InputError(
            f"{source} is not a .mat file of format 5 to 7. "
            "In MATLAB or Octave, save it with the option -v7."
        )
    try:
        return dict(_Reader(order, source).variables(memoryview(data)[128:]))
    except InputError:
        raise
    except Unfollowable as error:
        raise InputError(f"{source}: {error}.") from None
    except (struct.error, zlib.error, ValueError, KeyError, IndexError, StopIteration):
        raise InputError(f"{source} is damaged or cut short.") from None


class _Reader:
    def __init__(self, order: str, source: str) -> None:
        self._order, self._source = order, source
        self._budget, self._unpacked = Budget(), 0

    def variables(self, data: memoryview) -> list[tuple[str, Any]]:
        found = []
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                unpacked = stream.decompress(body, MAX_BYTES - self._unpacked + 1)
                self._unpacked += len(unpacked)
                text.check_size(self._unpacked, f"{self._source}, unpacked,", MAX_BYTES)
                if not stream.eof:  # then its checksum has not been tested
                    raise ValueError
                kind, body = next(self._elements(memoryview(unpacked)))
            if kind != _MATRIX:
                raise ValueError
            self._budget.step()
            found.append(self._matrix(body, 0))
        return found

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(self._order + "II", data, at)
            if kind >> 16:  # up to four bytes share the tag's eight
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (-size % 8) * (kind != _COMPRESSED)
            if start + size > len(data):
                raise ValueError
            yield kind, data[start : start + size]

    def _numbers(self, element: tuple[int, memoryview]) -> np.ndarray:
        return np.frombuffer(element[1], self._order + _NUMBERS[element[0]])

    def _matrix(self, data: memoryview, depth: int) -> tuple[str, Any]:
        if depth > MAX_NESTING:
            raise Unfollowable(f"values are nested deeper than the limit of {MAX_NESTING}")
        if not data:
            return "", np.zeros((0, 0))
        parts = self._elements(data)
        (flags,) = struct.unpack_from(self._order + "I", next(parts)[1])
        kind, sizes, label = flags & 0xFF, next(parts)[1], next(parts)[1]
        name = bytes(label).decode("latin-1")
        if len(sizes) != 8 or flags & _COMPLEX or kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
            return name, None
        shape = struct.unpack(self._order + "II", sizes)
        self._budget.spend(shape, cells=kind == _CELL)
        if kind in _NUMERIC:
            with np.errstate(invalid="ignore"):
                return name, self._numbers(next(parts)).astype(float).reshape(shape, order="F")
        if kind == _CHAR:
            return name, self._text(next(parts), shape) if all(shape) else ""
        if kind == _CELL:
            cells = np.empty(math.prod(shape), dtype=object)
            for k in range(len(cells)):
                cells[k] = self._matrix(next(parts)[1], depth + 1)[1]
            return name, cells.reshape(shape, order="F")
        if shape != (1, 1):
            return name, None
        (width,), names = struct.unpack(self._order + "I", next(parts)[1]), bytes(next(parts)[1])
        fields = {}
        for start in range(0, len(names), max(width, 1)):
            self._budget.step()
            field = names[start : start + width].split(b"\0")[0].decode("latin-1")
            fields[field] = self._matrix(next(parts)[1], depth + 1)[1]
        return name, fields

    def _text(self, element: tuple[int, memoryview], shape: tuple[int, ...]) -> Any:
        """One row as text, and several as a column of cells."""
        encoding = _ENCODINGS[element[0]]
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self._order == "<" else "-be"
        letters, rows = bytes(element[1]).decode(encoding, errors="replace"), shape[0]
        if rows == 1:
            return letters
        self._budget.spend([rows], cells=True)
        return np.array([letters[k::rows] for k in range(rows)], dtype=object)[:, None]
