"""What to ask the reader for a formulation, and its instances from what has been read."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from unfold.errors import require
from unfold.io.conversion import FLOORS, is_in_use
from unfold.io.formats.lazy import LazyArrays
from unfold.io.formulation_link import (
    link_of,
    own_base,
    refuse_other_axes,
    refuse_rest,
    unmodelled,
)
from unfold.io.reading.names import field, match
from unfold.io.reading.reader import Reading, Request
from unfold.io.reading.unused import unused_variables
from unfold.io.schema import ANY_CHANNEL, DEFAULTS, DOWNLINK, LINKS, NAMES, RECIPROCAL, UPLINK, Link
from unfold.io.typed import typed_variables
from unfold.io.values import as_numbers
from unfold.system.downlink import reciprocal
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.problem import FormulationProblem, in_own_terms, one_for_all_users


def for_formulation(
    formulation: Formulation,
    request: Request,
    entries: LazyArrays,
    link: str | None,
    overrides: Mapping[str, ArrayLike | None],
) -> tuple[Request, Callable[[Reading], FormulationProblem]]:
    """Return the request for a formulation's variables, and what turns its reading into instances.

    `link` is the user's option, and `overrides` are the values that replace the file's.
    """
    require(
        isinstance(formulation, Formulation),
        f"formulation is {formulation!r}; expected an object such as MyFormulation()",
    )
    owner = type(formulation).__name__
    base = LINKS[link] if link else _base_of_file(formulation, request, entries)
    # A file that is stated to be a link's, or that a problem has saved, has its limits per user.
    is_links = (link and "P" not in entries) or _is_problems(formulation, entries)
    lists = [k for k, x in base.limits.items() if x.axes == "K"] if base and is_links else []
    per_user = [name for name in lists if formulation.axes.get(name) == ""]

    # The formulation's own data do not follow the file's layout, so they pass the reader by.
    data = {k: x for k, x in overrides.items() if k not in NAMES and x is not None}
    own = in_own_terms(formulation, data)
    chosen = link_of(formulation, base, per_user, own)
    require(
        not link or chosen.name == link, f"link is {link}, but {owner} has none of its channels"
    )
    typed = typed_variables({k: x for k, x in overrides.items() if k in NAMES})
    limits = {k: as_numbers(k, x) for k, x in typed.items() if k in chosen.names}
    in_own_terms(formulation, limits | data)  # refuses two names for one variable
    others = typed.keys() - limits.keys()
    for name in others:
        used = is_in_use(name, as_numbers(name, typed[name]))
        require(not used, f"{owner} does not model {name}; leave it out")
    replaced = frozenset({*own, *map(UPLINK.linear, others)})
    request = request._replace(link=chosen, overrides=limits, replaced=replaced)
    return request, functools.partial(_instances, formulation, own)


def _is_problems(formulation: Formulation, entries: LazyArrays) -> bool:
    """Return whether a Problem or a Downlink has saved the file, and not the formulation."""
    always = {"format_version", "P_BS", "weights", "min_rate", "phase_bits"}
    has_all = always <= entries.keys() and ("csi_nmse" in entries or "h_BU" not in entries)
    return has_all and not formulation.axes.keys() <= entries.keys()


def _base_of_file(formulation: Formulation, request: Request, entries: LazyArrays) -> Link | None:
    """Return the link whose channels the file has. An uplink's serve a downlink too."""
    base = own_base(formulation.axes)
    exact = {*map(field, entries), *(name for name, x in request.names.items() if x)}
    if base is not DOWNLINK:
        require(
            base is None or "H_d" not in exact or exact & {"h_BU", "h_RU", *UPLINK.hops},
            f"the file has a downlink's channels, but {type(formulation).__name__} takes an uplink",
        )
        return base
    uplink = exact | match(entries, {}, (), UPLINK).keys()
    marks = {"h_BU", "h_RU", *(("P_U", "P_U_dBm") if "cascade" in uplink else ())}
    return UPLINK if marks & uplink and not exact & {"H_d", "H_r"} else DOWNLINK


def _instances(
    formulation: Formulation, own: Mapping[str, ArrayLike], reading: Reading
) -> FormulationProblem:
    """Return the instances that have been read, with the data in `own` in place of the file's."""
    _refuse_unread(formulation, reading)
    (sizes, arrays, fit), link, axes = reading.variables(), reading.link, formulation.axes
    refuse_rest(formulation, fit)
    if "P_total" in arrays and "P_U" in arrays:
        arrays["P_U"] = np.minimum(arrays["P_U"].T, arrays["P_total"]).T
    is_problems = _is_problems(formulation, reading.entries)
    channels = arrays.keys() & link.channels.keys()
    lack_draws = reading.layout.ours and all(len(arrays[name]) < sizes.n for name in channels)
    for name in channels if is_problems or lack_draws else ():
        refuse_other_axes(formulation, name, len(LINKS[link.name].axes[name]))
    if is_problems:
        # A Problem's file lists the limits that nobody set too, and these leave our defaults.
        for name in (formulation.defaults.keys() & DEFAULTS.keys()) - reading.set_limits():
            if name in arrays and not is_in_use(name, arrays[name]):
                del arrays[name]
    if link.name == UPLINK.name:
        links = (arrays.get(name, np.zeros((0, 0, 0))) for name in RECIPROCAL.values())
        arrays = {k: x for k, x in reciprocal(*links).items() if len(x)} | arrays
    arrays = one_for_all_users({k: x for k, x in arrays.items() if k in axes}, link, formulation)
    spread = {k: x for k, x in _spread(arrays, axes).items() if k not in ANY_CHANNEL}
    return formulation.problem(**arrays | spread | dict(own))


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
    """Refuse a limit in the file that the formulation would drop."""
    unread = unused_variables(reading.entries, reading.sources.values())
    dropped = unmodelled(formulation)
    # A scenario always has a radar floor, and an uplink's says nothing about its downlink.
    is_reciprocal = reading.link.name == UPLINK.name and own_base(formulation.axes) is DOWNLINK
    if not reading.layout.ours and not is_reciprocal:
        dropped += [name for name in FLOORS if name not in formulation.axes]
    for name, (stored, *_) in match(unread, {}, reading.decided, UPLINK).items():
        linear, entry = UPLINK.linear(name), unread[stored]
        require(
            linear not in dropped or entry.kind == "other" or not is_in_use(name, entry.read()),
            f"{reading.link.owner} does not model {linear}; add it to axes, or to go without, "
            f"names.{linear}=null",
        )
