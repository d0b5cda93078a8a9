"""Few-bit phases: a search over single elements, which every method's design goes through."""

from dataclasses import dataclass

import numpy as np

from unfold.optimizers.descent import Descent
from unfold.runtime.threads import run_instances, thread_count
from unfold.system.designs import desk_with
from unfold.system.problem import Problem, assemble
from unfold.system.solution import Solution, Solver
from unfold.system.variables import frozen

_ITERATIONS = 100  # of each refit of the powers and the beam
_TURNS = (0.0, 1 / 3, -1 / 3, 1 / 6, -1 / 6)  # of all phases before rounding, in steps
_ELEMENTS = 96  # in all the roundings of an instance


def continuous(problem: Problem) -> Problem:
    """Return the problem with phases of any angle."""
    return assemble(problem.sizes, problem.variables._replace(phase_bits=frozen(np.zeros(1))))


@dataclass(frozen=True)
class FewBits:
    """Wraps a solver, so that no few-bit design is below its rounded continuous one.

    Both are refitted, the better goes through `descend_on_alphabet`, and the best design is kept.
    On a small surface each element matters, and more roundings go that way.
    """

    solve: Solver
    threads: int | None = None

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        solution = self.solve(problem, start)
        if not (np.count_nonzero(problem.variables.phase_bits) and problem.sizes.M):
            return solution
        rows, out = np.flatnonzero(problem.phase_bits), solution.designs
        free = self.solve(continuous(problem[rows])).designs
        count = max(_ELEMENTS // problem.sizes.M, 1)

        def refine(place: int) -> None:
            row, one = rows[place : place + 1], problem[rows[place]]
            desk, step = desk_with(one, 0), 2 * np.pi / 2 ** one.phase_bits[0]
            runs = [Descent.from_design(one, desk, out, row[0])]
            for turn in _TURNS[:count]:
                runs.append(run := Descent.from_design(one, desk, free, place))
                run.z[: run.M] += turn * step
            for run in runs:
                run.round_phases(_ITERATIONS)
            hopeful = sorted(runs, key=lambda run: -run.outlook)[:count]
            for run in dict.fromkeys([*hopeful, max(runs, key=lambda run: run.score)]):
                run.descend_on_alphabet(_ITERATIONS)
            best = max(runs, key=lambda run: run.score)
            if best.score >= out.sum_rate[row[0]]:
                out.put(row, best.design.with_statistics_of(out.take(row)))

        run_instances(refine, len(rows), thread_count(self.threads))
        out.work[rows] += free.work
        return Solution(out, solution.history)
