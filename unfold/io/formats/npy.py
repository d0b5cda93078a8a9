"""NumPy's arrays, in a .npz archive or a folder of .npy files."""

import functools
import math
import zipfile
from collections.abc import Callable
from io import FileIO
from pathlib import Path
from typing import IO

import numpy as np

from unfold.errors import require
from unfold.io.formats.lazy import LazyArray, LazyArrays, join_fields, kind_of


def archive_entries(archive: zipfile.ZipFile) -> LazyArrays:
    """Return the arrays of an open .npz file."""
    entries = {}
    for member in archive.infolist():
        name, _, suffix = member.filename.rpartition(".")
        require(suffix != "pkl", "it holds pickled content, which is never loaded")
        if suffix == "npy":
            entries[name] = _entry(name, functools.partial(archive.open, member), member.file_size)
    return entries


def folder_entries(folder: Path) -> LazyArrays:
    """Return the arrays in a folder, each under the name of its file."""
    paths = sorted(path for path in folder.glob("[!.]*") if path.suffix.lower() == ".npy")
    require(paths, "it is a folder without .npy files; expected a file, or one .npy per variable")
    return {
        path.stem: _entry(path.stem, functools.partial(FileIO, path), path.stat().st_size)
        for path in paths
    }


def _entry(name: str, opened: Callable[[], IO[bytes]], stored_bytes: int) -> LazyArray:
    with opened() as stream:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)

    def read() -> np.ndarray:
        require(
            not dtype.hasobject,
            f"{name} holds pickled Python objects, which are never loaded; "
            "save it as a numeric array",
        )
        require(
            stored_bytes >= math.prod(shape) * dtype.itemsize,
            f"{name} is truncated: it has less data than its header says",
        )
        with opened() as stream:
            return join_fields(np.lib.format.read_array(stream, allow_pickle=False))

    return LazyArray(shape, read, kind_of(dtype))
