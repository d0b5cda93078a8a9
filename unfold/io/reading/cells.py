"""Unpacking cell arrays, struct arrays and lists into plain arrays.

There is one cell per user or one per draw. That is the cells' role, which often must be inferred.
"""

from collections.abc import Mapping

import numpy as np

from unfold.errors import require
from unfold.io.formats.lazy import LazyArray, LazyArrays
from unfold.io.layout import Layout, Sizes, fitted
from unfold.io.reading.ambiguity import is_usual_draw
from unfold.io.reading.axes import shapes_of

ROLES = ("users", "draws")


class Unpacking:
    """Unpacks the `stored` variables into `plain`, with `warnings` where the other role fits too.

    `sources` holds their names in the file, and `stated` the role that the user has given, if any.
    """

    def __init__(
        self, stored: LazyArrays, sources: Mapping[str, str], layout: Layout, stated: str | None
    ) -> None:
        self.stored, self.sources, self.layout = stored, sources, layout
        self.plain: LazyArrays = {}
        self.roles: dict[str, str] = {}
        self.warnings: list[str] = []
        for name, entry in stored.items():
            if not entry.cells or not entry.size:
                self.plain[name] = entry._replace(cells=())
            elif name in layout.orders:  # the user has named the cells' axes too
                shape = entry.shape + _long(entry.cells)
                self.plain[name] = _rearranged(entry, shape, list(range(len(shape))), False, layout)
            elif name not in layout.link.user_links and layout.axes(name) != ("K",):
                self.plain[name], self.roles[name] = _per_draw(name, entry, layout), "draws"
        for links in self._links_packed_alike():
            likely, sure = self._role_of_links(links)
            # The stated role is that of the first group, and of later ones that are ambiguous.
            is_later = any(name in self.roles for name in layout.link.user_links)
            if stated and not (is_later and sure):
                likely, sure = stated, True
            # If the role is certain, shapes that clash are an error, even if the other role fits.
            self._choose(links, (likely,) if sure else ROLES, likely, sure)
        for name in stored:
            if name not in self.plain:
                likely, sure = (stated, True) if stated else self._role_of_limit(name)
                self._choose([name], ROLES, likely, sure)

    def _links_packed_alike(self) -> list[list[str]]:
        """Return the users' links in groups that share a role. Cells with two axes come first."""
        links = self.layout.link.user_links
        cells = {x: _long(self.stored[x].cells) for x in links if x in self.stored}
        cells = {name: shape for name, shape in cells.items() if name not in self.plain}
        shapes = sorted(dict.fromkeys(cells.values()), key=len, reverse=True)
        return [[name for name in cells if cells[name] == shape] for shape in shapes]

    def _choose(self, names: list[str], roles: tuple[str, ...], likely: str, sure: bool) -> None:
        """Unpack variables in the role that fits, and in the likely one if both or neither do."""
        fits = {role: sizes for role in roles if (sizes := self._sizes(names, role))}
        role = next(iter(fits)) if len(fits) == 1 else likely
        if len(fits) > 1 and not sure:
            self.warnings.append(
                f"the cells of {names[0]} could run over users or draws, and are read as {role} "
                f"(n = {fits[role].n}, K = {fits[role].K}); settle it with cells=users or "
                "cells=draws"
            )
        self.plain |= self._in_role(names, role)
        self.roles |= dict.fromkeys(names, role)

    def _in_role(self, names: list[str], role: str) -> LazyArrays:
        """Return these variables as plain arrays, if their cells have this role."""
        link = self.layout.link
        known = fitted(shapes_of(self.plain), self.layout) if link.bs_hop in self.plain else None
        one_antenna = known is not None and getattr(known, link.antennas) == 1
        return {
            name: _with_users(name, self.stored[name], self.layout, role, one_antenna)
            for name in names
        }

    def _sizes(self, names: list[str], role: str) -> Sizes | None:
        return fitted(shapes_of(self.plain | self._in_role(names, role)), self.layout)

    def _draws(self, names: list[str]) -> int:
        sizes = fitted(shapes_of({name: self.plain[name] for name in names}), self.layout)
        return sizes.n if sizes else 1

    def _in_one_struct(self, first: str, second: str) -> bool:
        parents = {self.sources[name].rpartition(".")[0] for name in (first, second)}
        return len(parents) == 1 and "" not in parents

    def _role_of_links(self, links: list[str]) -> tuple[str, bool]:
        """Return the role that the other variables suggest, and whether it is certain."""
        last = self.stored[links[-1]]
        count = _long(last.cells)
        vectors = len(_long(last.shape)) < len(self.layout.axes(links[-1]))
        if any(len(_long(self.stored[name].cells)) > 1 for name in links):
            return "users", False
        if vectors and not count:
            return "users", True  # one draw of one user, in either role
        for name in (self.layout.link.bs_hop, "G_t", "cascade_SI", "H_s", "h_T", "h_R"):
            if name in self.roles and _long(self.stored[name].cells) == count:
                return "draws", vectors or not count or self._in_one_struct(name, links[-1])
            if name in self.plain and self._draws([name]) > 1:
                return "draws" if vectors else "users", False
        as_users, as_draws = (self._sizes(links, role) for role in ROLES)
        if not as_users or not as_draws:
            return "users" if vectors else "draws", False
        if vectors and as_users.n == 1:
            return "users", is_usual_draw(as_users, self.layout)
        return "users" if not vectors and as_users.K < as_draws.K else "draws", False

    def _role_of_limit(self, name: str) -> tuple[str, bool]:
        """Return the likely role of a per-user limit, and whether it is certain."""
        entry = self.stored[name]
        alike = [x for x in self.roles if self.stored[x].cells == entry.cells]
        for other in alike:
            if self._in_one_struct(name, other):
                return self.roles[other], True
        single = self._draws(list(self.plain)) == 1
        if entry.size == 1 and (single or all(x in self.layout.link.matrices for x in alike)):
            return "users", single or np.unique(entry.read()).size == 1
        return self.roles[alike[-1]] if alike else "draws" if single else "users", single


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape without its axes of length 1."""
    return tuple(size for size in shape if size != 1)


def _per_draw(name: str, entry: LazyArray, layout: Layout) -> LazyArray:
    """Return a variable with one cell per draw as a plain array."""
    outer, inner = _long(entry.cells) or (1,), entry.shape
    require(len(outer) == 1, f"{name} is a {entry.cells} cell array; expected one cell per draw")
    own = len(layout.axes(name))
    if len(inner) < 2 or (own < 2 and len(_long(inner)) < 2):
        inner = (1, entry.size) if layout.in_rows(name) else (entry.size, 1)
    while len(inner) < own:  # as for one user's cascade
        inner = (1, *inner) if layout.in_rows(name) and layout.users == 1 else (*inner, 1)
    shape = inner + outer
    return _rearranged(entry, shape, list(range(len(shape))), True, layout)


def _with_users(
    name: str, entry: LazyArray, layout: Layout, role: str, one_antenna: bool
) -> LazyArray:
    """Return a variable with a user axis as a plain array. `role` is the first cell axis's."""
    outer, inner = _long(entry.cells) or (1,), _long(entry.shape)
    own = len(layout.axes(name)) - 1  # the axes of one user's part
    if role == "draws" and len(outer) == 1:
        return _per_draw(name, entry, layout)
    if name == layout.link.direct and one_antenna and len(inner) == 1:
        inner = (1, *inner) if layout.matlab else (*inner, 1)
    elif len(inner) < own:
        inner = (*entry.shape, 1, 1)[:own] if inner else (1,) * own
    require(
        len(outer) == 1 or (len(outer) == 2 and len(inner) == own),
        f"{name} is a {entry.cells} cell array of {entry.shape} arrays; expected one cell per "
        "draw, per user, or per user and draw",
    )
    shape = inner + outer
    order = list(range(len(shape)))
    if len(inner) > own and not layout.matlab:  # each cell holds all draws, on its first axis
        order = order[1:] + order[:1]
    elif len(inner) > own or role == "draws":
        order[-2:] = order[:-3:-1]
    if layout.in_rows(name):
        order.insert(0, order.pop(own))
    return _rearranged(entry, shape, order, len(shape) > own + 1, layout)


def _rearranged(
    entry: LazyArray, shape: tuple[int, ...], order: list[int], ends_in_draws: bool, layout: Layout
) -> LazyArray:
    """Return the entry in `shape`, with its axes in `order` and the draws where `layout` says."""
    if ends_in_draws and not layout.instance_last:
        order = order[-1:] + order[:-1]

    def read() -> np.ndarray:
        return entry.read().reshape(shape).transpose(order)

    return LazyArray(tuple(shape[axis] for axis in order), read, entry.kind)
