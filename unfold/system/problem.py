"""A batch of design problems."""

import functools
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from unfold.io.schema import EXTENSIONS, UPLINK, Variables
from unfold.io.values import differs
from unfold.system.instances import Batch, Instances, in_use
from unfold.system.instances import describe as describe
from unfold.system.instances import stored as stored
from unfold.system.protocols import Claims, Index

if TYPE_CHECKING:
    from unfold.system.estimates import Outages
    from unfold.system.solution import Solution

SLOW_CHUNK = 16  # instances that a classical method takes at a time, at the most
# A thread's share of a chunk, in instances × `layer_work`: a few seconds, or else one instance.
_NETWORK_WORK, _SLOW_WORK = 2**24, 2**18
_CHUNK_ENTRIES = 2**17  # instances × RIS elements, which bounds the memory of a chunk
_FEWEST_IN_CHUNK = 8
_LEAST_ELEMENTS = 64  # an instance's other arrays take as much memory as this many elements


class Dimensions(NamedTuple):
    """One instance's sizes. `reflectors` counts the target too, and `ris_echoes` is that or 0.

    It is 0 where no echo passes the surface, so that the solvers skip those paths.
    """

    M: int
    K: int
    Nt: int
    Nr: int
    reflectors: int
    ris_echoes: int


class Problem(Instances["Solution"]):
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
        cascade (Nr, M, K), with the entries conj(G_r[m, r]) h_RU[m, k], and likewise cascade_SI
            (Nr, M, Nt), in place of the hops; `cascade_misfit` is their share outside rank one

    h_BU and H_s may be absent or 0. The other keywords are options of `load_problem`.
    Every variable reads back as an attribute of shape (n, ...), linear and read-only.
    """

    __slots__ = ("dimensions",)
    link, kind = UPLINK, UPLINK.name
    dimensions: Dimensions
    variables: Variables

    def _derive(self) -> None:
        sizes, variables = self.sizes, self.variables
        reflectors = 1 + variables.scatter_rcs.shape[1]
        through = differs(variables.h_RT, 0) or differs(variables.scatter_RIS, 0)
        self.dimensions = Dimensions._make([*sizes[1:], reflectors, reflectors * through])

    def _pass_on(self, part: "Problem", index: Index) -> None:
        part.dimensions = self.dimensions

    @property
    def uplink(self) -> "Problem":
        """The problem itself, as a Downlink gives its dual."""
        return self

    def scored(
        self, variables: Mapping[str, ArrayLike], claims: Claims, outages: "Outages"
    ) -> "Solution":
        from unfold.system.scoring import score_uplink  # which imports this module

        return score_uplink(self, variables, claims, outages)

    def rescored(self, solution: object, role: str = "the solution") -> "Solution":
        from unfold.system.scoring import rescore_uplink

        return rescore_uplink(self, solution, role)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in self.sizes._asdict().items())
        L = self.dimensions.reflectors - 1
        return f"Problem({sizes}{f', L={L}' if L else ''})"


def user_budgets(problem: Problem) -> np.ndarray:
    """Return min(P_U, P_total), the most that each user may send, in W, shape (n, K)."""
    return np.minimum(problem.P_U, problem.P_total[:, None])


def unsupported(problem: Problem, method: str, supported: Collection[str]) -> str | None:
    """Return why a method cannot take a problem, if that uses an optional variable beyond these."""
    for name in in_use(problem):
        if name not in supported:
            return f"{method} does not support {name}"
    return None


def concatenate(parts: Iterable[Batch], n: int) -> Batch:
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
    variables = type(part.variables)(**arrays)
    return part.assembled(part.sizes._replace(n=n), variables, None, part.set_limits)


def _largest_chunk(M: int) -> int:
    return max(_FEWEST_IN_CHUNK, _CHUNK_ENTRIES // max(M, _LEAST_ELEMENTS))


def chunk_rows(n: int, M: int, size: int | None = None) -> list[range]:
    """Return ranges of `size` instances; by default, as many as keep the working memory bounded."""
    size = size or _largest_chunk(M)
    return [range(n)[start : start + size] for start in range(0, n, size)]


@functools.cache
def layer_work(dimensions: Dimensions) -> int:
    """Return about how many operations it takes to evaluate a design and its gradient once."""
    M, K, Nt, Nr, R, ris_echoes = dimensions
    surface, S = M * (Nr * (K + Nt) + ris_echoes * (Nr + Nt) + 16), K + R
    return 2000 + surface + S * S * (S + Nr) + S * Nt * (Nr + Nt) + Nt**3 + Nr**2


def chunk_size(problem: Problem, threads: int, slow: bool) -> int:
    """Return how many instances to solve between two updates of the progress bar.

    Every thread gets some work. `slow` is for the classical methods.
    """
    share = (_SLOW_WORK if slow else _NETWORK_WORK) // layer_work(problem.dimensions)
    most = SLOW_CHUNK if slow else _largest_chunk(problem.sizes.M)
    return min(threads * max(share, 1), most)


def target_floors(problem: Problem) -> np.ndarray:
    """Return the SINR floor of the target, then of each scatterer, shape (n, 1 + L)."""
    return np.column_stack([problem.Gamma_r, problem.scatter_Gamma])


def without_ris(problem: Batch) -> Batch:
    """Return the problem with all its links to the RIS at zero."""
    links = {
        name: x for name, x in problem.variables._asdict().items() if "M" in problem.link.axes[name]
    }
    zeros = {name: np.zeros_like(link[:1]) for name, link in links.items()}
    return problem.assembled(problem.sizes, problem.variables._replace(**zeros))
