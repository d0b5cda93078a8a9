"""Where branches begin, and which stages they take. The random numbers are the same for all
instances, so that a design does not depend on its batch."""

import functools
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from unfold.nn.curvature.steps import FIRST_TRUST_RADIUS
from unfold.nn.formulation.constants import CLIMB, ROUNDING_STAGES, SOFTNESS, FormulationSteps
from unfold.nn.formulation.rows import Rows, logarithm
from unfold.nn.formulation.stages import rounded_angles
from unfold.nn.formulation.state import Course, Starts
from unfold.system.formulation.coordinates import Coordinates
from unfold.system.formulation.dialect import FAIR, LEAKING
from unfold.system.formulation.optimality import STEEPNESS

_FULL = 3.0  # the logit of a start's levels and powers
_OFF, _DEAD = 7.0, 25.0  # subtracted from a logit to switch it off: softly, and in a climb
_OFF_SHARES = (0.0, 0.0, 0.5, 0.0, 0.75, 0.25, 0.0, 0.6)  # switched off, by a start's rank
_LOWERED = (0.0, 3.0, 0.0, 0.0, 0.0, 0.0, 9.0, 0.0)  # subtracted from that start's logits
_FURTHER_OFF = 2.0  # added to `_OFF` whenever the share that is switched on is halved
_PLAIN = 4  # the first ranks neither climb nor begin inside their intervals
# The streams that a climbing start has on, by its rank. As many "fit" as a column has entries.
Streams = Literal["all", "all, unfair", "fit", "one fewer", "any"]
_CLIMBS: tuple[Streams | None, ...] = (
    *("all", "fit", None, "any"),
    *("all, unfair", "fit", None, "one fewer"),
)
_ABOVE_KNEE = (4.0, 4.0 - CLIMB, 4.0 + CLIMB)  # taken off the depth of a climb, by rank
_TRIES = 512  # over the number of levels: a start inside its intervals is the best of so many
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


def _generator(seed: int, number: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed * 1_000_003 + number)


def _some(among: Tensor, count: Tensor, orders: Tensor) -> Tensor:
    """Return flags on the first `count` (n, branches) flagged coordinates in each one's order."""
    orders = orders.to(among.device).expand_as(among)
    taken = among.gather(2, orders).cumsum(2) <= count[..., None]
    return among & taken.scatter(2, orders, taken)


def _mixed(flags: Tensor, chosen: Starts, other: Starts) -> Starts:
    """Return the `chosen` branches where they are flagged (n, branches), and else the others."""
    mixed: Starts = tree_map(
        lambda a, b: torch.where(flags[..., None] if a.ndim == 3 else flags, a, b), chosen, other
    )
    return mixed


@functools.lru_cache(512)
def plain_start(layout: Coordinates, rank: int, seed: int) -> Tensor:
    """Return a start (z) with random angles and directions, and its levels near an end.

    Some starts switch columns and levels off, and some begin at a low power. These kinds of start
    repeat. With no angle or direction to tell the repeats apart, each has half as many levels on.
    """
    random, levels = _generator(seed, rank), layout.levels
    repeat, kind = divmod(rank, len(_OFF_SHARES))
    halvings = repeat % 4 * bool(levels.all())
    share, off = 1 - (1 - _OFF_SHARES[kind]) * 0.5**halvings, torch.zeros_like(levels)
    for number in layout.block[layout.switches].unique():
        places = (layout.block == number).nonzero()[:, 0]
        count = min(round(share * len(places)), len(places) - 1)
        off[places[torch.randperm(len(places), generator=random)[:count]]] = True
    # Unequal levels, so that no start sits on a symmetry of the problem.
    noise = torch.randn(layout.size, generator=random, dtype=torch.float64).to(layout.metric)
    z = layout.random(random) * ~levels + 0.1 * noise * layout.switches
    z = z + (levels | layout.budgets) * (_FULL - _LOWERED[kind])
    return z - (_OFF + _FURTHER_OFF * halvings) * off


def branches_at(
    rows: Rows, z: Tensor, ranks: Sequence[int], deep: bool, duals: Tensor | None = None
) -> Starts:
    """Return branches of these ranks at z (n, branches, z), with all of it free."""
    zero, few_bits = z.new_zeros(z.shape[:2]), rows.spacings.any(1, keepdim=True)
    beams, rank = (
        sum(x.groups * x.size for x in rows.layout.blocks if x.is_beam),
        z.new_tensor(ranks),
    )
    course = Course(
        zero - 1,
        zero + _SETTLED * min(_SMALL / (beams + 1), 1) ** 1.5,
        zero,
        zero + FIRST_TRUST_RADIUS,
        zero + SOFTNESS * (deep and rows.batch.has_extremes),
        zero + _SHARPEST,
        (zero + rank * 0.618 + 0.5) % 1 - 0.5,  # spread evenly by the golden ratio
        zero + ROUNDING_STAGES * ~few_bits,
        zero + torch.inf,
        torch.ones_like(z),
    )
    duals, stiffness = (0 * rows.units.detach(),) * 2 if duals is None else duals.tensor_split(2, 1)
    # A shortfall of 1 / λ costs 1, so ρ must be λ² to have the same effect as usual.
    duals = torch.cat([duals, torch.maximum(stiffness, 2 * duals.clamp_min(1).log())], 1)
    changes = _SHORT_DELAYS.to(z) * (rank % 4 == 3)[:, None]
    changes = changes + _SLOW_RHO.to(z) * rows.equalities.any(1)[:, None, None]
    return Starts(z, duals[:, None].repeat(1, len(ranks), 1), changes, course)


def _climbing(
    rows: Rows, start: Starts, held: Tensor, off: Tensor, ranks: Sequence[int], fair: Tensor
) -> Starts:
    """Return branches that hold these powers equal, and raise them from the noise's level."""
    can = held.any(2) & ~held.all(2)
    knees = start.z.new_tensor([_ABOVE_KNEE[rank % len(_ABOVE_KNEE)] for rank in ranks])
    depth, held = (rows.depth[:, None] - knees).relu(), held & can[..., None]
    z = torch.where(held, _FULL - depth[..., None] * ~rows.layout.columns, start.z)
    sparse = z - _DEAD * (off & can[..., None])
    if off.any() and rows.units.shape[1]:
        full, few = (rows.shortfalls(rows.of_branches(x)).relu().sum(2).T for x in (z, sparse))
        sparse = torch.where((few > full + _HOPELESS)[..., None], z, sparse)
    leaks, softest = rows.leaks[:, None], torch.where(rows.has_rates[:, None] & fair, FAIR, LEAKING)
    course = start.course._replace(
        climb=depth.where(can, leaks.to(depth) - 1),
        leaks=(leaks & can).to(depth),
        softness=softest.to(depth).where(can, start.course.softness.masked_fill(leaks, LEAKING)),
        free=(~held).to(depth),
    )
    changes = start.changes + _NO_DELAYS.to(z) * can[..., None]
    return Starts(sparse, start.duals, changes, course)


def _screened(rows: Rows, z: Tensor, inside: Tensor, random: torch.Generator) -> Tensor:
    """Return z (n, z) with the levels that are `inside` at the best of a few random places."""
    count = 1 + _TRIES // int(rows.layout.levels.sum() + 1)
    places = torch.rand(count, z.shape[1], generator=random, dtype=z.dtype).logit(1e-3).to(z)
    found = rows.of_branches(tries := torch.where(inside[:, None], places, z[:, None]))
    scores = logarithm(found.objective, rows.unit) - rows.shortfalls(found).relu().sum(2)
    return tries[torch.arange(len(z)), scores.nan_to_num(-torch.inf).argmax(0)]


def _streams_off(
    layout: Coordinates, among: Tensor, kinds: list[Streams | None], randoms: list[torch.Generator]
) -> Tensor:
    """Return which of these switches (n, branches, z) each kind of climb leaves off."""
    count, pairs = among.sum(2), zip(kinds, randoms, strict=True)
    shares = torch.tensor(
        [torch.rand((), generator=x) if kind == "any" else 0.0 for kind, x in pairs]
    )
    fit = count - max(sum(one.surplus for one in layout.sets.values()), 1)
    options = {
        "fit": fit,
        "one fewer": fit - (fit < count - 1).long(),
        "any": 1 + (shares.to(count.device) * (count - 1)).long(),
    }
    on = torch.stack([options.get(kind or "", count)[:, i] for i, kind in enumerate(kinds)], 1)
    orders = torch.stack([torch.randperm(layout.size, generator=x) for x in randoms])
    return among & ~_some(among, on.clamp_min(1), orders)


def cold_starts(rows: Rows, ranks: range, seed: int, shifts: Tensor, deep: bool) -> Starts:
    """Return the starts of these ranks. `shifts` (n, z) are the learned ones of their logits.

    An interval from 0 may be a power or a place, so the starts take it for each in turn.
    """
    layout, rank = rows.layout, torch.tensor(ranks, device=shifts.device)
    randoms = [_generator(seed + 1, x) for x in ranks]
    z = torch.stack([plain_start(layout, x, seed) for x in ranks]) + shifts[:, None]
    as_places, powers = (rank + rank // len(_CLIMBS)) % 2 == 1, rows.powers[:, None]
    inside = layout.levels & (~powers | as_places[:, None]) & (rank >= _PLAIN)[:, None]
    for i in inside.any(2).any(0).nonzero()[:, 0].tolist():
        z = z.select_scatter(_screened(rows, z[:, i], inside[:, i], randoms[i]), 1, i)
    starts = branches_at(rows, z, ranks, deep)
    kinds = [_CLIMBS[x % len(_CLIMBS)] if deep and x >= _PLAIN else None for x in ranks]
    if not any(kinds):
        return starts
    climbs, fair = rank.new_tensor([(bool(x), x != "all, unfair") for x in kinds]).bool().T
    off = _streams_off(layout, (held := powers & ~inside) & layout.switches, kinds, randoms)
    return _mixed(climbs, _climbing(rows, starts, held, off, ranks, fair), starts)


def _swapped(
    on: Tensor, switches: Tensor, swaps: Tensor, randoms: list[torch.Generator]
) -> list[Tensor]:
    """Return the streams (n, branches, z) to add to those that are `on` (n, 1, z), and to drop.

    `swaps` (branches, 2) has the numbers or the shares of both.
    """
    counts = (swaps * on.sum(2, keepdim=True)).clamp_min(2).where((swaps > 0) & (swaps < 1), swaps)
    added, dropped = (
        _some(
            among.expand(-1, len(swaps), -1),
            count,
            torch.stack([torch.randperm(on.shape[2], generator=x) for x in randoms]),
        )
        for among, count in zip((switches & ~on, on), counts.unbind(2), strict=True)
    )
    return [added, dropped & ((on & ~dropped) | added).any(2, keepdim=True)]


def variations(rows: Rows, z: Tensor, duals: Tensor, count: int, seed: int, deep: bool) -> Starts:
    """Return designs z themselves, followed by variations of them.

    Two in three switch streams on or off, and the first of those climb. The others draw a share of
    the phases, directions and places anew, or add noise.
    """
    layout, logits, numbers = rows.layout, rows.layout.logits, range(count)
    # The design itself runs too, so that variations that cannot beat it stop early.
    itself = branches_at(rows, z[:, None], [0], deep, duals)
    duals = torch.cat([duals.tensor_split(2, 1)[0], torch.zeros_like(rows.units)], 1)
    z = torch.where(layout.columns, z - layout.tops(z) + _FULL, z)[:, None]
    switches = (rows.powers & layout.switches)[:, None]
    on = switches & (z > _FULL - _OFF)
    z = torch.where(logits, z.clamp_max(_FULL + 1), z)  # the gradient vanishes at extreme logits
    z = torch.where(layout.switches, z.clamp_min(_FULL - 2 * _OFF), z)

    randoms, number = [_generator(seed, x) for x in numbers], torch.arange(count).to(z.device)
    fresh, smooth = torch.stack([layout.random(x) for x in randoms]), ~logits | layout.levels
    chance = torch.stack([torch.rand(layout.size, generator=x) for x in randoms]).to(z)
    chance = torch.where(layout.independent, chance, chance[:, layout.group])
    level = 0.1 + 0.1 * (number % 8).to(z)[:, None]
    redrawn = torch.where(smooth & (chance < level), fresh, z + 0.05 * fresh * smooth)
    varied = torch.where(number[:, None] % 2 == 1, redrawn, z + (0.1 + level) * fresh * smooth)

    turns, ranks = number - number // 3, range(1, count + 1)
    swaps = (switches.sum(2) > 1) & (number % 3 < 2)
    added, dropped = _swapped(on, switches, z.new_tensor(_SWAPS)[turns % len(_SWAPS)], randoms)
    toggled = torch.where(added, _FULL - 1, z.where(~dropped, _FULL - 1.5 * _OFF))
    varied = torch.where(swaps[..., None], toggled + 0.05 * fresh * ~logits, varied)
    starts = branches_at(rows, varied, ranks, deep, duals)
    # A climb makes all powers equal, which loses their detail.
    if deep and (climbs := swaps & (turns // len(_SWAPS) % 4 == 0)).any():
        held, off = rows.powers[:, None].expand_as(added), switches & ~added & (~on | dropped)
        starts = _mixed(climbs, _climbing(rows, starts, held, off, numbers, climbs), starts)
    return side_by_side(itself, starts)


def warm_start(rows: Rows, z: Tensor, deep: bool) -> Starts:
    """Return a branch at a user's design z, with the multipliers that fit it best.

    Without them the branch would first give up its constraints.
    """
    z, found = rounded_angles(z, rows.spacings), rows.values(torch.arange(len(z)).to(z.device), z)
    slopes = torch.hypot(found.values - rows.origins, rows.units)
    slopes = slopes * (found.objective.abs() / torch.hypot(found.objective, rows.unit))[:, None]
    duals = (rows.examine(z).multipliers * slopes).nan_to_num(0, 0) if slopes.numel() else slopes
    start = branches_at(rows, z[:, None], [0], deep, torch.cat([duals, torch.zeros_like(duals)], 1))
    course = start.course._replace(reach=start.course.reach.clamp_max(_CAREFUL))
    return start._replace(changes=start.changes + _NO_DELAYS.to(z), course=course)


def offered_starts(rows: Rows, deep: bool) -> list[Starts]:
    """Return branches at the formulation's own starts.

    A share of exactly 0 or 1 has no slope, so it begins a little inside. Only a deep network has
    the layers for the short first steps of a `warm_start`.
    """
    z, logits = rows.offered, rows.layout.logits
    z = z.masked_fill(logits & (z > _DEAD), _FULL + 1).masked_fill(logits & (z < -2 * _DEAD), -_OFF)
    if deep:
        return [warm_start(rows, one, deep) for one in z.unbind(1)]
    starts = (branches_at(rows, one[:, None], [0], deep) for one in z.unbind(1))
    return [start._replace(changes=start.changes + _NO_DELAYS.to(z)) for start in starts]


def final_start(rows: Rows, z: Tensor, duals: Tensor) -> Starts:
    """Return the branch that takes a good design z to its optimum, with its few-bit phases held."""
    start = branches_at(rows, z[:, None], [0], True, duals)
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
    joined: Starts = tree_map(lambda *parts: torch.cat(parts, 1), *starts)
    return joined
