"""A batch of design problems."""

import functools
from collections.abc import Collection, Iterator, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError
from unfold.storage.containers import write_arrays
from unfold.system.catalogue import (
    AXES,
    CHANNELS,
    DEFAULTS,
    ECHO_RIS_LINKS,
    EXTENSIONS,
    LIMITS,
    LINEAR_NAMES,
    RIS_LINKS,
    SCATTER,
    Variables,
)
from unfold.system.layout import Sizes, stated_layout
from unfold.system.variables import as_numbers, convert, frozen, to_decibels

SLOW_CHUNK = 16  # instances that a classical method takes at a time, at the most
# A thread's share of a chunk, in instances × `layer_work`. It takes seconds, or is one instance.
_NETWORK_WORK, _SLOW_WORK = 2**24, 2**18
_CHUNK_ENTRIES = 2**17  # instances × RIS elements
_FEWEST_IN_CHUNK, _LEAST_ELEMENTS = 8, 64  # an instance's other arrays weigh as much as these


class Extent(NamedTuple):
    """One instance's sizes. `reflectors` counts the target too, and `bounces` is that or 0.

    It is 0 where no echo passes the surface, which saves their part of the work.
    """

    M: int
    K: int
    Nt: int
    Nr: int
    reflectors: int
    bounces: int


class Problem:
    """Channels and limits of n instances of the problem of docs/model.md, in SI units.

    Takes NumPy arrays, torch tensors or numbers by keyword, and copies them. Each has the
    instance axis first, or lacks it and then holds for all instances:

        G_t (M, Nt), G_r (M, Nr), h_BU (Nr, K), h_RU (M, K), h_T (Nt), h_R (Nr), H_s (Nt, Nr)
        P_BS, noise_power, P_U (scalar or K) in watts, or the same names with _dBm
        P_total or P_total_dBm limits the sum of the users' powers, beside P_U or in its place;
            the one that is absent reads back as inf
        Gamma_r, or Gamma_r_dB; 0 is communication only
        optional: rcs, weights (K), min_rate (scalar or K), phase_bits, csi_nmse;
            rcs_dB and csi_nmse_dB serve too
        L more reflectors: scatter_T (Nt, L), scatter_R (Nr, L), scatter_rcs (L) and their floors
            scatter_Gamma (L), where 0 is clutter; or the last two with _dB
        echoes through the RIS: h_RT (M), scatter_RIS (M, L)

    h_BU and H_s may be absent or 0. The four options describe other layouts, as in `load_problem`.
    Every variable reads back as an attribute of shape (n, ...), linear and read-only.
    """

    __slots__ = ("extent", "sizes", "variables")
    extent: Extent
    variables: Variables  # as the attributes, but with one row where all instances share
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
        self.sizes, self.variables = convert(copies, layout)
        self.extent = _extent(self.sizes, self.variables)

    def __len__(self) -> int:
        return self.sizes.n

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in AXES:
            raise AttributeError(name)
        array = getattr(self.variables, name)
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
            arrays = [array if len(array) == 1 else array[index] for array in self.variables]
        else:
            rows = np.arange(len(self))[index]
            n = len(rows)
            arrays = [
                array if len(array) == 1 else frozen(array.take(rows, 0))
                for array in self.variables
            ]
        return assemble(Sizes(n, *self.sizes[1:]), Variables(*arrays), self.extent)

    def __reduce__(self) -> tuple:
        return _thaw, (self.sizes, self.variables)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in self.sizes._asdict().items())
        L = self.extent.reflectors - 1
        return f"Problem({sizes}{f', L={L}' if L else ''})"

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


def _extent(sizes: Sizes, arrays: Variables) -> Extent:
    reflectors = 1 + arrays.scatter_rcs.shape[1]
    through = any(getattr(arrays, name).any() for name in ECHO_RIS_LINKS)
    return Extent._make([*sizes[1:], reflectors, reflectors * through])


def assemble(sizes: Sizes, arrays: Variables, extent: Extent | None = None) -> Problem:
    """Return a Problem around arrays that are already checked."""
    problem = object.__new__(Problem)
    problem.sizes, problem.variables = sizes, arrays
    problem.extent = extent or _extent(sizes, arrays)
    return problem


def _thaw(sizes: Sizes, arrays: Variables) -> Problem:
    return assemble(sizes, Variables(*map(frozen, arrays)))


def stored(problem: Problem) -> dict[str, np.ndarray]:
    """Return the variables with their instance axis, but for absent budgets and extensions."""
    kept = {*in_use(problem), *(x for x in SCATTER if x not in ECHO_RIS_LINKS)}
    arrays = {
        name: getattr(problem, name)
        for name, array in problem.variables._asdict().items()
        if name not in EXTENSIONS or (name in kept and array.size)
    }
    if len(problem) and np.isinf(problem.variables.P_U).all():
        del arrays["P_U"]
    return arrays


def user_budgets(problem: Problem) -> np.ndarray:
    """Return min(P_U, P_total), the most that each user may send, in W, shape (n, K)."""
    return np.minimum(problem.P_U, problem.P_total[:, None])


def in_use(problem: Problem) -> list[str]:
    """Return the optional variables that are not at their default in every instance."""
    optional = dict.fromkeys((*DEFAULTS, *EXTENSIONS))
    return [x for x in optional if np.any(getattr(problem.variables, x) != DEFAULTS.get(x, 0))]


def unsupported(problem: Problem, method: str, supported: Collection[str]) -> str | None:
    """Return why a method cannot take a problem, if that uses an optional variable beyond these."""
    for name in in_use(problem):
        if name not in supported:
            return f"{method} does not support {name}"
    return None


def concatenate(parts: Sequence[Problem] | Iterator[Problem], n: int) -> Problem:
    """Join problems of equal sizes that hold `n` instances in all, one part at a time."""
    arrays: dict[str, np.ndarray] = {}
    start = 0
    for part in parts:
        for name, array in part.variables._asdict().items():
            if name not in arrays:
                arrays[name] = np.zeros((n, *array.shape[1:]), array.dtype)
            if name not in EXTENSIONS or array.any():  # untouched zeros take no memory
                arrays[name][start : start + len(part)] = array
        start += len(part)
    return _thaw(part.sizes._replace(n=n), Variables(**arrays))


def check_problem(problem: object) -> None:
    """Refuse anything but a Problem."""
    if not isinstance(problem, Problem):
        hint = ", such as its draw(16)" * hasattr(problem, "draw")
        hint += ", or for a formulation the method unfolded or search" * hasattr(problem, "tensors")
        raise InputError(f"problem is {type(problem).__name__}; expected a Problem{hint}")


def _fitting(M: int) -> int:
    return max(_FEWEST_IN_CHUNK, _CHUNK_ENTRIES // max(M, _LEAST_ELEMENTS))


def chunk_rows(n: int, M: int, size: int | None = None) -> list[range]:
    """Return ranges of `size` instances; by default, as many as keep the working memory bounded."""
    size = size or _fitting(M)
    return [range(n)[start : start + size] for start in range(0, n, size)]


@functools.cache
def layer_work(extent: Extent) -> int:
    """Return about how many operations it takes to evaluate a design and its slopes once."""
    M, K, Nt, Nr, R, bounces = extent
    surface, S = M * (Nr * (K + Nt) + bounces * (Nr + Nt) + 16), K + R
    return 2000 + surface + S * S * (S + Nr) + S * Nt * (Nr + Nt) + Nt**3 + Nr**2


def chunk_size(problem: Problem, threads: int, slow: bool) -> int:
    """Return how many instances to solve between two signs of progress.

    Every thread gets some work. `slow` is for the classical methods.
    """
    share = (_SLOW_WORK if slow else _NETWORK_WORK) // layer_work(problem.extent)
    most = SLOW_CHUNK if slow else _fitting(problem.sizes.M)
    return min(threads * max(share, 1), most)


def target_floors(problem: Problem) -> np.ndarray:
    """Return the SINR floor of the target, then of each scatterer, shape (n, 1 + L)."""
    return np.column_stack([problem.Gamma_r, problem.scatter_Gamma])


def without_ris(problem: Problem) -> Problem:
    """Return the problem with all its links to the RIS at zero."""
    links = {name: getattr(problem.variables, name) for name in (*RIS_LINKS, *ECHO_RIS_LINKS)}
    zeros = {name: frozen(np.zeros_like(link[:1])) for name, link in links.items()}
    return assemble(problem.sizes, problem.variables._replace(**zeros))


def describe(problem: Problem) -> str:
    """Return the sizes, mean link gains and all limits, for a user to check against their data."""

    def gain(name: str) -> str:
        array = getattr(problem.variables, name)
        power = np.vdot(array, array).real
        return f"{name} {to_decibels(power / array.size):.1f}" if power else f"{name} none"

    def span(name: str) -> str:
        array, unit = getattr(problem.variables, name), LIMITS[name].unit * (name != "rcs")
        ends = np.array([array.min(), array.max()])
        if unit.startswith("dB"):
            texts = [f"{end:.1f}" for end in to_decibels(ends) + 30 * (unit == "dBm")]
        else:
            texts = [f"{end:.4g}" for end in ends]
        shown = f"{' to '.join(dict.fromkeys(texts))} {unit}".rstrip() if ends[1] else "0"
        return f"{name} {shown}"

    names = stored(problem)
    gains, limits = (
        [gain(x) for x in CHANNELS if x in names],
        [span(x) for x in LIMITS if x in names],
    )
    return f"{problem!r}\nmean gain per entry [dB]: {', '.join(gains)}\nlimits: {', '.join(limits)}"
