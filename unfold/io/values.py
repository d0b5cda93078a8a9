"""Checking one variable's numbers, and converting their units."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from unfold.errors import InputError
from unfold.io.orders import Shape
from unfold.io.schema import MAX_MIN_RATE, MAX_PHASE_BITS, USER_BUDGETS, Link, Spelling

_FEW = 256  # values of a limit whose check is remembered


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


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a read-only, contiguous view: the one array type that compiled code is built for."""
    if not (flags := array.flags).writeable and flags.c_contiguous:
        return array
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def differs(array: np.ndarray, value: float) -> bool:
    """Return whether any entry differs from the value. The first mostly tells."""
    if array.size and array.item(0) != value:
        return True
    return array.size > 1 and bool(np.count_nonzero(array != value if value else array))


def as_numbers(name: str, value: Any) -> np.ndarray:
    """Return a NumPy array, torch tensor, list or number as a numeric array."""
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value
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
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind in "SU" and array.size:
        raise InputError(f"{name} holds the text {str(array.flat[0])[:40]!r}; expected numbers")
    raise InputError(f"{name} holds something other than numbers")


def _refuse(name: str, array: np.ndarray, bad: np.ndarray, expectation: str) -> None:
    if np.count_nonzero(bad):
        index = tuple(np.argwhere(bad)[0])
        where = f" in instance {index[0]} (counting from 0)" if len(array) > 1 else ""
        raise InputError(f"{name} holds {array[index]:g}{where}; expected {expectation}")


def checked_values(
    name: str, array: np.ndarray, link: Link, copy: bool | None = None
) -> np.ndarray:
    """Return a variable in linear units: a channel as complex128, and a limit as float64."""
    if name in link.channels:
        array = np.array(array, complex, order="C", copy=copy)
        if not math.isfinite(np.vdot(array, array).real):  # the quickest pass over all entries
            _refuse(name, array, ~np.isfinite(array), "finite numbers")
        return array
    if link.owner or array.size > _FEW:
        return _checked_number(name, array, link)
    return _recalled(name, array.tobytes(), array.dtype, array.shape, link)


@functools.lru_cache(256)
def _recalled(name: str, data: bytes, dtype: np.dtype, shape: Shape, link: Link) -> np.ndarray:
    """Limits recur in slot after slot, and checking them takes as long as solving."""
    return frozen(_checked_number(name, np.frombuffer(data, dtype).reshape(shape), link))


def _checked_number(name: str, array: np.ndarray, link: Link) -> np.ndarray:
    if (spelling := link.spellings[name]).variable in link.data and not spelling.per_decade:
        _refuse(name, array, ~np.isfinite(array), "finite numbers")
        return array
    _refuse(name, array, array.imag != 0, "real numbers")
    array = array.real.astype(float)
    refuse = functools.partial(_refuse, name, array)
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
