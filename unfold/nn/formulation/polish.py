"""Taking each instance's best design to a point that passes the test for a local optimum."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from unfold.nn.curvature.state import choose
from unfold.nn.formulation.repair import restore
from unfold.nn.formulation.rows import Rows, logarithm
from unfold.nn.formulation.scales import tightened
from unfold.nn.formulation.stages import rounded_angles
from unfold.nn.formulation.starts import final_start
from unfold.nn.formulation.state import Run, Starts
from unfold.nn.outcome import Outcome
from unfold.system.formulation.optimality import END, GAIN, SATURATED

_EQUALITY_STIFFNESS = 8.0  # with no margin to aim at, only a large ρ brings an equality home
_MOST_RUNS, _LEAST_RUNS = 12, 3  # for a design that fails the test
# A run's last point is stationary. Its best one only uses up the margin, and may be far less so.
_PREFERENCE = 3e-4
_MOST_NUMBERS = 2**22  # in the designs that are tried at once


def _at_ends(rows: Rows, z: Tensor, duals: Tensor) -> Tensor:
    """Return z with each level that is near an end there, unless that alone raises the cost.

    The layers near an end ever more slowly, and the test would ask for a further run from it.
    """
    near = rows.layout.levels & (z.abs() > SATURATED)
    ends, wins = (END * z.sign()).where(near, z), torch.zeros_like(near)
    places, lambdas = near.any(0).nonzero()[:, 0], duals[:, : rows.units.shape[1]]
    for part in places.split(max(_MOST_NUMBERS // z.numel(), 1)) if len(places) else ():
        moved = pad(one_hot(part, z.shape[1]), (0, 0, 1, 0)) > 0  # the first moves none
        found = rows.of_branches(torch.where(moved, ends[:, None], z[:, None]))
        costs = (lambdas + rows.shortfalls(found)).relu().square().sum(2) / 2
        costs -= logarithm(found.objective, rows.unit)
        wins[:, part] = (costs[1:] <= costs[0]).T
    return ends.where(wins, z)


def _run_once(
    rows: Rows, start: Tensor, before: Tensor, duals: Tensor, run: Callable[[Rows, Starts], Run]
) -> tuple[Tensor, Tensor, Outcome]:
    """Return the best design of a run and from `before` it, its merit, and the run's outcome."""
    outcome, final, *_ = run(rows, final_start(rows, start, duals))
    z, others = final, (outcome.point, start, before)
    merit, *merits = rows.merits(rows.of_branches(torch.stack([z, *others], 1)))
    if len(due := (merit < 0).nonzero()[:, 0]):
        mended, merit[due], _ = restore(rows[due], final[due])
        z = z.index_put((due,), mended)
    handicap = _PREFERENCE * (merit > 0)
    for other, theirs in zip(others, merits, strict=True):
        better = theirs > merit + handicap
        z, merit, handicap = (
            choose(better, other, z),
            theirs.where(better, merit),
            handicap * ~better,
        )
    return z, merit, outcome


def polished(rows: Rows, best: Outcome, run: Callable[[Rows, Starts], Run]) -> Outcome:
    """Return the designs after runs of one branch, each from what the test last proposed.

    `converged` is then the test's verdict. The runs end once they stop gaining.
    """
    point = rounded_angles(best.point, rows.spacings)
    start = _at_ends(rows, point, best.duals)
    merit, layers, work, duals = (
        x.clone() for x in (best.merit, best.layers, best.work, best.duals)
    )
    converged, due = torch.zeros_like(best.converged), torch.arange(len(point), device=point.device)
    tight = tightened(rows, point)
    # λ is per unit of a shortfall, and ρ begins anew where that unit has changed.
    duals *= torch.cat([tight.units / rows.units, tight.units == rows.units], 1).detach()
    duals[:, rows.units.shape[1] :] += _EQUALITY_STIFFNESS * rows.equalities
    for number in range(1, _MOST_RUNS + 1):
        part = tight[due]
        z, reached, outcome = _run_once(part, start, point[due], duals[due], run)
        gain, point, merit[due] = reached - merit[due], point.index_put((due,), z), reached
        layers[due], work[due] = layers[due] + outcome.layers, work[due] + outcome.work
        duals[due], converged[due] = outcome.duals, False
        if not len(met := (reached > 0).nonzero()[:, 0]):
            break
        due, part, gain = due[met], part[met], gain[met]
        z = part.encode(part.decode(z[met].detach()))
        converged[due], _, start = part.examine(z)
        moves, fails = (start != z).any(1), ~converged[due]
        going = (moves & ((gain > 0) | (number < _LEAST_RUNS))) | (fails & (gain > GAIN))
        going |= fails & (number < _LEAST_RUNS) & (outcome.converged[met])
        due, start = due[going], start[going]
        if not len(due):
            break
    return Outcome(point, merit, layers, work, converged, duals)
