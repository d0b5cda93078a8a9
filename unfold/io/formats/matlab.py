"""MAT files: reading v4 to v7, and writing v5 to v7.3. No axis is ever squeezed."""

import functools
import io
import itertools
import math
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from unfold.errors import InputError, require
from unfold.io.formats.lazy import MAX_DEPTH, LazyArray, LazyArrays, gather, kind_of, not_numeric
from unfold.io.layout import MAX_ENTRIES

_HEADER_BYTES, _HEAD_BYTES = 128, 4096  # of a file, and enough for a variable's sizes and name
_INT8, _INT32, _MATRIX, _COMPRESSED = 1, 5, 14, 15  # types of data elements
_PLAIN = {*range(1, 8), 9, 12, 13, 16, 17, 18}  # the types that hold numbers or text
_CODECS = {16: "utf-8", 17: "utf-16-le"}  # of the types that hold Unicode
_COMPLEX_FLAG = 0x800
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 4, 5, 15, 17  # array classes
_MOST_BLANKS = 2**20  # entries that take no bytes, as in a struct array without fields
_MOST_NESTED_BYTES = 8 * MAX_ENTRIES
_V7_BYTES = 2**31  # the largest variable before v7.3
_HDF5_HEADER = b"MATLAB 7.3 MAT-file, written by ris-unfold".ljust(124) + b"\x00\x02IM"
_CLASSES = {"f": "double", "c": "double", "i": "int64", "b": "logical", "U": "char"}


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, int, memoryview]]:
    """Yield the place, the type and the data of each data element in an array, at any depth."""
    at = 0
    while at + 8 <= len(content):
        first, count = struct.unpack_from(f"{order}II", content, at)
        start, count = (at + 4, first >> 16) if first >> 16 else (at + 8, count)
        if first != _MATRIX and start + count > len(content):
            raise ValueError("an array's data end outside it")
        yield at, first & 0xFFFF, content[start : start + count]
        at = start if first == _MATRIX else start + count + -(start + count) % 8


def _head(array: memoryview, order: str) -> tuple[int, bool, tuple[int, ...], str]:
    """Return the class of an array, whether it is complex, its shape and its name."""
    parts = (data for _, _, data in _elements(array, order))
    flags = struct.unpack_from(f"{order}I", next(parts))[0]
    sizes = b"" if flags & 0xFF == _OPAQUE else next(parts)  # a string, table or date has none
    shape = tuple(np.frombuffer(sizes, f"{order}u4").tolist())
    return flags & 0xFF, bool(flags & _COMPLEX_FLAG), shape, str(next(parts), "latin1")


def _refuse_damage(content: memoryview, order: str) -> None:
    """Refuse an array that lacks the data that its head promises, on which SciPy would crash."""
    for at, stored_as, data in _elements(content, order):
        if stored_as != _MATRIX or not data:
            continue
        kind, is_complex, shape, _ = _head(rest := content[at + 8 :], order)
        count = 4 + 2 * (kind == _SPARSE) + is_complex if _CHAR <= kind <= _LAST_NUMERIC else 3
        parts = [x in _PLAIN for _, x, _ in itertools.islice(_elements(rest, order), count)]
        fits = kind == _SPARSE or math.prod(shape) <= max(len(rest), _MOST_BLANKS)
        if sum(parts) < count or not (kind == _OPAQUE or (shape and fits)):
            raise ValueError("an array's data do not fit its header")


def _mend_texts(content: memoryview, order: str) -> None:
    """Relabel as bytes each text that has fewer letters than its sizes say, which SciPy refuses.

    MATLAB counts an emoji as two letters, and Octave counts the bytes of a text with several rows.
    """
    for at, stored_as, data in _elements(content, order):
        if stored_as == _INT32:
            sizes = np.frombuffer(data, f"{order}i4")
        elif stored_as in _CODECS and len(str(data, _CODECS[stored_as], "replace")) < sizes.prod():
            content[at if order == "<" else at + 3] = _INT8


class _Variable:
    """The header of the variable at byte `start`. SciPy cannot list a file that holds an object.

    The variable takes the file up to `end`, and has `length` bytes when it is inflated.
    """

    def __init__(self, file: BinaryIO, header: bytes, start: int) -> None:
        self.file, self.header, self.start = file, header, start
        self.order = order = "<" if header.endswith(b"IM") else ">"
        file.seek(start)
        head = file.read(_HEAD_BYTES)
        stored_as, count = struct.unpack_from(f"{order}II", head)
        self.compressed, self.end = stored_as == _COMPRESSED, start + 8 + count
        if self.compressed:
            head = zlib.decompressobj().decompress(head[8:], _HEAD_BYTES)
        self.length = struct.unpack_from(f"{order}I", head, 4)[0]
        self.kind, self.is_complex, self.shape, self.name = _head(memoryview(head)[8:], order)

    def _parsed(self, alone: io.BytesIO, typed: bool) -> np.ndarray:
        """Return the value. If it is `typed`, arrays have their class, but no imaginary parts."""
        with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
            return scipy.io.loadmat(alone, mat_dtype=typed, uint16_codec="latin1")[self.name]

    def _array(self) -> np.ndarray:
        return _dense(self._parsed(self._inflated(), not self.is_complex))

    def _inflated(self) -> io.BytesIO:
        """Return a file of this variable alone. zlib tests its checksum before SciPy parses it."""
        self.file.seek(self.start)
        content = self.file.read(self.end - self.start)
        if self.compressed:
            inflater = zlib.decompressobj()
            content = inflater.decompress(memoryview(content)[8:], self.length + _HEAD_BYTES)
            require(inflater.eof, f"{self.name} is damaged: it does not end where its header says")
        _refuse_damage(memoryview(content), self.order)
        alone = io.BytesIO(self.header + content)
        _mend_texts(alone.getbuffer()[_HEADER_BYTES:], self.order)
        return alone

    def entries(self) -> LazyArrays:
        """Return the entries. A cell array or struct is loaded now, and any other on demand."""
        if self.kind in (_CELL, _STRUCT):
            alone = self._inflated()
            try:
                value, typed = self._parsed(alone, False), self._parsed(alone, True)
                return _loaded_entries(self.name, value, typed)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{self.name} is damaged, or holds Octave's sparse mask, which SciPy cannot "
                    f"read ({error}); save the mask in full, or the file with -hdf5"
                ) from None
        if not _CHAR <= self.kind <= _LAST_NUMERIC:
            return {self.name: not_numeric(self.name)}
        kind = "other" if self.kind == _CHAR else "complex" if self.is_complex else "real"
        return {self.name: LazyArray(self.shape, self._array, kind)}


def entries(path: Path, stack: ExitStack) -> LazyArrays:
    """Return the variables of a MAT file before v7.3, which stays open until `stack` closes."""
    stream = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    header, size = stream.read(_HEADER_BYTES), path.stat().st_size
    if 0 in header[:4]:  # v4 has no nesting, and only doubles, which it may pack into integers
        found = scipy.io.loadmat(stream).items()
        return {k: _loaded_entry(x * 1.0 if x.dtype.kind in "iu" else x) for k, x in found}
    if header[-2:] not in (b"IM", b"MI") or header.startswith(b"MATLAB 7.3"):
        raise ValueError("it ends before its data, or has no MAT header")
    variables, start = {}, _HEADER_BYTES
    while start < size:
        variable = _Variable(stream, header, start)
        variables[variable.name], start = variable, variable.end  # an appended copy counts
    if start > size:
        raise ValueError("it ends inside a variable")
    variables.pop("", None)  # MATLAB keeps the content of its objects under no name
    nested = sum(x.length for x in variables.values() if x.kind in (_CELL, _STRUCT))
    require(
        nested <= _MOST_NESTED_BYTES,
        f"its structs and cells hold {nested:,} bytes, past the limit of {_MOST_NESTED_BYTES:,}; "
        "save the channels without the rest",
    )
    return {name: entry for x in variables.values() for name, entry in x.entries().items()}


def _loaded_entries(name: str, value: np.ndarray, typed: np.ndarray, depth: int = 0) -> LazyArrays:
    """Return the entries of what SciPy has read both ways. Its objects are subclasses of arrays."""
    if scipy.sparse.issparse(value) or (type(value) is np.ndarray and not value.dtype.hasobject):
        return {name: _loaded_entry(value if value.dtype.kind == "c" else typed)}
    if type(value) is not np.ndarray or depth == MAX_DEPTH:
        return {name: not_numeric(name)}
    pairs = zip(value.flat, typed.flat, strict=True)
    if not value.dtype.names:
        return gather(name, [_loaded_entries(name, x, y, depth + 1) for x, y in pairs], value.shape)
    items: list[LazyArrays] = [{} for _ in range(value.size)]
    for item, (x, y) in zip(items, pairs, strict=True):
        for field in value.dtype.names:
            item |= _loaded_entries(f"{name}.{field}", x[field], y[field], depth + 1)
    return items[0] if len(items) == 1 else gather(name, items, value.shape)


def _loaded_entry(value: np.ndarray) -> LazyArray:
    return LazyArray(value.shape, functools.partial(_dense, value), kind_of(value.dtype))


def _dense(array: np.ndarray | scipy.sparse.sparray) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    columns = array.tocsc()
    columns.check_format()  # `toarray` would write wherever a damaged index points
    if (np.diff(columns.indptr) < 0).any():
        raise ValueError("the columns of a sparse array are out of order")
    return columns.toarray()


def write(path: Path, variables: Mapping[str, np.ndarray], version: str | None) -> None:
    """Write arrays with their first axis last. The default is v7, or v7.3 past its size limit."""
    large = any(array.nbytes >= _V7_BYTES for array in variables.values())
    version = str(version or ("7.3" if large else "7"))
    require(version == "7.3" or not large, "a variable is past 2 GB; use mat_version=7.3")
    moved = {
        name: array if array.dtype.kind == "U" else _instances_last(array)
        for name, array in variables.items()
    }
    with open(path, "w+b") as stream:
        if version == "7.3":
            _write_hdf5(stream, moved)
        else:
            scipy.io.savemat(stream, moved, do_compression=version == "7")


def _instances_last(array: np.ndarray) -> np.ndarray:
    return np.moveaxis(array, 0, -1) if array.ndim > 1 else array.reshape(1, -1)


def _write_hdf5(stream: BinaryIO, variables: Mapping[str, np.ndarray]) -> None:
    with h5py.File(stream, "w", userblock_size=512) as file:
        for name, array in variables.items():
            kind = array.dtype.kind
            if kind == "U":
                width = max(map(len, array.ravel()))
                array = np.array([list(map(ord, x.ljust(width))) for x in array.ravel()], np.uint16)
            data = np.ascontiguousarray(array.T, np.uint8 if kind == "b" else None)
            if kind == "c":
                data = data.view([("real", float), ("imag", float)])
            item = file.create_dataset(
                name, data=data if data.size else np.array(array.shape, np.uint64)
            )
            item.attrs["MATLAB_class"] = np.bytes_(_CLASSES[kind])
            if not data.size:
                item.attrs["MATLAB_empty"] = np.uint8(1)
            elif kind in "bU":
                item.attrs["MATLAB_int_decode"] = np.int32(1 if kind == "b" else 2)
    stream.seek(0)
    stream.write(_HDF5_HEADER)
