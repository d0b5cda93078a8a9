"""Moving a design that just misses its constraints to a feasible one nearby."""

from types import SimpleNamespace

import torch
from torch import Tensor

from unfold.nn.curvature.lbfgs import inner, newton_direction, remember
from unfold.nn.curvature.state import choose, take
from unfold.nn.formulation.coordinates import pulled_back
from unfold.nn.formulation.scales import Rows, is_met, merit_of
from unfold.nn.formulation.state import Accepted, Diagonal, first_state

_STEPS, _PAIRS = 60, 8
_OVERSHOOT = 0.05  # the margin, as a share of the first violation; it ends the search in few steps


def restore(rows: Rows, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the first feasible point of a descent from z, or else its least violation.

    With it come its merit and the number of steps.

    The descent is L-BFGS on V = ‖max(0, shortfalls + margin)‖² / 2. Its least value is 0, so each
    step has the length at which a parabola would reach that.
    """
    places, layout = torch.arange(len(z), device=z.device), rows.layout
    state = first_state(rows, z, z[:, :0], _PAIRS)
    free = (rows.spacings == 0).float() if rows.spacings.numel() else state.free
    metric = Diagonal(layout.units[1, layout.group].float().expand_as(free) * free)
    base, move, memory = state.base, state.move, state.memory
    best, merit = z, state.unit - torch.inf
    count = torch.zeros_like(places)
    margin = trust = torch.ones_like(merit)
    for index in range(_STEPS + 1):
        z, found, shortfalls = rows.traced(base.z + move.step)
        misses, met = shortfalls.relu().sum(1).nan_to_num(torch.inf), is_met(found)
        value = torch.where(met, merit_of(found.objective), -misses).detach().nan_to_num(-torch.inf)
        count[places], better = index, value > merit[places]
        best = best.index_put((places[better],), z[better])
        merit = merit.index_put((places[better],), value[better])
        going = (~met & (trust > 1e-4)).nonzero()[:, 0]
        if index == _STEPS or not len(going) or not shortfalls.requires_grad:
            break

        if not index:
            margin = _OVERSHOOT * misses.clamp_max(0.1) + 1e-7
        aims = (shortfalls + margin[:, None]).relu()
        gradient = pulled_back(z, ((shortfalls, aims),)).float() * free
        cost = aims.square().sum(1) / 2
        accepted = move.fresh | (cost < base.objective)
        memory = remember(
            SimpleNamespace(memory=memory, move=move, base=base), gradient, metric, 0.1 + 0 * trust
        )
        base = choose(accepted, Accepted(z, cost, shortfalls, gradient), base)
        direction = newton_direction(memory, metric, base.gradient, index).nan_to_num(0, 0, 0)
        trust = torch.where(accepted, (2 * trust).clamp_max(1), trust / 4)
        share = 2 * base.objective / inner(direction, base.gradient)[:, 0].double().clamp_min(1e-30)
        share = trust * torch.minimum(share, 1 / layout.length(direction))
        move = move._replace(step=-share[:, None].float() * direction, fresh=move.fresh & False)
        if len(going) < len(places):
            rows, base, move = take(rows, going), take(base, going), take(move, going)
            memory, metric = take(memory, going), take(metric, going)
            places, margin, trust, free = (x[going] for x in (places, margin, trust, free))
    return best, merit, count
