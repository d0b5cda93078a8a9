"""Reading what `torch.save` wrote: tensors and numbers, in dictionaries and lists."""

import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from unfold.errors import InputError, require
from unfold.io.formats.lazy import MAX_DEPTH, LazyArray, LazyArrays, gather, in_memory, refusal
from unfold.io.values import as_numbers


def entries(path: Path) -> LazyArrays:
    """Return the variables of a PyTorch file. Its tensors stay on disk until they are read."""
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError:
        raise InputError(
            "it holds pickled objects other than tensors, which are never loaded; save a "
            "dictionary of tensors and Python numbers, with torch.as_tensor around NumPy's"
        ) from None
    # Like a struct array, a list of dictionaries gets a name, which ties its fields together.
    is_records = isinstance(content, list | tuple) and any(isinstance(x, Mapping) for x in content)
    found = _entries("item" if is_records else "", content, 0)
    require("" not in found, 'its tensors have no names; save a dictionary, as in {"h_BU": ...}')
    return found


def _entries(name: str, value: object, depth: int) -> LazyArrays:
    if isinstance(value, torch.Tensor):
        kind = "complex" if value.is_complex() else "real"
        return {name: LazyArray(tuple(value.shape), lambda: as_numbers(name, value), kind)}
    if _is_plain(value, depth):
        try:
            return {name: in_memory(np.asarray(value))}
        except ValueError:
            return {name: refusal(f"{name} has rows of unequal length")}
    if value is None:
        return {}
    if isinstance(value, Mapping) and depth < MAX_DEPTH:
        found: LazyArrays = {}
        for key, item in value.items():
            found |= _entries(f"{name}.{key}" if name else str(key), item, depth + 1)
        return found
    if isinstance(value, list | tuple) and depth < MAX_DEPTH:
        return gather(name, [_entries(name, item, depth + 1) for item in value], (len(value),))
    return {name: refusal(f"{name} is not a tensor or a number")}


def _is_plain(value: object, depth: int) -> bool:
    """Return whether a value is a Python number or text, or nested lists of these."""
    if isinstance(value, list | tuple):
        return depth < MAX_DEPTH and all(_is_plain(item, depth + 1) for item in value)
    return isinstance(value, int | float | complex | str)
