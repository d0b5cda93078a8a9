"""The orders in which a file's axes can be read, and a warning where several of them fit."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from unfold.io.formats.lazy import LazyArrays
from unfold.io.layout import Layout, Shape, Sizes, place
from unfold.io.reading.axes import shapes_of
from unfold.io.schema import ANY_CHANNEL


class Meaning(NamedTuple):
    """How a reading interprets a file's shapes. Equal meanings give the same channels.

    `channels` has each one's shape with the instances first, and the order in which the file
    stores its axes that are longer than 1.
    """

    sizes: Sizes
    channels: dict[str, tuple[Shape, Shape]]
    antennas: int


def meaning(
    stored: LazyArrays, chosen: LazyArrays, overrides: Mapping[str, np.ndarray], layout: Layout
) -> Meaning:
    """Return the meaning of the variables: `stored` as in the file, `chosen` after unpacking."""
    shapes = shapes_of(chosen) | {k: v.shape for k, v in overrides.items() if v.size > 1}
    sizes, placements = place(shapes, layout)
    channels = {}
    for name in placements.keys() & ANY_CHANNEL:
        order, shape = placements[name]
        in_cells = name in stored and stored[name].cells  # these are unpacked to suit the layout
        long = [] if in_cells else [axis for axis in order if shapes[name][axis] > 1]
        in_file = sorted(long, reverse=layout.matlab)
        channels[name] = shape, tuple(map(in_file.index, long))
    return Meaning(sizes, channels, getattr(sizes, layout.link.antennas))


def about_order(read: Meaning, fitting: Mapping[str, Meaning]) -> list[str]:
    """Warn where the shapes fit in another order too. `fitting` is keyed by the options."""
    others: dict[str, Meaning] = {}
    for options, other in fitting.items():
        unlikely = _is_implausible(other.sizes) and not _is_implausible(read.sizes)
        if other != read and other not in others.values() and not unlikely:
            others[options] = other
    if not others:
        return []
    own = next(options for options, other in fitting.items() if other == read)
    return [
        f"the shapes do not show the order of the axes; they are read as {_shown(own, read)}, but "
        f"{' or '.join(_shown(*other) for other in others.items())} fits too; state the right one"
    ]


def _is_implausible(sizes: Sizes) -> bool:
    """Return whether there are more users than elements, as when M is taken for K."""
    return 0 < sizes.M < sizes.K


def _shown(options: str, meant: Meaning) -> str:
    (n, M, K, _, _), N = meant.sizes, meant.antennas
    return f"{options} (draws: {n}, users: {K}, antennas: {N}{f', elements: {M}' * (M > 0)})"
