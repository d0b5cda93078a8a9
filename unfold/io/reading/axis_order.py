"""The orders in which a file's axes can be read, and what to do where several of them fit."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from unfold.errors import require
from unfold.io.formats.lazy import LazyArrays
from unfold.io.layout import Layout, Shape, Sizes, place
from unfold.io.reading.axes import shapes_of


class Meaning(NamedTuple):
    """How a reading interprets a file's shapes. Equal meanings give the same channels.

    `channels` has each one's shape with the instances first, and the order in which the file
    stores its axes that are longer than 1. `shown` has the sizes in words, and `users` is K
    if the user has stated it.
    """

    sizes: Sizes
    channels: dict[str, tuple[Shape, Shape]]
    shown: str
    users: int | None


def meaning(
    stored: LazyArrays, chosen: LazyArrays, overrides: Mapping[str, np.ndarray], layout: Layout
) -> Meaning:
    """Return the meaning of the variables: `stored` as in the file, `chosen` after unpacking."""
    shapes = shapes_of(chosen) | {k: v.shape for k, v in overrides.items() if v.size > 1}
    sizes, placements = place(shapes, layout)
    channels, link = {}, layout.link
    for name in (x for x in placements if link.linear(x) not in link.limits):
        order, shape = placements[name]
        in_cells = name in stored and stored[name].cells  # these are unpacked to suit the layout
        long = [] if in_cells else [axis for axis in order if shapes[name][axis] > 1]
        in_file = sorted(long, reverse=layout.matlab)
        channels[name] = shape, tuple(map(in_file.index, long))
    shown = f"users: {sizes.K}, antennas: {getattr(sizes, link.antennas)}"
    shown += f", elements: {sizes.M}" * (sizes.M > 0)
    if not link.channels:
        wide = {name: shape[1:] for name, (shape, _) in channels.items() if shape[1:]}
        shown = ", ".join(f"{name}: {'×'.join(map(str, x))}" for name, x in wide.items())
        sizes = sizes._replace(M=0)  # the letter need not stand for elements
    return Meaning(sizes, channels, f"draws: {sizes.n}, {shown}", layout.users)


def about_order(read: Meaning, fitting: Mapping[str, Meaning]) -> list[str]:
    """Warn where the shapes fit in another order too. `fitting` is keyed by the options.

    Refuse the file if that order is likelier than the one in use, unless `users` confirms it.
    """
    others: dict[str, Meaning] = {}
    for options, other in fitting.items():
        unlikely = _is_implausible(other.sizes) and not _is_implausible(read.sizes)
        if other != read and other not in others.values() and not unlikely:
            others[options] = other
    if not others:
        return []
    own = next(options for options, other in fitting.items() if other == read)
    message = (
        f"the shapes do not show the order of the axes; they are read as {_shown(own, read)}, but "
        f"{' or '.join(_shown(*other) for other in others.items())} fits too; state the right one"
    )
    beaten = any(_is_likelier(other.sizes, read.sizes) for other in others.values())
    require(read.users or not beaten, message)
    return [message]


def _is_likelier(sizes: Sizes, read: Sizes) -> bool:
    """Return whether `sizes` has more draws or fewer users, and loses on neither count.

    An axis of length 1 where the draws are documented speaks for the order in use.
    """
    differs = (sizes.n, sizes.K) != (read.n, read.K)
    return differs and sizes.n >= read.n > 1 and sizes.K <= read.K


def _is_implausible(sizes: Sizes) -> bool:
    """Return whether there are more users than elements, as when M is taken for K."""
    return 0 < sizes.M < sizes.K


def _shown(options: str, meant: Meaning) -> str:
    return f"{options} ({meant.shown})"
