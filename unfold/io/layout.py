"""How stored shapes map onto the variables of a problem."""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from unfold.errors import InputError, require, require_counts
from unfold.io.schema import DOWNLINK, UPLINK, Link, linear_name

Shape = tuple[int, ...]

MAX_SIZES = {"M": 2**18, "K": 256, "Nt": 1024, "Nr": 1024, "L": 64}
MAX_ENTRIES = 2**30
_LISTS = (("K",), ("L",))  # one value may stand for all users, or all scatterers


class Sizes(NamedTuple):
    """Instances, RIS elements, users, transmit antennas and receive antennas."""

    n: int
    M: int
    K: int
    Nt: int
    Nr: int


class Convention(NamedTuple):
    """A way to write the signal model: which channels it stores transposed or conjugated."""

    transposed: tuple[str, ...]
    conjugated: tuple[str, ...]
    meaning: str


_DOCUMENTED = Convention((), (), "the documented shapes")
CONVENTIONS = {
    UPLINK.name: {
        "paper": _DOCUMENTED,
        "downlink": Convention(
            UPLINK.user_links, ("G_r",), "an uplink, written for H = H_d + H_r Theta G"
        ),
        "as_applied": Convention(
            ("G_r", "H_s"), ("G_r", "H_s", "h_T", "scatter_T"), "holds G_r^H, H_s^H, h_T^H"
        ),
    },
    DOWNLINK.name: {
        "paper": _DOCUMENTED,
        "hermitian": Convention(
            ("H_d", "H_r"), ("H_d", "H_r"), "a column per user, for h_d^H + h_r^H Theta G"
        ),
    },
}


class Layout(NamedTuple):
    """How arrays are stored. `matlab` arrays have at least two axes, so 1×K is a vector.

    `users` is K where it is stated. If it is 1, the user axis may be absent.
    """

    instance_last: bool = False
    users_as_rows: bool = False
    matlab: bool = False
    convention: str = "paper"
    users: int | None = None
    link: Link = UPLINK

    @property
    def conventions(self) -> dict[str, Convention]:
        """The ways in which this link's channels may be written."""
        return CONVENTIONS[self.link.name]

    def axes(self, name: str) -> tuple[str, ...]:
        """Return the documented axes of one instance of a variable, in any unit."""
        return self.link.axes[linear_name(name)]

    def transposes(self, name: str) -> bool:
        """Return whether a variable's axes are stored in the reverse of the documented order."""
        as_rows = self.users_as_rows and name in self.link.user_links and self.axes(name)[0] != "K"
        return as_rows or name in self.conventions[self.convention].transposed

    def in_rows(self, name: str) -> bool:
        """Return whether the users are a channel's rows; without users, if it is transposed."""
        return self.transposes(name) != (name in self.link.user_links and self.axes(name)[0] == "K")


def stated_layout(
    instance_axis: str | None,
    users_as_rows: bool,
    convention: str | None,
    users: int | None,
    matlab: bool = False,
    link: Link = UPLINK,
) -> Layout:
    """Return the Layout that a user's options describe, after checking them."""
    require_counts(1, users=1 if users is None else users)
    require(users_as_rows in (None, 0, 1), f"users_as_rows is {users_as_rows!r}; expected a bool")
    axis = choice("instance_axis", instance_axis, ("first", "last"))
    convention = choice("convention", convention, CONVENTIONS[link.name]) or "paper"
    last = axis == "last" if axis else matlab
    return Layout(last, bool(users_as_rows), matlab, convention, users and int(users), link)


def choice(name: str, value: Any, allowed: Collection[str]) -> str | None:
    """Return the allowed word that an option spells, in any case. None stays None."""
    word = None if value is None else str(value).strip().lower().replace("-", "_")
    require(word in (None, *allowed), f"{name} is {value}; expected one of {', '.join(allowed)}")
    return word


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


def fitted(shapes: Mapping[str, Shape], layout: Layout) -> Sizes | None:
    """Return the sizes that stored shapes give under a layout, or None if they clash."""
    try:
        return _place(shapes, layout)[0]
    except InputError:
        return None


def _hint(shapes: Mapping[str, Shape], layout: Layout) -> str:
    """Return every smallest set of options under which the shapes fit."""
    last = not layout.instance_last
    changes: list[tuple[str, Any, str]] = [
        ("instance_last", last, f"instance_axis={'last' if last else 'first'}"),
        ("users_as_rows", False, "users_as_rows=false"),
        ("users_as_rows", True, "users_as_rows=true (if G_r is applied as G_r^H)"),
    ]
    for name, convention in layout.conventions.items():
        changes.append(("convention", name, f"convention={name} ({convention.meaning})"))
    if layout.users is None:
        changes.append(("users", 1, "users=1"))
    for count in (1, 2, 3):
        fixes = [
            " ".join(text for _, _, text in chosen)
            for chosen in itertools.combinations(changes, count)
            if fitted(shapes, layout._replace(**{key: value for key, value, _ in chosen}))
        ]
        if fixes:
            return f". The shapes would fit with {', or with '.join(fixes)}"
    return ""


def _place(shapes: Mapping[str, Shape], layout: Layout) -> tuple[Sizes, dict[str, Placement]]:
    def priority(name: str) -> tuple[bool, int]:
        """Matrices come first, since their sizes tell how to read a vector."""
        as_vector = _lacks_user_axis(name, shapes[name], layout)
        return as_vector, list(layout.link.axes).index(linear_name(name))

    sizes = {"K": layout.users} if layout.users else {}
    origins = {"K": f"users={layout.users}"} if layout.users else {}
    placements: dict[str, Placement] = {}
    for name in sorted(shapes, key=priority):
        stored, axes = shapes[name], layout.axes(name)
        if _lacks_user_axis(name, stored, layout):
            rest = tuple(axis for axis in axes if axis != "K")
            order, shape = _place_variable(name, rest, stored, sizes, layout)
            with_user = (shape[0], 1, *shape[1:]) if axes[0] == "K" else (*shape, 1)
            placement = Placement(order, with_user)
        else:
            placement = _place_variable(name, axes, stored, sizes, layout)
        found = dict(zip(("n", *axes), placement.shape, strict=True))
        if found["n"] == 1:
            del found["n"]
        if axes in _LISTS and found[axes[0]] == 1:
            del found[axes[0]]
        for axis, size in found.items():
            origin = origins.setdefault(axis, f"{name}, shape {shapes[name]}")
            require(
                sizes.setdefault(axis, size) == size,
                f"{name} has shape {stored}, which gives {axis} = {size}, but {axis} = "
                f"{sizes[axis]} from {origin}; expected {_expected(name, layout)}",
            )
            require(size > 0 or axis in ("M", "L"), f"{name} has shape {stored}: {axis} is 0")
            require(
                size <= MAX_SIZES.get(axis, size),
                f"{name} has shape {stored}: {axis} = {size:,} is past the limit of "
                f"{MAX_SIZES.get(axis, 0):,}",
            )
        placements[name] = placement
    return Sizes._make(sizes.get(axis, int(axis != "M")) for axis in Sizes._fields), placements


def _lacks_user_axis(name: str, stored: Shape, layout: Layout) -> bool:
    """Return whether, with users=1, a user's channel is stored without its axis of length K."""
    if layout.users != 1 or name not in layout.link.user_links or len(stored) not in (2, 3):
        return False
    if name in layout.link.cascades:
        return (*stored, 1)[0 if layout.in_rows(name) else 2] != 1
    own = stored[:2] if layout.instance_last else stored[-2:]
    return own[0 if layout.in_rows(name) else 1] != 1 and (len(stored) == 2 or 1 in own)


def _expected(name: str, layout: Layout) -> str:
    axes = layout.axes(name)
    if layout.transposes(name):
        axes = axes[::-1]
    where = "last" if layout.instance_last else "first"
    return f"{'×'.join(axes) or 'a scalar'} per instance, with the instance axis {where}"


def _place_variable(
    name: str, axes: tuple[str, ...], stored: Shape, sizes: dict[str, int], layout: Layout
) -> Placement:
    """Return the placement of one variable, given the `sizes` that earlier variables have fixed."""
    wrong = InputError(f"{name} has shape {stored}; expected {_expected(name, layout)}")
    order = tuple(range(len(stored)))
    if len(stored) > max(len(axes), 2) + 1 or len(stored) + 1 < len(axes) == 3:
        raise wrong
    if len(stored) < len(axes) == 3:  # MATLAB drops a last axis of length 1
        whole = _place_variable(name, axes, (*stored, 1), sizes, layout)
        return whole._replace(order=tuple(axis for axis in whole.order if axis < 2))
    if layout.instance_last and len(stored) > len(axes):
        order = order[-1:] + order[:-1]
    if len(axes) > 1 and layout.transposes(name) and len(stored) > 1:
        order = order[: -len(axes)] + order[-len(axes) :][::-1]
    shape = tuple(stored[axis] for axis in order)
    long_axes = sum(size != 1 for size in shape)

    if len(axes) > 1:
        if len(shape) < 2:
            shape = (1, math.prod(shape)) if axes[0] == "K" else (math.prod(shape), 1)
        return Placement(order, shape if len(shape) > len(axes) else (1, *shape))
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
    per_instance = axes in _LISTS and not layout.matlab and shape[0] == sizes.get("n")
    return Placement(order, (1, entries) if is_vector and not per_instance else shape)
