"""The test behind `converged`, for any design. It is in float64, on the user's own function.

All gains are relative to the objective f, in the Lagrangian f / |f| + Σ μ (value − bound).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from unfold.system.formulation.batch import FormulationBatch, Values
from unfold.system.formulation.coordinates import Coordinates
from unfold.system.formulation.sets import Ball, Kind

STEEPNESS = 0.02  # the most that a step across the sets may gain to first order
GAIN = 1e-3  # the most that one stream may gain by coming back, or one value by going to its end
END = 60.0  # a logit that stands for the end of an interval
_SLACK_COST = 10.0  # a multiplier times its constraint's slack counts this much in the steepness
_MOST_TIES = 64  # so many pieces get a multiplier, those nearest to their kink first
_SATURATED, _OFF = 3.0, 7.0  # a logit near its end, and a column's ln power below the strongest
_RUNGS = 2.3 * torch.arange(12, dtype=torch.float64)  # 10 dB apart
_TURNS = (1, -1, 2, -2, 3, -3)  # a few-bit phase tries so many places further, and the opposite
_MENDABLE = 0.05  # a multiplier prices its constraint within this share of the bound
_CURVATURE = 5.0  # times the square of that price is charged too, since it is only a slope
_ROUNDING = 1e-12
_SAMPLES, _NUDGE = 8, 1e-6
_NUMBERS = 2**22  # in the designs of one call of the user's function
Evaluate = Callable[[Tensor, Tensor], Values]  # from the instances' numbers and their designs z


class Verdict(NamedTuple):
    """Whether each design passes, its multipliers μ (C), and a design z that is likely better."""

    converged: Tensor
    multipliers: Tensor
    proposal: Tensor


def in_chunks(batch: FormulationBatch, layout: Coordinates) -> Callable[..., Values]:
    """Return the user's function as an `Evaluate`, which also takes a softness."""
    size = max(_NUMBERS // (layout.size + sum(x[0].numel() for x in batch.own.values())), 1)

    def evaluate(owners: Tensor, z: Tensor, softness: Tensor | None = None) -> Values:
        parts = []
        for part in (slice(first, first + size) for first in range(0, len(z), size)):
            rows, soft = batch[owners[part]], None if softness is None else softness[part]
            parts.append(rows.evaluate(layout.decode(rows, z[part]), soft))
        return Values(*map(torch.cat, zip(*parts, strict=True)))

    return evaluate


def _nudged(evaluate: Evaluate, layout: Coordinates, z: Tensor) -> Values:
    """Return the values (n, samples, …) after tiny random steps from z, in opposite pairs."""
    noise = torch.randn(_SAMPLES, layout.size, generator=torch.Generator().manual_seed(0)).to(z)
    moved = z.detach()[:, None] + _NUDGE * torch.cat([noise, -noise]) / layout.metric.sqrt()
    owners = torch.arange(len(z), device=z.device).repeat_interleave(2 * _SAMPLES)
    return evaluate(owners, moved.flatten(0, 1)).by_instance(len(z))


def sensitivities(evaluate: Evaluate, layout: Coordinates, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return about how much each constraint (C) changes per step of length 1, and the equalities.

    An equality with 0 has no bound to be relative to, so its tolerance is relative to this.
    """
    found = _nudged(evaluate, layout, z)
    gaps = found.values - found.bounds
    spreads = (gaps - gaps.mean(1, keepdim=True)).square().mean(1).sqrt()
    return spreads.nan_to_num(0, 0, 0) / _NUDGE, found.equalities()


def _slopes(total: Tensor, x: Tensor) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(total, x, materialize_grads=True)[0].nan_to_num(0, 0, 0)


class _Design:
    """Designs z, with the Lagrangian whose multipliers leave the least steepness.

    Each piece of a minimum, a maximum or a clamp that ties is a constraint that it stays so.
    """

    def __init__(self, batch: FormulationBatch, layout: Coordinates, z: Tensor) -> None:
        self.batch, self.layout, self.z, self.spacings = batch, layout, z, layout.spacings(batch)
        objective, values, bounds = batch.evaluate(layout.decode(batch, z), ties=True)
        C = sum(math.prod(shape) for _, shape in batch.constraints.values())
        self.found, gaps = Values(objective, values[:, :C], bounds[:, :C]), values - bounds
        ties = gaps[:, C:].masked_fill(gaps[:, C:] == 0, torch.inf)
        count = min(int(ties.isfinite().sum(1).max()), _MOST_TIES)
        nearest = C + ties.topk(count, largest=False).indices
        self.columns = torch.cat([torch.arange(C).to(nearest).expand(len(z), C), nearest], 1)
        self.unit = objective.abs().nan_to_num(1.0).clamp_min(1e-150)

        one_hot = torch.eye(1 + C + count).to(z)
        parts = one_hot.split(max(_NUMBERS // z.numel(), 1))
        jacobian = torch.cat([self._gradients(x) for x in parts], 1) * (self.spacings == 0)[:, None]
        norms = layout.steepness(jacobian)
        self.has_no_slope, self.norms = norms[:, 0] == 0, norms[:, 1 : 1 + C]
        scaled = (jacobian / layout.metric.sqrt()).numpy(force=True)
        slack = gaps.gather(1, self.columns).relu().nan_to_num().numpy(force=True)
        fits = zip(*map(_fitted, scaled, slack), strict=True)
        self.multipliers, self.steepness = (z.new_tensor(np.array(x)) for x in fits)
        self.slope = jacobian[:, 0] + (self.multipliers[:, None] @ jacobian[:, 1:])[:, 0]

    def _terms(self, owners: Tensor, variables: dict[str, Tensor]) -> Tensor:
        """Return f / |f|, followed by the gap of each column."""
        objective, values, bounds = self.batch[owners].evaluate(variables, ties=True)
        gaps = (values - bounds).gather(1, self.columns[owners])
        return torch.cat([(objective / self.unit[owners])[:, None], gaps], 1)

    @torch.enable_grad()
    def _gradients(self, weights: Tensor) -> Tensor:
        """Return the gradient (n, weights, z) of each weighted sum of the terms."""
        n = len(self.z)
        owners = torch.arange(n, device=self.z.device).repeat_interleave(len(weights))
        z = self.z[owners].requires_grad_()
        terms = self._terms(owners, self.layout.decode(self.batch[owners], z))
        return _slopes(terms[weights.repeat(n, 1) > 0].sum(), z).unflatten(0, (n, -1))

    def gains(self, owners: Tensor, found: Values, strict: bool = False) -> Tensor:
        """Return the gain of other designs, less a charge for the curvature of the constraints.

        It is −∞ if they miss a constraint by more than the multiplier can pay for. If `strict`,
        they may miss none, and may lose nothing in the objective.
        """
        before = Values(*(x[owners] for x in self.found))
        old, new = before.values - before.bounds, found.values - found.bounds
        multipliers = self.multipliers[owners, : old.shape[1]]
        rise = (found.objective - before.objective) / self.unit[owners]
        sizes = before.bounds.abs()
        sizes = torch.minimum(sizes.where(sizes > 0, torch.inf), self.norms[owners])
        room = _MENDABLE * sizes * (multipliers > 0)
        paid = multipliers * torch.minimum(new - old, room)
        allowed = (new >= old.clamp_max(0) - room * (not strict)).all(1) & (
            (rise >= 0) | (not strict)
        )
        gains = rise + paid.sum(1) - _CURVATURE * paid.square().sum(1)
        return gains.where(allowed, -torch.inf).nan_to_num(-torch.inf)

    @torch.enable_grad()
    def with_best_directions(self, off: Tensor) -> Tensor:
        """Return z with each column that is `off` (z) turned to where it would gain most.

        Near w = 0 the Lagrangian is wᴴ Q w, so that is the top eigenvector of Q. Its gradients at
        tiny multiples of the unit vectors are the columns of Q.
        """
        z, due = self.z.clone(), off.any(1).nonzero()[:, 0]
        for name, ball in self.layout.sets.items():
            place = self.layout.places[name]
            if not isinstance(ball, Ball) or ball.columns == 1 or not off[:, place].any():
                continue
            N, first = ball.length, place.start + 2 * ball.size
            owners, flags = due.repeat_interleave(N), off[due, first : first + ball.columns]
            variables = self.layout.decode(self.batch[owners], self.z[owners])
            W = variables[name].mT.reshape(len(due), N, ball.columns, N)
            tiny = 1e-10 * W.norm(dim=(2, 3), keepdim=True) * torch.eye(N).to(W)[:, None]
            W = torch.where(flags[:, None, :, None], tiny, W).requires_grad_()
            terms = self._terms(owners, variables | {name: W.reshape(variables[name].mT.shape).mT})
            total = terms[:, 0].sum() + (terms[:, 1:] * self.multipliers[owners]).sum()
            Q = _slopes(total, W).permute(0, 2, 3, 1)
            best = torch.view_as_real(torch.linalg.eigh(Q + Q.mH)[1][..., -1]).flatten(2)
            own = z[due, place.start : first].view_as(best)
            z[due, place.start : first] = torch.where(flags[..., None], best, own).flatten(1)
        return z


def _fitted(jacobian: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the μ ≥ 0 that minimise ‖∇f + Σ μ ∇gap‖² + Σ (cost μ slack)², and that norm."""
    if not len(slack):
        return slack, float(np.linalg.norm(jacobian[0]))
    columns = np.concatenate([jacobian[1:].T, np.diag(_SLACK_COST * slack.clip(0, 1e150))])
    norms = np.linalg.norm(columns, axis=0) + 1e-300
    target = np.concatenate([-jacobian[0], np.zeros(len(slack))])
    multipliers, norm = nnls(columns / norms, target, maxiter=50 * len(slack))
    return multipliers / norms, norm


def _tried(
    design: _Design, evaluate: Evaluate, z: Tensor, options: Tensor, strict: bool = False
) -> tuple[Tensor, Tensor]:
    """Return each coordinate's best gain and value among its `options` (n, z, k). NaN is none."""
    gains, moves = torch.full_like(options, -torch.inf), (~options.isnan()).nonzero()
    for part in moves.split(max(_NUMBERS // z.shape[1], 1)) if len(moves) else ():
        owners, places, _ = index = part.unbind(1)
        moved = z[owners].scatter(1, places[:, None], options[index][:, None])
        gains[index] = design.gains(owners, evaluate(owners, moved), strict)
    best, chosen = gains.max(2)
    return best, options.gather(2, chosen[..., None])[..., 0]


def _flipped(design: _Design, evaluate: Evaluate) -> Tensor:
    """Return z once no single few-bit phase gains by changing. The best change goes first."""
    z, spacings = design.z, design.spacings[..., None]
    turns = torch.cat([spacings * z.new_tensor(_TURNS), math.pi * (spacings > 0)], 2)
    turns[..., :-1].masked_fill_(turns[..., :-1].abs() > 3.1, 0)  # those come round to the others
    turns, reached = turns.where(turns != 0, torch.nan), torch.zeros_like(design.unit)
    while not turns.isnan().all():
        gains, angles = _tried(design, evaluate, z, z[..., None] + turns, strict=True)
        top, place = gains.max(1, keepdim=True)
        going = top[:, 0] > reached + 1e3 * _ROUNDING
        z = torch.where(going[:, None], z.scatter(1, place, angles.gather(1, place)), z)
        turns, reached = turns.where(going[:, None, None], torch.nan), top[:, 0]
    return z


def _switched(design: _Design, evaluate: Evaluate) -> tuple[Tensor, Tensor]:
    """Return the best gain of a logit that has stalled near an end, and z after all such moves.

    Its slope vanishes there, so it tries a ladder of values toward the middle, or the end itself.
    """
    z, kind, tops = design.z, design.layout.kind, design.layout.tops(design.z)
    off = (kind == Kind.COLUMN) & (z < tops - _OFF)
    near_end = ((kind == Kind.LEVEL) | (kind == Kind.POWER)) & (z.abs() > _SATURATED)
    inward, rungs = design.slope * z <= 0, _RUNGS.to(z)
    ladder = torch.where(off[..., None], tops[..., None] - rungs, z.sign()[..., None] * rungs)
    climbs = (off | (near_end & inward))[..., None] & (ladder.abs() < z.abs()[..., None])
    arrives = near_end & (kind == Kind.LEVEL) & (z.abs() < END / 2 - 1)
    ends = (END * z.sign()).where(arrives, torch.nan)
    options = torch.cat([ladder.where(climbs, torch.nan), ends[..., None]], 2)
    turned = design.with_best_directions(off) if off.any() else z
    gains, values = _tried(design, evaluate, turned, options)
    moves = (gains > GAIN) | ((values == ends) & (gains > -_ROUNDING))
    proposal = torch.where(moves, values, turned)
    return gains.amax(1), torch.where(moves.any(1, keepdim=True), proposal, z)


@torch.no_grad()
def examine(
    batch: FormulationBatch, layout: Coordinates, z: Tensor, evaluate: Evaluate | None = None
) -> Verdict:
    """Return whether designs are local optima, if they are feasible.

    A design passes if the Lagrangian's `steepness` is at most STEEPNESS, no stream gains by coming
    back, no few-bit phase gains by changing, and the objective is not flat. `evaluate` may be a
    faster twin of the user's function, for trying many designs.
    """
    evaluate, design = evaluate or in_chunks(batch, layout), _Design(batch, layout, z.detach())
    flipped, (gain, switched) = _flipped(design, evaluate), _switched(design, evaluate)
    unflipped = (flipped == design.z).all(1)
    # A peak with no slope is not flat, and beside an objective of 0 any slope is steep.
    losses = design.found.objective[:, None] - _nudged(evaluate, layout, z).objective
    is_peak = (losses >= 0).all(1) & (losses > 0).any(1)
    is_level = (design.steepness <= STEEPNESS) | (is_peak & (losses.mean(1) > design.unit))
    is_flat = design.has_no_slope & ~is_peak & ~design.spacings.any(1)
    converged = is_level & ~is_flat & (gain <= GAIN) & unflipped
    proposal = torch.where(unflipped[:, None], switched, flipped)
    return Verdict(converged, design.multipliers[:, : design.norms.shape[1]], proposal)
