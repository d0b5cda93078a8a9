"""Reading a MAT v5 or v7 file: first its headers, and then only the arrays that are asked for.

SciPy's reader is not used, because it stops at a MATLAB string or table, decodes a whole struct to
get one field, fails on non-ASCII text in it, and takes the old copy of a variable saved twice.
"""

import functools
import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from unfold.errors import require
from unfold.io.formats.lazy import (
    MAX_CELLS,
    MAX_DEPTH,
    LazyArray,
    LazyArrays,
    gather,
    in_memory,
    not_numeric,
)

HEADER_BYTES = 128
_COMPRESSED = 15  # the type of a data element
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 4, 5, 15, 17  # array classes
_FIRST_INTEGER = 8  # the classes before it are double and single
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBERS |= {12: "i8", 13: "u8", 16: "u1", 17: "u2", 18: "u4"}  # the last three are UTF
_BLOCK = 2**16
_MAX_LABEL_BYTES = 2**24  # of sizes, a name, or all field names
_MAX_INFLATED_ENTRIES = 2**30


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
    """The variable at byte `start`. Listing it keeps its arrays' sizes and places, but no data."""

    def __init__(self, file: BinaryIO, order: str, start: int) -> None:
        self.file, self.order, self.start = file, order, start
        self.stream = self._opened()
        self.name, self.position, self.length, self.entries = "", 0, 0, 0
        self._cached_content = functools.cache(self._content)  # shared by all fields and cells

    def _opened(self) -> Any:
        self.file.seek(self.start)
        if struct.unpack(f"{self.order}II", self.file.read(8))[0] == _COMPRESSED:
            return io.BufferedReader(_Inflating(self.file))
        self.file.seek(self.start)
        return self.file

    def _content(self) -> memoryview:
        require(
            self.entries <= _MAX_INFLATED_ENTRIES,
            f"{self.name} holds {self.entries:,} entries, past the limit of "
            f"{_MAX_INFLATED_ENTRIES:,}; save the channels without the rest",
        )
        stream = self._opened()
        content = stream.read(max(self.length, self.position))  # Octave may miscount text
        if stream is not self.file and stream.read(1):  # at its end, zlib tests the checksum
            raise ValueError(f"{self.name} is longer than its header says")
        return memoryview(content)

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
        _, start, stop, end = _bounds(tag, self.order)
        following = self.position + end - 8
        data = (tag + self._read(end - 8))[start:stop] if keep else b""
        self._skip_to(following)
        return data

    def _numbers(self) -> list[int]:
        return np.frombuffer(self._element(), f"{self.order}u4").tolist()

    def array(self, name: str = "", depth: int = 0) -> LazyArrays:
        """Return the entries of the next array."""
        count = struct.unpack(f"{self.order}II", self._read(8))[1]
        if not count:
            return {name: in_memory(np.zeros((0, 0)))}
        end, flags = self.position + count, self._numbers()[0]
        stored_as = flags & 0xFF
        shape = (1, 1) if stored_as == _OPAQUE else tuple(self._numbers())
        label = self._element().decode("latin1")
        if not depth:
            name, self.name, self.length = label, label, end
        size = math.prod(shape)
        if stored_as in (_CELL, _STRUCT) and depth < MAX_DEPTH and size < MAX_CELLS:
            return self._nested(name, depth + 1, shape, stored_as == _STRUCT)
        if _CHAR <= stored_as <= _LAST_NUMERIC:
            is_complex = bool(flags & _COMPLEX_FLAG)
            kind = "other" if stored_as == _CHAR else "complex" if is_complex else "real"
            self.entries += size * (stored_as != _SPARSE)
            data_elements = 1 + is_complex + 2 * (stored_as == _SPARSE)
            content, start = self._cached_content if depth else self._content, self.position
            for _ in range(data_elements if depth else 0):  # to get to the next cell or field
                self._element(keep=False)

            def read() -> np.ndarray:
                return _decoded(_elements(content()[start:], self.order), flags, shape)

            return {name: LazyArray(shape, read, kind)}
        self.entries += size
        if depth:
            self._skip_to(end)
        return {name: not_numeric(name)}

    def _nested(self, name: str, depth: int, shape: tuple[int, ...], is_struct: bool) -> LazyArrays:
        suffixes = [""]
        if is_struct:
            width, text = self._numbers()[0], self._element().decode("latin1")
            fields = (text[at : at + width] for at in range(0, len(text), width or 1))
            suffixes = ["." + field.partition("\0")[0] for field in fields]

        items: dict[tuple[int, ...], LazyArrays] = {}
        for backwards in np.ndindex(shape[::-1] if suffixes else (0,)):  # columns come first
            found = items[backwards[::-1]] = {}
            for suffix in suffixes:
                found |= self.array(name + suffix, depth)
        ordered = [items[index] for index in sorted(items)]
        return ordered[0] if is_struct and len(ordered) == 1 else gather(name, ordered, shape)


def _bounds(tag: bytes | memoryview, order: str) -> tuple[int, int, int, int]:
    """Return a data element's type, where its data starts and stops, and where it ends."""
    first, count = struct.unpack_from(f"{order}II", tag)
    if first >> 16:  # up to four bytes share the tag
        return first & 0xFFFF, 4, 4 + (first >> 16), 8
    return first, 8, 8 + count, 8 + count + -count % 8


def _elements(content: memoryview, order: str) -> Iterator[np.ndarray]:
    """Yield the data elements that follow each other, as the numbers that they store."""
    while True:
        stored_as, start, stop, end = _bounds(content, order)
        yield np.frombuffer(content[start:stop], order + _NUMBERS[stored_as])
        content = content[end:]


def _decoded(elements: Iterator[np.ndarray], flags: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return a full or sparse array's values, or the rows of a text."""
    stored_as = flags & 0xFF
    if stored_as == _CHAR:
        codes = next(elements)
        codec = {1: "utf-8", 2: "utf-16-le", 4: "utf-32-le"}[codes.itemsize]
        text = codes.astype(f"<u{codes.itemsize}").tobytes().decode(codec, "replace")
        return np.array([text[row :: shape[0]] for row in range(min(shape[0], len(text)))], str)
    if stored_as != _SPARSE:
        return _values(elements, flags).reshape(shape, order="F")
    rows, starts = next(elements), next(elements)
    count = starts[-1]
    values = np.ones(count) if flags & _LOGICAL_FLAG else _values(elements, flags)[:count]
    array = np.zeros(shape, values.dtype)
    array[rows[:count], np.repeat(np.arange(shape[1]), np.diff(starts))] = values
    return array


def _values(elements: Iterator[np.ndarray], flags: int) -> np.ndarray:
    real = next(elements)
    if not flags & _COMPLEX_FLAG:
        # MATLAB packs whole numbers into the smallest type, whatever their class.
        if flags & _LOGICAL_FLAG:
            return real.astype(bool)
        is_packed = real.dtype.kind != "f" and flags & 0xFF < _FIRST_INTEGER
        return real.astype(float if is_packed else real.dtype.newbyteorder("="))
    values = real.astype(complex)
    values.imag = next(elements).reshape(values.shape)
    return values


def entries(stream: BinaryIO, size: int) -> LazyArrays:
    """Return the variables of an open file of `size` bytes."""
    stream.seek(0)
    order = "<" if stream.read(HEADER_BYTES).endswith(b"IM") else ">"
    variables: dict[str, LazyArrays] = {}
    start = HEADER_BYTES
    while start < size:
        stream.seek(start)
        end = start + 8 + struct.unpack(f"{order}II", stream.read(8))[1]
        if end > size:
            raise ValueError("it ends inside a variable")
        variable = _Variable(stream, order, start)
        listed = variable.array()
        variables[variable.name] = listed  # an appended copy replaces the old one, fields and all
        start = end
    variables.pop("", None)  # MATLAB keeps the content of its objects under no name
    return {name: entry for listed in variables.values() for name, entry in listed.items()}
