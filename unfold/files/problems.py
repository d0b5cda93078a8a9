"""Reading problem files as people really save them."""

import logging
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from unfold.errors import InputError, require
from unfold.storage.containers import check_suffix, open_arrays
from unfold.storage.entry import Entry
from unfold.system.layout import AXES, CHANNELS, LINEAR_NAMES, NAMES, Layout, place
from unfold.system.problem import Problem, assemble
from unfold.system.variables import as_numbers, convert

log = logging.getLogger(__name__)


def load_problem(
    path: str | PathLike[str],
    *,
    names: Mapping[str, str] | None = None,
    users_as_rows: bool = False,
    instance_axis: str | None = None,
    **overrides: Any,
) -> Problem:
    """Read a `.npz` or `.mat` problem file.

    `names` maps our variable names to the file's, as in {"G_t": "data.F"}. `instance_axis` is
    "first" (the default for .npz) or "last" (for .mat). `overrides` give or replace variables,
    as in `P_BS_dBm=30`.
    """
    require(instance_axis in (None, "first", "last"), "instance_axis must be first or last")
    overrides = {k: as_numbers(k, v).copy() for k, v in overrides.items() if v is not None}
    for name in (*overrides, *(names or ())):
        require(name in NAMES, f"unknown variable {name}; the variables are {', '.join(NAMES)}")
    replaced = {LINEAR_NAMES.get(name, name) for name in overrides}
    with open_arrays(path) as entries:
        matlab = check_suffix(path) == ".mat"
        layout = Layout(instance_axis == "last" if instance_axis else matlab, users_as_rows, matlab)
        try:
            chosen = {
                name: _from_cells(name, entries[stored], layout)
                for name, stored in _match(list(entries), names or {}).items()
                if LINEAR_NAMES.get(name, name) not in replaced
            }
            shapes = {name: entry.shape for name, entry in chosen.items() if 0 not in entry.shape}
            place(shapes, layout)  # refuses bad sizes before any memory is taken
            values = {name: entry.read() for name, entry in chosen.items()} | overrides
            found = f"; the file has {', '.join(entries) or 'no variables'}"
            return assemble(*convert(values, layout, found))
        except InputError as error:
            message = str(error).removeprefix(f"{path}: ")
            raise InputError(message if str(path) in message else f"{path}: {message}") from None


def _plain(name: str) -> str:
    return name.rpartition(".")[2].replace("_", "").lower()


def _match(stored: list[str], names: Mapping[str, str]) -> dict[str, str]:
    """Return the stored name of each variable: as given, exact, or up to case and underscores."""
    matches = {}
    for name in NAMES:
        if name in names:
            found = [x for x in stored if names[name] in (x, x.rpartition(".")[2])]
            require(found, f"names.{name} is {names[name]}, but the file has {', '.join(stored)}")
        else:
            taken = set(names.values())
            free = [x for x in stored if not taken & {x, x.rpartition(".")[2]}]
            found = [x for x in free if x.rpartition(".")[2] == name]
            found = found or [x for x in free if _plain(x) == _plain(name)]
        exact = [names[name]] if names.get(name) in found else found
        require(
            len(exact) < 2,
            f"{name} could be {' or '.join(exact)}; choose with names.{name}={''.join(exact[:1])}",
        )
        if exact:
            matches[name] = exact[0]
            if exact[0] != name:
                log.info("reading %s from %s", name, exact[0])
    return matches


def _from_cells(name: str, entry: Entry, layout: Layout) -> Entry:
    """Return a cell array as the plain array that `layout` expects.

    Cells run over users (and then instances) where the variable has a user axis, and otherwise
    over instances.
    """
    if not entry.cells:
        return entry
    axes, inner = AXES[LINEAR_NAMES.get(name, name)], entry.shape
    outer = tuple(size for size in entry.cells if size != 1) or (1,)
    order: tuple[int, ...]
    if "K" not in axes:
        require(len(outer) == 1, f"{name} is a {entry.cells} cell array; expected one per instance")
        shape = (*(inner if len(axes) == 2 else (int(np.prod(inner)),)), outer[0])
        order = tuple(range(len(shape)))
    else:
        long = tuple(size for size in inner if size != 1)
        if name in CHANNELS:
            long = long or (1,)
        shape = long + outer
        extra = len(long) - (name in CHANNELS)  # 1 where each cell holds many instances
        require(
            extra + len(outer) <= 2,
            f"{name} is a {entry.cells} cell array of {inner} arrays; expected one cell per user",
        )
        order = tuple(range(len(shape)))
        if extra:
            order = (*order[:-2], order[-1], order[-2])
        if layout.users_as_rows and name in CHANNELS:
            order = (order[1], order[0], *order[2:])
    if not layout.instance_last and len(order) > len(axes):
        order = order[-1:] + order[:-1]
    return Entry(
        tuple(shape[axis] for axis in order), lambda: entry.read().reshape(shape).transpose(order)
    )
