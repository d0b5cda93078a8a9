"""Reading HDF5: plain, or as MAT v7.3, which stores every array with its axes reversed."""

import functools
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unfold.storage.lazy import (
    MAX_CELLS,
    MAX_DEPTH,
    LazyArray,
    LazyArrays,
    gather,
    in_memory,
    join_fields,
    kind_of,
    refusal,
)


def views(path: Path, stack: ExitStack) -> list[tuple[LazyArrays, bool]]:
    """Return a file's variables and whether they are in MATLAB's order, for each possible order.

    Without MATLAB's marks either order is possible, since its `h5write` reverses the axes too.
    """
    file = stack.enter_context(h5py.File(path, "r"))
    named_mat = path.suffix.lower() == ".mat"
    as_matlab = (_entries("", file, True), True)
    classes = any("MATLAB_class" in member.attrs for member in _members(file).values())
    if classes or (named_mat and file.userblock_size):
        return [as_matlab]
    as_stored = (_entries("", file, False), False)
    if named_mat and not file.visititems(_is_python_complex):
        return [as_matlab, as_stored]
    return [as_stored, as_matlab]


def _is_python_complex(name: str, item: Any) -> bool | None:
    """Find complex numbers as h5py writes them, and MATLAB never. None goes on searching."""
    return (isinstance(item, h5py.Dataset) and item.dtype.kind == "c") or None


def _members(group: Any) -> dict[str, Any]:
    """Return a group's own members: links may lead to other files, and #refs# holds cells."""
    return {
        key: group[key]
        for key in group
        if not key.startswith("#") and isinstance(group.get(key, getlink=True), h5py.HardLink)
    }


def _entries(name: str, item: Any, reverse: bool, depth: int = 0) -> LazyArrays:
    if "MATLAB_sparse" in item.attrs:
        return {name: refusal(f"{name} is sparse; save full({name})")}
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
                return gather(cells, links.shape)
    return {name: refusal(f"{name} is not a numeric array; save it as one")}


def _attributes(prefix: str, group: Any) -> LazyArrays:
    """Return a group's numeric attributes, where limits are often kept. We write none."""
    keys = [key for key in group.attrs if key != "format_version"]
    found = {prefix + key: in_memory(np.asarray(group.attrs[key])) for key in keys}
    return {name: entry for name, entry in found.items() if entry.kind != "other"}


def _array(name: str, item: Any, reverse: bool) -> LazyArray:
    if item.external or item.is_virtual:
        return refusal(f"{name} is not a numeric array inside this file")
    if item.attrs.get("MATLAB_empty"):
        shape = tuple(int(size) for size in item[:8].ravel())
        return LazyArray(shape, functools.partial(np.zeros, shape), "real")
    is_text = item.attrs.get("MATLAB_class") in (b"char", "char")

    def read() -> np.ndarray:
        array = np.asarray(item[()])
        array = array.T if reverse else array
        if is_text:
            return np.array(["".join(map(chr, text)) for text in array])
        return join_fields(array)

    shape = item.shape[::-1] if reverse else item.shape
    return LazyArray(shape, read, "other" if is_text else kind_of(item.dtype))
