"""Reading a file's variables under one layout, with warnings about what is ambiguous."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, require
from unfold.io.conversion import FLOORS, as_numbers, convert, has_radar
from unfold.io.formats.containers import Contents
from unfold.io.formats.lazy import LazyArray, LazyArrays
from unfold.io.layout import MAX_ENTRIES, Layout, Sizes, fitted, place, stated_layout
from unfold.io.reading import ambiguity, axes, axis_order
from unfold.io.reading.cells import Unpacking
from unfold.io.reading.names import (
    Names,
    field,
    join_parts,
    listed,
    match,
    may_be_no_channel,
    of_radar,
    pick_cells,
    plain,
    refuse_ties,
)
from unfold.io.reading.unused import (
    naming_hint,
    refuse_other_systems,
    unused_variables,
    unused_warnings,
)
from unfold.io.schema import DEFAULTS, EXTENSIONS, Link, linear_name


class Request(NamedTuple):
    """The options of `load_problem`. An option of None is not stated."""

    names: Names
    users_as_rows: bool
    instance_axis: str | None
    convention: str | None
    users: int | None
    complex_axis: str | None
    cells: str | None
    overrides: Mapping[str, np.ndarray]
    link: Link

    def layout(self, matlab: bool) -> Layout:
        return stated_layout(
            self.instance_axis, self.users_as_rows, self.convention, self.users, matlab, self.link
        )


class Reading:
    """One attempt to read a file. Sizes are checked before any channel is loaded into memory.

    By our names, `stored` has the variables that match, `sure` those that cannot match by chance,
    and `chosen` those that are read, as plain arrays. `sources` has their names in the file.
    `replaced` names the variables that the user overrides, and `decided` all that need no warning.
    """

    def __init__(self, contents: Contents, request: Request) -> None:
        self.request, self.layout = request, request.layout(contents.matlab)
        self.entries = pick_cells(join_parts(contents.entries, request.names), request.names)
        self.replaced = {linear_name(name) for name in request.overrides}
        self.decided = self.replaced | {linear_name(name) for name in request.names}
        self.link = request.link
        self._choose(match(self.entries, request.names, self.replaced, self.link))

    def _choose(self, matches: Mapping[str, list[str]]) -> None:
        """Find the variables to read, as plain arrays whose shapes fit."""
        link = self.link
        self.sources = {name: found[0] for name, found in matches.items() if len(found) == 1}
        self.needless = of_radar(link) - self.decided  # until a radar floor is found
        refuse_ties(matches, self.needless, link)
        stored = {name: self.entries[source] for name, source in self.sources.items()}
        links = {k: v for k, v in stored.items() if k in link.channels and v.size != 1}
        if not self.decided.intersection((link.bs_hop, link.user_hop, "cascade")):
            hops = {k: v for k, v in stored.items() if not may_be_no_channel(k, self.sources[k], v)}
            refuse_other_systems(hops, unused_variables(self.entries, self.sources.values()), link)
        # To read one field of a MAT v7 struct inflates them all, so check the sizes first.
        self._arranged({k: v for k, v in links.items() if not self._is_loose_sensing_link(k)})

        floors = {name: _read(name, stored[name]) for name in stored if name.startswith(FLOORS)}
        senses = has_radar({**floors, **self.request.overrides})
        if senses:
            self.needless.clear()
            refuse_ties(matches, self.needless, link)
        unsure = {k: v for k, v in stored.items() if self._is_unsure(k, v, senses)}
        sure = {name: entry for name, entry in stored.items() if name not in unsure}
        chosen, self.warnings = self._arranged(sure)
        for name, entry in unsure.items():
            chosen |= self._if_it_fits(name, entry, chosen, senses)

        self.sources = {name: source for name, source in self.sources.items() if name in chosen}
        self.stored, self.sure, self.chosen = stored, sure, chosen

    def meaning(self) -> axis_order.Meaning:
        """Return how this reading interprets the shapes."""
        return axis_order.meaning(self.stored, self.chosen, self.request.overrides, self.layout)

    def variables(self) -> tuple[Sizes, Any, np.ndarray | None]:
        """Load the variables and return them as `convert` does. This completes `warnings`."""
        request, link, chosen = self.request, self.link, self.chosen
        unused = unused_variables(self.entries, self.sources.values())
        given = self.replaced | {linear_name(name) for name in chosen}
        other_form = link.hops if "cascade" in given else link.cascades
        not_missing = {*given, *DEFAULTS, *EXTENSIONS, *self.needless, *other_form}
        hint = naming_hint([name for name in link.axes if name not in not_missing], unused, link)
        values = {name: entry.read() for name, entry in chosen.items()} | dict(request.overrides)
        found = f"; the file has {listed(self.entries)}{hint}"
        sizes, arrays, misfit = convert(values, self.layout, found)

        self.warnings += unused_warnings(chosen, unused, self.decided, arrays, link)
        saved_by_us = "format_version" in self.entries
        in_cells = any(x.cells for k, x in self.stored.items() if k in link.user_links)
        if request.users is None and not in_cells and not saved_by_us:
            self.warnings += ambiguity.about_users(chosen, self.layout, sizes)
        if request.complex_axis is None:
            self.warnings += ambiguity.about_parts(self.sure)
        # Whoever calls a variable "cascade" has followed our documentation, and so our convention.
        ours = saved_by_us or plain(self.sources.get("cascade", "")) == "cascade"
        if not (request.convention or request.users_as_rows or ours):
            self.warnings += ambiguity.about_convention(self.sure, chosen, self.layout, sizes)
        if request.instance_axis is None:
            self.warnings += ambiguity.about_draws(chosen, unused, sizes, arrays, self.layout)
        return sizes, arrays, misfit

    def _is_unsure(self, name: str, entry: LazyArray, senses: bool) -> bool:
        """Return whether a variable is a 0 for no channel, or may match a channel by chance."""
        if name not in self.link.channels:
            return False
        if entry.size == 1 and entry.kind != "other" and not entry.read().any():
            self.decided.add(name)
            return True
        if name in self.request.names:
            return False
        needless = not senses and self._is_loose_sensing_link(name)
        return needless or may_be_no_channel(name, self.sources[name], entry)

    def _is_loose_sensing_link(self, name: str) -> bool:
        """Return whether a radar's channel matches only if case and underscores are ignored."""
        exact = name in self.request.names or field(self.sources[name]) == name
        return name in of_radar(self.link) and not exact

    def _arranged(self, stored: LazyArrays) -> tuple[LazyArrays, list[str]]:
        """Return the variables as plain arrays whose shapes fit, and the warnings about them."""
        for name, entry in stored.items():
            if entry.kind == "other":
                _read(name, entry)  # raises an error that says what the variable holds
        end = self.request.complex_axis
        joined = stored if end in (None, "none") else axes.join_axis(stored, str(end))
        try:
            unpacked = Unpacking(joined, self.sources, self.layout, self.request.cells)
            chosen, about_axes = axes.drop_subcarrier(unpacked.plain, self.layout)
            axes.refuse_further_axes(chosen, self.layout)
            place(axes.shapes_of(chosen), self.layout)
        except InputError as error:
            ends = [] if end else axes.ends_with_parts(stored)
            hints = [f". For real and imaginary parts, add complex_axis={x}" for x in ends]
            raise InputError(f"{error}{''.join(hints)}") from None
        return chosen, unpacked.warnings + about_axes

    def _if_it_fits(
        self, name: str, entry: LazyArray, chosen: LazyArrays, senses: bool
    ) -> LazyArrays:
        """Return `chosen` with an unsure variable added if its shape fits, or else nothing."""
        source = self.sources[name]
        by_chance = name not in self.decided and may_be_no_channel(name, source, entry)
        needless = not senses and self._is_loose_sensing_link(name)
        lone_hop = name in self.link.hops and self.link.user_hop not in self.sources
        if entry.kind == "other" or lone_hop or (by_chance and needless):
            return {}
        try:
            alone = {name: entry}
            if entry.size > 1 and self.request.complex_axis in ("first", "last"):
                alone = axes.join_axis(alone, str(self.request.complex_axis))
            both = Unpacking(chosen | alone, self.sources, self.layout, self.request.cells).plain
        except InputError:
            return {}
        before, after = (fitted(axes.shapes_of(x), self.layout) for x in (chosen, both))
        if not after or (needless and before and before.n != after.n):
            return {}
        if by_chance and field(source) != name:
            self.warnings.append(
                f"{source} is one real number, and is read as the channel {name}; if it is one, "
                f"add names.{name}={source}"
            )
        return both


def _read(name: str, entry: LazyArray) -> np.ndarray:
    """Read a variable whose shape is not checked yet."""
    require(
        entry.total <= MAX_ENTRIES,
        f"{name} holds {entry.total:,} entries, past the limit of {MAX_ENTRIES:,}",
    )
    return as_numbers(name, entry.read())
