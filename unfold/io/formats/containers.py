"""Reading and writing files of named arrays, without running pickled code."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError, require
from unfold.io.formats import npy
from unfold.io.formats.lazy import LazyArray, LazyArrays, as_text, in_memory
from unfold.io.layout import MAX_ENTRIES
from unfold.io.schema import SET_LIMITS
from unfold.runtime.atomic import atomic_path

FORMAT_VERSION = 5
SUFFIXES, MAT_VERSIONS = (".npz", ".mat"), ("5", "7", "7.3")
_TEXTS = ("status", "reason", SET_LIMITS)
_MOST_AXES = 8
_TORCH_SUFFIXES = (".pt", ".pth", ".ckpt")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_UNREAD_FORMATS = {
    (b"# Created by Octave", b"# name: "): "in Octave's text format;",
    (b"Octave-1-",): "in Octave's binary format;",
    (b"\x1f\x8b",): "compressed with gzip; unpack it, or in Octave",
}


class Contents(NamedTuple):
    """A file's variables, unread, and whether they have MATLAB's shapes (see `Layout`)."""

    entries: LazyArrays
    matlab: bool


def check_suffix(path: str | PathLike[str]) -> str:
    """Return ".npz" or ".mat", and refuse any other file name."""
    suffix = Path(path).suffix.lower()
    require(suffix in SUFFIXES, f"{path}: expected a file name that ends in .npz or .mat")
    return suffix


def check_writable(path: str | PathLike[str], mat_version: str | None) -> str:
    """Return the suffix of a file to write, and refuse a MAT version that does not exist."""
    require(
        mat_version is None or str(mat_version) in MAT_VERSIONS,
        f"mat_version is {mat_version}; expected 5, 7 or 7.3",
    )
    return check_suffix(path)


@contextmanager
def open_arrays(path: str | PathLike[str]) -> Iterator[list[Contents]]:
    """Yield the contents of a file or a folder of .npy files, for each possible order of the axes.

    Only plain HDF5 has two orders, and the likelier comes first. Fields are named `struct.field`.
    """
    require(Path(path).exists(), f"{path}: no such file")
    form = _format(Path(path))
    with ExitStack() as stack:
        with _as_input_error(path, form):
            views = _views(Path(path), form, stack)
        for entries, _ in views:
            for name, entry in entries.items():
                entries[name] = _guarded(entry, path, form)
        if "format_version" in views[0].entries:
            entry = views[0].entries["format_version"]
            check_version(path, entry.read().item() if entry.size == 1 else None)
            if views[0].matlab:
                views[0].entries.update({k: _restored(k, x) for k, x in views[0].entries.items()})
        yield views


def _restored(name: str, entry: LazyArray) -> LazyArray:
    """Return a variable of ours as it was before Octave loaded it from MAT v7.3 and saved it again.

    Octave takes a text for its character codes, and an empty array for its sizes in uint64.
    """
    if entry.kind != "real" or entry.cells:
        return entry
    if name in _TEXTS:
        return entry._replace(read=lambda: as_text(entry.read()), kind="other")
    if 1 < entry.size <= _MOST_AXES and (sizes := entry.read()).dtype == np.uint64:
        return entry if sizes.all() else in_memory(np.zeros(tuple(sizes.ravel())))
    return entry


def _format(path: Path) -> str:
    """Return the format, from the first bytes and the suffix."""
    if path.is_dir():
        return ".npy"
    with open(path, "rb") as stream:
        start = stream.read(4096 + len(_HDF5_SIGNATURE))
    if any(start.startswith(_HDF5_SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096)):
        return "HDF5"
    for signature, kind in _UNREAD_FORMATS.items():
        require(not start.startswith(signature), f"{path} is {kind} save it with save('-v7', ...)")
    suffix = path.suffix.lower()
    if suffix in SUFFIXES:
        return suffix
    if start.startswith(b"MATLAB"):
        return ".mat"
    if suffix in _TORCH_SUFFIXES or (start.startswith(b"PK") and b"/data.pkl" in start[:512]):
        return "PyTorch"
    require(suffix != ".npy", f"{path} is one array; give its folder, with a file per variable")
    require(
        start.startswith(b"PK"),
        f"{path} is truncated, or not a .npz, .mat, HDF5 or PyTorch file; save it as one of these",
    )
    return ".npz"


def _views(path: Path, form: str, stack: ExitStack) -> list[Contents]:
    """List a file. SciPy, h5py and PyTorch are slow to import, so only one is loaded."""
    if form == ".npy":
        return [Contents(npy.folder_entries(path), False)]
    if form == ".npz":
        return [Contents(npy.archive_entries(stack.enter_context(zipfile.ZipFile(path))), False)]
    if form == "PyTorch":
        from unfold.io.formats import tensors

        return [Contents(tensors.entries(path), False)]
    if form == "HDF5":
        from unfold.io.formats import hdf5

        return [Contents(*view) for view in hdf5.views(path, stack)]
    from unfold.io.formats import matlab

    return [Contents(matlab.entries(path, stack), True)]


@contextmanager
def _as_input_error(path: str | PathLike[str], form: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{path} is truncated or not a {form} file ({error})") from None


def _guarded(entry: LazyArray, path: str | PathLike[str], form: str) -> LazyArray:
    """Return an entry that also raises InputError if the damage shows only when it is read."""
    return entry._replace(
        read=_as_input_error(path, form)(entry.read),
        pick=lambda picks: _guarded(entry.picked(picks), path, form),
    )


def check_version(path: str | PathLike[str], version: object) -> None:
    """Refuse a file whose format version is no number, or later than this release reads."""
    if not isinstance(version, int | float):
        raise InputError(f"{path}: format_version must be one number")
    require(
        version <= FORMAT_VERSION,
        f"{path} has format_version {version:g}, but this release reads up to "
        f"{FORMAT_VERSION}; upgrade ris-unfold",
    )


def read_arrays(path: str | PathLike[str]) -> dict[str, np.ndarray]:
    """Return every variable of a file that this package wrote."""
    require(Path(path).exists(), f"{path}: no such file")
    require(Path(path).is_file(), f"{path} is a folder; expected a .npz or .mat file")
    check_suffix(path)
    with open_arrays(path) as views:
        entries = views[0].entries
        size = sum(entry.total for entry in entries.values())
        require(size <= MAX_ENTRIES, f"{path} claims {size:,} entries: too many")
        return {name: entry.read() for name, entry in entries.items()}


def instances_first(array: np.ndarray, axes: int) -> np.ndarray:
    """Return an array from a .mat file with its last axis first. One instance has `axes` axes."""
    if not axes:
        return array.ravel() if max(array.shape, default=1) == array.size else array
    dropped = (1,) * (axes + 1 - array.ndim)  # MATLAB drops trailing axes of length 1
    return np.moveaxis(array.reshape(array.shape + dropped), -1, 0)


def write_arrays(
    path: str | PathLike[str],
    arrays: Mapping[str, np.ndarray],
    mat_version: str | None = None,
    keep_integers: bool = False,
) -> None:
    """Write arrays atomically.

    In a .mat file the first (instance) axis moves to the end, and integers become doubles, as is
    usual in MATLAB, unless they are kept.
    """
    suffix = check_writable(path, mat_version)
    variables = {**arrays, "format_version": np.array(FORMAT_VERSION)}
    with atomic_path(path) as partial:
        if suffix == ".npz":
            with open(partial, "wb") as stream:
                np.savez(stream, allow_pickle=False, **variables)
        else:
            from unfold.io.formats import matlab

            kept = arrays if keep_integers else ()
            counts = (k for k, x in variables.items() if x.dtype.kind == "i" and k not in kept)
            matlab.write(partial, variables | {k: variables[k] * 1.0 for k in counts}, mat_version)
