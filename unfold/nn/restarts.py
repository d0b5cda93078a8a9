"""When a network runs an instance again: restart rounds, and cold starts after a warm one."""

from collections.abc import Callable

import numpy as np

from unfold.nn.architecture import Architecture
from unfold.solvers.variations import UNBOUNDED, VARIATIONS, further_rounds
from unfold.solvers.warm_start import COLD, check_fit
from unfold.system.check import REFINING, ROUNDS, Designs
from unfold.system.problem import Problem
from unfold.system.solution import Solution

_RATE_JUMP = 0.03  # relative change from a warm start's rate past which another optimum may lead

# Takes the given starts, or cold ones if there are none, and the most work (n or 1) per instance.
BoundedRun = Callable[[Problem, Designs, np.ndarray], Designs]


def with_rounds(
    run: BoundedRun,
    problem: Problem,
    out: Designs,
    rows: np.ndarray,
    architecture: Architecture,
    limits: np.ndarray = UNBOUNDED,
) -> None:
    """Improve `rows` of `out` by the architecture's restart rounds, within the limits on work."""
    count, outlook = min(VARIATIONS, architecture.widths()[0]), out.outlook[rows]
    spare = np.broadcast_to(limits, len(problem))

    def one_round(part: Problem, starts: Designs, active: np.ndarray) -> Designs:
        return run(part, starts, spare[active] - out.work[active])

    further_rounds(one_round, problem, out, rows, architecture.rounds, count, spare)
    out.outlook[rows] = outlook


def _cold(
    run: BoundedRun, problem: Problem, architecture: Architecture, limits: np.ndarray
) -> Designs:
    """Return the designs from the cold starts, with restart rounds where they should pay."""
    out = run(problem, COLD, limits)
    if architecture.rounds and architecture.most_layers > architecture.layers:
        rows = (out.outlook[:, ROUNDS] >= 0).nonzero()[0]
        if len(rows):
            with_rounds(run, problem, out, rows, architecture, limits)
    return out


def _warm(
    run: BoundedRun, problem: Problem, warm: Designs, architecture: Architecture, limits: np.ndarray
) -> Designs:
    """Return the designs from a warm start.

    The cold design competes with it where the instance has moved far or the rate has jumped, which
    a small change of the channels can cause next to a deep null.
    """
    out = run(problem, warm, limits)
    far = (out.snapshot != warm.snapshot).any((1, 2)) | (problem.variables.phase_bits > 0)
    # A flagged design has the rate 0, so it counts as a jump.
    jumped = np.abs(out.sum_rate - warm.sum_rate) >= _RATE_JUMP * warm.sum_rate
    rows = np.flatnonzero((far | jumped) & (out.work < limits))
    if len(rows):
        cold = _cold(run, problem[rows], architecture, limits - out.work[rows])
        work = out.work[rows] + cold.work
        better = (cold.sum_rate > out.sum_rate[rows]) | (out.faults[rows] != 0)
        out.put(rows[better], cold.take(better))
        out.snapshot[rows], out.work[rows], out.outlook[rows] = cold.snapshot, work, cold.outlook
    return out


def solve_with_restarts(
    run: BoundedRun, problem: Problem, start: Solution | None, architecture: Architecture
) -> Solution:
    """Return a network's designs. Under `most_work`, it does the first part of its usual work."""
    limits = UNBOUNDED if architecture.most_work is None else np.array([architecture.most_work])
    if start is None:
        out = _cold(run, problem, architecture, limits)
    else:
        out = _warm(run, problem, check_fit(problem, start, "start"), architecture, limits)
    if architecture.most_work is not None:
        out.converged[out.work >= limits] = False
        out.outlook[:, REFINING:] = -np.inf  # refining cannot be cut short
    return Solution(out)
