"""Checking and converting the values that define a problem."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from unfold.errors import InputError, require
from unfold.io.cascades import factored
from unfold.io.layout import Layout, Sizes, place
from unfold.io.schema import (
    ANY_CHANNEL,
    AXES,
    DECIBEL_NAMES,
    DEFAULTS,
    ECHO_RIS_LINKS,
    ESTIMATED,
    LINEAR_NAMES,
    SCATTER,
    SENSING_LINKS,
    UPLINK,
    USER_BUDGETS,
    Link,
    Variables,
    linear_name,
)

MAX_PHASE_BITS = 16
MAX_MIN_RATE = 100
FLOORS = ("Gamma_r", "scatter_Gamma")
# A reflector needs its channel to the surface, or else these two direct channels.
_DIRECT_ECHOES = {"h_RT": ("h_T", "h_R"), "scatter_RIS": ("scatter_T", "scatter_R")}
_SAME_LIMIT = 1e-5  # relative: what single precision leaves of a value in decibels


def from_decibels(decibels: Any) -> Any:
    """Return the power ratio 10^(dB/10)."""
    return 10.0 ** (np.asarray(decibels, float) / 10)


def to_decibels(ratio: Any) -> Any:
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


def _without_blanks(
    given: Mapping[str, np.ndarray], senses: bool, link: Link
) -> dict[str, np.ndarray]:
    """Return the variables without the channels that are written as [] or 0 to leave them out.

    `senses` says whether the problem has a radar floor.
    """
    empty = {name for name, array in given.items() if not array.size}
    zero = {name for name, array in given.items() if array.size <= 1 and not array.any()}
    blank = zero & {"H_s", "cascade_SI", *ECHO_RIS_LINKS}
    blank |= {name for name in empty if linear_name(name) in SCATTER}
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
    return {name: array for name, array in given.items() if name not in blank}


def _check_complete(names: Mapping[str, np.ndarray], senses: bool, link: Link, found: str) -> None:
    """Refuse a missing variable, with a message that ends in `found`."""
    needed: list[str] = []
    has_target = has_radar({name: x for name, x in names.items() if name.startswith("Gamma_r")})
    if has_target and "h_RT" not in names:
        needed += _DIRECT_ECHOES["h_RT"]
    if any(linear_name(name) in SCATTER for name in names) and "scatter_RIS" not in names:
        needed += _DIRECT_ECHOES["scatter_RIS"]
    if any(name in names for name in link.cascades):
        needed += link.cascades[: 1 + senses]
    elif any(name in names for name in (*link.hops, *ECHO_RIS_LINKS)):
        needed += link.hops if senses else (link.bs_hop, link.user_hop)
    else:
        needed.insert(0, link.direct)
    for name in needed:
        require(name in names, f"{name} ({'×'.join(link.axes[name])}) is missing{found}")
    shared = "P_total" in names or "P_total_dBm" in names
    needless = {"P_BS": link is UPLINK and not senses, "P_U": shared}
    hints = {"Gamma_r": " (Gamma_r=0 is communication only)", "P_U": " (or P_total, for their sum)"}
    for linear, decibel in link.decibel_names.items():
        optional, hint = linear in DEFAULTS or needless.get(linear), hints.get(linear, "")
        require(
            optional or linear in names or decibel in names,
            f"{linear} or {decibel} is missing{hint}{found}",
        )


def convert(
    values: Mapping[str, Any], layout: Layout, found: str = ""
) -> tuple[Sizes, Any, np.ndarray | None]:
    """Return the sizes, the checked variables, and the misfit of any cascades (see `factored`).

    The variables have the instances first and linear units, and may share memory with `values`.
    `found` is appended to the message about a missing variable.
    """
    link, misfit = layout.link, None
    given = known({k: as_numbers(k, x) for k, x in values.items() if x is not None}, link)
    senses, stated = has_radar(given), given
    given = _without_blanks(given, senses, link)
    # A blank cascade_SI states that the surface reflects no SI, and so counts as given.
    no_si = {x: stated[x] for x in ("cascade_SI",) if x in stated and "cascade" in given}
    _check_complete(given | no_si, senses, link, found)
    sizes, placements = place({name: array.shape for name, array in given.items()}, layout)

    arrays: dict[str, np.ndarray] = {}
    for name in filter(given.__contains__, link.names):
        order, placed = placements[name]
        array = _checked(name, given[name].transpose(order).reshape(placed))
        if name in layout.conventions[layout.convention].conjugated:
            array = array.conj()
        linear = linear_name(name)
        if linear in arrays:
            _check_agreement(linear, arrays[linear], array)
        arrays.setdefault(linear, array)
    if "P_U" in link.axes:
        own = arrays.setdefault("P_U", np.full((1, 1), np.inf))
        require(
            np.isfinite(np.minimum(own.T, arrays.get("P_total", np.inf))).all(),
            "P_U holds inf, and no P_total limits that user; expected finite numbers in one of "
            "them",
        )
    if "cascade" in arrays:
        hops, misfit = factored(arrays, link)
        arrays, misfit = arrays | hops, np.broadcast_to(misfit, sizes.n)
    return sizes, completed(arrays, sizes, link), misfit


def completed(given: Mapping[str, np.ndarray], sizes: Sizes, link: Link) -> Any:
    """Return a link's variables from checked arrays, with the absent ones at their defaults."""
    L = max((given[name].shape[-1] for name in SCATTER if name in given), default=0)
    lengths, arrays = sizes._asdict() | {"L": L}, []
    for name in link.variables._fields:
        shape = tuple(lengths[axis] for axis in link.axes[name])
        absent = 0j if name in link.channels else DEFAULTS.get(name, 0.0)
        array = given[name] if name in given else np.full((1, *shape), absent)
        arrays.append(frozen(np.broadcast_to(array, (len(array), *shape))))
    return link.variables._make(arrays)


def _check_agreement(name: str, linear: np.ndarray, converted: np.ndarray) -> None:
    """Refuse a limit whose linear form differs from its form in decibels."""
    linear, converted = np.broadcast_arrays(linear, converted)
    differ = ~np.isclose(linear, converted, rtol=_SAME_LIMIT, atol=0)
    if differ.any():
        decibel = DECIBEL_NAMES[name]
        unit = " W" if decibel.endswith("dBm") else ""
        raise InputError(
            f"both {name} and {decibel} are given, and they disagree: {linear[differ][0]:g}{unit} "
            f"against {converted[differ][0]:g}{unit}; keep one, or set {decibel}= to replace both"
        )


def _checked(name: str, array: np.ndarray) -> np.ndarray:
    """Return one variable as complex128 (channels) or linear float64 (the rest)."""

    def refuse(bad: np.ndarray, expectation: str) -> None:
        if bad.any():
            index = tuple(np.argwhere(bad)[0])
            where = f" in instance {index[0]} (counting from 0)" if len(array) > 1 else ""
            raise InputError(f"{name} holds {array[index]:g}{where}; expected {expectation}")

    if name in ANY_CHANNEL:
        refuse(~np.isfinite(array), "finite numbers")
        return np.asarray(array, complex, order="C")
    refuse(array.imag != 0, "real numbers")
    values = array = array.real.astype(float)
    if name in LINEAR_NAMES:
        with np.errstate(over="ignore"):
            values = from_decibels(array - 30 * name.endswith("dBm"))
    unlimited = (array == np.inf) & name.startswith(USER_BUDGETS)
    refuse(~np.isfinite(values) & ~unlimited, "finite numbers")
    hint = f"; for decibels use {DECIBEL_NAMES[name]}" if name in DECIBEL_NAMES else ""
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
