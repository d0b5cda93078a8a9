"""Listing a MAT v5 or v7 file from its headers. SciPy reads the values.

SciPy's own listing stops at a MATLAB string or table, and does not look inside structs or cells.
"""

import functools
import io
import math
import struct
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from unfold.errors import require
from unfold.storage.lazy import (
    MAX_CELLS,
    MAX_DEPTH,
    LazyArray,
    LazyArrays,
    gather,
    in_memory,
    refusal,
)

HEADER_BYTES = 128
_COMPRESSED = 15  # the type of a data element
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 4, 5, 15, 17  # array classes
_COMPLEX_FLAG = 0x800
_BLOCK = 2**16
_MAX_LABEL_BYTES = 2**24  # of sizes, a name, or all field names
_MAX_INFLATED_ENTRIES = 2**30

Reach = Callable[[], Any]


class _Inflating(io.RawIOBase):
    """The content of a zlib stream, inflated as far as it is read."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream, self.inflater = stream, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data and not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self.stream.read(_BLOCK)
            data = self.inflater.decompress(packed, len(buffer))
            if not packed:
                break
        buffer[: len(data)] = data
        return len(data)


class _Variable:
    """One pass over a variable, which keeps its sizes and drops its data."""

    def __init__(self, stream: Any, order: str) -> None:
        self.stream, self.order = stream, order
        self.name, self.position, self.entries = "", 0, 0

    def _read(self, count: int) -> bytes:
        data = self.stream.read(count) if count <= _MAX_LABEL_BYTES else b""
        if len(data) < count:
            raise ValueError("it ends inside a variable")
        self.position += count
        return data

    def _skip_to(self, end: int) -> None:
        while self.position < end:
            self._read(min(end - self.position, _BLOCK))

    def _element(self, keep: bool = True) -> bytes:
        tag = self._read(8)
        first, count = struct.unpack(f"{self.order}II", tag)
        if first >> 16:  # up to four bytes share the tag
            return tag[4 : 4 + (first >> 16)]
        end = self.position + count + -count % 8
        data = self._read(count) if keep else b""
        self._skip_to(end)
        return data

    def _numbers(self) -> list[int]:
        return np.frombuffer(self._element(), f"{self.order}u4").tolist()

    def array(self, name: str, reach: Reach, depth: int = 0) -> LazyArrays:
        """Return the entries of the next array. `reach` gives it as SciPy reads it."""
        count = struct.unpack(f"{self.order}II", self._read(8))[1]
        if not count:
            return {name: in_memory(np.zeros((0, 0)))}
        end, flags = self.position + count, self._numbers()[0]
        stored_as = flags & 0xFF
        shape = (1, 1) if stored_as == _OPAQUE else tuple(self._numbers())
        label = self._element().decode("latin1")
        if not depth:
            name = self.name = label
        size = math.prod(shape)
        if stored_as in (_CELL, _STRUCT) and depth < MAX_DEPTH and size < MAX_CELLS:
            return self._nested(name, reach, depth + 1, shape, stored_as == _STRUCT)
        if _CHAR <= stored_as <= _LAST_NUMERIC:
            is_complex = bool(flags & _COMPLEX_FLAG)
            kind = "other" if stored_as == _CHAR else "complex" if is_complex else "real"
            self.entries += size * (stored_as != _SPARSE)
            data_elements = 1 + is_complex + 2 * (stored_as == _SPARSE)
            for _ in range(data_elements if depth else 0):  # to get to the next cell or field
                self._element(keep=False)
            return {name: LazyArray(shape, lambda: dense(reach()), kind)}
        self.entries += size
        if depth:
            self._skip_to(end)
        return {name: refusal(f"{name} is not a numeric array; save it as one")}

    def _nested(
        self, name: str, reach: Reach, depth: int, shape: tuple[int, ...], is_struct: bool
    ) -> LazyArrays:
        suffixes = [""]
        if is_struct:
            width, text = self._numbers()[0], self._element().decode("latin1")
            fields = (text[at : at + width] for at in range(0, len(text), width or 1))
            suffixes = ["." + field.partition("\0")[0] for field in fields]

        def inner(index: tuple[int, ...], field: int) -> Any:
            return reach()[index][field] if is_struct else reach()[index]

        items: dict[tuple[int, ...], LazyArrays] = {}
        for backwards in np.ndindex(shape[::-1] if suffixes else (0,)):  # columns come first
            found = items[backwards[::-1]] = {}
            for field, suffix in enumerate(suffixes):
                below = functools.partial(inner, backwards[::-1], field)
                found |= self.array(name + suffix, below, depth)
        ordered = [items[index] for index in sorted(items)]
        return ordered[0] if is_struct and len(ordered) == 1 else gather(ordered, shape)


def dense(array: Any) -> np.ndarray:
    """Return what SciPy has read as a NumPy array."""
    return array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)


def entries(stream: BinaryIO, size: int) -> LazyArrays:
    """Return the variables of an open file of `size` bytes."""
    stream.seek(0)
    order = "<" if stream.read(HEADER_BYTES).endswith(b"IM") else ">"
    found: LazyArrays = {}
    start = HEADER_BYTES
    while start < size:
        stream.seek(start)
        stored_as, count = struct.unpack(f"{order}II", stream.read(8))
        if start + 8 + count > size:
            raise ValueError("it ends inside a variable")
        if stored_as == _COMPRESSED:
            found |= _listed(stream, _Variable(io.BufferedReader(_Inflating(stream)), order))
        else:
            stream.seek(start)
            found |= _listed(stream, _Variable(stream, order))
        start += 8 + count
    found.pop("", None)  # MATLAB keeps the content of its objects under no name
    return found


def _listed(stream: BinaryIO, variable: _Variable) -> LazyArrays:
    @functools.cache
    def reach() -> Any:
        require(
            variable.entries <= _MAX_INFLATED_ENTRIES,
            f"{variable.name} holds {variable.entries:,} entries, past the limit of "
            f"{_MAX_INFLATED_ENTRIES:,}; save the channels without the rest",
        )
        stream.seek(0)
        return scipy.io.loadmat(stream, variable_names=[variable.name])[variable.name]

    return variable.array("", reach)
