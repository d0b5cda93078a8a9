"""A batch of designs with their rates and verdicts."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from typing import Any, Protocol

import numpy as np

from unfold.storage.containers import write_arrays
from unfold.system import designs
from unfold.system.designs import Designs
from unfold.system.layout import Sizes
from unfold.system.problem import Problem
from unfold.system.variables import to_decibels

_DESIGN = ("phi", "W", "q", "U", "u_0", "rates", "sum_rate", "radar_sinr")
STATISTICS = ("iterations", "converged")  # files of format version 1 lack these
FIELDS = (*_DESIGN, "feasible", *STATISTICS, "status")


class Solution:
    """The designs for a Problem, as NumPy arrays with the instance axis first.

    phi (n, M), W (n, Nt, Nt) in √W, q (n, K) in W, unit-norm filters U (n, Nr, K) and
    u_0 (n, Nr), rates (n, K) and the weighted sum_rate (n) in bit/s/Hz, and the linear
    radar_sinr (n). An infeasible design has sum_rate 0, and `status` says why.
    `iterations` (n) counts the layers or iterations that a design took, and `converged` (n) says
    whether its method stopped by its own rule, not at its limit.
    `history` has one record per instance from the exact optimizer, and is otherwise empty.
    """

    def __init__(self, arrays: Designs, history: tuple[Any, ...] = ()) -> None:
        self._arrays, self.history = arrays, history
        self.phi, self.W, self.q, self.U, self.u_0 = arrays[:5]
        self.rates, self.sum_rate, self.radar_sinr = arrays[5:8]
        self.iterations, self.converged = arrays.iterations, arrays.converged

    def __len__(self) -> int:
        return len(self.sum_rate)

    def __getitem__(self, index: Any) -> "Solution":
        """Return the designs that an integer, slice, index array or mask selects."""
        rows = np.atleast_1d(np.arange(len(self))[index])
        history = tuple(self.history[row] for row in rows) if self.history else ()
        part = Solution(Designs._make(array[rows] for array in self._arrays), history)
        part.status = self.status[rows]
        return part

    def __repr__(self) -> str:
        return f"Solution(n={len(self)}, feasible={self.feasible.sum()})"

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

    @property
    def sizes(self) -> Sizes:
        """The numbers of instances, RIS elements, users, transmit and receive antennas."""
        n, M = self.phi.shape
        return Sizes(n, M, self.q.shape[1], self.W.shape[1], self.u_0.shape[1])

    @cached_property
    def feasible(self) -> np.ndarray:
        """Whether every constraint holds to 1e-6 relative in float64, shape (n)."""
        return self._arrays.faults == 0

    @cached_property
    def status(self) -> np.ndarray:
        """The text "ok", or the reason why the design is infeasible, shape (n)."""
        faults, short = self._arrays.faults, self._arrays.short
        texts = ["ok"] * len(self)
        for index in np.flatnonzero(faults):
            texts[index] = _explain(faults[index], self.radar_sinr[index], short[index])
        return np.array(texts, str)

    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        """Write a `.npz` or `.mat` solution file. `mat_version` is "5", "7" or "7.3"."""
        write_arrays(path, stored_designs(self), mat_version)


class Solver(Protocol):
    """What every method is. One of your own may leave out `start`, and end with `unfold.score`."""

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        """Return a design for each instance. `start` has designs of the same sizes to begin at."""


def stored_designs(solution: Solution) -> dict[str, np.ndarray]:
    """Return the variables of a solution file."""
    return {name: getattr(solution, name) for name in FIELDS}


def from_stored(arrays: Mapping[str, np.ndarray]) -> Solution:
    """Return the Solution with the variables of a solution file."""
    feasible = arrays["feasible"].astype(bool)
    fields = [*(arrays[name] for name in _DESIGN), ~feasible, np.zeros(arrays["q"].shape, bool)]
    iterations, converged = (arrays.get(name, np.zeros(len(feasible))) for name in STATISTICS)
    solution = Solution(Designs._make([*fields, iterations.astype(np.int64), converged != 0]))
    solution.status = np.char.rstrip(arrays["status"])
    return solution


def join(parts: Iterable[Solution], n: int) -> Solution:
    """Join solutions that hold `n` instances in all, one part at a time."""
    arrays: dict[str, np.ndarray] = {}
    statuses, start = [], 0
    for part in parts:
        for name in FIELDS[:-1]:
            array = getattr(part, name)
            if name not in arrays:
                arrays[name] = np.empty((n, *array.shape[1:]), array.dtype)
            arrays[name][start : start + len(part)] = array
        statuses.append(part.status)
        start += len(part)
    return from_stored({**arrays, "status": np.concatenate(statuses)})


def _explain(faults: int, radar_sinr: float, short: np.ndarray) -> str:
    best = f"best radar SINR found {to_decibels(radar_sinr):.2f} dB"
    if faults & designs.UNREACHABLE:
        return f"radar floor provably unreachable, even without interference; {best}"
    if faults & designs.NOT_FINITE:
        return "the method gave numbers that are not finite"
    users = ", ".join(map(str, np.flatnonzero(short)))
    reasons = {
        designs.RADAR_FLOOR: f"radar floor not reached, though not proved unreachable; {best}",
        designs.MIN_RATE: f"min_rate not met for users {users} (counting from 0)",
        designs.BUDGET: "a power budget is exceeded",
        designs.PHASES: "phases are outside their allowed set",
        designs.OUTAGE: f"outage target not reached with this csi_nmse; {best}",
    }
    return "; ".join(text for fault, text in reasons.items() if faults & fault)
