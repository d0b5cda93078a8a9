"""Axes that the model does not have: real and imaginary parts, subcarriers, surfaces."""

from collections.abc import Iterator

import numpy as np

from unfold.errors import InputError, require
from unfold.storage.lazy import LazyArray, LazyArrays
from unfold.system.catalogue import CHANNELS, MATRICES
from unfold.system.layout import Layout, Shape, fitted

_MOST_AXES = 3


def shapes_of(entries: LazyArrays) -> dict[str, Shape]:
    """Return the shapes of the variables that are not empty."""
    return {name: entry.shape for name, entry in entries.items() if entry.size}


def _real_links(entries: LazyArrays) -> LazyArrays:
    return {k: v for k, v in entries.items() if k in CHANNELS and v.kind == "real" and v.size > 1}


def join_axis(entries: LazyArrays, end: str) -> LazyArrays:
    """Return the real channels as complex ones, from the two parts along their `end` axis."""
    parts = _real_links(entries)
    require(parts, f"complex_axis is {end}, but no channel is stored as real numbers")
    return entries | {name: _joined(name, entry, end) for name, entry in parts.items()}


def _joined(name: str, entry: LazyArray, end: str) -> LazyArray:
    axis = 0 if end == "first" else len(entry.shape) - 1
    require(
        entry.shape[axis] == 2,
        f"complex_axis is {end}, but {name} has shape {entry.shape}; expected a length of 2 there",
    )

    def read() -> np.ndarray:
        real, imaginary = np.moveaxis(entry.read(), axis, 0)
        return real + 1j * imaginary

    return LazyArray(entry.shape[:axis] + entry.shape[axis + 1 :], read, "complex", entry.cells)


def ends_with_parts(entries: LazyArrays) -> list[str]:
    """Return the ends at which all real channels have an axis of length 2."""
    shapes = [entry.shape for entry in _real_links(entries).values()]
    ends = {"last": -1, "first": 0}
    return [end for end, axis in ends.items() if shapes and all(x[axis] == 2 for x in shapes)]


def drop_subcarrier(entries: LazyArrays, layout: Layout) -> tuple[LazyArrays, list[str]]:
    """Return the channels without further axes of length 1, and a warning if that was a guess."""
    if fitted(shapes_of(entries), layout):
        return entries, []
    options = list(_without_unit_axes(entries, layout))
    fitting = [option for option in options if fitted(shapes_of(option[0]), layout)]
    too_many = any(len(entry.shape) > _MOST_AXES for entry in entries.values())
    dropped, guessed = next(iter(fitting or options * too_many), (entries, False))
    warning = (
        "the channels' first axis has length 1 and is read as one subcarrier, the next as the "
        "draws; if the next holds subcarriers, they are outside the model: keep one"
    )
    return dropped, [warning] * guessed


def _without_unit_axes(entries: LazyArrays, layout: Layout) -> Iterator[tuple[LazyArrays, bool]]:
    """Yield each way to drop the same axes of length 1 from the channels with the most axes."""
    links = {name: entry for name, entry in entries.items() if name in CHANNELS and entry.size}
    most = max((len(entry.shape) for entry in links.values()), default=0)
    longest = {name: entry for name, entry in links.items() if len(entry.shape) == most}
    for axis in reversed(range(most if most > _MOST_AXES else 0)):
        if all(entry.shape[axis] == 1 for entry in longest.values()):
            fewer = entries | {name: _dropped(entry, axis) for name, entry in longest.items()}
            guessed = axis == 0 and not layout.instance_last
            if most - 1 == _MOST_AXES:
                yield fewer, guessed
            else:
                yield next(_without_unit_axes(fewer, layout), (fewer, guessed))
    # Channels that all draws share have the subcarrier where the others have the draws.
    ending = {k: v for k, v in links.items() if len(v.shape) > 2 and v.shape[-1] == 1}
    if most <= _MOST_AXES + 1 and ending.keys() & MATRICES:
        yield entries | {name: _dropped(entry, -1) for name, entry in ending.items()}, False


def _dropped(entry: LazyArray, axis: int) -> LazyArray:
    shape = list(entry.shape)
    del shape[axis]
    return entry._replace(shape=tuple(shape), read=lambda: entry.read().reshape(shape))


def refuse_further_axes(entries: LazyArrays) -> None:
    """Refuse a channel with an axis besides its own and the draws, by what the axis may be."""
    further = [x for x in CHANNELS if x in entries and len(entries[x].shape) > _MOST_AXES]
    if not further:
        return
    causes = ["several subcarriers (keep one)"]
    if "h_BU" not in further and further[0] in ("G_r", "G_t", "h_RU"):
        causes.append("several surfaces (join their elements along M)")
    if "G_r" not in entries or "h_RU" not in entries:
        causes.append("cascaded channels (give the two hops G_r and h_RU)")
    raise InputError(
        f"{further[0]} has shape {entries[further[0]].shape}: more axes than "
        f"{'×'.join(CHANNELS[further[0]])} and the draws. The model does not have "
        + " or ".join(causes)
    )
