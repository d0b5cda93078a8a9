"""Reading a problem from a file, in any of the supported formats and layouts."""

import contextlib
import logging
from collections.abc import Mapping
from os import PathLike
from typing import Any

from unfold.errors import InputError, require
from unfold.io.conversion import as_numbers, check_known, known
from unfold.io.formats.containers import Contents, open_arrays
from unfold.io.layout import choice
from unfold.io.reading import axis_order
from unfold.io.reading.cells import ROLES
from unfold.io.reading.names import join_parts
from unfold.io.reading.reader import Reading, Request
from unfold.io.reading.unused import downlink_hint
from unfold.io.schema import CHANNELS, DOWNLINK, LINKS, NAMES, UPLINK
from unfold.io.typed import typed_variables
from unfold.system.downlink import Downlink
from unfold.system.problem import Problem

log = logging.getLogger(__name__)


def load_problem(
    path: str | PathLike[str],
    *,
    names: Mapping[str, str | None] | None = None,
    users_as_rows: bool = False,
    instance_axis: str | None = None,
    users: int | None = None,
    complex_axis: str | None = None,
    convention: str | None = None,
    cells: str | None = None,
    reversed_axes: bool | None = None,
    formulation: Any = None,
    link: str | None = None,
    **overrides: Any,
) -> Any:
    """Read a `.npz`, `.mat`, HDF5 or PyTorch problem file, or a folder of `.npy` files.

    The result is a Problem. With `link="downlink"`, or for a file that `Downlink.save` wrote, it
    is a Downlink. An ambiguous file logs a warning that names the option to state:

        names: the file's name for each of ours, as in {"G_t": "data.F", "G_r": "H{1}"}, or None
        users_as_rows: h_BU is K×Nr and h_RU is K×M
        instance_axis: "first", or "last" (the default for MATLAB's files)
        users: their number; with 1, the user axis may be absent
        complex_axis: real and imaginary parts lie along the "first" or "last" axis; or "none"
        convention: "paper"; "as_applied" for G_r^H, H_s^H, h_T^H; "downlink" for an uplink that is
            stored as H = H_d + H_r Θ G; for a Downlink, "hermitian" has users as columns h_d, h_r
        cells: whether cell arrays run over "users" or "draws"
        reversed_axes: whether plain HDF5 has all axes reversed, as MATLAB's h5write stores them

    `overrides` give or replace variables, as in `P_BS_dBm=30` or `P_U="20 dBm"`.

    With a `formulation`, the result is its instances. The file holds its arrays by name, or a
    Problem.
    """
    if formulation is not None:
        options = {
            "names": names,
            "users_as_rows": users_as_rows,
            "instance_axis": instance_axis,
            "users": users,
            "complex_axis": complex_axis,
            "convention": convention,
            "cells": cells,
            "link": link,
        }
        options = {k: v for k, v in options.items() if v}
        if reversed_axes is not None:  # here False is a statement too
            options["reversed_axes"] = reversed_axes
        return _for_formulation(path, formulation, options, overrides)
    overrides = {k: as_numbers(k, v).copy() for k, v in typed_variables(overrides).items()}
    link = choice("link", link, LINKS)
    complex_axis = choice("complex_axis", complex_axis, ("first", "last", "none"))
    cells = choice("cells", cells, ROLES)
    require(reversed_axes in (None, 0, 1), f"reversed_axes is {reversed_axes!r}; expected a bool")
    layout = (users_as_rows, instance_axis, convention, users, complex_axis, cells)
    with open_arrays(path) as views:
        saved = {"format_version", "H_d"} <= views[0].entries.keys()
        chosen = LINKS[link] if link else DOWNLINK if saved else UPLINK
        overrides = known(overrides, chosen)
        request = Request(names or {}, *layout, overrides, chosen)
        request.layout(False)  # checks the options here, so that the message does not name the file
        for name in request.names:
            # A downlink also accepts names.X=null for a variable X of the uplink.
            check_known([name], UPLINK if not request.names[name] and name in NAMES else chosen)
        if reversed_axes is not None:
            require(len(views) > 1, f"{path} is not plain HDF5; leave out reversed_axes")
            views = [view for view in views if view.matlab == reversed_axes]
        kind, errors = Problem if chosen is UPLINK else Downlink, []
        for view in views:
            try:
                reading = Reading(view, request)
                problem = kind.assembled(*reading.variables())
            except InputError as error:
                errors.append(str(error).removeprefix(f"{path}: "))
                continue
            for name, stored in reading.sources.items():
                if stored != name:
                    log.info("reading %s from %s", name, stored)
            for warning in reading.warnings + _about_order(reading, views):
                log.warning("warning: %s: %s", path, warning)
            return problem
        hint = "" if link or saved else downlink_hint(join_parts(views[0].entries, {}))
    raise InputError(f"{path}: {errors[0]}{hint}")


def _for_formulation(
    path: str | PathLike[str], formulation: Any, options: dict[str, Any], overrides: dict[str, Any]
) -> Any:
    """Return a formulation's instances: from its own arrays, or else from a Problem's."""
    from unfold.data.formulation_files import own_arrays  # it loads PyTorch

    limits = {k: v for k, v in overrides.items() if k in NAMES}
    data = {k: v for k, v in overrides.items() if k not in NAMES}
    arrays = own_arrays(path, formulation)
    given = {*arrays, *formulation.defaults, *overrides}
    missing = [name for name in formulation.axes if name not in given]
    if not missing and not options and set(limits) <= set(formulation.axes):
        return formulation.problem(**arrays | typed_variables(limits) | data)
    try:
        problem = load_problem(path, **options, **limits)
    except InputError as error:
        require(
            not missing or set(formulation.axes) & set(CHANNELS),
            f"{path} lacks {', '.join(missing)}, which {type(formulation).__name__} needs; nor is "
            f"it a Problem ({error})",
        )
        raise
    stored_data = {k: x for k, x in arrays.items() if k not in NAMES}
    return formulation.problem(problem, **stored_data | data)


def _about_order(reading: Reading, views: list[Contents]) -> list[str]:
    """Warn where the options leave open in which order the axes are stored."""
    request, fitting = reading.request, {}
    if "format_version" in reading.entries:
        return []
    for view in views:
        ends = ["last", "first"] if view.matlab else ["first", "last"]
        for end in [request.instance_axis] if request.instance_axis else ends:
            options = f"reversed_axes={str(view.matlab).lower()} " * (len(views) > 1)
            with contextlib.suppress(InputError):
                other = Reading(view, request._replace(instance_axis=end))
                fitting[f"{options}instance_axis={end}"] = other.meaning()
    warnings = axis_order.about_order(reading.meaning(), fitting)
    if not warnings and len(views) > 1 and reading.layout.matlab and request.users is None:
        warnings.append(
            "it is HDF5 without MATLAB's marks, and is read with all axes reversed, as MATLAB "
            "stores them; if this is right, state reversed_axes=true"
        )
    return warnings
