"""A batch of design problems."""

from collections.abc import Iterator, Sequence
from os import PathLike
from typing import Any

import numpy as np

from unfold.storage.containers import write_arrays
from unfold.system.layout import AXES, CHANNELS, LINEAR_NAMES, RIS_LINKS, Sizes, stated_layout
from unfold.system.variables import Arrays, as_numbers, convert, frozen, to_decibels

SLOW_CHUNK = 16  # instances that a classical method takes at a time, so that progress shows
_CHUNK_ENTRIES = 2**17  # instances × RIS elements
_FEWEST_IN_CHUNK, _LEAST_ELEMENTS = 8, 64  # an instance's other arrays weigh as much as these
_UNITS = {
    **dict.fromkeys(("P_BS", "P_U", "noise_power"), "dBm"),
    **dict.fromkeys(("Gamma_r", "csi_nmse"), "dB"),
    "min_rate": "bit/s/Hz",
}


class Problem:
    """Channels and limits of n instances of the paper's problem (P0), in SI units.

    Takes NumPy arrays, torch tensors or numbers by keyword, and copies them. Each has the
    instance axis first, or lacks it and then holds for all instances:

        G_t (M, Nt), G_r (M, Nr), h_BU (Nr, K), h_RU (M, K), h_T (Nt), h_R (Nr), H_s (Nt, Nr)
        P_BS, noise_power, P_U (scalar or K) in watts, or the same names with _dBm
        Gamma_r, or Gamma_r_dB; 0 is communication only
        optional: rcs, weights (K), min_rate (scalar or K), phase_bits, csi_nmse;
            rcs_dB and csi_nmse_dB serve too

    h_BU and H_s may be absent or 0. The four options describe other layouts, as in `load_problem`.
    Every variable reads back as an attribute of shape (n, ...), linear and read-only.
    """

    __slots__ = ("_arrays", "sizes")
    _arrays: Arrays
    sizes: Sizes

    def __init__(
        self,
        *,
        users_as_rows: bool = False,
        instance_axis: str = "first",
        convention: str | None = None,
        users: int | None = None,
        **variables: Any,
    ) -> None:
        layout = stated_layout(instance_axis, users_as_rows, convention, users)
        copies = {
            name: as_numbers(name, value).copy()
            for name, value in variables.items()
            if value is not None
        }
        self.sizes, self._arrays = convert(copies, layout)

    def __len__(self) -> int:
        return self.sizes.n

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in AXES:
            raise AttributeError(name)
        array = getattr(self._arrays, name)
        return np.broadcast_to(array, (len(self), *array.shape[1:]))

    def __getitem__(self, index: Any) -> "Problem":
        """Return the instances that an integer, slice, index array or mask selects."""
        if isinstance(index, int | np.integer):
            index = range(len(self))[index]
            index = range(index, index + 1)
        if (
            isinstance(index, range)
            and index.step == 1
            and 0 <= index.start <= index.stop <= len(self)
        ):
            index = slice(index.start, index.stop)
        if isinstance(index, slice) and index.step is None:
            n = len(range(len(self))[index])
            arrays = [array if len(array) == 1 else array[index] for array in self._arrays]
        else:
            rows = np.arange(len(self))[index]
            n = len(rows)
            arrays = [array if len(array) == 1 else frozen(array[rows]) for array in self._arrays]
        return assemble(Sizes(n, *self.sizes[1:]), Arrays(*arrays))

    def __reduce__(self) -> tuple:
        return _thaw, (self.sizes, self._arrays)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in self.sizes._asdict().items())
        return f"Problem({sizes})"

    def __str__(self) -> str:
        return describe(self) if len(self) else repr(self)

    def replace(self, **variables: Any) -> "Problem":
        """Return the problem with some variables replaced, such as `Gamma_r_dB=10`."""
        replaced = {LINEAR_NAMES.get(name, name) for name in variables}
        kept = {name: array for name, array in stored(self).items() if name not in replaced}
        return Problem(**dict[str, Any](kept), **variables)

    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        """Write a `.npz` or `.mat` problem file. `mat_version` is "5", "7" or "7.3"."""
        write_arrays(path, stored(self), mat_version)


def assemble(sizes: Sizes, arrays: Arrays) -> Problem:
    """Return a Problem around arrays that are already checked."""
    problem = object.__new__(Problem)
    problem.sizes, problem._arrays = sizes, arrays
    return problem


def _thaw(sizes: Sizes, arrays: Arrays) -> Problem:
    return assemble(sizes, Arrays(*map(frozen, arrays)))


def stored(problem: Problem) -> dict[str, np.ndarray]:
    """Return every variable with its instance axis."""
    return {name: getattr(problem, name) for name in Arrays._fields}


def concatenate(parts: Sequence[Problem] | Iterator[Problem], n: int) -> Problem:
    """Join problems of equal sizes that hold `n` instances in all, one part at a time."""
    arrays: dict[str, np.ndarray] = {}
    start = 0
    for part in parts:
        for name, array in stored(part).items():
            if name not in arrays:
                arrays[name] = np.empty((n, *array.shape[1:]), array.dtype)
            arrays[name][start : start + len(part)] = array
        start += len(part)
    return _thaw(part.sizes._replace(n=n), Arrays(**arrays))


def chunk_rows(n: int, M: int, size: int | None = None) -> list[range]:
    """Return ranges of `size` instances; by default, as many as keep the working memory bounded."""
    size = size or max(_FEWEST_IN_CHUNK, _CHUNK_ENTRIES // max(M, _LEAST_ELEMENTS))
    return [range(n)[start : start + size] for start in range(0, n, size)]


def without_ris(problem: Problem) -> Problem:
    """Return the problem with its three RIS links at zero."""
    zeros = {name: frozen(np.zeros_like(getattr(problem._arrays, name)[:1])) for name in RIS_LINKS}
    return assemble(problem.sizes, problem._arrays._replace(**zeros))


def describe(problem: Problem) -> str:
    """Return the sizes, mean link gains and all limits, for a user to check against their data."""

    def gain(name: str) -> str:
        array = getattr(problem._arrays, name)
        power = np.vdot(array, array).real
        return f"{name} {to_decibels(power / array.size):.1f}" if power else f"{name} none"

    def span(name: str) -> str:
        array, unit = getattr(problem._arrays, name), _UNITS.get(name, "")
        ends = np.array([array.min(), array.max()])
        if unit.startswith("dB"):
            texts = [f"{end:.1f}" for end in to_decibels(ends) + 30 * (unit == "dBm")]
        else:
            texts = [f"{end:.4g}" for end in ends]
        shown = f"{' to '.join(dict.fromkeys(texts))} {unit}".rstrip() if ends[1] else "0"
        return f"{name} {shown}"

    limits = [span(name) for name in Arrays._fields if name not in CHANNELS]
    return (
        f"{problem!r}\nmean gain per entry [dB]: {', '.join(map(gain, CHANNELS))}\n"
        f"limits: {', '.join(limits)}"
    )
