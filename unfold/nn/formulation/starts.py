"""Where branches begin, and which stages they take."""

import functools
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.nn.curvature.steps import FIRST_TRUST_RADIUS
from unfold.nn.formulation.constants import CLIMB, ROUNDING_STAGES, SOFTNESS, FormulationSteps
from unfold.nn.formulation.draws import (
    FULL,
    OFF,
    ColdDraws,
    cold_draws,
    plain_starts,
    varied_draws,
)
from unfold.nn.formulation.rows import Rows, logarithm
from unfold.nn.formulation.stages import rounded_angles
from unfold.nn.formulation.state import Course, Starts
from unfold.runtime.threads import run_each
from unfold.system.formulation.dialect import FAIR, LEAKING
from unfold.system.formulation.optimality import STEEPNESS

_DEAD = 25.0  # subtracted from a logit to switch it off in a climb
_PLAIN = 4  # the first ranks neither climb nor begin inside their intervals
# The streams that a climbing start has on, by its rank. As many "fit" as a column has entries.
Streams = Literal["all", "all, unfair", "fit", "one fewer", "any"]
_CLIMBS: tuple[Streams | None, ...] = (
    *("all", "fit", None, "any"),
    *("all, unfair", "fit", None, "one fewer"),
)
_ABOVE_KNEE = (4.0, 4.0 - CLIMB, 4.0 + CLIMB)  # taken off the depth of a climb, by rank
_MOST_NUMBERS = 2**19  # in the designs that are screened at once
# A stage of a climb ends at this progress. With larger beams, a layer gains less of what is left.
_SETTLED, _SMALL = 7e-3, 16
_HOPELESS = 10.0  # a rise of the shortfalls which shows that the streams switched off have floors
_CAREFUL = 1e-4  # the first step from a good design, which must not leave its optimum
_SHARPEST, _POLISHED = 1e-3, 1e-4  # the last softness of a branch, and of the final run
# The shares or numbers of streams that a variation switches on and off.
_SWAPS = ((1, 0), (1, 1), (0, 1), (0.25, 0), (1, 1), (0.25, 0.25), (2, 1), (2, 2))


def _changes(**changes: float) -> Tensor:
    return torch.tensor([changes.get(name, 0.0) for name in FormulationSteps._fields]).double()


_SHORT_DELAYS = _changes(level_delay=-2, column_delay=-2)  # better where few streams should be on
_NO_DELAYS = _changes(level_delay=-9, column_delay=-9)
# Sending less meets an equality at 0 too. If ρ grows before the beams have turned, that wins.
_SLOW_RHO = _changes(rho_growth=-1.5)
_POLISH = _NO_DELAYS + _changes(margin=-3, tolerance=-4, rho=1)


def _some(among: Tensor, count: Tensor, orders: Tensor) -> Tensor:
    """Return flags on the first `count` (n, branches) flagged coordinates in each one's order."""
    orders = orders.expand_as(among)
    taken = among.gather(2, orders).cumsum(2) <= count[..., None]
    return among & taken.scatter(2, orders, taken)


def branches_at(
    rows: Rows, z: Tensor, ranks: range, deep: bool, duals: Tensor | None = None
) -> Starts:
    """Return branches of these ranks at z (n, branches, z), with all of it free."""
    beams = sum(x.groups * x.size for x in rows.layout.blocks if x.is_beam)
    each = functools.partial(z.new_full, z.shape[:2])
    course = Course(
        climb=each(-1),
        settled=each(_SETTLED * min(_SMALL / (beams + 1), 1) ** 1.5),
        leaks=each(0),
        reach=each(FIRST_TRUST_RADIUS),
        softness=each(deep * SOFTNESS * rows.batch.has_extremes),
        sharpest=each(_SHARPEST),
        # These are even, by the golden ratio.
        dither=z.new_tensor([(x * 0.618 + 0.5) % 1 - 0.5 for x in ranks]).repeat(len(z), 1),
        stage=each(ROUNDING_STAGES).masked_fill(rows.spacings.any(1, keepdim=True), 0),
        steepest=each(torch.inf),
        free=torch.ones_like(z),
    )
    if duals is None:
        duals = z.new_zeros(*z.shape[:2], 2 * rows.units.shape[1])
    else:  # a shortfall of 1 / λ costs 1, so ρ must be λ² to have the same effect as usual
        duals, stiffness = duals.tensor_split(2, 2)
        duals = torch.cat([duals, torch.maximum(stiffness, 2 * duals.clamp_min(1).log())], 2)
    changes = _SHORT_DELAYS.to(z) * z.new_tensor([[rank % 4 == 3] for rank in ranks])
    slowed = _SLOW_RHO.to(z) * rows.equalities.any(1).view(-1, 1, 1)
    return Starts(z, duals, changes + slowed, course)


def _climbing(
    rows: Rows,
    start: Starts,
    climbs: Tensor,
    held: Tensor,
    off: Tensor,
    ranks: range,
    fair: Tensor,
) -> Starts:
    """Return the branches, of which the flagged hold these powers equal and raise them."""
    can, leaks = climbs & held.any(2) & ~held.all(2), climbs & rows.leaks[:, None]
    knees = start.z.new_tensor([_ABOVE_KNEE[rank % len(_ABOVE_KNEE)] for rank in ranks])
    depth, held = (rows.depth[:, None] - knees).relu(), held & can[..., None]
    z = torch.where(held, FULL - depth[..., None] * ~rows.layout.columns, start.z)
    sparse = z - _DEAD * (off := off & can[..., None])
    if rows.units.shape[1] and off.any():
        both = rows.shortfalls(rows.of_branches(torch.cat([z, sparse], 1)))
        full, few = both.relu().sum(2).T.tensor_split(2, 1)
        sparse = torch.where((few > full + _HOPELESS)[..., None], z, sparse)
    softest = torch.where(rows.has_rates[:, None] & fair, FAIR, LEAKING)
    course = start.course._replace(
        climb=depth.where(can, leaks.to(depth) - 1),
        leaks=(leaks & can).to(depth),
        softness=softest.to(depth).where(can, start.course.softness.masked_fill(leaks, LEAKING)),
        free=(~held).to(depth),
    )
    changes = start.changes + _NO_DELAYS.to(z) * can[..., None]
    return Starts(sparse, start.duals, changes, course)


def _screened(rows: Rows, z: Tensor, inside: Tensor, places: Tensor) -> Tensor:
    """Return z (n, starts, z) with the levels that are `inside` at the best of their `places`."""
    levels = rows.layout.levels.nonzero()[:, 0]
    tries = z[:, :, None].repeat(1, 1, places.shape[1], 1)
    tries[..., levels] = places.where(inside[:, :, None, levels], z[:, :, None, levels])
    found = rows.of_branches(tries.flatten(1, 2))
    scores = logarithm(found.objective, rows.unit) - rows.shortfalls(found).relu().sum(2)
    best = scores.nan_to_num(-torch.inf).T.unflatten(1, places.shape[:2]).argmax(2)
    return tries.gather(2, best[..., None, None].expand_as(z[:, :, None]))[:, :, 0]


def _streams_off(
    rows: Rows, among: Tensor, kinds: list[Streams | None], drawn: ColdDraws
) -> Tensor:
    """Return which of these switches (n, branches, z) each kind of climb leaves off."""
    count = among.sum(2)
    fit = count - max(sum(one.surplus for one in rows.layout.sets.values()), 1)
    options = {
        "all": count,
        "fit": fit,
        "one fewer": fit - (fit < count - 1).long(),
        "any": 1 + (drawn.shares * (count - 1)).long(),
    }
    chosen = [list(options).index(kind) if kind in options else 0 for kind in kinds]
    on = torch.stack(list(options.values()), 2)[:, range(len(kinds)), chosen]
    return among & ~_some(among, on.clamp_min(1), drawn.orders)


def cold_starts(rows: Rows, ranks: range, seed: int, shifts: Tensor, deep: bool) -> Starts:
    """Return the starts of these ranks. `shifts` (n, z) are the learned ones of their logits.

    An interval from 0 may be a power or a place, so the starts take it for each in turn.
    """
    layout, powers = rows.layout, rows.powers[:, None]
    kinds = [_CLIMBS[x % len(_CLIMBS)] if deep and x >= _PLAIN else None for x in ranks]
    as_places, is_late, climbs, fair = powers.new_tensor(
        [
            ((x + x // len(_CLIMBS)) % 2 == 1, x >= _PLAIN, bool(kind), kind != "all, unfair")
            for x, kind in zip(ranks, kinds, strict=True)
        ]
    ).T
    z = plain_starts(layout, ranks, seed) + shifts[:, None]
    inside = layout.levels & (~powers | as_places[:, None]) & is_late[:, None]
    due = inside.any((0, 2)).nonzero()[:, 0]
    drawn = cold_draws(layout, ranks, seed, tuple(due.tolist()), tuple(x == "any" for x in kinds))
    size = max(_MOST_NUMBERS // (shifts.numel() * drawn.places.shape[1]), 1)
    if len(due):
        parts = z[:, due].split(size, 1), inside[:, due].split(size, 1), drawn.places.split(size)
        threads = rows.compiled.threads if rows.compiled else 1
        best = run_each(lambda x: _screened(rows, *x), zip(*parts, strict=True), threads)
        z = z.index_copy(1, due, torch.cat(best, 1))
    starts = branches_at(rows, z, ranks, deep)
    if not any(kinds):
        return starts
    off = _streams_off(rows, (held := powers & ~inside) & layout.switches, kinds, drawn)
    return _climbing(rows, starts, climbs, held, off, ranks, fair)


def _swapped(
    on: Tensor, switches: Tensor, swaps: Tensor, orders: tuple[Tensor, Tensor]
) -> list[Tensor]:
    """Return the streams (n, branches, z) to add to those that are `on` (n, 1, z), and to drop.

    `swaps` (branches, 2) has the numbers or the shares of both.
    """
    counts = (swaps * on.sum(2, keepdim=True)).clamp_min(2).where((swaps > 0) & (swaps < 1), swaps)
    added, dropped = (
        _some(among.expand(-1, len(swaps), -1), count, order)
        for among, count, order in zip((switches & ~on, on), counts.unbind(2), orders, strict=True)
    )
    return [added, dropped & ((on & ~dropped) | added).any(2, keepdim=True)]


def variations(rows: Rows, z: Tensor, duals: Tensor, count: int, seed: int, deep: bool) -> Starts:
    """Return designs z themselves, followed by variations of them.

    Two in three switch streams on or off, and the first of those climb. The others draw a share of
    the phases, directions and places anew, or add noise.
    """
    layout, drawn, itself = rows.layout, varied_draws(rows.layout, count, seed), z[:, None]
    z = torch.where(layout.columns, z - layout.tops(z) + FULL, z)[:, None]
    switches = (rows.powers & layout.switches)[:, None]
    on = switches & (z > FULL - OFF)
    # The gradient vanishes at extreme logits.
    z = torch.where(layout.logits, z.clamp_max(FULL + 1), z)
    z = torch.where(layout.switches, z.clamp_min(FULL - 2 * OFF), z)

    turns = [number - number // 3 for number in range(count)]
    counts = z.new_tensor([_SWAPS[turn % len(_SWAPS)] for turn in turns])
    swaps = (switches.sum(2) > 1) & on.new_tensor([number % 3 < 2 for number in range(count)])
    added, dropped = _swapped(on, switches, counts, drawn.orders)
    toggled = torch.where(added, FULL - 1, z.where(~dropped, FULL - 1.5 * OFF)) + drawn.nudge
    varied = toggled.where(swaps[..., None], drawn.fresh.where(drawn.redrawn, z + drawn.noise))
    # The design itself runs too, so that variations that cannot beat it stop early.
    duals = duals[:, None].repeat(1, 1 + count, 1)
    duals[:, 1:, rows.units.shape[1] :] = 0
    starts = branches_at(rows, torch.cat([itself, varied], 1), range(1 + count), deep, duals)
    # A climb makes all powers equal, which loses their detail.
    climbs = swaps & on.new_tensor([deep and turn // len(_SWAPS) % 4 == 0 for turn in turns])
    if not climbs.any():
        return starts
    off, climbs = pad(switches & ~added & (~on | dropped), (0, 0, 1, 0)), pad(climbs, (1, 0))
    return _climbing(rows, starts, climbs, rows.powers[:, None], off, range(-1, count), climbs)


def warm_start(rows: Rows, z: Tensor, deep: bool) -> Starts:
    """Return a branch at a user's design z, with the multipliers that fit it best.

    Without them the branch would first give up its constraints.
    """
    z, found = rounded_angles(z, rows.spacings), rows.values(torch.arange(len(z)).to(z.device), z)
    slopes = torch.hypot(found.values - rows.origins, rows.units)
    slopes = slopes * (found.objective.abs() / torch.hypot(found.objective, rows.unit))[:, None]
    duals = (rows.examine(z).multipliers * slopes).nan_to_num(0, 0) if slopes.numel() else slopes
    start = branches_at(rows, z[:, None], range(1), deep, pad(duals, (0, duals.shape[1]))[:, None])
    course = start.course._replace(reach=start.course.reach.clamp_max(_CAREFUL))
    return start._replace(changes=start.changes + _NO_DELAYS.to(z), course=course)


def offered_starts(rows: Rows, deep: bool) -> list[Starts]:
    """Return branches at the formulation's own starts.

    A share of exactly 0 or 1 has no slope, so it begins a little inside. Only a deep network has
    the layers for the short first steps of a `warm_start`.
    """
    z, logits = rows.offered, rows.layout.logits
    if not z.shape[1]:
        return []
    z = z.masked_fill(logits & (z > _DEAD), FULL + 1).masked_fill(logits & (z < -2 * _DEAD), -OFF)
    if deep:
        return [warm_start(rows, one, deep) for one in z.unbind(1)]
    starts = (branches_at(rows, one[:, None], range(1), deep) for one in z.unbind(1))
    return [start._replace(changes=start.changes + _NO_DELAYS.to(z)) for start in starts]


def final_start(rows: Rows, z: Tensor, duals: Tensor) -> Starts:
    """Return the branch that takes a good design z to its optimum, with its few-bit phases held."""
    start = branches_at(rows, z[:, None], range(1), True, duals[:, None])
    zero = torch.zeros_like(start.course.climb)
    course = start.course._replace(
        softness=start.course.softness.clamp_max(2 * _SHARPEST),
        reach=zero + _CAREFUL,
        sharpest=zero + _POLISHED,
        stage=zero + ROUNDING_STAGES,
        steepest=zero + STEEPNESS / 4,
        free=(rows.spacings == 0).to(z)[:, None],
    )
    return start._replace(changes=start.changes + _POLISH.to(z), course=course)


def side_by_side(*starts: Starts) -> Starts:
    """Return the branches of several `Starts` as one."""
    if len(starts) == 1:
        return starts[0]
    fields = zip(*((*x[:-1], *x.course) for x in starts), strict=True)
    z, duals, changes, *course = (torch.cat(parts, 1) for parts in fields)
    return Starts(z, duals, changes, Course(*course))
