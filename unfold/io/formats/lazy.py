"""Stored variables that are not read yet."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError, require

MAX_DEPTH = 8  # of structs and cells inside each other
MAX_CELLS = 2**24
_PART_FIELDS = ({"real", "imag"}, {"re", "im"}, {"r", "i"})

# The indices in a name, each with the number of dots before it: trial(2).H{1,3} gives
# [(0, (2,)), (1, (1, 3))]. They count from 1.
Picks = Sequence[tuple[int, tuple[int, ...]]]


class LazyArray(NamedTuple):
    """A variable's shape and kind from the header, and a function that reads it.

    `kind` is "real", "complex" or "other". A cell array of equal arrays, a list of them, or a
    field of a struct array has the shape `cells`, and reads as one array with the cell axes last.
    `pick` selects single cells, even if the cells differ in size.
    """

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    kind: str
    cells: tuple[int, ...] = ()
    pick: "Callable[[Picks], LazyArray] | None" = None

    @property
    def size(self) -> int:
        """The number of entries, of one cell if there are cells."""
        return math.prod(self.shape)

    @property
    def total(self) -> int:
        """The number of entries in all cells."""
        return math.prod(self.shape + self.cells)

    def picked(self, picks: Picks) -> "LazyArray":
        """Return the part that the indices choose."""
        if not picks:
            return self
        if self.pick is None:
            raise InputError("only cell arrays, struct arrays and lists take an index")
        return self.pick(picks)


LazyArrays = dict[str, LazyArray]


def kind_of(dtype: np.dtype) -> str:
    """Return the kind of a LazyArray. A record of a real and an imaginary part is complex."""
    if dtype.kind == "c" or {name.lower() for name in dtype.names or ()} in _PART_FIELDS:
        return "complex"
    return "real" if dtype.kind in "biuf" else "other"


def join_fields(array: np.ndarray) -> np.ndarray:
    """Return records of a real and an imaginary part as complex numbers, and the rest as it is."""
    if not array.dtype.names or kind_of(array.dtype) != "complex":
        return array
    imaginary, real = sorted(array.dtype.names, key=str.lower)
    return array[real] + 1j * array[imaginary]


def as_text(codes: np.ndarray) -> np.ndarray:
    """Return each row of character codes as a text."""
    return np.array(["".join(map(chr, row)) for row in np.atleast_2d(codes).astype(int)])


def in_memory(array: np.ndarray) -> LazyArray:
    """Return the entry of an array that is already read."""
    return LazyArray(array.shape, array.view, kind_of(array.dtype))


def refusal(message: str) -> LazyArray:
    """Return an entry that fails only if it is read, since other variables are ignored."""

    def read() -> np.ndarray:
        raise InputError(message)

    return LazyArray((1, 1), read, "other")


def not_numeric(name: str) -> LazyArray:
    """Return the entry of a variable that is an object, a function or nested too deeply."""
    return refusal(f"{name} is not a numeric array; save it as one")


def gather(
    owner: str, items: Sequence[Mapping[str, LazyArray]], shape: tuple[int, ...]
) -> LazyArrays:
    """Return one entry for each name in the items of a cell or struct array, given in C order."""
    names = dict.fromkeys(name for item in items for name in item)
    return {name: _packed(owner, name, [x.get(name) for x in items], shape) for name in names}


def _packed(
    owner: str, name: str, parts: Sequence[LazyArray | None], shape: tuple[int, ...]
) -> LazyArray:
    """Return one entry for `name` in all items of the array `owner`. None is an item without it."""
    whole = _stacked(name, [part for part in parts if part], shape)
    return whole._replace(pick=functools.partial(_picked, owner, name, parts, shape))


def _picked(
    owner: str, name: str, parts: Sequence[LazyArray | None], shape: tuple[int, ...], picks: Picks
) -> LazyArray:
    level, index = picks[0]
    if level != owner.count("."):  # the index is for something inside each part
        return _packed(owner, name, [part and part.picked(picks) for part in parts], shape)
    lengths = (len(parts),) if len(index) == 1 else shape
    require(
        len(index) == len(lengths) and all(0 < i <= x for i, x in zip(index, lengths, strict=True)),
        f"{owner} has {'×'.join(map(str, shape))} cells, which are counted from 1",
    )
    positions = np.arange(len(parts)).reshape(shape).reshape(lengths, order="F")
    part = parts[positions[tuple(i - 1 for i in index)]]
    if part is None:
        raise InputError(f"that cell has no {name}")
    return part.picked(picks[1:])


def _stacked(name: str, parts: Sequence[LazyArray], shape: tuple[int, ...]) -> LazyArray:
    if len(parts) != math.prod(shape):
        return refusal(f"{name} is in {len(parts)} of {math.prod(shape)} cells; expected it in all")
    inner, cells = parts[0].shape, parts[0].cells + shape
    for part in parts:
        if (part.shape, part.cells) != (inner, parts[0].cells):
            return refusal(
                f"the cells of {name} differ in size, as {inner} and {part.shape}; expected equal "
                "arrays, one per draw or user (several surfaces are outside the model); or pick "
                "one cell, as in names.G_r=H{1}"
            )

    def read() -> np.ndarray:
        return np.stack([part.read() for part in parts], -1).reshape(inner + cells)

    kinds = {part.kind for part in parts}
    kind = next(kind for kind in ("other", "complex", "real") if kind in kinds)
    return LazyArray(inner, read, kind, cells)
