"""Reading and writing files of named arrays, without pickle."""

import functools
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path

import numpy as np

from unfold.errors import InputError, require
from unfold.storage.atomic import atomic_path
from unfold.storage.entry import Entry

FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat")
_MAX_WHOLE_FILE_ENTRIES = 2**30


def check_suffix(path: str | PathLike[str]) -> str:
    """Return ".npz" or ".mat", and refuse any other file name."""
    suffix = Path(path).suffix.lower()
    require(suffix in SUFFIXES, f"{path}: expected a file name that ends in .npz or .mat")
    return suffix


@contextmanager
def open_arrays(path: str | PathLike[str]) -> Iterator[dict[str, Entry]]:
    """Yield a file's variables unread. Fields of a MATLAB struct are named `struct.field`."""
    require(Path(path).exists(), f"{path}: no such file")
    require(Path(path).is_file(), f"{path} is a folder; expected a .npz or .mat file")
    suffix = check_suffix(path)
    with ExitStack() as stack:
        with _blame(path, suffix):
            if suffix == ".npz":
                entries = _npz_entries(stack.enter_context(zipfile.ZipFile(path)))
            else:
                from unfold.storage import matlab  # SciPy's readers are slow to import

                entries = matlab.entries(Path(path), stack)
        entries = {
            name: entry._replace(read=_blame(path, suffix)(entry.read))
            for name, entry in entries.items()
        }
        if "format_version" in entries:
            _check_version(path, entries["format_version"])
        yield entries


@contextmanager
def _blame(path: str | PathLike[str], suffix: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{path} is truncated or not a {suffix} file ({error})") from None


def _check_version(path: str | PathLike[str], entry: Entry) -> None:
    version = entry.read() if math.prod(entry.shape) == 1 else np.array("")
    require(version.dtype.kind in "iuf", f"{path}: format_version must be one number")
    refuse_newer(path, version.item())


def refuse_newer(path: str | PathLike[str], version: float) -> None:
    """Refuse a file of a later format version than this release reads."""
    require(
        version <= FORMAT_VERSION,
        f"{path} has format_version {version:g}, but this release reads up to "
        f"{FORMAT_VERSION}; upgrade ris-unfold",
    )


def _npz_entries(archive: zipfile.ZipFile) -> dict[str, Entry]:
    def read(member: str, dtype: np.dtype) -> np.ndarray:
        require(
            not dtype.hasobject,
            f"{member[:-4]} holds pickled Python objects, which are never loaded; "
            "save it as a numeric array",
        )
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    entries = {}
    for member in archive.namelist():
        require(not member.endswith(".pkl"), "it holds pickled content, which is never loaded")
        if not member.endswith(".npy"):
            continue
        with archive.open(member) as stream:
            if np.lib.format.read_magic(stream) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
            needed = 0 if dtype.hasobject else math.prod(shape) * dtype.itemsize
            whole = archive.getinfo(member).file_size >= needed
        reader = functools.partial(read, member, dtype) if whole else _truncated(member[:-4])
        entries[member[:-4]] = Entry(shape, reader)
    return entries


def _truncated(name: str) -> Callable[[], np.ndarray]:
    def read() -> np.ndarray:
        raise InputError(f"{name} is truncated: it has less data than its header says")

    return read


def read_arrays(path: str | PathLike[str]) -> dict[str, np.ndarray]:
    """Return every variable of a file that this package wrote."""
    with open_arrays(path) as entries:
        size = sum(math.prod(entry.shape) for entry in entries.values())
        require(size <= _MAX_WHOLE_FILE_ENTRIES, f"{path} claims {size:,} entries: too many")
        return {name: entry.read() for name, entry in entries.items()}


def write_arrays(
    path: str | PathLike[str], arrays: Mapping[str, np.ndarray], mat_version: str | None = None
) -> None:
    """Write arrays atomically. In a .mat file the first (instance) axis moves to the end."""
    suffix = check_suffix(path)
    variables = {**arrays, "format_version": np.array(FORMAT_VERSION)}
    with atomic_path(path) as partial:
        if suffix == ".npz":
            with open(partial, "wb") as stream:
                np.savez(stream, allow_pickle=False, **variables)
        else:
            from unfold.storage import matlab

            matlab.write(partial, variables, mat_version)
