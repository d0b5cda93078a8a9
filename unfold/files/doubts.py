"""Warnings for shapes that fit as they are read, but would fit in another meaning too."""

import re

from unfold.files.axes import ends_with_parts, shapes_of
from unfold.files.names import plain
from unfold.storage.lazy import LazyArrays
from unfold.system.catalogue import CHANNELS, Variables
from unfold.system.layout import CONVENTIONS, Layout, Sizes, fitted

_SUBCARRIER_COUNT = r"(n|num)(of)?(sc|sub|fft|f|freqs?|(sub)?carriers?)|subcarriers"


def is_usual_draw(sizes: Sizes) -> bool:
    """Return whether sizes are those of one plausible draw, rather than of misread draws."""
    return sizes.n == 1 and sizes.Nr >= sizes.K and sizes.M > 0


def about_users(chosen: LazyArrays, layout: Layout, sizes: Sizes) -> list[str]:
    """Warn where the users' axis may be the draws of a single user, or the antennas."""
    if sizes.K == 1 or is_usual_draw(sizes):
        return []
    single = fitted(shapes_of(chosen), layout._replace(users=1))
    if single and single.n > 1:
        return [
            f"the users' channels are read as K = {sizes.K} users, but they could be "
            f"{single.n} draws of one user; settle it with users=1 or users={sizes.K}"
        ]
    # With a surface, its links show which way h_BU is written.
    overloaded = not sizes.M and sizes.Nr < sizes.K and not layout.transposes("h_BU")
    if overloaded and fitted(shapes_of(chosen), layout._replace(users_as_rows=True)):
        return [
            f"h_BU is read as K = {sizes.K} users at Nr = {sizes.Nr} antennas, but its rows could "
            f"be the users; settle it with users_as_rows=true or users={sizes.K}"
        ]
    return []


def about_parts(chosen: LazyArrays) -> list[str]:
    """Warn where real channels all have an axis that may hold real and imaginary parts."""
    links = [entry for name, entry in chosen.items() if name in CHANNELS]
    has_room = any(entry.kind == "real" and len(entry.shape) > 2 for entry in links)
    ends = ends_with_parts(chosen) if has_room else []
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
    fits = {x for x in CONVENTIONS if fitted(shapes_of(chosen), layout._replace(convention=x))}
    hop = stored.get("h_RU")
    if hop and hop.cells and hop.shape[-1:] == (hop.size,):  # rows, which unpack as columns do
        fits.add("downlink")
    others = [
        f"convention={name} ({convention.meaning})"
        for name, convention in CONVENTIONS.items()
        if name in fits and name != layout.convention
    ]
    if sizes.M < 2 or not others:
        return []
    return [
        "the shapes do not show how the channels are written; they are read as convention=paper, "
        f"but {' or '.join(others)} fits too"
    ]


def about_draws(
    chosen: LazyArrays, unused: LazyArrays, sizes: Sizes, arrays: Variables
) -> list[str]:
    """Warn where the axis that is read as the draws may be something else."""
    settle = "if this is right, state instance_axis"
    warnings = []
    if len(arrays.h_RU) > 1 and len(arrays.h_BU) == 1 and arrays.h_BU.any():
        warnings.append(
            f"h_RU is read as {sizes.n} draws, but h_BU has only one; several surfaces or "
            f"subcarriers are outside the model; {settle}"
        )
    for name, entry in unused.items():
        is_count = entry.kind == "real" and entry.size == 1 and sizes.n > 1
        if is_count and re.fullmatch(_SUBCARRIER_COUNT, plain(name)) and sizes.n in entry.read():
            warnings.append(
                f"the channels are read as {sizes.n} draws, but {name} is {sizes.n} too; several "
                f"subcarriers are outside the model; {settle}"
            )
    present = shapes_of(chosen)
    # Without h_BU or H_s, no shape would clash with an antenna axis that was dropped.
    for axis, witness in (("Nr", "h_BU"), ("Nt", "H_s")):
        links = [name for name in present if axis in CHANNELS.get(name, ())]
        shared = links and all(len(getattr(arrays, name)) == 1 for name in links)
        if shared and witness not in present and getattr(sizes, axis) == sizes.n > 1:
            warnings.append(
                f"{links[0]} is read as one draw with {axis} = {sizes.n}, but could be {sizes.n} "
                f"draws with {axis} = 1; then keep its axis of length 1; {settle}"
            )
    return warnings
