"""Axes that the model does not have: real and imaginary parts, subcarriers, surfaces."""

from collections.abc import Iterator

import numpy as np

from unfold.errors import InputError, require
from unfold.io.formats.lazy import LazyArray, LazyArrays
from unfold.io.layout import Layout, Shape, fitted

_MOST_AXES = 3  # of a matrix and its draws
_ENDS = {"last": -1, "first": 0}


def shapes_of(entries: LazyArrays) -> dict[str, Shape]:
    """Return the shapes of the variables that are not empty."""
    return {name: entry.shape for name, entry in entries.items() if entry.size}


def _depth(name: str, entry: LazyArray, layout: Layout) -> int:
    """Return the number of axes, less its own beyond two, so that it compares with a matrix."""
    return len(entry.shape) - max(len(layout.axes(name)) - 2, 0)


def _real_links(entries: LazyArrays, layout: Layout) -> LazyArrays:
    """Return the real channels, and a formulation's real arrays that have an axis to spare."""

    def may_have_parts(name: str, shape: Shape) -> bool:
        if name not in layout.link.data:
            return name in layout.link.channels
        own = layout.orders.get(name, layout.axes(name))
        return (
            bool(own)
            and len(shape) > len(own)
            and 2 in (shape[0], shape[-1])
            and (len(shape) > 2 or 1 not in shape)
        )

    real = {k: v for k, v in entries.items() if v.kind == "real" and v.size > 1}
    return {name: entry for name, entry in real.items() if may_have_parts(name, entry.shape)}


def join_axis(entries: LazyArrays, end: str, layout: Layout) -> LazyArrays:
    """Return the real channels as complex ones, from the two parts along their `end` axis."""
    parts = {
        name: entry
        for name, entry in _real_links(entries, layout).items()
        if name in layout.link.channels or entry.shape[_ENDS[end]] == 2
    }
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


def ends_with_parts(entries: LazyArrays, layout: Layout) -> list[str]:
    """Return the ends at which all real channels have an axis of length 2."""
    shapes = [entry.shape for entry in _real_links(entries, layout).values()]
    return [end for end, axis in _ENDS.items() if shapes and all(x[axis] == 2 for x in shapes)]


def drop_subcarrier(entries: LazyArrays, layout: Layout) -> tuple[LazyArrays, list[str]]:
    """Return the channels without further axes of length 1, and a warning if that was a guess."""
    if fitted(shapes_of(entries), layout):
        return entries, []
    options = list(_without_unit_axes(entries, layout))
    fitting = [option for option in options if fitted(shapes_of(option[0]), layout)]
    too_many = any(_depth(*item, layout) > _MOST_AXES for item in entries.items())
    if not fitting and not (too_many and options):
        return entries, []
    dropped, guessed = (fitting or options)[0]
    warning = (
        "the channels' first axis has length 1 and is read as one subcarrier, the next as the "
        "draws; if the next holds subcarriers, they are outside the model: keep one"
    )
    return dropped, [warning] * guessed


def _without_unit_axes(entries: LazyArrays, layout: Layout) -> Iterator[tuple[LazyArrays, bool]]:
    """Yield each way to drop the same axes of length 1 from the channels with the most axes.

    The flag says that the dropped axis stood where the draws are expected, so that it is a guess.
    """
    links = {k: v for k, v in entries.items() if k in layout.link.matrices and v.size}
    most = max((_depth(*item, layout) for item in links.items()), default=0)
    longest = {k: v for k, v in links.items() if _depth(k, v, layout) == most}
    for axis in reversed(range(most if most > _MOST_AXES else 0)):
        place = axis if axis < 2 else axis - most  # before the channel's own axes, or after them
        if all(entry.shape[place] == 1 for entry in longest.values()):
            fewer = entries | {name: _dropped(entry, place) for name, entry in longest.items()}
            guessed = axis == 0 and not layout.instance_last
            if most - 1 == _MOST_AXES:
                yield fewer, guessed
            else:
                yield next(_without_unit_axes(fewer, layout), (fewer, guessed))
    # Channels that all draws share have the subcarrier where the others have the draws.
    ending = {k: v for k, v in links.items() if _depth(k, v, layout) > 2 and v.shape[-1] == 1}
    if most <= _MOST_AXES + 1 and any(len(layout.axes(name)) > 1 for name in ending):
        yield entries | {name: _dropped(entry, -1) for name, entry in ending.items()}, False


def _dropped(entry: LazyArray, axis: int) -> LazyArray:
    shape = list(entry.shape)
    del shape[axis]
    return entry._replace(shape=tuple(shape), read=lambda: entry.read().reshape(shape))


def refuse_further_axes(entries: LazyArrays, layout: Layout) -> None:
    """Refuse a channel with an axis besides its own and the draws, by what the axis may be."""
    link = layout.link
    present = (x for x in link.channels if x in entries and x not in layout.orders)
    further = [x for x in present if _depth(x, entries[x], layout) > _MOST_AXES]
    if not further:
        return
    name, causes, hint = further[0], ["several subcarriers (keep one)"], ""
    if link.direct not in further and name in (*link.hops, *link.cascades):
        causes.append("several surfaces (join their elements along M)")
    if link.cascades and name in link.hops and not {link.bs_hop, link.user_hop} <= entries.keys():
        hint = f". If it is a cascaded channel, add names.cascade={name}"
    raise InputError(
        f"{name} has shape {entries[name].shape}: more axes than {'×'.join(link.axes[name])} and "
        f"the draws. The model does not have {' or '.join(causes)}{hint}"
    )
