"""The network for any formulation as a solver, and the search that runs it at length."""

import numpy as np
import torch

from unfold.errors import require_counts
from unfold.nn.architecture import Architecture
from unfold.nn.formulation.compiling import AGREEMENT
from unfold.nn.formulation.rows import Rows, merit_of
from unfold.nn.formulation.scales import prepare
from unfold.nn.formulation.stack import FormulationStack
from unfold.nn.outcome import Outcome
from unfold.runtime.threads import thread_count
from unfold.system.formulation.batch import FormulationBatch, Tensors, outside_inference
from unfold.system.formulation.chunks import check_start, solved_in_chunks
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import (
    FormulationSolution,
    as_tensors,
    best_of,
    check,
    joined,
)

_ROUNDING = 1e-9  # the share of its objective that a design may lose by going to the ends
_CHUNK, _MOST_INSTANCES = 2**24, 64  # numbers in the memory and the data of a chunk's branches


def _gains(batch: FormulationBatch, solution: FormulationSolution, outcome: Outcome) -> np.ndarray:
    """Return the ln of the factor by which each checked objective is better than the outcome's."""
    merits = merit_of(batch.sign * torch.from_numpy(solution.objective))
    return (merits - outcome.merit.cpu()).numpy(force=True)


def checked(rows: Rows, outcome: Outcome, is_tested: bool = False) -> FormulationSolution:
    """Return an outcome's designs with their float64 verdicts.

    Values that all but touch an end of their interval are put there, unless that loses. The test
    for a local optimum has run on the tape, so it counts only if that has the function's objective.
    """
    counts = {"iterations": outcome.layers, "work": outcome.work}
    counts |= {"converged": outcome.converged} if is_tested else {}
    batch, found = rows.batch, rows.decode(outcome.point.detach())
    ends = {name: one.at_ends(found[name], batch.limits[name]) for name, one in batch.sets.items()}
    solution = check(batch, ends, **counts)
    gains = _gains(batch, solution, outcome)
    is_whole = solution.feasible.all() and (gains >= -_ROUNDING).all()
    if not (is_whole or all(torch.equal(found[name], ends[name]) for name in found)):
        solution = best_of(check(batch, found, **counts), solution, _ROUNDING)
        gains = _gains(batch, solution, outcome)
    is_doubted = is_tested and (solution.converged & (abs(gains) > AGREEMENT)).any()
    return checked(rows, outcome) if is_doubted else solution


def _no_worse(
    batch: FormulationBatch, ours: FormulationSolution, starts: list[Tensors]
) -> FormulationSolution:
    """Return our designs, or those of the whole starts where they are feasible and better."""
    untested = torch.zeros(len(batch), dtype=torch.bool)
    for start in (x for x in starts if x.keys() == batch.sets.keys()):
        if (
            best_of(ours, check(batch, start, converged=untested)).objective != ours.objective
        ).any():
            ours = best_of(ours, check(batch, start))
    return ours


class FormulationSolver:
    """Runs a network, a chunk of instances at a time: compiled, or in PyTorch on a `device`."""

    def __init__(
        self,
        network: FormulationStack,
        device: torch.device | str | None = None,
        threads: int | None = None,
        seed: int = 0,
    ) -> None:
        self.device, self.seed = device or "cpu", seed
        self.network = network.to(self.device)
        self.threads = thread_count(threads) if device is None and network.compiles else None

    def _chunk_size(self, problem: FormulationProblem) -> int:
        if len(problem) == 1:
            return 1
        spec, sets = self.network.architecture, FormulationBatch(problem[0]).sets.values()
        numbers = sum(x.size for x in sets) * (8 * min(spec.memory, 32) + 20)
        numbers += sum(4 * x[0].numel() for x in problem.tensors.values() if len(x) > 1)
        return min(max(_CHUNK // (numbers * spec.widths()[0]), 1), _MOST_INSTANCES)

    def _rows(self, problem: FormulationProblem, places: range, threads: int | None) -> Rows:
        return prepare(FormulationBatch(problem[places], self.device), places.start, threads)

    @outside_inference()
    @torch.no_grad()
    def __call__(
        self, problem: FormulationProblem, start: FormulationSolution | None = None
    ) -> FormulationSolution:
        check_start(problem, start)
        size = self._chunk_size(problem)

        def solved(places: range) -> FormulationSolution:
            rows, warm = self._rows(problem, places, self.threads), None
            if rows.compiled is None:  # PyTorch holds all branches, and the kernel one instance's
                places = places[:size]
                rows = rows[torch.arange(len(places), device=self.device)]
            starts = rows.batch.starts() if rows.offered.numel() else []
            if start is not None:
                given = as_tensors(rows.batch, start[places].variables, "the start")
                starts.append(given)
                warm = rows.encode({k: x.nan_to_num() for k, x in given.items()}).nan_to_num()
            outcome = self.network.run(rows, warm, self.seed)
            ours = checked(rows, outcome, self.network.is_deep)
            return _no_worse(rows.batch, ours, starts)

        return solved_in_chunks(solved, len(problem), size * (self.threads or 1))

    @outside_inference()
    @torch.no_grad()
    def by_layer(self, problem: FormulationProblem, depths: list[int]) -> list[FormulationSolution]:
        """Return the repaired designs after each of these numbers of layers."""
        check_start(problem, None)
        size, everything, parts = self._chunk_size(problem), range(len(problem)), []
        for first in everything[::size]:
            rows = self._rows(problem, everything[first : first + size], None)
            parts.append([checked(rows, x) for x in self.network.outcomes(rows, depths)])
        return [joined(chunks) for chunks in zip(*parts, strict=True)]


class FormulationSearch(FormulationSolver):
    """The untrained layers from many starts, and rounds until many of them agree."""

    def __init__(
        self,
        starts: int = 64,
        iterations: int = 4000,
        rounds: int = 10,
        seed: int = 0,
        threads: int | None = None,
    ) -> None:
        require_counts(1, starts=starts, iterations=iterations)
        require_counts(0, rounds=rounds, seed=seed)
        # No pruning: under constraints, the highest predicted merit is often not the best.
        spec = Architecture(1, starts, most_layers=iterations, memory=64, rounds=rounds)
        super().__init__(FormulationStack(spec), None, threads, seed)
        # A branch that creeps along a valley may still be the best, so all run further.
        constant = self.network.layer.controller.constant
        constant["tolerance"].data -= 2.0
        constant["extrapolation"].data += 1.5
        self.network.witnesses = max(starts // 4, FormulationStack.witnesses)
