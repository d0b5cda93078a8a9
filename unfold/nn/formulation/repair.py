"""Moving a design that just misses its constraints to a feasible one nearby."""

from types import SimpleNamespace

import torch
from torch import Tensor

from unfold.nn.curvature.lbfgs import inner, newton_direction, remember
from unfold.nn.curvature.state import choose, first_move, take
from unfold.nn.formulation.rows import Rows, pulled_back
from unfold.nn.formulation.scales import tightened
from unfold.nn.formulation.stages import rounded_angles
from unfold.nn.formulation.state import Accepted, Diagonal, Run
from unfold.nn.outcome import Outcome

_STEPS, _PAIRS = 60, 8
_OVERSHOOT = 0.05  # the margin, as a share of the first violation; it ends the search in few steps


def restore(rows: Rows, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the first feasible point of a descent from z, or else its least violation.

    With it come its merit and the number of steps.

    The descent is L-BFGS on V = ‖max(0, shortfalls + margin)‖² / 2. Its least value is 0, so each
    step has the length at which a parabola would reach that.
    """
    places, layout = torch.arange(len(z), device=z.device), rows.layout
    (move, memory), free = first_move(z, _PAIRS), (rows.spacings == 0).to(z)
    metric = Diagonal(layout.units[1, layout.group] * free)
    base = Accepted(z, move.progress, torch.zeros_like(rows.units), move.step)
    best, merit = z, move.progress - torch.inf
    count = torch.zeros_like(places)
    margin = trust = torch.ones_like(merit)
    for index in range(_STEPS + 1):
        z, found, shortfalls = rows.traced(base.z + move.step)
        misses, met = shortfalls.relu().sum(1).nan_to_num(torch.inf), rows.is_met(found)
        value = rows.merits(found)
        count[places], better = index, value > merit[places]
        best = best.index_put((places[better],), z[better])
        merit = merit.index_put((places[better],), value[better])
        going = (~met & (trust > 1e-4)).nonzero()[:, 0]
        if index == _STEPS or not len(going) or not shortfalls.requires_grad:
            break

        if not index:
            margin = _OVERSHOOT * misses.clamp_max(0.1) + 1e-7
        aims = (shortfalls + margin[:, None] * ~rows.equalities).relu()
        gradient = pulled_back(z, ((shortfalls, aims),)) * free
        cost = aims.square().sum(1) / 2
        accepted = move.fresh | (cost < base.objective)
        memory = remember(
            SimpleNamespace(memory=memory, move=move, base=base), gradient, metric, 0.1 + 0 * trust
        )
        base = choose(accepted, Accepted(z, cost, shortfalls, gradient), base)
        direction = newton_direction(memory, metric, base.gradient, index).nan_to_num(0, 0, 0)
        trust = torch.where(accepted, (2 * trust).clamp_max(1), trust / 4)
        share = 2 * base.objective / inner(direction, base.gradient)[:, 0].clamp_min(1e-30)
        share = trust * torch.minimum(share, 1 / layout.length(direction))
        move = move._replace(step=-share[:, None] * direction, fresh=move.fresh & False)
        if len(going) < len(places):
            rows, base, move = take(rows, going), take(base, going), take(move, going)
            memory, metric = take(memory, going), take(metric, going)
            places, margin, trust, free = (x[going] for x in (places, margin, trust, free))
    return best, merit, count


def repaired(rows: Rows, run: Run) -> Outcome:
    """Return a run's outcome after repairing each leader's point, where that may be better."""
    outcome = run.outcome
    may_gain = run.value > outcome.merit.clamp_min(0)
    due = (may_gain | (outcome.merit < 0) | rows.equalities.any(1)).nonzero()[:, 0]
    if not len(due):
        return outcome
    z = rounded_angles(choose(may_gain, run.kept, outcome.point), rows.spacings)[due]
    z, merit, steps = restore(tightened(rows[due], z), z)
    better = (merit > outcome.merit[due]) | (outcome.merit[due] < 0) | rows.equalities[due].any(1)
    places = (due[better],)
    return outcome._replace(
        point=outcome.point.index_put(places, z[better]),
        merit=outcome.merit.index_put(places, merit[better]),
        work=outcome.work.index_add(0, due, steps),
    )
