"""What to ask the reader for a formulation, and its instances from what has been read."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from unfold.errors import require
from unfold.io.conversion import FLOORS, as_numbers, in_linear_units
from unfold.io.formats.lazy import LazyArrays
from unfold.io.formulation_link import (
    link_of,
    own_base,
    refuse_rest,
    refuse_unmodelled,
    spellings,
    unmodelled,
)
from unfold.io.reading.names import field, match
from unfold.io.reading.reader import Reading, Request
from unfold.io.reading.unused import unused_variables
from unfold.io.schema import DEFAULTS, DOWNLINK, LINKS, NAMES, RECIPROCAL, UPLINK, Link
from unfold.io.typed import typed_variables
from unfold.system.downlink import reciprocal
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.problem import FormulationProblem, in_own_terms, one_for_all_users


def for_formulation(
    formulation: Formulation,
    request: Request,
    entries: LazyArrays,
    link: str | None,
    overrides: Mapping[str, object],
) -> tuple[Request, Callable[[Reading], FormulationProblem]]:
    """Return the request for a formulation's variables, and what turns its reading into instances.

    `link` is the user's option, and `overrides` are the values that replace the file's.
    """
    require(
        isinstance(formulation, Formulation),
        f"formulation is {formulation!r}; expected an object such as MyFormulation()",
    )
    own_names, owner = {*spellings(formulation), *formulation.axes}, type(formulation).__name__
    base = LINKS[link] if link else _base_of_file(formulation, request, entries)
    # A Problem's or a Downlink's file has their limits, and is known by its name for the budget.
    stored = {name.removesuffix("_dBm") for name in (*map(field, entries), *request.names)}
    is_links = "P" not in stored and (link or "P_BS" in stored.difference(formulation.axes))
    lists = [k for k, x in base.limits.items() if x.axes == "K"] if base and is_links else []
    per_user = [name for name in lists if formulation.axes.get(name) == ""]

    limits = typed_variables({k: x for k, x in overrides.items() if k in NAMES})
    own = {k: x for k, x in overrides.items() if k not in NAMES and x is not None}
    others = {k: as_numbers(k, x) for k, x in limits.items() if k not in own_names}
    in_terms = link_of(formulation, base, per_user)
    limits = {k: as_numbers(k, x) for k, x in limits.items() if k in in_terms.names}
    others = {k: x for k, x in others.items() if k not in limits}
    in_own_terms(formulation, limits | own)  # refuses two names for one variable
    own = in_own_terms(formulation, own)
    for name, values in others.items():
        require(not _is_in_use(name, values), f"{owner} does not model {name}; leave it out")
    chosen = link_of(formulation, base, per_user, own)
    require(
        not link or chosen.name == link, f"link is {link}, but {owner} has none of its channels"
    )
    replaced = frozenset({*own, *map(UPLINK.linear, others)})
    request = request._replace(link=chosen, overrides=limits, replaced=replaced)
    return request, functools.partial(_instances, formulation, own)


def _base_of_file(formulation: Formulation, request: Request, entries: LazyArrays) -> Link | None:
    """Return the link whose channels the file has. An uplink's serve a downlink too."""
    base = own_base(formulation.axes)
    if base is not DOWNLINK:
        return base
    exact = {*map(field, entries), *(name for name, x in request.names.items() if x)}
    uplink = exact | match(entries, {}, (), UPLINK).keys()
    marks = {"h_BU", "h_RU", *(("P_U", "P_U_dBm") if "cascade" in uplink else ())}
    return UPLINK if marks & uplink and not exact & {"H_d", "H_r"} else DOWNLINK


def _is_in_use(name: str, values: np.ndarray) -> bool:
    """Return whether a variable of the uplink, in any unit, asks for anything."""
    spelling = UPLINK.spellings[name]
    idle = (
        0 if spelling.variable in (*UPLINK.channels, *FLOORS) else DEFAULTS.get(spelling.variable)
    )
    return bool(np.any(in_linear_units(values * 1.0, spelling) != idle))


def _instances(
    formulation: Formulation, own: Mapping[str, object], reading: Reading
) -> FormulationProblem:
    """Return the instances that have been read, with the data in `own` in place of the file's."""
    _refuse_unread(formulation, reading)
    (_, arrays, fit), link, axes = reading.variables(), reading.link, formulation.axes
    refuse_rest(formulation, fit)
    if "P_total" in arrays and "P_U" in arrays:
        arrays["P_U"] = np.minimum(arrays["P_U"].T, arrays["P_total"]).T
    if reading.layout.ours and not axes.keys() <= reading.entries.keys():
        # A Problem's file lists the limits that nobody set too, and these leave our defaults.
        for name in (formulation.defaults.keys() & DEFAULTS.keys()) - reading.set_limits():
            if name in arrays and not _is_in_use(name, arrays[name]):
                del arrays[name]
    if link.name == UPLINK.name:
        links = (arrays.get(name, np.zeros((0, 0, 0))) for name in RECIPROCAL.values())
        arrays = {k: x for k, x in reciprocal(*links).items() if len(x)} | arrays
    arrays = one_for_all_users({k: x for k, x in arrays.items() if k in axes}, link, formulation)
    return formulation.problem(**_spread(arrays, axes) | dict(own))


def _spread(arrays: Mapping[str, np.ndarray], axes: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Return the arrays with each value that stands for a whole axis repeated along it."""
    lengths: dict[str, int] = {}
    for name, array in arrays.items():
        sizes = zip(axes[name].split(), array.shape[1:], strict=True)
        lengths |= {axis: size for axis, size in sizes if size != 1}
    return {
        name: np.broadcast_to(x, (len(x), *(lengths.get(axis, 1) for axis in axes[name].split())))
        for name, x in arrays.items()
    }


def _refuse_unread(formulation: Formulation, reading: Reading) -> None:
    """Refuse a limit in the file that the formulation would drop, and warn of a radar floor."""
    unread = unused_variables(reading.entries, reading.sources.values())
    for name, (stored, *_) in match(unread, {}, reading.decided, UPLINK).items():
        linear, entry = UPLINK.linear(name), unread[stored]
        is_floor = linear in FLOORS and linear not in formulation.axes and not reading.layout.ours
        if entry.kind == "other" or not (is_floor or linear in unmodelled(formulation)):
            continue
        if _is_in_use(name, entry.read()):
            refuse_unmodelled(formulation, [linear], " with names.{}=null")
            reading.warnings.append(
                f"{stored} is unused, since {reading.link.owner} has no radar floor; to go "
                f"without, add names.{linear}=null"
            )
