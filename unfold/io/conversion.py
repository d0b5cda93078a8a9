"""Checking and converting the values that define a problem."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unfold.errors import InputError, require
from unfold.io.cascades import Fit, factored, refuse_other_orders
from unfold.io.layout import Layout, Sizes, place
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
    Spelling,
    Variables,
)

MAX_PHASE_BITS = 16
MAX_MIN_RATE = 100
FLOORS = ("Gamma_r", "scatter_Gamma")
# A reflector needs its channel to the surface, or else these two direct channels.
_DIRECT_ECHOES = {"h_RT": ("h_T", "h_R"), "scatter_RIS": ("scatter_T", "scatter_R")}
_WORTH_A_LOOK = 0.01  # a misfit that may come from a wrong order of the axes
_SAME_LIMIT = 1e-5  # relative: what single precision leaves of a value in decibels


def from_decibels(decibels: ArrayLike) -> Any:
    """Return the power ratio 10^(dB/10)."""
    return 10.0 ** (np.asarray(decibels, float) / 10)


def in_linear_units(values: Any, spelling: Spelling) -> Any:
    """Return an array or a tensor that was given under some name in its variable's own unit."""
    _, per_decade, offset = spelling
    return 10.0 ** ((values - offset) / per_decade) if per_decade else values


def to_decibels(ratio: ArrayLike) -> Any:
    """Return 10 log10(ratio), which is -inf at 0."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratio)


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


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a read-only, contiguous view: the one array type that compiled code is built for."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def as_numbers(name: str, value: Any) -> np.ndarray:
    """Return a NumPy array, torch tensor, list or number as a numeric array."""
    if hasattr(value, "detach"):
        value = value.detach().cpu().to_dense().resolve_conj().resolve_neg()
        if value.is_complex() and value.itemsize < 8:
            value = value.cfloat()
        elif value.is_floating_point() and value.itemsize < 4:
            value = value.float()  # NumPy has no bfloat16
        value = value.numpy()
    elif isinstance(value, list | tuple) and any(hasattr(item, "detach") for item in value):
        value = [as_numbers(name, item) for item in value]
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length; expected a numeric array") from None
    if array.dtype.kind in "SU" and array.size:
        raise InputError(f"{name} holds the text {str(array.flat[0])[:40]!r}; expected numbers")
    require(array.dtype.kind in "biufc", f"{name} holds something other than numbers")
    return array


def not_in_downlink(name: str) -> str:
    """Return why a Downlink has no variable of this name, which a Problem has."""
    if name.startswith("csi_nmse"):
        return f"a Downlink takes its channels as exact, and has no {name}"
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
    """Return the variables, if their names are known. A downlink drops Gamma_r=0 and csi_nmse=0."""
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


def convert(
    values: Mapping[str, object], layout: Layout, found: str = ""
) -> tuple[Sizes, dict[str, np.ndarray], Fit | None]:
    """Return the sizes, the checked variables that were given, and the fit of any cascades.

    The variables have the instances first and linear units, and may share memory with `values`.
    Cascades are replaced by hops. `found` is appended to the message about a missing variable.
    """
    link, fit = layout.link, None
    stated = known({k: as_numbers(k, x) for k, x in values.items() if x is not None}, link)
    given = _without_blanks(stated, senses(stated, link), link)
    # A blank cascade_SI states that the surface reflects no SI, and so counts as given.
    no_si = {x: stated[x] for x in ("cascade_SI",) if x in stated and "cascade" in given}
    _check_complete(given | no_si, link, found)
    shapes = {name: array.shape for name, array in given.items()}
    sizes, placements = place(shapes, layout)

    arrays: dict[str, np.ndarray] = {}
    first_names: dict[str, str] = {}
    for name in filter(given.__contains__, link.names):
        order, placed = placements[name]
        array = checked_values(name, given[name].transpose(order).reshape(placed), link)
        if name in layout.conventions[layout.convention].conjugated and name in link.channels:
            array = array.conj()
        linear = link.linear(name)
        if linear in arrays:
            _check_agreement(first_names[linear], name, arrays[linear], array)
        arrays.setdefault(linear, array)
        first_names.setdefault(linear, name)
    if "P_U" in link.limits and "P_U" not in link.optional:
        own = arrays.setdefault("P_U", np.full((1,) * (1 + len(link.axes["P_U"])), np.inf))
        require(
            np.isfinite(np.minimum(own.T, arrays.get("P_total", np.inf))).all(),
            "P_U holds inf, and no P_total limits that user; expected finite numbers in one of "
            "them",
        )
    if "cascade" in link.cascades and "cascade" in arrays:
        hops, fit = factored(arrays, layout, sizes.n)
        if fit.misfit.mean() > _WORTH_A_LOOK:
            refuse_other_orders(given["cascade"], shapes, layout)
        arrays = {name: x for name, x in arrays.items() if name not in link.cascades} | hops
    return sizes, arrays, fit


def completed(given: Mapping[str, np.ndarray], sizes: Sizes, link: Link) -> Any:
    """Return a link's variables from checked arrays, with the absent ones at their defaults."""
    L = max((given[name].shape[-1] for name in SCATTER if name in given), default=0)
    lengths, arrays = sizes._asdict() | {"L": L}, []
    variables = Variables if link is UPLINK else DownlinkVariables
    for name in variables._fields:
        shape = tuple(lengths[axis] for axis in link.axes[name])
        absent = 0j if name in link.channels else DEFAULTS.get(name, 0.0)
        array = given[name] if name in given else np.full((1, *shape), absent)
        arrays.append(frozen(np.broadcast_to(array, (len(array), *shape))))
    return variables._make(arrays)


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


def checked_values(name: str, array: np.ndarray, link: Link) -> np.ndarray:
    """Return a variable in linear units: a channel as complex128, and a limit as float64."""

    def refuse(bad: np.ndarray, expectation: str) -> None:
        if bad.any():
            index = tuple(np.argwhere(bad)[0])
            where = f" in instance {index[0]} (counting from 0)" if len(array) > 1 else ""
            raise InputError(f"{name} holds {array[index]:g}{where}; expected {expectation}")

    spelling = link.spellings[name]
    if name in link.channels or (spelling.variable in link.data and not spelling.per_decade):
        refuse(~np.isfinite(array), "finite numbers")
        return np.asarray(array, complex, order="C") if name in link.channels else array
    refuse(array.imag != 0, "real numbers")
    array = array.real.astype(float)
    with np.errstate(over="ignore"):
        values = in_linear_units(array, spelling)
    unlimited = (array == np.inf) & name.startswith(USER_BUDGETS)
    refuse(~np.isfinite(values) & ~unlimited, "finite numbers")
    hint = f"; for decibels use {link.decibel_names[name]}" if name in link.decibel_names else ""
    refuse(values < 0, f"0 or more{hint}")
    if name.startswith("noise_power"):
        refuse(values == 0, f"a power above 0{hint}")
    elif name == "phase_bits":
        refuse((values % 1 != 0) | (values > MAX_PHASE_BITS), f"0, 1, … or {MAX_PHASE_BITS}")
    elif name == "csi_nmse":
        refuse(values >= 1, "a linear ratio below 1, such as 0.01 for -20 dB")
    elif name == "csi_nmse_dB":
        refuse(values >= 1, "a level below 0 dB, such as -20")
    elif name == "min_rate":
        refuse(values > MAX_MIN_RATE, f"at most {MAX_MIN_RATE} bit/s/Hz")
    return values
