"""The order of an array's axes, where the user names it."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from unfold.errors import InputError, require
from unfold.io.schema import Link

Shape = tuple[int, ...]
Order = tuple[str, ...]


class Placement(NamedTuple):
    """Transposing a stored array by `order`, then reshaping to `shape`, puts instances first."""

    order: Shape
    shape: Shape


def stated_orders(axes: Mapping[str, object], link: Link) -> dict[str, Order]:
    """Return each variable's axes from texts such as "M Nt K n" or "M×Nt×K", or from lists."""
    require(
        isinstance(axes, Mapping), f'axes is {axes!r}; expected a dict, as in {{"G": "Nt M n"}}'
    )
    orders = {}
    for name, given in axes.items():
        require(
            name in link.names,
            f"axes.{name}: there is no such variable; expected one of {', '.join(link.axes)}",
        )
        own, draws = link.axes[link.linear(name)], link.letters["n"]
        text = " ".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
        words = [x for x in re.findall(r"\w+", text) if x != "x" or x in own]
        require(
            words and sorted(words) in (sorted(own), sorted((*own, draws))),
            f"axes.{name} is {text}; expected {' '.join(own) or 'no axis'} in the order in which "
            f"they are stored, and {draws} where the instances are",
        )
        orders[link.linear(name)] = tuple(words)
    return orders


def place_in_order(name: str, stored: Shape, order: Order, axes: Order, last: bool) -> Placement:
    """Return the placement of an array whose axes are in `order`. `axes` begins with the draws.

    Draws that `order` does not name may lie at the usual end, which is the `last` or the first.
    """
    kept = list(range(len(stored)))
    is_vector = len(order) == 1 and len(stored) == 2 and 1 in stored
    if axes[0] not in order and not is_vector:
        order = (*order, axes[0]) if last or len(stored) <= len(order) else (axes[0], *order)
    for axis in reversed(range(len(stored))):  # such as a vector's second axis in MATLAB
        if len(kept) > len(order) and stored[axis] == 1:
            kept.remove(axis)
    if len(kept) > len(order):
        raise InputError(f"{name} has shape {stored}: more axes than {'×'.join(order)}")
    # MATLAB drops last axes of length 1, so `order` may be the longer.
    places = list(zip(order, kept, strict=False))
    moved, shape = [axis for axis in range(len(stored)) if axis not in kept], []
    for letter in axes:
        found = next((place for place in places if place[0] == letter), None)
        shape.append(stored[found[1]] if found else 1)
        if found:
            places.remove(found)
            moved.append(found[1])
    return Placement(tuple(moved), tuple(shape))
