"""The variables of a problem, and how stored shapes map onto them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from unfold.errors import InputError, require

Shape = tuple[int, ...]

MATRICES = {
    "h_BU": ("Nr", "K"),
    "G_r": ("M", "Nr"),
    "h_RU": ("M", "K"),
    "G_t": ("M", "Nt"),
    "H_s": ("Nt", "Nr"),
}
CHANNELS = {**MATRICES, "h_T": ("Nt",), "h_R": ("Nr",)}
PER_USER = ("P_U", "weights", "min_rate")
SCALARS = ("P_BS", "noise_power", "Gamma_r", "rcs", "phase_bits", "csi_nmse")
AXES: dict[str, tuple[str, ...]] = {
    **CHANNELS,
    **dict.fromkeys(PER_USER, ("K",)),
    **dict.fromkeys(SCALARS, ()),
}
DECIBEL_NAMES = {
    "P_BS": "P_BS_dBm",
    "P_U": "P_U_dBm",
    "noise_power": "noise_power_dBm",
    "Gamma_r": "Gamma_r_dB",
}
LINEAR_NAMES = {decibel: linear for linear, decibel in DECIBEL_NAMES.items()}
NAMES = (*AXES, *LINEAR_NAMES)

MAX_SIZES = {"M": 2**18, "K": 256, "Nt": 1024, "Nr": 1024}
MAX_ENTRIES = 2**30


class Sizes(NamedTuple):
    """Instances, RIS elements, users, transmit antennas and receive antennas."""

    n: int
    M: int
    K: int
    Nt: int
    Nr: int


class Layout(NamedTuple):
    """How arrays are stored. `matlab` arrays have at least two axes, so 1×K is a vector."""

    instance_last: bool = False
    users_as_rows: bool = False
    matlab: bool = False


class Placement(NamedTuple):
    """Transposing a stored array by `order`, then reshaping to `shape`, puts instances first."""

    order: Shape
    shape: Shape


def place(shapes: Mapping[str, Shape], layout: Layout) -> tuple[Sizes, dict[str, Placement]]:
    """Return the problem's sizes and each variable's placement, from stored shapes alone.

    Shapes that clash are refused, with the option that would make them fit if there is one.
    """
    entries = sum(math.prod(shape) for shape in shapes.values())
    require(
        entries <= MAX_ENTRIES,
        f"the variables hold {entries:,} entries, past the limit of {MAX_ENTRIES:,}; "
        "split the instances over several files",
    )
    try:
        return _place(shapes, layout)
    except InputError as error:
        raise InputError(f"{error}{_hint(shapes, layout)}") from None


def _hint(shapes: Mapping[str, Shape], layout: Layout) -> str:
    rows = f"users_as_rows={str(not layout.users_as_rows).lower()}"
    axis = f"instance_axis={'first' if layout.instance_last else 'last'}"
    for options, flip_axis, flip_rows in ((rows, 0, 1), (axis, 1, 0), (f"{axis} {rows}", 1, 1)):
        other = layout._replace(
            instance_last=layout.instance_last != flip_axis,
            users_as_rows=layout.users_as_rows != flip_rows,
        )
        try:
            _place(shapes, other)
        except InputError:
            continue
        return f". The shapes would fit with {options}"
    return ""


def _place(shapes: Mapping[str, Shape], layout: Layout) -> tuple[Sizes, dict[str, Placement]]:
    sizes: dict[str, int] = {}
    origins: dict[str, str] = {}
    placements: dict[str, Placement] = {}
    for name in sorted(shapes, key=lambda name: list(AXES).index(LINEAR_NAMES.get(name) or name)):
        stored, axes = shapes[name], AXES[LINEAR_NAMES.get(name, name)]
        placement = _place_variable(name, stored, sizes, layout)
        found = dict(zip(("n", *axes), placement.shape, strict=True))
        if found["n"] == 1:
            del found["n"]
        if LINEAR_NAMES.get(name, name) in PER_USER and found["K"] == 1:
            del found["K"]
        for axis, size in found.items():
            origin = origins.setdefault(axis, f"{name}, shape {shapes[name]}")
            require(
                sizes.setdefault(axis, size) == size,
                f"{name} has shape {stored}, which gives {axis} = {size}, but {axis} = "
                f"{sizes[axis]} from {origin}; expected {_expected(name, layout)}",
            )
            require(size > 0 or axis == "M", f"{name} has shape {stored}: {axis} is 0")
            require(
                size <= MAX_SIZES.get(axis, size),
                f"{name} has shape {stored}: {axis} = {size:,} is past the limit of "
                f"{MAX_SIZES.get(axis, 0):,}",
            )
        placements[name] = placement
    return Sizes(**{"n": 1, "M": 0, "K": 1, "Nt": 1, "Nr": 1, **sizes}), placements


def _expected(name: str, layout: Layout) -> str:
    axes = AXES[LINEAR_NAMES.get(name, name)]
    if layout.users_as_rows and axes[1:] == ("K",):
        axes = axes[::-1]
    where = "last" if layout.instance_last else "first"
    return f"{'×'.join(axes) or 'a scalar'} per instance, with the instance axis {where}"


def _place_variable(name: str, stored: Shape, sizes: dict[str, int], layout: Layout) -> Placement:
    axes = AXES[LINEAR_NAMES.get(name, name)]
    wrong = InputError(f"{name} has shape {stored}; expected {_expected(name, layout)}")
    order = tuple(range(len(stored)))
    if len(stored) > 3:
        raise wrong
    if layout.instance_last and len(stored) > len(axes):
        order = order[-1:] + order[:-1]
    if len(axes) == 2 and layout.users_as_rows and axes[1] == "K" and len(stored) > 1:
        order = order[:-2] + order[:-3:-1]
    shape = tuple(stored[axis] for axis in order)
    long_axes = sum(size != 1 for size in shape)

    if len(axes) == 2:
        if len(shape) < 2:
            shape = (math.prod(shape), 1)
        return Placement(order, shape if len(shape) == 3 else (1, *shape))
    if not axes:
        if long_axes > 1:
            raise wrong
        return Placement(order, (math.prod(shape),))
    if len(shape) == 3:
        if 1 not in shape[1:]:
            raise wrong
        return Placement(order, (shape[0], shape[1] * shape[2]))
    entries = math.prod(shape)
    if len(shape) < 2:
        return Placement(order, (1, entries))
    is_vector = long_axes <= 1 and entries == sizes.get(axes[0], entries)
    # An n×1 NumPy array of budgets follows the documented layout even where n = K.
    per_instance = axes == ("K",) and not layout.matlab and shape[0] == sizes.get("n")
    return Placement(order, (1, entries) if is_vector and not per_instance else shape)
