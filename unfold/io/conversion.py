"""From arrays by name to the variables of a problem."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, require
from unfold.io.cascades import Fit, factored, refuse_other_orders
from unfold.io.layout import Layout, Sizes, place
from unfold.io.orders import Order, Placement, Shape
from unfold.io.schema import (
    ANY_CHANNEL,
    AXES,
    DECIBEL_NAMES,
    DEFAULTS,
    ECHO_RIS_LINKS,
    ESTIMATED,
    SCATTER,
    SENSING_LINKS,
    UPLINK,
    USER_BUDGETS,
    DownlinkVariables,
    Link,
    Variables,
)
from unfold.io.values import as_numbers, checked_values, differs, frozen, in_linear_units

FLOORS = ("Gamma_r", "scatter_Gamma")
# A reflector needs its channel to the surface, or else these two direct channels.
_DIRECT_ECHOES = {"h_RT": ("h_T", "h_R"), "scatter_RIS": ("scatter_T", "scatter_R")}
_NO_FLOOR = {DECIBEL_NAMES[name]: -np.inf for name in FLOORS}
_WORTH_A_LOOK = 0.01  # a misfit that may come from a wrong order of the axes
_SAME_LIMIT = 1e-5  # relative: what single precision leaves of a value in decibels


def error_variances(arrays: Variables, n: int) -> dict[str, np.ndarray]:
    """Return each estimated link's error variance per entry, (n, 1, K) or (n, 1, 1).

    It is csi_nmse times the link's mean entry power, taken per user on the users' links.
    """
    variances = {}
    for name in ESTIMATED:
        power = np.abs(getattr(arrays, name)) ** 2
        mean = power.sum(1, keepdims=True) / max(power.shape[1], 1)
        if AXES[name][1] != "K":
            mean = mean.mean(2, keepdims=True)
        variances[name] = mean * np.broadcast_to(arrays.csi_nmse, n)[:, None, None]
    return variances


def not_in_downlink(name: str) -> str:
    """Return why a Downlink has no variable of this name, which a Problem has."""
    if name.startswith((*USER_BUDGETS, *ESTIMATED[:3])):
        return f"{name} belongs to the uplink; a Downlink has H_d, H_r, G and the budget P_BS"
    return (
        f"a Downlink has no radar, and so no {name}; a downlink with a radar is a formulation, "
        "such as angle_crb or beampattern"
    )


def check_known(names: Iterable[str], link: Link = UPLINK) -> None:
    """Refuse a name that is not one of a link's variables."""
    for name in (name for name in names if name not in link.names):
        require(not link.owner, f"{link.owner} reads no {name}, but {', '.join(link.axes)}")
        require(name not in UPLINK.names, not_in_downlink(name))
        hint = " (it belongs to a Downlink, or link=downlink)" * (name in ANY_CHANNEL)
        raise InputError(
            f"unknown variable {name}{hint}; the variables are {', '.join(link.names)}"
        )


def known(given: Mapping[str, np.ndarray], link: Link) -> dict[str, np.ndarray]:
    """Return the variables, if their names are known. A downlink drops Gamma_r=0."""
    true_anyway = {"Gamma_r", "csi_nmse"}.difference(link.names)
    kept = {name: x for name, x in given.items() if name not in true_anyway or x.any()}
    check_known(kept, link)
    return kept


def refuse_hops(given: Mapping[str, np.ndarray], link: Link) -> None:
    """Refuse any channel to or from the surface. Call this where a cascade is given."""
    for name in (*link.hops, *ECHO_RIS_LINKS):
        require(
            not np.any(given.get(name, 0)),
            f"{name} cannot go with a cascade, which leaves the scale of each hop unknown; give "
            f"either {' and '.join(link.cascades)}, or the hops {', '.join(link.hops)}",
        )


def has_radar(given: Mapping[str, np.ndarray]) -> bool:
    """Return whether any instance has a radar floor."""
    return any(
        np.any(given.get(name, 0)) or np.any(given.get(DECIBEL_NAMES[name], -np.inf) != -np.inf)
        for name in FLOORS
    )


def is_in_use(name: str, values: np.ndarray) -> bool:
    """Return whether the values of an uplink's variable, in any unit, ask for anything."""
    spelling = UPLINK.spellings[name]
    is_0_if_absent = spelling.variable in (*UPLINK.channels, *FLOORS)
    idle = 0 if is_0_if_absent else DEFAULTS.get(spelling.variable)
    with np.errstate(over="ignore"):
        return bool(np.any(in_linear_units(values * 1.0, spelling) != idle))


def senses(given: Mapping[str, np.ndarray], link: Link) -> bool:
    """Return whether the transmit array is in use: by a radar floor, or by a formulation."""
    own_use = any("Nt" in axes for axes in link.data.values())
    has_floor = any(link.linear(name) == "Gamma_r" for name in given)
    return has_radar(given) or bool(link.owner and (own_use or not has_floor))


def _without_blanks(
    given: Mapping[str, np.ndarray], senses: bool, link: Link
) -> dict[str, np.ndarray]:
    """Return the variables without the channels that are written as [] or 0 to leave them out."""
    empty = {name for name, array in given.items() if not array.size}
    zero = {name for name, array in given.items() if array.size <= 1 and not array.any()}
    blank = zero & {"H_s", "cascade_SI", *ECHO_RIS_LINKS}
    blank |= {name for name in empty if UPLINK.linear(name) in SCATTER}
    if not senses:
        blank |= empty.intersection(SENSING_LINKS)
    for hop, direct in _DIRECT_ECHOES.items():
        if hop in given and hop not in zero:
            blank |= zero.intersection(direct)
    # The surface or the direct channel may be left out, but not both.
    surface = {*link.hops, *link.cascades}.intersection(given)
    blank |= surface if empty >= surface else zero & {link.direct}
    blank |= empty.intersection(link.cascades)
    if any(name in given and name not in blank for name in link.cascades):
        refuse_hops(given, link)
        blank.update(link.hops)
    return {name: array for name, array in given.items() if name not in blank or name in link.data}


def missing(given: Mapping[str, np.ndarray], link: Link) -> list[str]:
    """Return the variables that are needed and not given. Any other has a default, or is 0."""
    names, sensing = {link.linear(name) for name in given}, senses(given, link)
    needed: list[str] = []
    of_target = {name: x for name, x in given.items() if name.startswith("Gamma_r")}
    if (has_radar(of_target) or (link.owner and not of_target)) and "h_RT" not in names:
        needed += _DIRECT_ECHOES["h_RT"]
    if names.intersection(SCATTER) and "scatter_RIS" not in names:
        needed += _DIRECT_ECHOES["scatter_RIS"]
    if names.intersection(link.cascades):
        needed += link.cascades[: 1 + sensing]
    elif names.intersection((*link.hops, *ECHO_RIS_LINKS)) or not link.direct:
        needed += link.hops if sensing else (link.bs_hop, link.user_hop)
    else:
        needed.insert(0, link.direct)
    needless = {"P_BS": link.name == UPLINK.name and not sensing, "P_U": "P_total" in names}
    needed += [k for k, x in link.limits.items() if x.default is None and not needless.get(k)]
    absent = link.axes.keys() - names - set(link.optional)
    return [name for name in (*needed, *link.data) if name in absent]


def _check_complete(given: Mapping[str, np.ndarray], link: Link, found: str) -> None:
    """Refuse a missing variable, with a message that ends in `found`."""
    hints = {"Gamma_r": " (Gamma_r=0 is communication only)"}
    hints |= {"P_U": " (or P_total, for their sum)"} if "P_total" in link.axes else {}
    for name in missing(given, link):
        shown = f"{name} ({'×'.join(link.axes[name]) or 'a scalar'})"
        if name in link.decibel_names:
            shown = f"{name} or {link.decibel_names[name]}"
        raise InputError(f"{shown} is missing{hints.get(name, '')}{found}")


class _Plan(NamedTuple):
    """How to read some arrays. `steps` has each one's name, variable, placement and conjugation."""

    sizes: Sizes
    steps: list[tuple[str, str, Placement, bool]]


@functools.lru_cache(64)
def _plan(
    forms: tuple[tuple[str, Shape, bool], ...],
    options: tuple,
    orders: tuple[tuple[str, Order], ...],
    found: str,
) -> _Plan:
    """Return the plan for arrays of these names and shapes, and whether each differs from 0.

    Nothing else of their values matters, so the slots of a running system share one plan.
    """
    layout = Layout._make([*options, dict(orders)])
    link = layout.link
    like = {k: np.broadcast_to(used or _NO_FLOOR.get(k, 0), shape) for k, shape, used in forms}
    stated = known(like, link)
    given = _without_blanks(stated, senses(stated, link), link)
    # A blank cascade_SI states that the surface reflects no SI, and so counts as given.
    no_si = {x: stated[x] for x in ("cascade_SI",) if x in stated and "cascade" in given}
    _check_complete(given | no_si, link, found)
    sizes, placements = place({name: array.shape for name, array in given.items()}, layout)
    conjugated = link.channels.keys() & layout.conventions[layout.convention].conjugated
    names = filter(given.__contains__, link.names)
    return _Plan(sizes, [(x, link.linear(x), placements[x], x in conjugated) for x in names])


def convert(
    values: Mapping[str, object], layout: Layout, found: str = "", copy: bool | None = None
) -> tuple[Sizes, dict[str, np.ndarray], Fit | None]:
    """Return the sizes, the checked variables that were given, and the fit of any cascades.

    The variables have the instances first and linear units, and without `copy` may share memory
    with `values`. Cascades are replaced by hops. `found` ends the message about a missing variable.
    """
    link, fit = layout.link, None
    given = {name: as_numbers(name, x) for name, x in values.items() if x is not None}
    forms = [(name, x.shape, differs(x, _NO_FLOOR.get(name, 0))) for name, x in given.items()]
    sizes, steps = _plan(tuple(forms), layout[:-1], tuple(layout.orders.items()), found)

    arrays: dict[str, np.ndarray] = {}
    for name, linear, (order, placed), is_conjugated in steps:
        array = given[name].transpose(order).reshape(placed)
        array = checked_values(name, array, link, None if name in link.cascades else copy)
        if linear in arrays:
            first = next(step[0] for step in steps if step[1] == linear)
            _check_agreement(first, name, arrays[linear], array)
        else:
            arrays[linear] = array.conj() if is_conjugated else array
    if "P_U" in link.limits and "P_U" not in link.optional:
        if "P_U" not in arrays:
            arrays["P_U"] = np.full((1,) * (1 + len(link.axes["P_U"])), np.inf)
        own, total = arrays["P_U"].T, arrays.get("P_total", np.inf)
        require(
            math.isfinite(np.vdot(own, own)) or np.isfinite(np.minimum(own, total)).all(),
            "P_U holds inf, and no P_total limits that user; expected finite numbers in one of "
            "them",
        )
    if "cascade" in link.cascades and "cascade" in arrays:
        hops, fit = factored(arrays, layout, sizes.n)
        if (fit.rest is not None or layout.rank_one) and fit.misfit.mean() > _WORTH_A_LOOK:
            shapes = {name: given[name].shape for name, *_ in steps}
            refuse_other_orders(given["cascade"], shapes, layout)
        arrays = {name: x for name, x in arrays.items() if name not in link.cascades} | hops
    return sizes, arrays, fit


@functools.lru_cache(16)
def _defaults(link: Link, sizes: Shape, L: int) -> dict[str, np.ndarray]:
    """Return one row of each variable at its default. Untouched zeros take no memory."""
    lengths, arrays = dict(zip(Sizes._fields[1:], sizes, strict=True), L=L), {}
    for name in (Variables if link is UPLINK else DownlinkVariables)._fields:
        shape = 1, *(lengths[axis] for axis in link.axes[name])
        is_channel, default = name in link.channels, DEFAULTS.get(name, 0.0)
        arrays[name] = frozen(np.zeros(shape, complex) if is_channel else np.full(shape, default))
    return arrays


def completed(given: Mapping[str, np.ndarray], sizes: Sizes, link: Link) -> Any:
    """Return a link's variables from checked arrays, with the absent ones at their defaults."""
    L = max([given[name].shape[-1] for name in given.keys() & SCATTER], default=0)
    arrays = _defaults(link, sizes[1:], L).copy()
    for name, array in given.items():
        if array.ndim == 2 and array.shape[1] != (length := arrays[name].shape[1]):
            array = array.repeat(length, 1)  # one value stands for all of a list
        arrays[name] = frozen(array)
    return (Variables if link is UPLINK else DownlinkVariables)._make(arrays.values())


def _check_agreement(first: str, second: str, linear: np.ndarray, other: np.ndarray) -> None:
    """Refuse a variable whose values differ between two of its names."""
    linear, other = np.broadcast_arrays(linear, other)
    differ = ~np.isclose(linear, other, rtol=_SAME_LIMIT, atol=0)
    if differ.any():
        unit = " W" if second.endswith("dBm") else ""
        raise InputError(
            f"both {first} and {second} are given, and they disagree: {linear[differ][0]:g}{unit} "
            f"against {other[differ][0]:g}{unit}; keep one, or set {second}= to replace both"
        )
