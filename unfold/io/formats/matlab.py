"""MAT files: reading v4 to v7, and writing v5 to v7.3. No axis is ever squeezed."""

import functools
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from unfold.errors import require
from unfold.io.formats import mat5
from unfold.io.formats.lazy import LazyArray, LazyArrays, kind_of

_V7_BYTES = 2**31  # the largest variable before v7.3
_HDF5_HEADER = b"MATLAB 7.3 MAT-file, written by ris-unfold".ljust(124) + b"\x00\x02IM"
_CLASSES = {"f": "double", "c": "double", "i": "int64", "b": "logical", "U": "char"}


def entries(path: Path, stack: ExitStack) -> LazyArrays:
    """Return the variables of a MAT file before v7.3, which stays open until `stack` closes."""
    stream = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    header = stream.read(mat5.HEADER_BYTES)
    if 0 in header[:4]:  # v4, which has no compression and no nesting
        stream.seek(0)
        return {
            name: LazyArray(value.shape, functools.partial(dense, value), kind_of(value.dtype))
            for name, value in scipy.io.loadmat(stream).items()
        }
    if header[-2:] not in (b"IM", b"MI"):
        raise ValueError("no MAT header")
    if header.startswith(b"MATLAB 7.3"):
        raise ValueError("it ends before its data")
    return mat5.entries(stream, path.stat().st_size)


def dense(array: Any) -> np.ndarray:
    """Return what SciPy has read as a NumPy array."""
    return array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)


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
