"""The orders in which a file's axes can be read, and what to do where several of them fit."""

import contextlib
from typing import NamedTuple

from unfold.errors import InputError, require
from unfold.io.formats.containers import Contents
from unfold.io.layout import Shape, Sizes, place
from unfold.io.reading.axes import shapes_of
from unfold.io.reading.reader import Reading


class _Meaning(NamedTuple):
    """How a reading interprets a file's shapes. Equal meanings give the same channels.

    `channels` has each one's shape with the instances first, and the order in which the file
    stores its axes that are longer than 1. `shown` has the sizes in words.
    """

    sizes: Sizes
    channels: dict[str, tuple[Shape, Shape]]
    shown: str


def _meaning(reading: Reading) -> _Meaning:
    stored, layout, overrides = reading.stored, reading.layout, reading.request.overrides
    shapes = shapes_of(reading.chosen) | {k: v.shape for k, v in overrides.items() if v.size > 1}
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
    return _Meaning(sizes, channels, f"draws: {sizes.n}, {shown}")


def about_order(reading: Reading, views: list[Contents]) -> list[str]:
    """Warn where the options leave open in which order the axes are stored.

    Refuse the file if another order is likelier than the one in use, unless `users` confirms it.
    """
    if reading.layout.ours:
        return []
    request, read, fitting = reading.request, _meaning(reading), dict[str, _Meaning]()
    for view in views:
        ends = ["last", "first"] if view.matlab else ["first", "last"]
        for end in [request.instance_axis] if request.instance_axis else ends:
            options = f"reversed_axes={str(view.matlab).lower()} " * (len(views) > 1)
            with contextlib.suppress(InputError):
                other = _meaning(Reading(view, request._replace(instance_axis=end)))
                unlikely = _is_implausible(other.sizes) and not _is_implausible(read.sizes)
                if other not in fitting.values() and not unlikely:
                    fitting[f"{options}instance_axis={end} ({other.shown})"] = other
    if others := [options for options, other in fitting.items() if other != read]:
        own = next(options for options in fitting if options not in others)
        message = (
            f"the shapes do not show the order of the axes; they are read as {own}, but "
            f"{' or '.join(others)} fits too; state the right one"
        )
        beaten = any(_is_likelier(other.sizes, read.sizes) for other in fitting.values())
        require(request.users or not beaten, message)
        return [message]
    if len(views) > 1 and reading.layout.matlab and request.users is None:
        return [
            "it is HDF5 without MATLAB's marks, and is read with all axes reversed, as MATLAB "
            "stores them; if this is right, state reversed_axes=true"
        ]
    return []


def _is_likelier(sizes: Sizes, read: Sizes) -> bool:
    """Return whether `sizes` has more draws or fewer users, and loses on neither count.

    An axis of length 1 where the draws are documented speaks for the order in use.
    """
    differs = (sizes.n, sizes.K) != (read.n, read.K)
    return differs and sizes.n >= read.n > 1 and sizes.K <= read.K


def _is_implausible(sizes: Sizes) -> bool:
    """Return whether there are more users than elements, as when M is taken for K."""
    return 0 < sizes.M < sizes.K
