"""Checking and converting the values that define a problem."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, require
from unfold.system.layout import (
    AXES,
    CHANNELS,
    DECIBEL_NAMES,
    LINEAR_NAMES,
    MATRICES,
    NAMES,
    PER_USER,
    Layout,
    Sizes,
    place,
)

DEFAULTS = {"rcs": 1.0, "weights": 1.0, "min_rate": 0.0, "phase_bits": 0.0, "csi_nmse": 0.0}
RIS_LINKS = ("G_t", "G_r", "h_RU")
MAX_PHASE_BITS = 16
MAX_MIN_RATE = 100


class Arrays(NamedTuple):
    """A problem's variables in SI units. The first axis is n, or 1 where all instances share."""

    G_t: np.ndarray
    G_r: np.ndarray
    h_BU: np.ndarray
    h_RU: np.ndarray
    h_T: np.ndarray
    h_R: np.ndarray
    H_s: np.ndarray
    P_BS: np.ndarray
    P_U: np.ndarray
    noise_power: np.ndarray
    Gamma_r: np.ndarray
    rcs: np.ndarray
    weights: np.ndarray
    min_rate: np.ndarray
    phase_bits: np.ndarray
    csi_nmse: np.ndarray


def from_decibels(decibels: Any) -> Any:
    """Return the power ratio 10^(dB/10)."""
    return 10.0 ** (np.asarray(decibels, float) / 10)


def to_decibels(ratio: Any) -> Any:
    """Return 10 log10(ratio), which is -inf at 0."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(ratio)


def error_variances(arrays: Arrays, n: int) -> dict[str, np.ndarray]:
    """Return each estimated link's error variance per entry, (n, 1, K) or (n, 1, 1).

    It is csi_nmse times the link's mean entry power, taken per user on the users' links.
    """
    variances = {}
    for name in MATRICES:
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
        value = value.detach().cpu().resolve_conj().resolve_neg().numpy()
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length; expected a numeric array") from None
    require(array.dtype.kind in "biufc", f"{name} holds {array.dtype} data; expected numbers")
    return array


def check_names(names: Collection[str], senses: bool, found: str = "") -> None:
    """Refuse unknown, doubled or missing variables. `found` ends the message of a missing one."""
    for name in names:
        require(name in NAMES, f"unknown variable {name}; the variables are {', '.join(NAMES)}")
    needed = ["h_BU"] + (["h_T", "h_R", "H_s"] if senses else [])
    if any(name in names for name in RIS_LINKS):
        needed += RIS_LINKS if senses else RIS_LINKS[1:]
    for name in needed:
        require(name in names, f"{name} ({'×'.join(AXES[name])}) is missing{found}")
    for linear, decibel in DECIBEL_NAMES.items():
        require(linear in names or decibel in names, f"{linear} or {decibel} is missing{found}")
        require(
            linear not in names or decibel not in names,
            f"both {linear} and {decibel} are given; keep one",
        )


def convert(values: Mapping[str, Any], layout: Layout, found: str = "") -> tuple[Sizes, Arrays]:
    """Return checked arrays with instances first and limits linear. Inputs may be aliased."""
    given = {name: as_numbers(name, value) for name, value in values.items() if value is not None}
    if not any(given[name].size for name in RIS_LINKS if name in given):
        given = {name: array for name, array in given.items() if name not in RIS_LINKS}
    senses = np.any(given.get("Gamma_r", 0)) or np.any(given.get("Gamma_r_dB", -np.inf) != -np.inf)
    if not senses:
        sensing = ("G_t", "h_T", "h_R", "H_s")
        given = {name: array for name, array in given.items() if array.size or name not in sensing}
    check_names(given, bool(senses), found)
    sizes, placements = place({name: array.shape for name, array in given.items()}, layout)

    arrays = {}
    for name, axes in AXES.items():
        shape = tuple(getattr(sizes, axis) for axis in axes)
        source = name if name in given else DECIBEL_NAMES.get(name, name)
        if source in given:
            order, placed = placements[source]
            array = _checked(source, given[source].transpose(order).reshape(placed))
        else:
            array = np.full((1, *shape), DEFAULTS.get(name, 0j))
        if name in PER_USER:
            array = np.broadcast_to(array, (len(array), sizes.K))
        arrays[name] = frozen(array)
    return sizes, Arrays(**arrays)


def _checked(name: str, array: np.ndarray) -> np.ndarray:
    """Return one variable as complex128 (channels) or linear float64 (the rest)."""

    def refuse(bad: np.ndarray, expectation: str) -> None:
        if bad.any():
            index = tuple(np.argwhere(bad)[0])
            where = f" in instance {index[0]} (counting from 0)" if len(array) > 1 else ""
            raise InputError(f"{name} holds {array[index]:g}{where}; expected {expectation}")

    if name in CHANNELS:
        refuse(~np.isfinite(array), "finite numbers")
        return np.asarray(array, complex, order="C")
    refuse(array.imag != 0, "real numbers")
    values = array = array.real.astype(float)
    if name in LINEAR_NAMES:
        with np.errstate(over="ignore"):
            values = from_decibels(array - 30 * name.endswith("dBm"))
    refuse(~np.isfinite(values), "finite numbers")
    hint = f"; for decibels use {DECIBEL_NAMES[name]}" if name in DECIBEL_NAMES else ""
    refuse(values < 0, f"0 or more{hint}")
    if name.startswith("noise_power"):
        refuse(values == 0, f"a power above 0{hint}")
    elif name == "phase_bits":
        refuse((values % 1 != 0) | (values > MAX_PHASE_BITS), f"0, 1, … or {MAX_PHASE_BITS}")
    elif name == "csi_nmse":
        refuse(values >= 1, "a linear ratio below 1, such as 0.01 for -20 dB")
    elif name == "min_rate":
        refuse(values > MAX_MIN_RATE, f"at most {MAX_MIN_RATE} bit/s/Hz")
    return values
