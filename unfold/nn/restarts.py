"""When a network runs an instance again: restart rounds, and cold starts after a warm one."""

import numpy as np

from unfold.nn.architecture import Architecture
from unfold.solvers.variations import VARIATIONS, Run, further_rounds
from unfold.solvers.warm_start import COLD, check_fit
from unfold.system.check import Designs
from unfold.system.problem import Problem
from unfold.system.solution import Solution

_HARD_WORK = 64  # an instance that takes more work tends to have many local optima
_RATE_JUMP = 0.03  # relative change from a warm start's rate past which another optimum may lead


def _in_doubt(problem: Problem, out: Designs) -> np.ndarray:
    """Return which instances are likely to have a better optimum than the one found."""
    doubtful = (out.work > _HARD_WORK) | (out.faults != 0)
    if problem.dimensions.ris_echoes:
        # The starts steer the surface for the users, so all of them can miss what an echo needs.
        doubtful |= problem.h_RT.any(1) | problem.scatter_RIS.any((1, 2))
    return doubtful


def _cold(run: Run, problem: Problem, architecture: Architecture) -> Designs:
    """Return the designs from the cold starts, with restart rounds for those in doubt."""
    out = run(problem, COLD)
    if architecture.rounds and architecture.most_layers > architecture.layers:
        rows = np.flatnonzero(_in_doubt(problem, out))
        if len(rows):
            count = min(VARIATIONS, architecture.widths()[0])
            further_rounds(run, problem, out, rows, architecture.rounds, count)
    return out


def solve_with_restarts(
    run: Run, problem: Problem, start: Solution | None, architecture: Architecture
) -> Solution:
    """Return a network's designs. `run` takes the given starts, or cold ones if there are none.

    A warm start runs first. The cold design competes with it where the instance has moved far or
    the rate has jumped, which a small change of the channels can cause next to a deep null.
    """
    if start is None:
        return Solution(_cold(run, problem, architecture))
    out = run(problem, warm := check_fit(problem, start, "start"))
    far = (out.snapshot != warm.snapshot).any((1, 2)) | (problem.variables.phase_bits > 0)
    # A flagged design has the rate 0, so it counts as a jump.
    jumped = np.abs(out.sum_rate - warm.sum_rate) >= _RATE_JUMP * warm.sum_rate
    rows = np.flatnonzero(far | jumped)
    if len(rows):
        cold = _cold(run, problem[rows], architecture)
        work = out.work[rows] + cold.work
        better = (cold.sum_rate > out.sum_rate[rows]) | (out.faults[rows] != 0)
        out.put(rows[better], cold.take(better))
        out.snapshot[rows], out.work[rows] = cold.snapshot, work
    return Solution(out)
