"""MAT files: v5 and v7 through SciPy, v7.3 (HDF5) through h5py. No axis is ever squeezed."""

import functools
import math
import struct
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from unfold.errors import InputError, require
from unfold.storage.entry import Entry

VERSIONS = ("5", "7", "7.3")
_V7_BYTES = 2**31  # the largest variable before v7.3
_HDF5_HEADER = b"MATLAB 7.3 MAT-file, written by ris-unfold".ljust(124) + b"\x00\x02IM"
_CLASSES = {"f": "double", "c": "double", "i": "double", "b": "logical", "U": "char"}


def entries(path: Path, stack: ExitStack) -> dict[str, Entry]:
    """Return the variables of a MAT file, which stays open until `stack` closes."""
    if h5py.is_hdf5(path):
        return _hdf5_entries(stack.enter_context(h5py.File(path, "r")), "")
    stream = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    _check_whole(stream, path.stat().st_size)

    def read(name: str) -> np.ndarray:
        stream.seek(0)
        return _dense(scipy.io.loadmat(stream, variable_names=[name])[name])

    found: dict[str, Entry] = {}
    for name, shape, kind in scipy.io.whosmat(stream):
        if kind in ("struct", "cell") and math.prod(shape) < 2**24:
            found |= _nested(name, read(name))  # SciPy cannot list what these hold
        else:
            found[name] = Entry(shape, functools.partial(read, name))
    return found


def _check_whole(stream: Any, size: int) -> None:
    """Walk the variables' lengths: SciPy would list a cut file as if it had fewer variables."""
    header = stream.read(128)
    if header.startswith(b"# Created by Octave"):
        raise InputError("it is in Octave's text format; save it with save('-v7', ...)")
    if header[126:] not in (b"IM", b"MI"):
        raise ValueError("no MAT header")
    end = 128
    while end < size:
        stream.seek(end)
        end += 8 + struct.unpack("<II" if header[126:] == b"IM" else ">II", stream.read(8))[1]
    if end > size:
        raise ValueError("it ends inside a variable")
    stream.seek(0)


def _dense(array: Any) -> np.ndarray:
    return array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)


def _refusal(message: str) -> Entry:
    """Return an entry that fails only if it is read, since other variables are ignored."""

    def read() -> np.ndarray:
        raise InputError(message)

    return Entry((1, 1), read)


def _nested(name: str, value: np.ndarray) -> dict[str, Entry]:
    if value.dtype.names:
        if value.size != 1:
            return {name: _refusal(f"{name} is a struct array; expected one struct")}
        found: dict[str, Entry] = {}
        for field in value.dtype.names:
            found |= _nested(f"{name}.{field}", _dense(value[field].item()))
        return found
    if value.dtype.hasobject:
        cells = [_dense(cell) for cell in value.ravel()]
        return {name: _cells(name, [Entry(x.shape, x.view) for x in cells], value.shape)}
    return {name: Entry(value.shape, value.view)}


def _cells(name: str, cells: Sequence[Entry], shape: tuple[int, ...]) -> Entry:
    if len({cell.shape for cell in cells}) != 1:
        return _refusal(f"the cells of {name} are empty or differ in size; expected equal arrays")
    inner = cells[0].shape
    return Entry(
        inner, lambda: np.stack([cell.read() for cell in cells], -1).reshape(inner + shape), shape
    )


def _hdf5_entries(group: Any, prefix: str) -> dict[str, Entry]:
    found = {}
    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        item, name = group[key], prefix + key
        if "MATLAB_sparse" in item.attrs:
            found[name] = _refusal(f"{name} is sparse; save full({name})")
        elif isinstance(item, h5py.Group):
            if prefix.count(".") < 4:
                found |= _hdf5_entries(item, f"{name}.")
        elif h5py.check_ref_dtype(item.dtype) and item.size < 2**24:
            targets = [group.file[reference] for reference in item[()].T.ravel()]
            cells = [_hdf5_entry(name, target) for target in targets]
            found[name] = _cells(name, cells, item.shape[::-1])
        else:
            found[name] = _hdf5_entry(name, item)
    return found


def _hdf5_entry(name: str, item: Any) -> Entry:
    if isinstance(item, h5py.Group) or item.external or item.is_virtual:
        return _refusal(f"{name} is not a numeric array inside this file")
    if item.attrs.get("MATLAB_empty"):
        shape = tuple(int(size) for size in item[:8].ravel())
        return Entry(shape, functools.partial(np.zeros, shape))

    def read() -> np.ndarray:
        array = item[()].T
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, text)) for text in array])
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        return array

    return Entry(item.shape[::-1], read)


def write(path: Path, variables: Mapping[str, np.ndarray], version: str | None) -> None:
    """Write arrays with their first axis last. The default is v7, or v7.3 past its size limit."""
    large = any(array.nbytes >= _V7_BYTES for array in variables.values())
    version = str(version or ("7.3" if large else "7"))
    require(version in VERSIONS, f"mat_version is {version}; expected 5, 7 or 7.3")
    require(version == "7.3" or not large, "a variable is past 2 GB; use mat_version=7.3")
    moved = {
        name: array if array.dtype.kind == "U" else _instances_last(array)
        for name, array in variables.items()
    }
    writer: Callable[..., None] = _write_hdf5 if version == "7.3" else scipy.io.savemat
    with open(path, "w+b") as stream:
        writer(stream, moved, **({"do_compression": True} if version == "7" else {}))


def _instances_last(array: np.ndarray) -> np.ndarray:
    moved = np.moveaxis(array, 0, -1) if array.ndim > 1 else array.reshape(1, -1)
    return moved.astype(float) if array.dtype.kind == "i" else moved


def _write_hdf5(stream: Any, variables: Mapping[str, np.ndarray]) -> None:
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
