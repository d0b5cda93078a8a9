"""Reading a file's variables under one layout, with warnings about what is ambiguous."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError, require
from unfold.io.cascades import Fit
from unfold.io.conversion import FLOORS, convert, senses
from unfold.io.formats.containers import Contents
from unfold.io.formats.lazy import LazyArray, LazyArrays
from unfold.io.layout import MAX_ENTRIES, Layout, Sizes, fitted, place, stated_layout
from unfold.io.reading import ambiguity, axes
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
from unfold.io.schema import DEFAULTS, EXTENSIONS, NAMES, SET_LIMITS, Link
from unfold.io.values import as_numbers


class Request(NamedTuple):
    """The options of `load_problem`. An option of None is not stated."""

    names: Names
    users_as_rows: bool
    instance_axis: str | None
    convention: str | None
    users: int | None
    complex_axis: str | None
    cells: str | None
    axes: Mapping[str, object]
    rank_one: bool
    overrides: Mapping[str, np.ndarray]
    link: Link
    replaced: frozenset[str] = frozenset()  # what the user gives beside the overrides

    def layout(self, matlab: bool) -> Layout:
        options = (self.instance_axis, self.users_as_rows, self.convention, self.users)
        return stated_layout(*options, matlab, self.link, self.axes)._replace(
            rank_one=self.rank_one
        )


class Reading:
    """One attempt to read a file. Sizes are checked before any channel is loaded into memory.

    By our names, `stored` has the variables that match, `sure` those that cannot match by chance,
    and `chosen` those that are read, as plain arrays. `sources` has their names in the file.
    `replaced` names the variables that the user overrides, and `decided` all that need no warning.
    """

    def __init__(self, contents: Contents, request: Request) -> None:
        self.request, self.link = request, request.link
        self.entries = pick_cells(join_parts(contents.entries, request.names), request.names)
        self.layout = request.layout(contents.matlab)._replace(
            ours="format_version" in self.entries
        )
        self.replaced = set(map(self.link.linear, request.overrides)) | request.replaced
        self.decided = self.replaced | set(map(self.link.linear, request.names))
        self._choose(match(self.entries, request.names, self.replaced, self.link))

    def _choose(self, matches: Mapping[str, list[str]]) -> None:
        """Find the variables to read, as plain arrays whose shapes fit."""
        link = self.link
        self.sources = {name: found[0] for name, found in matches.items() if len(found) == 1}
        self.needless = of_radar(link) - self.decided  # until a radar floor is found
        refuse_ties(matches, self.needless, link)
        stored = {name: self.entries[source] for name, source in self.sources.items()}
        links = {k: v for k, v in stored.items() if k in link.channels and v.size != 1}
        if link.hops and not self.decided.intersection((link.bs_hop, link.user_hop, "cascade")):
            hops = {k: v for k, v in stored.items() if not may_be_no_channel(k, self.sources[k], v)}
            refuse_other_systems(hops, self.unused(), link)
        # To read one field of a MAT v7 struct inflates them all, so check the sizes first.
        links |= {k: v for k, v in stored.items() if k in link.data and k in link.matrices}
        self._arranged({k: v for k, v in links.items() if not self._is_loose_sensing_link(k)})

        floors = {name: _read(name, stored[name]) for name in stored if name.startswith(FLOORS)}
        sensing = senses({**floors, **self.request.overrides}, link)
        if sensing:
            self.needless.clear()
            refuse_ties(matches, self.needless, link)
        unsure = {k: v for k, v in stored.items() if self._is_unsure(k, v, sensing)}
        sure = {name: entry for name, entry in stored.items() if name not in unsure}
        chosen, self.warnings = self._arranged(sure)
        for name, entry in unsure.items():
            chosen |= self._if_it_fits(name, entry, chosen, sensing)

        self.sources = {name: source for name, source in self.sources.items() if name in chosen}
        self.stored, self.sure, self.chosen = stored, sure, chosen

    def unused(self) -> LazyArrays:
        """Return the variables that are not read. A formulation passes over the uplink's."""
        passed = set(NAMES).difference(self.link.names) if self.link.owner else ()
        return unused_variables(self.entries, {*self.sources.values(), *passed})

    def set_limits(self) -> frozenset[str]:
        """Return the optional limits that the user has set, even if to their defaults."""
        names = set(map(self.link.linear, self.chosen))
        if self.layout.ours:
            listed = self.entries[SET_LIMITS].read().ravel() if SET_LIMITS in self.entries else ()
            names = set(" ".join(map(str, listed)).split())
        return frozenset(DEFAULTS.keys() & (names | self.replaced))

    def variables(self) -> tuple[Sizes, dict[str, np.ndarray], Fit | None]:
        """Load the variables and return them as `convert` does. This completes `warnings`."""
        request, link, chosen, unused = self.request, self.link, self.chosen, self.unused()
        given = self.replaced | set(map(link.linear, chosen))
        other_form = link.hops if "cascade" in given else link.cascades
        not_missing = {*given, *DEFAULTS, *EXTENSIONS, *self.needless, *other_form, *link.optional}
        hint = naming_hint([name for name in link.axes if name not in not_missing], unused, link)
        values = {name: entry.read() for name, entry in chosen.items()} | dict(request.overrides)
        found = f"; the file has {listed(self.entries)}{hint}"
        sizes, arrays, fit = convert(values, self.layout, found)

        self.warnings += unused_warnings(chosen, unused, self.decided, arrays, self.layout)
        saved_by_us = self.layout.ours
        in_cells = any(x.cells for k, x in self.stored.items() if k in link.user_links)
        if request.users is None and not in_cells and not saved_by_us:
            self.warnings += ambiguity.about_users(chosen, self.layout, sizes)
        if request.complex_axis is None:
            self.warnings += ambiguity.about_parts(self.sure, self.layout)
        # Whoever calls a variable "cascade" has followed our documentation, and so our convention.
        ours = saved_by_us or plain(self.sources.get("cascade", "")) == "cascade"
        if not (request.convention or request.users_as_rows or ours):
            self.warnings += ambiguity.about_convention(self.sure, chosen, self.layout, sizes)
        if request.instance_axis is None:
            self.warnings += ambiguity.about_draws(chosen, unused, sizes, arrays, self.layout)
        return sizes, arrays, fit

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
        joined = (
            stored
            if end in (None, "none") or not stored
            else axes.join_axis(stored, str(end), self.layout)
        )
        try:
            unpacked = Unpacking(joined, self.sources, self.layout, self.request.cells)
            chosen, about_axes = axes.drop_subcarrier(unpacked.plain, self.layout)
            axes.refuse_further_axes(chosen, self.layout)
            place(axes.shapes_of(chosen), self.layout)
        except InputError as error:
            ends = [] if end else axes.ends_with_parts(stored, self.layout)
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
                alone = axes.join_axis(alone, str(self.request.complex_axis), self.layout)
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
