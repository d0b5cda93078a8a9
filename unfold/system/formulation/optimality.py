"""The test behind `converged`, for any design. It is in float64, on the user's function or a twin.

All gains are relative to the objective f, in the Lagrangian f / |f| + Σ μ (value − bound).
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from unfold.system.formulation.batch import FormulationBatch, Values
from unfold.system.formulation.coordinates import Coordinates
from unfold.system.formulation.sets.base import real_parts
from unfold.system.formulation.trials import MOST_NUMBERS, Evaluate, Twin, in_chunks, nudged

STEEPNESS = 0.02  # the most that a step across the sets may gain to first order
GAIN = 1e-3  # the most that one stream may gain by coming back, or one value by going to its end
END = 60.0  # a logit that stands for the end of an interval
_SLACK_COST = 10.0  # a multiplier times its constraint's slack counts this much in the steepness
_MOST_TIES = 64  # so many pieces get a multiplier, those nearest to their kink first
SATURATED, _OFF = 3.0, 7.0  # a logit near its end, and a column's ln power below the strongest
_RUNGS = 2.3 * torch.arange(12, dtype=torch.float64)  # 10 dB apart
_TURNS = (1, -1, 2, -2, 3, -3)  # a few-bit phase tries so many places further, and the opposite
_MENDABLE = 0.05  # a multiplier prices its constraint within this share of the bound
_BINDING = 1e-3  # of that share: with less slack, a constraint leaves no room for a gain
_CURVATURE = 5.0  # times the square of that price is charged too, since it is only a slope
_ROUNDING = 1e-12
_TO_EDGE, _MOST_EDGES = 1e-4, 30  # the step that finds an edge of a set, and how often it is taken
_PROBES = torch.logspace(1, -8, 19, dtype=torch.float64)  # projected steps, over a member's size
_WORTH_A_RUN = 1e-6  # the gain of such a step


class Verdict(NamedTuple):
    """Whether each design passes, its multipliers μ (C), and a design z that is likely better."""

    converged: Tensor
    multipliers: Tensor
    proposal: Tensor


def _slopes(total: Tensor, x: Tensor) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(total, x, materialize_grads=True)[0].nan_to_num(0, 0, 0)


def _size(objective: Tensor) -> Tensor:
    return objective.abs().nan_to_num(1.0).clamp_min(1e-150)


class _Design:
    """Designs z, with the Lagrangian whose multipliers leave the least steepness.

    Each piece of a minimum, a maximum or a clamp that ties is a constraint that it stays so.
    So is each edge of a set that the Lagrangian would lead across.
    """

    def __init__(
        self,
        batch: FormulationBatch,
        layout: Coordinates,
        z: Tensor,
        twin: Twin | None,
        splits: bool,
    ) -> None:
        self.batch, self.layout, self.z, self.spacings = batch, layout, z, layout.spacings(batch)
        self.splits = splits
        C = sum(math.prod(shape) for _, shape in batch.constraints.values())
        ties = min(batch.pieces, _MOST_TIES)
        self.columns = torch.arange(C + ties, device=z.device).repeat(len(z), 1)
        if twin is None or ties or any(one.has_edges for one in layout.sets.values()):
            slopes, (objective, values, bounds) = self._gradients(C)
        else:
            slopes, (objective, values, bounds) = twin.gradients(z), twin(torch.arange(len(z)), z)
            slopes[:, 0] /= _size(objective)[:, None]
        self.found, gaps = Values(objective, values[:, :C], bounds[:, :C]), values - bounds
        self.unit, jacobian = _size(objective), slopes * (self.spacings == 0)[:, None]
        norms = layout.steepness(jacobian)
        self.has_no_slope, self.norms = norms[:, 0] == 0, norms[:, 1 : 1 + C]
        slack = gaps.gather(1, self.columns).relu().nan_to_num()
        # An objective whose slope has vanished in z puts no price on a tight constraint. So the
        # values at an end then get their slopes per share, and not per logit.
        ends = self._ends() & (norms[:, :1] <= STEEPNESS)
        in_shares = jacobian / (z.sigmoid() * (-z).sigmoid()).where(ends, 1)[:, None]
        sizes, steepness = self.found.bounds.abs(), layout.steepness(in_shares)[:, 1 : 1 + C]
        self.rooms = _MENDABLE * torch.minimum(sizes.where(sizes > 0, torch.inf), steepness)
        ends &= (gaps[:, :C] < self.rooms).any(1, keepdim=True)
        if not ends.any():
            self._fit(jacobian, slack)
            return
        # All of them price the constraints that bind, since one value may give way to another.
        self._fit(in_shares.where(ends[:, None], jacobian), slack)
        prices, binds = self.multipliers[:, :C], slack[:, :C] <= _BINDING * self.rooms
        # Only those that the objective would move inward count in the steepness.
        self._fit(in_shares.where((ends & (jacobian[:, 0] * z < 0))[:, None], jacobian), slack)
        self.multipliers[:, :C] = prices.where(binds, self.multipliers[:, :C])

    def _ends(self) -> Tensor:
        """Return the values at an end, but no power of 0, whose root has no finite slope."""
        z, layout = self.z, self.layout
        ends = (z > SATURATED) | ((z < -SATURATED) & ~layout.powers(self.batch))
        return ends & (layout.levels | layout.budgets)

    def _fit(self, jacobian: Tensor, slack: Tensor) -> None:
        """Find the `multipliers`, and the Lagrangian's `slope` and `steepness`."""
        layout, terms = self.layout, jacobian
        edged = [name for name, one in layout.sets.items() if one.has_edges]
        for _ in range(_MOST_EDGES):
            arrays = (x.numpy(force=True) for x in (jacobian / layout.metric.sqrt(), slack))
            fits = zip(*map(_fitted, *arrays), strict=True)
            multipliers, self.steepness = (slack.new_tensor(np.array(x)) for x in fits)
            self.multipliers = multipliers[:, : terms.shape[1] - 1]
            self.slope = terms[:, 0] + (self.multipliers[:, None] @ terms[:, 1:])[:, 0]
            if not edged or (self.steepness < STEEPNESS / 4).all():
                break
            uphill = self.slope / layout.metric / (layout.steepness(self.slope)[:, None] + 1e-300)
            beyond, back = self.z + _TO_EDGE * uphill, torch.zeros_like(uphill)
            nearest = layout.encode(self.batch, layout.decode(self.batch, beyond))
            for place in map(layout.places.__getitem__, edged):
                back[:, place] = (nearest - beyond)[:, place]
            inward = back.where(back.abs() > 1e-6 * _TO_EDGE, 0) * layout.metric
            jacobian = torch.cat([jacobian, inward[:, None]], 1)
            slack = torch.cat([slack, (inward * (self.z - nearest)).sum(1, True).relu()], 1)

    def _terms(self, owners: Tensor, found: Values) -> Tensor:
        """Return f / |f|, followed by the gap of each column."""
        gaps = (found.values - found.bounds).gather(1, self.columns[owners])
        return torch.cat([(found.objective / _size(found.objective.detach()))[:, None], gaps], 1)

    @torch.enable_grad()
    def _gradients(self, C: int) -> tuple[Tensor, Values]:
        """Return the gradient (n, terms, z) of each term, and the values at z.

        The `columns` after the C constraints become the nearest ties.
        """
        n, places, parts = len(self.z), self.layout.places, list[Tensor]()
        numbers = torch.arange(1 + self.columns.shape[1], device=self.z.device)
        for part in numbers.split(max(MOST_NUMBERS // self.z.numel(), 1)):
            owners = torch.arange(n, device=self.z.device).repeat_interleave(len(part))
            z, rows, sets = self.z[owners].requires_grad_(), self.batch[owners], self.layout.sets
            variables = {k: x.extended(z[:, places[k]], rows.limits[k]) for k, x in sets.items()}
            found = rows.evaluate(variables, None, True, self.splits)
            at_z = Values(*(x.detach()[:: len(part)] for x in found))
            if not parts and (count := self.columns.shape[1] - C):
                ties = at_z.values[:, C:].masked_fill(at_z.values[:, C:] == 0, torch.inf)
                self.columns[:, C:] = C + ties.topk(count, largest=False).indices
            total = self._terms(owners, found).gather(1, part.repeat(n)[:, None]).sum()
            parts.append(_slopes(total, z).unflatten(0, (n, -1)))
        return torch.cat(parts, 1), at_z

    def gains(self, owners: Tensor, found: Values, strict: bool = False) -> Tensor:
        """Return the gain of other designs, less a charge for the curvature of the constraints.

        It is −∞ if they miss a constraint by more than the multiplier can pay for. If `strict`,
        they may miss none, and may lose nothing in the objective.
        """
        before = Values(*(x[owners] for x in self.found))
        old, new = before.values - before.bounds, found.values - found.bounds
        multipliers = self.multipliers[owners, : old.shape[1]]
        rise = (found.objective - before.objective) / self.unit[owners]
        room = self.rooms[owners] * (multipliers > 0)
        paid = multipliers * torch.minimum(new - old, room)
        allowed = (new >= old.clamp_max(0) - room * (not strict)).all(1) & (
            (rise >= 0) | (not strict)
        )
        gains = rise + paid.sum(1) - _CURVATURE * paid.square().sum(1)
        return gains.where(allowed, -torch.inf).nan_to_num(-torch.inf)

    @torch.enable_grad()
    def slopes_at(self, name: str, rows: Tensor, x: Tensor) -> Tensor:
        """Return the Lagrangian's gradient in a variable, at equally many values x for each row."""
        owners, x = rows.repeat_interleave(len(x) // len(rows)), x.detach().requires_grad_()
        variables = self.layout.decode(batch := self.batch[owners], self.z[owners]) | {name: x}
        terms = self._terms(owners, batch.evaluate(variables, None, True, self.splits))
        return _slopes(terms[:, 0].sum() + (terms[:, 1:] * self.multipliers[owners]).sum(), x)

    def with_best_directions(self, off: Tensor) -> Tensor:
        """Return z with each beam that is `off` (z) turned to where it would gain most."""
        z, due = self.z.clone(), off.any(1).nonzero()[:, 0]
        for name, x in self.layout.decode(self.batch[due], z[due]).items():
            if off[:, place := self.layout.places[name]].any():
                slopes = functools.partial(self.slopes_at, name, due)
                z[due, place] = self.layout.sets[name].turned(
                    z[due, place], off[due, place], x, slopes
                )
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
    for part in moves.split(max(MOST_NUMBERS // z.shape[1], 1)) if len(moves) else ():
        owners, places, _ = index = part.unbind(1)
        moved = z[owners].scatter(1, places[:, None], options[index][:, None])
        gains[index] = design.gains(owners, evaluate(owners, moved), strict)
    best, chosen = gains.max(2)
    return best, options.gather(2, chosen[..., None])[..., 0]


def _flipped(design: _Design, evaluate: Evaluate) -> Tensor:
    """Return z once no single few-bit phase gains by changing. The best change goes first."""
    z, spacings = design.z, design.spacings[..., None]
    if not spacings.any():
        return z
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
    z, layout, tops = design.z, design.layout, design.layout.tops(design.z)
    off = layout.columns & (z < tops - _OFF)
    near_end = (layout.levels | layout.budgets) & (z.abs() > SATURATED)
    inward, rungs = design.slope * z <= 0, _RUNGS.to(z)
    ladder = torch.where(off[..., None], tops[..., None] - rungs, z.sign()[..., None] * rungs)
    climbs = (off | (near_end & inward))[..., None] & (ladder.abs() < z.abs()[..., None])
    arrives = near_end & layout.levels & (z.abs() < END / 2 - 1)
    ends = (END * z.sign()).where(arrives, torch.nan)
    options = torch.cat([ladder.where(climbs, torch.nan), ends[..., None]], 2)
    turned = design.with_best_directions(off) if off.any() else z
    gains, values = _tried(design, evaluate, turned, options)
    moves = (gains > GAIN) | ((values == ends) & (gains > -_ROUNDING))
    proposal = torch.where(moves, values, turned)
    return gains.amax(1), torch.where(moves.any(1, keepdim=True), proposal, z)


def _stepped(design: _Design, evaluate: Evaluate) -> tuple[Tensor, Tensor]:
    """Return the best gain of a projected gradient step in one variable, and z after it."""
    layout, rows = design.layout, torch.arange(len(design.z), device=design.z.device)
    best, proposal = torch.zeros_like(design.unit), design.z
    owners = rows.repeat_interleave(len(_PROBES))
    for name, one in ((k, x) for k, x in layout.sets.items() if x.is_probed):
        place, limits, z = layout.places[name], design.batch[owners].limits[name], design.z[owners]
        x = one.decode(z[:, place], limits)
        slope = design.slopes_at(name, rows, x[:: len(_PROBES)])[owners]
        other = one.decode(torch.ones_like(z[:, place]), limits)  # has a size even if x is 0
        own, usual, steepness = (real_parts(y).norm(dim=1) for y in (x, other, slope))
        shares = _PROBES.to(z).repeat(len(rows)) * (own + usual) / (steepness + 1e-150)
        moved = x + one.from_parts(shares[:, None] * real_parts(slope))
        z[:, place] = one.encode(one.projected(moved, limits), limits)
        gain, chosen = design.gains(owners, evaluate(owners, z)).view(len(rows), -1).max(1)
        wins = gain > best.clamp_min(_WORTH_A_RUN)
        proposal = torch.where(wins[:, None], z[rows * len(_PROBES) + chosen], proposal)
        best = gain.where(wins, best)
    return best, proposal


@torch.no_grad()
def examine(
    batch: FormulationBatch,
    layout: Coordinates,
    z: Tensor,
    twin: Twin | None = None,
    splits: bool = False,
) -> Verdict:
    """Return whether designs are local optima, if they are feasible.

    A design passes if the Lagrangian's `steepness` is at most STEEPNESS, no stream gains by coming
    back, no few-bit phase gains by changing, and the objective is not flat. A `twin` stands in
    for the user's function, which `splits` or does not. It knows no ties, and no sets' edges.
    """
    evaluate: Evaluate = twin or in_chunks(batch, layout, splits)
    design = _Design(batch, layout, z.detach(), twin, splits)
    flipped, (gain, switched) = _flipped(design, evaluate), _switched(design, evaluate)
    step_gain, stepped = _stepped(design, evaluate)
    switched = torch.where((step_gain > gain.relu())[:, None], stepped, switched)
    unflipped = (flipped == design.z).all(1)
    is_level = (design.steepness <= STEEPNESS) & ~(design.has_no_slope & ~design.spacings.any(1))
    if not is_level.all():
        # A peak with no slope is not flat, and beside an objective of 0 any slope is steep.
        losses = design.found.objective[:, None] - nudged(evaluate, layout, z).objective
        is_peak = (losses >= 0).all(1) & (losses > 0).any(1)
        is_level |= is_peak & ((design.steepness <= STEEPNESS) | (losses.mean(1) > design.unit))
    converged = is_level & (gain.maximum(step_gain) <= GAIN) & unflipped
    proposal = torch.where(unflipped[:, None], switched, flipped)
    return Verdict(converged, design.multipliers[:, : design.norms.shape[1]], proposal)
