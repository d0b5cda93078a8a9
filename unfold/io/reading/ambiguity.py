"""Warnings for ambiguous files, whose shapes fit as they are read but could mean something else."""

import re
from collections.abc import Mapping

import numpy as np

from unfold.io.formats.lazy import LazyArrays
from unfold.io.layout import Layout, Sizes, fitted
from unfold.io.reading.axes import ends_with_parts, shapes_of
from unfold.io.reading.names import plain
from unfold.io.schema import UPLINK

_SUBCARRIER_COUNT = r"(n|num)(of)?(sc|sub|fft|f|freqs?|(sub)?carriers?)|subcarriers"


def is_usual_draw(sizes: Sizes, layout: Layout) -> bool:
    """Return whether the sizes are those of one draw with a surface and an antenna per user."""
    return sizes.n == 1 and getattr(sizes, layout.link.antennas) >= sizes.K and sizes.M > 0


def about_users(chosen: LazyArrays, layout: Layout, sizes: Sizes) -> list[str]:
    """Warn where the users' axis may be the draws of a single user, or the antennas."""
    if sizes.K == 1 or not layout.link.channels or is_usual_draw(sizes, layout):
        return []
    single = fitted(shapes_of(chosen), layout._replace(users=1))
    if single and single.n > 1:
        return [
            f"the users' channels are read as K = {sizes.K} users, but they could be "
            f"{single.n} draws of one user; settle it with users=1 or users={sizes.K}"
        ]
    # Without a surface, no other shape shows whether the direct channel is transposed.
    link, antennas = layout.link, getattr(sizes, layout.link.antennas)
    if link.name == UPLINK.name:
        other = layout._replace(users_as_rows=True)
        lines, option = "rows", "users_as_rows=true"
    else:
        other = layout._replace(convention="hermitian")
        lines, option = "columns", "convention=hermitian"
    overloaded = not sizes.M and antennas < sizes.K and not layout.transposes(link.direct)
    is_open = link.direct not in layout.orders and len(link.axes.get(link.direct, "")) == 2
    if overloaded and is_open and fitted(shapes_of(chosen), other):
        return [
            f"{link.direct} is read as K = {sizes.K} users at {link.antennas} = {antennas} "
            f"antennas, but its {lines} could be the users; settle it with {option} or "
            f"users={sizes.K}"
        ]
    return []


def about_parts(chosen: LazyArrays, layout: Layout) -> list[str]:
    """Warn where real channels all have an axis that may hold real and imaginary parts."""
    links = [entry for name, entry in chosen.items() if name in layout.link.matrices]
    if layout.link.data and (layout.ours or any(entry.kind == "complex" for entry in links)):
        return []  # real data beside complex channels, such as positions in a plane
    has_third_axis = any(entry.kind == "real" and len(entry.shape) > 2 for entry in links)
    ends = ends_with_parts(chosen, layout) if has_third_axis else []
    if not ends:
        return []
    return [
        f"the channels are read as real, but their {ends[0]} axis has length 2; if it holds real "
        f"and imaginary parts, add complex_axis={ends[0]}, and otherwise complex_axis=none"
    ]


def about_convention(
    stored: LazyArrays, chosen: LazyArrays, layout: Layout, sizes: Sizes
) -> list[str]:
    """Warn where square channels, plain vectors or cells hide whether they are transposed."""
    shapes, conventions, link = shapes_of(chosen), layout.conventions, layout.link
    fits = {x for x in conventions if fitted(shapes, layout._replace(convention=x))}
    transposing = {name for name, x in conventions.items() if link.user_hop in x.transposed}
    if (hop := stored.get(link.user_hop)) and hop.cells:
        # Cells of row vectors and of column vectors unpack to the same shape, so look inside them.
        across = hop.shape[:1] if layout.in_rows(link.user_hop) else hop.shape[-1:]
        if across == (hop.size,):
            fits |= transposing
    if "cascade" in chosen:  # only a transposing convention changes a cascade
        fits &= transposing
    others = [
        f"convention={name} ({convention.meaning})"
        for name, convention in conventions.items()
        if name in fits and name != layout.convention
    ]
    if sizes.M < 2 or not others or layout.orders.keys() & {link.user_hop, "cascade"}:
        return []
    return [
        "the shapes do not show how the channels are written; they are read as convention=paper, "
        f"but {' or '.join(others)} fits too"
    ]


def about_draws(
    chosen: LazyArrays,
    unused: LazyArrays,
    sizes: Sizes,
    arrays: Mapping[str, np.ndarray],
    layout: Layout,
) -> list[str]:
    """Warn where the axis that is read as the draws may be something else."""
    advice = "if this is right, state instance_axis"
    link, warnings = layout.link, []
    direct, hop = arrays.get(link.direct, ()), "cascade" if "cascade" in chosen else link.user_hop
    if len(arrays.get(link.user_hop, ())) > 1 and len(direct) == 1 and np.any(direct):
        warnings.append(
            f"{hop} is read as {sizes.n} draws, but {link.direct} has only one; several surfaces "
            f"or subcarriers are outside the model; {advice}"
        )
    for name, entry in unused.items():
        is_count = entry.kind == "real" and entry.size == 1 and sizes.n > 1
        if is_count and re.fullmatch(_SUBCARRIER_COUNT, plain(name)) and sizes.n in entry.read():
            warnings.append(
                f"the channels are read as {sizes.n} draws, but {name} is {sizes.n} too; several "
                f"subcarriers are outside the model; {advice}"
            )
    present = shapes_of(chosen)
    # Without h_BU or H_s, no shape would clash with an antenna axis that was dropped.
    for axis, witness in ({"Nt": "H_s"} | {link.antennas: link.direct}).items():
        own = (x for x in present if x in arrays and x not in layout.orders)
        links = [x for x in own if link.letters[axis] in link.channels.get(x, ())]
        shared = links and all(len(arrays[name]) == 1 for name in links)
        if shared and witness not in present and getattr(sizes, axis) == sizes.n > 1:
            warnings.append(
                f"{links[0]} is read as one draw with {axis} = {sizes.n}, but could be {sizes.n} "
                f"draws with {axis} = 1; then keep its axis of length 1; {advice}"
            )
    return warnings
