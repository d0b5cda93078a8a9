"""Checking and converting the values that define a problem."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from unfold.errors import InputError, require
from unfold.system.catalogue import (
    AXES,
    CHANNELS,
    DECIBEL_NAMES,
    DEFAULTS,
    ECHO_RIS_LINKS,
    ESTIMATED,
    LINEAR_NAMES,
    NAMES,
    RIS_LINKS,
    SCATTER,
    SENSING_LINKS,
    USER_BUDGETS,
    Variables,
)
from unfold.system.layout import CONVENTIONS, Layout, Sizes, place

MAX_PHASE_BITS = 16
MAX_MIN_RATE = 100
FLOORS = ("Gamma_r", "scatter_Gamma")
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


def check_known(names: Iterable[str]) -> None:
    """Refuse a name that is not one of a problem's variables."""
    for name in names:
        require(name in NAMES, f"unknown variable {name}; the variables are {', '.join(NAMES)}")


def has_radar(given: Mapping[str, np.ndarray]) -> bool:
    """Return whether any instance has a radar floor."""
    return any(
        np.any(given.get(name, 0)) or np.any(given.get(DECIBEL_NAMES[name], -np.inf) != -np.inf)
        for name in FLOORS
    )


def _without_blanks(given: Mapping[str, np.ndarray], senses: bool) -> dict[str, np.ndarray]:
    """Return the variables without the links that are written as [] or 0 to leave them out."""
    empty = {name for name, array in given.items() if not array.size}
    zero = {name for name, array in given.items() if array.size <= 1 and not array.any()}
    blank = zero & {"H_s", *ECHO_RIS_LINKS}
    blank |= {name for name in empty if LINEAR_NAMES.get(name, name) in SCATTER}
    blank |= set() if senses else empty.intersection(SENSING_LINKS)
    for hop, direct in _DIRECT_ECHOES.items():
        blank |= zero.intersection(direct) if hop in given and hop not in zero else set()
    if empty.issuperset(name for name in RIS_LINKS if name in given):
        blank.update(RIS_LINKS)
    else:
        blank |= zero & {"h_BU"}
    return {name: array for name, array in given.items() if name not in blank}


def _check_complete(names: Mapping[str, np.ndarray], senses: bool, found: str) -> None:
    """Refuse a missing variable, with a message that ends in `found`."""
    present = (
        has_radar({name: x for name, x in names.items() if name.startswith("Gamma_r")}),
        any(LINEAR_NAMES.get(name, name) in SCATTER for name in names),
    )
    needed = []
    for (hop, direct), is_there in zip(_DIRECT_ECHOES.items(), present, strict=True):
        needed += list(direct) * (is_there and hop not in names)
    if any(name in names for name in (*RIS_LINKS, *ECHO_RIS_LINKS)):
        needed += RIS_LINKS if senses else RIS_LINKS[1:]
    else:
        needed.insert(0, "h_BU")
    for name in needed:
        require(name in names, f"{name} ({'×'.join(AXES[name])}) is missing{found}")
    needless = {"P_BS": not senses, "P_U": "P_total" in names or "P_total_dBm" in names}
    hints = {"Gamma_r": " (Gamma_r=0 is communication only)", "P_U": " (or P_total, for their sum)"}
    for linear, decibel in DECIBEL_NAMES.items():
        optional, hint = linear in DEFAULTS or needless.get(linear), hints.get(linear, "")
        require(
            optional or linear in names or decibel in names,
            f"{linear} or {decibel} is missing{hint}{found}",
        )


def convert(values: Mapping[str, Any], layout: Layout, found: str = "") -> tuple[Sizes, Variables]:
    """Return checked arrays with instances first and limits linear. Inputs may be aliased."""
    given = {name: as_numbers(name, value) for name, value in values.items() if value is not None}
    check_known(given)
    senses = has_radar(given)
    given = _without_blanks(given, senses)
    _check_complete(given, senses, found)
    sizes, placements = place({name: array.shape for name, array in given.items()}, layout)

    arrays: dict[str, np.ndarray] = {}
    for name in filter(given.__contains__, NAMES):
        order, placed = placements[name]
        array = _checked(name, given[name].transpose(order).reshape(placed))
        if name in CONVENTIONS[layout.convention].conjugated:
            array = array.conj()
        linear = LINEAR_NAMES.get(name, name)
        if linear in arrays:
            _check_agreement(linear, arrays[linear], array)
        arrays.setdefault(linear, array)
    L = max((arrays[name].shape[-1] for name in SCATTER if name in arrays), default=0)
    lengths = sizes._asdict() | {"L": L}
    own = arrays.setdefault("P_U", np.full((1, 1), np.inf))
    require(
        np.isfinite(np.minimum(own.T, arrays.get("P_total", np.inf))).all(),
        "P_U holds inf, and no P_total limits that user; expected finite numbers in one of them",
    )
    for name, axes in AXES.items():
        shape = tuple(lengths[axis] for axis in axes)
        if name not in arrays:
            arrays[name] = np.full((1, *shape), 0j if name in CHANNELS else DEFAULTS.get(name, 0.0))
        arrays[name] = frozen(np.broadcast_to(arrays[name], (len(arrays[name]), *shape)))
    return sizes, Variables(**arrays)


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

    if name in CHANNELS:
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
