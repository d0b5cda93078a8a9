"""How stored shapes map onto the variables of a problem."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from unfold.errors import InputError, require, require_counts
from unfold.io.orders import Order, Placement, Shape, place_in_order, stated_orders
from unfold.io.schema import DOWNLINK, UPLINK, Link

MAX_SIZES = {"M": 2**18, "K": 256, "Nt": 1024, "Nr": 1024, "L": 64}
MAX_ENTRIES = 2**30
_MOST_PERMUTED, _MOST_HINTED = 5, 3  # axes of one array, and its orders in a message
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

    `users` is K where it is stated. If it is 1, the user axis may be absent. `orders` has the axes
    of the variables for which the user has named them. In a file that is `ours`, every variable
    was written with its instance axis. `rank_one` replaces a cascade by its fit.
    """

    instance_last: bool = False
    users_as_rows: bool = False
    matlab: bool = False
    convention: str = "paper"
    users: int | None = None
    link: Link = UPLINK
    ours: bool = False
    rank_one: bool = False
    orders: Mapping[str, Order] = MappingProxyType({})

    @property
    def conventions(self) -> dict[str, Convention]:
        """The ways in which this link's channels may be written."""
        link = self.link
        if link.name and all(
            len(link.axes.get(x, "..")) == 2 for x in (link.direct, link.user_hop)
        ):
            return CONVENTIONS[link.name]
        return {"paper": _DOCUMENTED} | {  # with further axes, only the conjugation is clear
            name: x
            for name, x in CONVENTIONS.get(link.name, {}).items()
            if self.orders.keys() >= link.axes.keys() & set(x.transposed)
        }

    def axes(self, name: str) -> tuple[str, ...]:
        """Return the documented axes of one instance of a variable, in any unit."""
        return self.link.axes[self.link.linear(name)]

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
    axes: Mapping[str, object] | None = None,
) -> Layout:
    """Return the Layout that a user's options describe, after checking them."""
    require_counts(1, users=1 if users is None else users)
    require(users_as_rows in (None, 0, 1), f"users_as_rows is {users_as_rows!r}; expected a bool")
    axis = choice("instance_axis", instance_axis, ("first", "last"))
    last, orders = axis == "last" if axis else matlab, stated_orders(axes or {}, link)
    users = users and int(users)
    layout = Layout(last, bool(users_as_rows), matlab, "paper", users, link, orders=orders)
    if link.owner:
        _refuse_idle_options(layout, convention)
    if convention is None:
        return layout
    return layout._replace(convention=choice("convention", convention, layout.conventions) or "")


def _refuse_idle_options(layout: Layout, convention: str | None) -> None:
    """Refuse an option that would change none of a formulation's arrays."""
    link = layout.link
    idle = {
        f"convention={convention}": len(layout.conventions) < 2
        and str(convention).lower() not in ("none", "paper"),
        "users_as_rows": layout.users_as_rows and not link.user_links,
        "users": layout.users and not any("K" in axes for axes in link.axes.values()),
    }
    for option in filter(idle.__getitem__, idle):
        name = max(link.axes, key=lambda name: len(link.axes[name]))
        example = " ".join((*link.axes[name][::-1], link.letters["n"]))
        raise InputError(
            f"{option} does not describe the arrays of {link.owner}; name the order of an array's "
            f'axes, as in "axes.{name}={example}"'
        )


def choice(name: str, value: object, allowed: Collection[str]) -> str | None:
    """Return the allowed word that an option spells, in any case. None stays None."""
    word = None if value is None else str(value).strip().lower().replace("-", "_")
    require(word in (None, *allowed), f"{name} is {value}; expected one of {', '.join(allowed)}")
    return word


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
            break
    # No other option reorders a cascade or a formulation's own array.
    for name in (x for x in shapes if x in (*layout.link.cascades, *layout.link.data)):
        options = [order_option(name, x) for x in fitting_orders(name, shapes, layout)]
        fixes += options[:_MOST_HINTED]
    return f". The shapes would fit with {', or with '.join(fixes)}" if fixes else ""


def fitting_orders(name: str, shapes: Mapping[str, Shape], layout: Layout) -> Iterator[Order]:
    """Yield the orders of one variable's axes under which all shapes fit, the likeliest first."""
    own, draws, stored = layout.axes(name), layout.link.letters["n"], shapes[name]
    letters = (*own, draws)[: len(stored)]
    if len(own) <= len(stored) == len(letters) <= _MOST_PERMUTED:
        end = -1 if layout.instance_last else 0
        for order in sorted(
            set(itertools.permutations(letters)), key=lambda x: (x[end] != draws, x)
        ):
            if fitted(shapes, layout._replace(orders={**layout.orders, name: order})):
                yield order


def order_option(name: str, order: Order) -> str:
    """Return the option that names the order of a variable's axes."""
    return f'"axes.{name}={" ".join(order)}"'


def _place(shapes: Mapping[str, Shape], layout: Layout) -> tuple[Sizes, dict[str, Placement]]:
    link, draws = layout.link, layout.link.letters["n"]

    def priority(name: str) -> tuple[bool, bool, int]:
        """Matrices come first, since their sizes tell how to read a vector."""
        as_vector = _lacks_user_axis(name, shapes[name], layout)
        is_line = len(link.data.get(link.linear(name), "")) == 1 and _long_axes(shapes[name]) < 2
        return is_line, as_vector, list(link.axes).index(link.linear(name))

    sizes = {"K": layout.users} if layout.users else {}
    origins = {"K": f"users={layout.users}"} if layout.users else {}
    placements: dict[str, Placement] = {}
    for name in sorted(shapes, key=priority):
        stored, axes, is_data = shapes[name], layout.axes(name), link.linear(name) in link.data
        if order := layout.orders.get(link.linear(name)):
            placement = place_in_order(name, stored, order, (draws, *axes), layout.instance_last)
        elif _lacks_user_axis(name, stored, layout):
            rest = tuple(axis for axis in axes if axis != "K")
            moved, shape = _place_variable(name, rest, stored, sizes, layout)
            with_user = (shape[0], 1, *shape[1:]) if axes[0] == "K" else (*shape, 1)
            placement = Placement(moved, with_user)
        else:
            placement = _place_variable(name, axes, stored, sizes, layout)
        one_for_all = axes in _LISTS or (is_data and math.prod(stored) == 1)
        for axis, size in zip((draws, *axes), placement.shape, strict=True):
            if size == 1 and (axis == draws or one_for_all):
                continue
            origin = origins.setdefault(axis, f"{name}, shape {stored}")
            require(
                sizes.setdefault(axis, size) == size,
                f"{name} has shape {stored}, which gives {axis} = {size}, but {axis} = "
                f"{sizes[axis]} from {origin}; expected {_expected(name, layout)}",
            )
            may_be_empty = axis in ("M", "L") or (link.owner and axis != draws)
            require(size or may_be_empty, f"{name} has shape {stored}: {axis} is 0")
            require(
                link.owner or size <= MAX_SIZES.get(axis, size),
                f"{name} has shape {stored}: {axis} = {size:,} is past the limit of "
                f"{MAX_SIZES.get(axis, 0):,}",
            )
        placements[name] = placement
    return Sizes._make(sizes.get(x, int(x != "M")) for x in link.letters.values()), placements


def _long_axes(shape: Shape) -> int:
    return sum(size != 1 for size in shape)


def _lacks_user_axis(name: str, stored: Shape, layout: Layout) -> bool:
    """Return whether, with users=1, a user's channel is stored without its axis of length K."""
    if layout.users != 1 or name not in layout.link.user_links or len(stored) not in (2, 3):
        return False
    if name in layout.orders:
        return False
    if len(layout.axes(name)) == 3:
        return (*stored, 1)[0 if layout.in_rows(name) else 2] != 1
    own = stored[:2] if layout.instance_last else stored[-2:]
    return own[0 if layout.in_rows(name) else 1] != 1 and (len(stored) == 2 or 1 in own)


def _expected(name: str, layout: Layout) -> str:
    if order := layout.orders.get(layout.link.linear(name)):
        return "×".join(order)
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
    is_data = layout.link.linear(name) in layout.link.data
    if is_data and math.prod(stored) == 1:
        return Placement(order, (1,) * (1 + len(axes)))
    if len(stored) > max(len(axes), 2) + 1 or len(stored) < 2 < len(axes):
        raise wrong
    if len(stored) < len(axes) > 2:  # MATLAB drops last axes of length 1
        whole = _place_variable(name, axes, (*stored, 1), sizes, layout)
        return whole._replace(order=tuple(axis for axis in whole.order if axis < len(stored)))
    if layout.instance_last and len(stored) > len(axes):
        order = order[-1:] + order[:-1]
    if len(axes) > 1 and layout.transposes(name) and len(stored) > 1:
        order = order[: -len(axes)] + order[-len(axes) :][::-1]
    shape = tuple(stored[axis] for axis in order)
    long_axes = _long_axes(shape)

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
    n = sizes.get(layout.link.letters["n"])
    # An n×1 NumPy array follows the documented layout even where n = K.
    per_instance = (axes in _LISTS or is_data) and not layout.matlab and shape[0] == n
    if is_data and axes[0] not in sizes and shape[1] == 1 and not per_instance:
        # Nothing else has this axis, so it may be of length 1.
        is_strict = not layout.matlab or (layout.ours and not layout.link.matrices)
        per_instance = shape[0] == n or (n is None and is_strict)
        draws = layout.link.letters["n"]
        require(
            layout.ours or shape[0] != n,
            f"{name} has shape {stored}: {n} values for all instances, or one for each? Add "
            f'axes.{name}={axes[0]} or "axes.{name}={axes[0]} {draws}"',
        )
    return Placement(order, (1, entries) if is_vector and not per_instance else shape)
