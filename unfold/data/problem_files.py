"""Reading a problem from a file, in any of the supported formats and layouts."""

import logging
from collections.abc import Callable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, overload

from numpy.typing import ArrayLike

from unfold.data import pilot_files
from unfold.errors import InputError, require
from unfold.io.conversion import check_known, completed, known
from unfold.io.formats.containers import Contents, open_arrays
from unfold.io.layout import choice
from unfold.io.reading.axis_order import about_order
from unfold.io.reading.cells import ROLES
from unfold.io.reading.names import join_parts
from unfold.io.reading.reader import Reading, Request
from unfold.io.reading.unused import downlink_hint
from unfold.io.schema import DOWNLINK, LINKS, NAMES, UPLINK
from unfold.io.typed import typed_variables
from unfold.io.values import as_numbers
from unfold.system.downlink import Downlink
from unfold.system.problem import Problem
from unfold.system.protocols import AnyProblem

if TYPE_CHECKING:
    from unfold.system.formulation.base import Formulation
    from unfold.system.formulation.problem import FormulationProblem

log = logging.getLogger(__name__)
File = str | PathLike[str]


@overload
def load_problem(
    path: File, *, formulation: "Formulation", **options: Any
) -> "FormulationProblem": ...
@overload
def load_problem(
    path: File, *, link: Literal["uplink"], formulation: None = None, **options: Any
) -> Problem: ...
@overload
def load_problem(
    path: File, *, link: Literal["downlink"], formulation: None = None, **options: Any
) -> Downlink: ...
@overload
def load_problem(path: File, *, formulation: None = None, **options: Any) -> Problem | Downlink: ...
def load_problem(
    path: File,
    *,
    names: Mapping[str, str | None] | None = None,
    axes: Mapping[str, str] | None = None,
    users_as_rows: bool = False,
    instance_axis: str | None = None,
    users: int | None = None,
    complex_axis: str | None = None,
    convention: str | None = None,
    cells: str | None = None,
    reversed_axes: bool | None = None,
    rank_one: bool = False,
    formulation: "Formulation | None" = None,
    link: str | None = None,
    **overrides: ArrayLike | None,
) -> AnyProblem:
    """Read a `.npz`, `.mat`, HDF5 or PyTorch problem file, or a folder of `.npy` files.

    The result is a Problem. With `link="downlink"`, or for a file that `Downlink.save` wrote, it
    is a Downlink. A file with pilots `Y` in place of the users' channels gives a Received. An
    ambiguous file logs a warning that names the option to state:

        names: the file's name for each of ours, as in {"G_t": "data.F", "G_r": "H{1}"}, or None
        axes: the order of an array's axes, with n for the draws, as in {"cascade": "M Nt K n"}
        users_as_rows: h_BU is K×Nr and h_RU is K×M
        instance_axis: "first", or "last" (the default for MATLAB's files)
        users: their number; with 1, the user axis may be absent
        complex_axis: real and imaginary parts lie along the "first" or "last" axis; or "none"
        convention: "paper"; "as_applied" for G_r^H, H_s^H, h_T^H; "downlink" for an uplink that is
            stored as H = H_d + H_r Θ G; for a Downlink, "hermitian" has users as columns h_d, h_r
        cells: whether cell arrays run over "users" or "draws"
        reversed_axes: whether plain HDF5 has all axes reversed, as MATLAB's h5write stores them

    A cascade counts as it is given. `rank_one` replaces it by its fit, which drops some noise.
    `overrides` give or replace variables, as in `P_BS_dBm=30` or `P_U="20 dBm"`.

    With a `formulation`, the result is its instances, and the variables are those of its `axes`.
    """
    link = choice("link", link, LINKS)
    complex_axis = choice("complex_axis", complex_axis, ("first", "last", "none"))
    cells = choice("cells", cells, ROLES)
    for name, flag in (("reversed_axes", reversed_axes), ("rank_one", rank_one)):
        require(flag in (None, 0, 1), f"{name} is {flag!r}; expected a bool")
    layout = (users_as_rows, instance_axis, convention, users, complex_axis, cells, axes or {})
    request = Request(names or {}, *layout, rank_one, {}, LINKS[link or UPLINK.name])
    with open_arrays(path) as views:
        entries = join_parts(views[0].entries, request.names)
        build: Callable[[Reading], AnyProblem] = _instances
        if formulation is not None:
            from unfold.data.formulation_files import for_formulation  # it loads PyTorch

            request, build = for_formulation(formulation, request, entries, link, overrides)
        else:
            if not link and {"format_version", "H_d"} <= entries.keys():
                link, request = DOWNLINK.name, request._replace(link=DOWNLINK)
            if pilots := pilot_files.pilots_link(entries, request.names, link):
                link, request, build = (
                    pilots.name,
                    request._replace(link=pilots),
                    pilot_files.received,
                )
            given = {k: as_numbers(k, v).copy() for k, v in typed_variables(overrides).items()}
            kept = known(given, request.link)  # a downlink's Gamma_r=0 still replaces the file's
            request = request._replace(overrides=kept, replaced=frozenset(given.keys() - kept))
        request.layout(False)  # checks the options here, so that the message does not name the file
        for name, stored in request.names.items():
            # names.X=null is accepted for any variable X of the uplink.
            check_known([name], UPLINK if not stored and name in NAMES else request.link)
        if reversed_axes is not None:
            require(len(views) > 1, f"{path} is not plain HDF5; leave out reversed_axes")
            views = [view for view in views if view.matlab == reversed_axes]
        try:
            return _first_that_reads(path, views, request, build)
        except InputError as error:
            hint = "" if link or formulation is not None else downlink_hint(entries)
            raise InputError(f"{path}: {error}{hint}") from None


def _instances(reading: Reading) -> AnyProblem:
    """Return the Problem or the Downlink that has been read."""
    (sizes, arrays, fit), link = reading.variables(), reading.link
    kind = Problem if link is UPLINK else Downlink
    return kind.assembled(sizes, completed(arrays, sizes, link), fit, reading.set_limits())


def _first_that_reads(
    path: File,
    views: list[Contents],
    request: Request,
    build: Callable[[Reading], AnyProblem],
) -> AnyProblem:
    """Return the instances in the likeliest order of the file's axes, and log the warnings."""
    errors = []
    for view in views:
        try:
            reading = Reading(view, request)
            problem = build(reading)
        except InputError as error:
            errors.append(str(error).removeprefix(f"{path}: "))
            continue
        for name, stored in reading.sources.items():
            if stored != name:
                log.info("reading %s from %s", name, stored)
        for warning in reading.warnings + about_order(reading, views):
            log.warning("warning: %s: %s", path, warning)
        return problem
    raise InputError(errors[0])
