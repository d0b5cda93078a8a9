"""Few-bit phases: a search over single elements, which every method's design goes through."""

from dataclasses import dataclass

import numpy as np

from unfold.runtime.threads import run_instances, thread_count
from unfold.solvers.finish import workspace_with
from unfold.solvers.search.descent import Descent
from unfold.system.check import REFINING, ROUNDINGS, UNREACHABLE, Designs
from unfold.system.problem import Problem
from unfold.system.solution import Solution, Solver

_ITERATIONS = 100  # of each refit of the powers and the beam
_MOST_RUNS, _ELEMENTS = 16, 96  # a surface of M elements gets more than _ELEMENTS / M runs
_AGREEMENT = 0.01  # relative gap of the two best runs at which the search ends
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over a step, however many there are


def _refined(problem: Problem, own: Designs, continuous: Designs | None) -> Descent:
    """Return the best run on one instance, from its few-bit design and roundings of the other.

    The roundings differ in a common rotation of the phases, and every second one goes in stages.
    They go on until the two best runs agree.
    """
    workspace, step, runs = workspace_with(problem, 0), 2 * np.pi / 2 ** problem.phase_bits[0], []
    for number, start in enumerate([own, *[continuous] * (_MOST_RUNS - 1)]):
        if start is None:
            break
        run = Descent.from_design(problem, workspace, start, 0)
        runs.append(run)
        run.z[: run.M] += step * ((max(number - 2, 0) * _GOLDEN + 0.5) % 1 - 0.5)
        (run.round_in_stages if number and number % 2 == 0 else run.round_phases)(_ITERATIONS)
        run.descend_on_alphabet(_ITERATIONS)
        runs.sort(key=lambda run: -run.score)
        if number >= max(_ELEMENTS // run.M, 1):
            agree = runs[1].score >= (1 - _AGREEMENT) * runs[0].score >= 0
            if agree or (start.faults[0] and runs[0].score < 0):
                break
    return runs[0]


@dataclass(frozen=True)
class FewBits:
    """Wraps a solver, and refines its few-bit designs: `always`, or else as their outlook says.

    A refined design does not gain from changing one element. After the roundings, it is also no
    worse than the rounded continuous design.
    """

    solve: Solver
    threads: int | None = None
    always: bool = True

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        solution = self.solve(problem, start)
        if not (np.count_nonzero(problem.variables.phase_bits) and problem.sizes.M):
            return solution
        out = solution.designs
        can = (problem.phase_bits > 0) & (out.faults & UNREACHABLE == 0)
        pays = can[:, None] & ((out.outlook >= 0) | self.always)
        if not pays[:, REFINING:].any():
            return solution
        self.refine(problem, out, np.flatnonzero(pays[:, REFINING] & ~pays[:, ROUNDINGS]), False)
        self.refine(problem, out, np.flatnonzero(pays[:, ROUNDINGS]), True)
        return Solution(out, solution.history)

    def refine(self, problem: Problem, out: Designs, rows: np.ndarray, roundings: bool) -> None:
        """Improve some rows of the designs, with or without the runs from `roundings`."""
        if not len(rows):
            return
        free = self.solve(problem[rows].replace(phase_bits=0)).designs if roundings else None

        def refine(place: int) -> None:
            own = out.take(row := rows[[place]])
            best = _refined(problem[row], own, free and free.take(np.array([place])))
            if best.score >= own.sum_rate[0]:
                out.put(row, best.design.with_statistics_of(own))

        run_instances(refine, len(rows), thread_count(self.threads))
        out.work[rows] += free.work if free else 0
