"""What a network does with an instance: its cold starts, a warm start, and further rounds."""

import numpy as np

from unfold.nn.architecture import Architecture
from unfold.solvers.variations import VARIATIONS, Run, further_rounds
from unfold.solvers.warm_start import COLD, check_fit
from unfold.system.check import Designs
from unfold.system.problem import Problem
from unfold.system.solution import Solution

DOUBTFUL_WORK = 64  # layers of all branches; an instance that takes more tends to have many optima
JUMP = 0.03  # of the start's rate; past it, other optima may have moved as much


def _cold(run: Run, problem: Problem, architecture: Architecture) -> Designs:
    """Return the designs from the network's own starts, after further rounds where in doubt.

    A design that stopped at the limit of layers gets none unless it is flagged: it says so itself.
    """
    out = run(problem, COLD)
    if architecture.rounds and architecture.most_layers > architecture.layers:
        rows = np.flatnonzero((out.work * out.converged > DOUBTFUL_WORK) | (out.faults != 0))
        if len(rows):
            count = min(VARIATIONS, architecture.widths()[0])
            further_rounds(run, problem, out, rows, architecture.rounds, count)
    return out


def settle(
    run: Run, problem: Problem, start: Solution | None, architecture: Architecture
) -> Solution:
    """Return a network's designs. `run` takes the given starts, or its own if there are none.

    A warm start runs first. The cold design competes with it wherever the instance has moved far,
    or the rate has jumped: next to a deep null, a small move of the channel is enough.
    """
    if start is None:
        return Solution(_cold(run, problem, architecture))
    out = run(problem, warm := check_fit(problem, start, "start"))
    far = (out.snapshot != warm.snapshot).any((1, 2)) | (problem.variables.phase_bits > 0)
    jumped = np.abs(out.sum_rate - warm.sum_rate) >= JUMP * warm.sum_rate  # 0 if flagged
    rows = np.flatnonzero(far | jumped)
    if len(rows):
        cold = _cold(run, problem[rows], architecture)
        work = out.work[rows] + cold.work
        better = (cold.sum_rate > out.sum_rate[rows]) | (out.faults[rows] != 0)
        out.put(rows[better], cold.take(better))
        out.snapshot[rows], out.work[rows] = cold.snapshot, work
    return Solution(out)
