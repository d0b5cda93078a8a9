"""A batch of designs with their rates and verdicts."""

from collections.abc import Callable, Iterable, Mapping, Sized
from functools import cached_property
from os import PathLike
from typing import ClassVar, Self, TypeVar

import numpy as np

from unfold.errors import InputError
from unfold.io.formats.containers import write_arrays
from unfold.io.layout import Sizes
from unfold.io.schema import SOLUTION_FIELDS
from unfold.io.values import to_decibels
from unfold.system import check as faults
from unfold.system.check import Designs, allocate
from unfold.system.problem import Dimensions, Problem
from unfold.system.protocols import Index
from unfold.system.protocols import Solver as Solver

UNSERVED_RATE = 0.05  # bit/s/Hz; a user below it counts as not served


def _view(pick: Callable[[Designs, int], np.ndarray]) -> cached_property[np.ndarray]:
    """Return an attribute that is a part of the designs, given them and the number of users."""
    return cached_property(lambda self: pick(self.designs, self.designs.q.shape[1]))


class BaseSolution:
    """What the designs of either link have. `fields` are the variables of its file."""

    fields: ClassVar[tuple[str, ...]]
    phi = _view(lambda x, K: x.phi)
    W = _view(lambda x, K: x.W)
    rates = _view(lambda x, K: x.rates)
    sum_rate = _view(lambda x, K: x.sum_rate)

    def __init__(self, arrays: Designs, history: tuple = ()) -> None:
        self.designs, self.history = arrays, history

    def __len__(self) -> int:
        return len(self.designs.sum_rate)

    def __getitem__(self, index: Index) -> Self:
        """Return the designs that an integer, slice, index array or mask selects."""
        rows = np.atleast_1d(np.arange(len(self))[index])
        history = tuple(self.history[row] for row in rows) if self.history else ()
        part = type(self)(self.designs.take(rows), history)
        part.status = self.status[rows]
        return part

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={len(self)}, feasible={self.feasible.sum()})"

    def __str__(self) -> str:
        if not len(self):
            return repr(self)
        failed = np.flatnonzero(~self.feasible)
        lines = [
            f"{len(self) - len(failed)} of {len(self)} feasible; mean sum rate "
            f"{self.sum_rate.mean():.4f} bit/s/Hz{', with the others as 0' * bool(len(failed))}",
            f"{self.converged.sum()} converged; {self.iterations.mean():.1f} layers or iterations "
            "on average",
        ]
        return "\n".join(lines + [f"instance {i}: {self.status[i]}" for i in failed[:1]])

    @classmethod
    def blank(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """Return a solution of the sizes of a file's variables, for `from_stored` to fill."""
        raise NotImplementedError

    @property
    def objective(self) -> np.ndarray:
        """The `sum_rate`, under the name that every kind of solution has."""
        return self.designs.sum_rate

    @property
    def iterations(self) -> np.ndarray:
        """The layers or iterations that each design took, shape (n)."""
        return self.designs.iterations

    @property
    def converged(self) -> np.ndarray:
        """Whether the method ran to its own end, and was not stopped at a limit, shape (n)."""
        return self.designs.converged

    @cached_property
    def feasible(self) -> np.ndarray:
        """Whether every constraint holds to 1e-6 relative in float64, shape (n)."""
        return self.designs.faults == 0

    @cached_property
    def status(self) -> np.ndarray:
        """The text "ok", or the reason why the design is infeasible, shape (n)."""
        x, texts = self.designs, ["ok"] * len(self)
        for index in np.flatnonzero(x.faults):
            texts[index] = _explain(x.faults[index], x.misses[index], x.echo_sinrs[index])
        return np.array(texts, str)

    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        """Write a `.npz` or `.mat` solution file. `mat_version` is "5", "7" or "7.3"."""
        write_arrays(path, stored_designs(self), mat_version)


class Solution(BaseSolution):
    """The designs for a Problem, as NumPy arrays with the instance axis first.

    phi (n, M), W (n, Nt, Nt) in √W, q (n, K) in W, unit-norm filters U (n, Nr, K), u_0 (n, Nr)
    and scatter_u (n, Nr, L), rates (n, K) and the weighted sum_rate (n) in bit/s/Hz, and the linear
    radar_sinr (n) and scatter_sinr (n, L). An infeasible design has sum_rate 0, and `status` says
    why. `iterations` (n) counts the layers or iterations that a design took, and `converged` (n)
    says whether its method ran to its own end, and was not stopped at a limit.
    With `csi_nmse`, the rates and SINRs are their means over the true channels.
    `history` has one record per instance from the exact optimizer, and is otherwise empty.
    """

    fields = SOLUTION_FIELDS
    q = _view(lambda x, K: x.q)
    U = _view(lambda x, K: x.filters[:, :K].swapaxes(1, 2))
    u_0 = _view(lambda x, K: x.filters[:, K])
    scatter_u = _view(lambda x, K: x.filters[:, K + 1 :].swapaxes(1, 2))
    radar_sinr = _view(lambda x, K: x.echo_sinrs[:, 0])
    scatter_sinr = _view(lambda x, K: x.echo_sinrs[:, 1:])

    @property
    def sizes(self) -> Sizes:
        """The numbers of instances, RIS elements, users, transmit and receive antennas."""
        x = self.designs
        return Sizes(len(x.q), x.phi.shape[1], x.q.shape[1], x.W.shape[1], x.filters.shape[2])

    @classmethod
    def blank(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        (n, M), (_, Nr, K), Nt = arrays["phi"].shape, arrays["U"].shape, arrays["W"].shape[1]
        reflectors = 1 + np.shape(arrays.get("scatter_sinr", [[]]))[1]
        return cls(allocate(n, Dimensions(M, K, Nt, Nr, reflectors, 0)))


Kind = TypeVar("Kind", bound=BaseSolution)
UplinkSolver = Solver[Problem, Solution]


def check_fit(problem: Problem, solution: object, role: str) -> Designs:
    """Return the designs of a Solution of the problem's sizes. `role` names it in a refusal."""
    if not isinstance(solution, Solution):
        raise InputError(f"{role} is {type(solution).__name__}; expected a Solution")
    L, ours = solution.designs.echo_sinrs.shape[1] - 1, problem.dimensions.reflectors - 1
    if solution.sizes != problem.sizes or ours != L:
        raise InputError(
            f"{role} does not fit: it has {solution.sizes} and {L} scatterers, and the problem "
            f"{problem.sizes} and {ours}"
        )
    return solution.designs


def stored_designs(solution: BaseSolution) -> dict[str, np.ndarray]:
    """Return the variables of a solution file."""
    absent = () if solution.designs.echo_sinrs.shape[1] > 1 else ("scatter_u", "scatter_sinr")
    return {name: getattr(solution, name) for name in solution.fields if name not in absent}


def from_stored(kind: type[Kind], arrays: Mapping[str, np.ndarray]) -> Kind:
    """Return the solution with the variables of a solution file."""
    solution = kind.blank(arrays)
    for name in set(kind.fields).intersection(arrays) - {"feasible", "status"}:
        getattr(solution, name)[:] = arrays[name]
    solution.designs.faults[:] = arrays["feasible"] == 0
    solution.status = np.char.rstrip(arrays["status"])
    return solution


def join(parts: Iterable[Kind], problem: Sized) -> Kind:
    """Join the solutions of a problem's parts, one at a time."""
    statuses: list[np.ndarray] = []
    start = 0
    for part in parts:
        if not statuses:
            arrays = (np.zeros((len(problem), *x.shape[1:]), x.dtype) for x in part.designs)
            whole = type(part)(Designs._make(arrays))
        whole.designs.put(range(start, start + len(part)), part.designs)
        statuses.append(part.status)
        start += len(part)
    whole.status = np.concatenate(statuses)
    return whole


def _explain(found: int, misses: np.ndarray, echo_sinrs: np.ndarray) -> str:
    K = len(misses) - len(echo_sinrs)

    def targets(fault: int, reason: str) -> list[str]:
        texts = []
        for echo in np.flatnonzero(misses[K:] & fault):
            name = f"target {echo}{f' (scatter column {echo - 1})' if echo else ''}: "
            best = f"best radar SINR found {to_decibels(echo_sinrs[echo]):.2f} dB"
            texts.append(f"{name * (len(echo_sinrs) > 1)}{reason}; {best}")
        return texts

    if found & faults.UNREACHABLE:
        reason = "radar floor provably unreachable, even without interference"
        return "; ".join(targets(faults.UNREACHABLE, reason))
    if found & faults.NOT_FINITE:
        return "the method gave numbers that are not finite"
    users = ", ".join(map(str, np.flatnonzero(misses[:K] & (faults.MIN_RATE | faults.OUTAGE))))
    outage = "outage target not reached with these channel errors"
    found |= faults.MIN_RATE * bool(users)
    if found & faults.RADAR_FLOOR:  # missed on the estimates already
        found &= ~faults.OUTAGE
    reasons = {
        faults.RADAR_FLOOR: targets(
            faults.RADAR_FLOOR, "radar floor not reached, though not proved unreachable"
        ),
        faults.MIN_RATE: [f"min_rate not met for users {users} (counting from 0)"],
        faults.BUDGET: ["a power budget is exceeded"],
        faults.PHASES: ["phases are outside their allowed set"],
        faults.OUTAGE: targets(faults.OUTAGE, outage) or [outage],
    }
    return "; ".join(text for fault, texts in reasons.items() if found & fault for text in texts)
