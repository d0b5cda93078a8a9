"""Reading HDF5: plain, or as MAT v7.3 and Octave store it, with all axes reversed."""

import functools
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from unfold.errors import require
from unfold.io.formats.lazy import (
    MAX_CELLS,
    MAX_DEPTH,
    LazyArray,
    LazyArrays,
    as_text,
    gather,
    in_memory,
    join_fields,
    kind_of,
    not_numeric,
    refusal,
)

_IN_USE = ("unable to lock file", "file is already open")  # HDF5 has no error number for these
_OCTAVE_MARK = "OCTAVE_NEW_FORMAT"


def views(path: Path, stack: ExitStack) -> list[tuple[LazyArrays, bool]]:
    """Return a file's variables and whether they are in MATLAB's order, for each possible order.

    Without MATLAB's attributes either order is possible, since its `h5write` reverses the axes too.
    """
    file = stack.enter_context(_opened(path))
    if any(_OCTAVE_MARK in member.attrs for member in _members(file).values()):
        return [(_octave_fields("", file, 0), True)]
    named_mat = path.suffix.lower() == ".mat"
    as_matlab = (_entries("", file, True), True)
    classes = any("MATLAB_class" in member.attrs for member in _members(file).values())
    if classes or (named_mat and file.userblock_size):
        return [as_matlab]
    as_stored = (_entries("", file, False), False)
    if named_mat and not file.visititems(_is_python_complex):
        return [as_matlab, as_stored]
    return [as_stored, as_matlab]


def _opened(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        require(
            not any(words in str(error).lower() for words in _IN_USE),
            "it is locked, most likely by a program that is writing it; close it there first",
        )
        raise


def _is_python_complex(name: str, item: h5py.HLObject) -> bool | None:
    """Detect h5py's complex type, which MATLAB never writes. On None, `visititems` goes on."""
    return (isinstance(item, h5py.Dataset) and item.dtype.kind == "c") or None


def _members(group: h5py.Group) -> dict[str, h5py.HLObject]:
    """Return a group's own members: links may lead to other files, and #refs# holds cells."""
    return {
        key: group[key]
        for key in group
        if not key.startswith("#") and isinstance(group.get(key, getlink=True), h5py.HardLink)
    }


def _entries(name: str, item: h5py.HLObject, reverse: bool, depth: int = 0) -> LazyArrays:
    if "MATLAB_sparse" in item.attrs:
        return {name: _sparse(name)}
    if depth <= MAX_DEPTH and "MATLAB_object_decode" not in item.attrs:
        if isinstance(item, h5py.Group):
            prefix = f"{name}." if name else ""
            found = {} if reverse else _attributes(prefix, item)
            for key, member in _members(item).items():
                found |= _entries(prefix + key, member, reverse, depth + 1)
            return found
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            if not h5py.check_ref_dtype(item.dtype):
                return {name: _array(name, item, reverse)}
            if item.size < MAX_CELLS:  # a cell array, or a field of a struct array
                links, file = np.asarray(item[()]).T, item.file
                cells = [_entries(name, file[x], reverse, depth + 1) for x in links.flat if x]
                return gather(_owner(name, item), cells, links.shape)
    return {name: not_numeric(name)}


def _owner(name: str, links: h5py.Dataset) -> str:
    """Return the name of the cell array or struct array whose items `links` refer to.

    A field of a struct array is known by having no MATLAB_class of its own.
    """
    is_field = "MATLAB_class" in links.parent.attrs and "MATLAB_class" not in links.attrs
    return name.rpartition(".")[0] if is_field else name


def _octave_fields(prefix: str, group: h5py.Group, depth: int, owner: str = "") -> LazyArrays:
    found: LazyArrays = {}
    for key, member in _members(group).items():
        found |= _octave_entries(prefix + key, member, depth, owner or prefix + key)
    return found


def _octave_entries(name: str, item: h5py.HLObject, depth: int, owner: str) -> LazyArrays:
    """Return what Octave's -hdf5 stores as a group of a `type` and a `value`.

    Each field of the struct array `owner` is stored as a cell array, with a cell per item.
    """
    members = _members(item) if isinstance(item, h5py.Group) else {}
    if members.keys() >= {"type", "value"} and depth <= MAX_DEPTH:
        stored_as, value = members["type"].asstr()[()], members["value"]
        if "OCTAVE_EMPTY_MATRIX" in item.attrs:
            return {name: _empty(value)}
        if stored_as.endswith("struct"):
            return _octave_fields(f"{name}.", value, depth + 1, name * (stored_as == "struct"))
        if stored_as == "cell":
            parts = _members(value)
            shape = tuple(int(size) for size in parts.pop("dims")[()][::-1])
            keys = np.reshape(sorted(parts, key=lambda key: int(key[1:])), shape, order="F")
            cells = [_octave_entries(name, parts[key], depth + 1, name) for key in keys.flat]
            return gather(owner, cells, shape)
        if stored_as.endswith("range"):
            (base, _, step), count = value[()].tolist(), int(value.attrs["OCTAVE_RANGE_NELEM"])
            return {
                name: LazyArray((1, count), lambda: base + step * np.arange(count)[None], "real")
            }
        if stored_as.startswith("sparse"):
            return {name: _sparse(name)}
        if isinstance(value, h5py.Dataset) and "string" in stored_as:
            return {name: LazyArray((1, 1), lambda: as_text(value[()].T.view("u1")), "other")}
        if isinstance(value, h5py.Dataset):
            return {name: _array(name, value, True)}
    return {name: not_numeric(name)}


def _sparse(name: str) -> LazyArray:
    return refusal(f"{name} is sparse; save full({name})")


def _empty(sizes: h5py.Dataset) -> LazyArray:
    shape = tuple(int(size) for size in sizes[:8].ravel())
    return LazyArray(shape, functools.partial(np.zeros, shape), "real")


def _attributes(prefix: str, group: h5py.Group) -> LazyArrays:
    """Return a group's numeric attributes, where users often keep the limits."""
    keys = [key for key in group.attrs if key != "format_version"]
    found = {prefix + key: in_memory(np.asarray(group.attrs[key])) for key in keys}
    return {name: entry for name, entry in found.items() if entry.kind != "other"}


def _array(name: str, item: h5py.Dataset, reverse: bool) -> LazyArray:
    if item.external or item.is_virtual:
        return refusal(f"{name} is not a numeric array inside this file")
    if item.attrs.get("MATLAB_empty"):
        return _empty(item)
    is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
    is_logical = item.attrs.get("MATLAB_class") in (b"logical", "logical")

    def read() -> np.ndarray:
        array = np.asarray(item[()])
        array = array.T if reverse else array
        if is_text:
            return as_text(array)
        return array.astype(bool) if is_logical else join_fields(array)

    shape = item.shape[::-1] if reverse else item.shape
    return LazyArray(shape, read, "other" if is_text else kind_of(item.dtype))
