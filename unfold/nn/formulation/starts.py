"""Where branches begin, and which stages they take. The random numbers are the same for all
instances, so that a design does not depend on its batch."""

from typing import Literal

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from unfold.nn.curvature.state import choose
from unfold.nn.curvature.steps import FIRST_TRUST_RADIUS
from unfold.nn.formulation.constants import CLIMB, ROUNDING_STAGES, SOFTNESS, FormulationSteps
from unfold.nn.formulation.rows import Rows, logarithm
from unfold.nn.formulation.stages import rounded_angles
from unfold.nn.formulation.state import Course, Starts
from unfold.system.formulation.batch import Values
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
_SETTLED, _SMALL = 3e-4, 128  # with larger beams, each layer gains less of what is left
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


def _some(among: Tensor, count: Tensor | float, random: torch.Generator) -> Tensor:
    """Return flags on `count` (…, 1) of the flagged coordinates (…, z), chosen at random."""
    order = torch.randperm(among.shape[-1], generator=random).to(among.device)
    return among & (among[..., order].cumsum(-1) <= count)[..., order.argsort()]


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


def one_start(rows: Rows, z: Tensor, rank: int, deep: bool, duals: Tensor | None = None) -> Starts:
    """Return a branch for each instance, at z (n, z) and with all of it free."""
    zero, few_bits = z.new_zeros(len(z), 1), rows.spacings.any(1, keepdim=True)
    beams = sum(x.groups * x.size for x in rows.layout.blocks if x.is_beam)
    course = Course(
        zero - 1,
        zero + _SETTLED * min(_SMALL / (beams + 1), 1) ** 1.5,
        zero,
        zero + FIRST_TRUST_RADIUS,
        zero + SOFTNESS * (deep and rows.batch.has_extremes),
        zero + _SHARPEST,
        zero + (rank * 0.618 + 0.5) % 1 - 0.5,  # spread evenly by the golden ratio
        zero + ROUNDING_STAGES * ~few_bits,
        zero + torch.inf,
        torch.ones_like(z)[:, None],
    )
    duals, stiffness = (0 * rows.units.detach(),) * 2 if duals is None else duals.tensor_split(2, 1)
    # A shortfall of 1 / λ costs 1, so ρ must be λ² to have the same effect as usual.
    duals = torch.cat([duals, torch.maximum(stiffness, 2 * duals.clamp_min(1).log())], 1)
    changes = _SHORT_DELAYS.to(z) * (rank % 4 == 3)
    changes = changes + _SLOW_RHO.to(z) * rows.equalities.any(1)[:, None, None]
    return Starts(z[:, None], duals[:, None], changes, course)


def _climbing(
    rows: Rows, start: Starts, held: Tensor, off: Tensor, rank: int, fair: bool
) -> Starts:
    """Return a branch that holds these powers equal, and raises them from the noise's level."""
    can = (held.any(1) & ~held.all(1))[:, None]
    depth = (rows.depth[:, None] - _ABOVE_KNEE[rank % len(_ABOVE_KNEE)]).relu()
    lowered = _FULL - depth * ~rows.layout.columns
    z = torch.where(held & can, lowered, start.z[:, 0])
    sparse, owners = z - _DEAD * (off & can), torch.arange(len(z), device=z.device)
    if off.any() and rows.units.shape[1]:
        misses = [rows.shortfalls(rows.values(owners, x)).relu().sum(1) for x in (z, sparse)]
        sparse = choose(misses[1] > misses[0] + _HOPELESS, z, sparse)
    leaks, softest = rows.leaks[:, None], torch.where(rows.has_rates[:, None] & fair, FAIR, LEAKING)
    course = start.course._replace(
        climb=depth.where(can, leaks.to(depth) - 1),
        leaks=(leaks & can).to(depth),
        softness=softest.to(depth).where(can, start.course.softness.masked_fill(leaks, LEAKING)),
        free=(~(held & can)).to(depth)[:, None],
    )
    changes = start.changes + _NO_DELAYS.to(z) * can[..., None]
    return Starts(sparse[:, None], start.duals, changes, course)


def _screened(rows: Rows, z: Tensor, inside: Tensor, random: torch.Generator) -> Tensor:
    """Return z with the levels that are `inside` at the best of a few random places."""
    n, count = len(z), 1 + _TRIES // int(rows.layout.levels.sum() + 1)
    owners = torch.arange(n, device=z.device).repeat_interleave(count)
    places = torch.rand(count, z.shape[1], generator=random, dtype=z.dtype).logit(1e-3).to(z)
    tries = torch.where(inside[:, None], places, z[:, None])
    found = rows.values(owners, tries.flatten(0, 1)).by_instance(n)
    found = Values(*(x.transpose(0, 1) for x in found))  # the scales then broadcast
    scores = logarithm(found.objective, rows.unit) - rows.shortfalls(found).relu().sum(2)
    return tries[torch.arange(n), scores.nan_to_num(-torch.inf).argmax(0)]


def _streams_off(
    layout: Coordinates, among: Tensor, streams: Streams, random: torch.Generator
) -> Tensor:
    count = among.sum(1, keepdim=True)
    fit = count - max(sum(one.surplus for one in layout.sets.values()), 1)
    on = {"fit": fit, "one fewer": fit - (fit < count - 1).long()}.get(streams, count)
    if streams == "any":
        on = 1 + (torch.rand((), generator=random) * (count - 1)).long()
    return among & ~_some(among, on.clamp_min(1), random)


def cold_starts(rows: Rows, ranks: range, seed: int, shifts: Tensor, deep: bool) -> Starts:
    """Return the starts of these ranks. `shifts` (n, z) are the learned ones of their logits.

    An interval from 0 may be a power or a place, so the starts take it for each in turn.
    """
    layout, levels, starts = rows.layout, rows.layout.levels, []
    for rank in ranks:
        z, random = plain_start(layout, rank, seed) + shifts, _generator(seed + 1, rank)
        as_places = (rank + rank // len(_CLIMBS)) % 2 == 1
        inside = levels & (~rows.powers | as_places) & (rank >= _PLAIN)
        if inside.any():
            z = _screened(rows, z, inside, random)
        start, streams = one_start(rows, z, rank, deep), _CLIMBS[rank % len(_CLIMBS)]
        if deep and streams and rank >= _PLAIN:
            held = rows.powers & ~inside
            off = _streams_off(layout, held & layout.switches, streams, random)
            start = _climbing(rows, start, held, off, rank, streams != "all, unfair")
        starts.append(start)
    return side_by_side(*starts)


def variations(rows: Rows, z: Tensor, duals: Tensor, count: int, seed: int, deep: bool) -> Starts:
    """Return designs z themselves, followed by variations of them.

    Two in three switch streams on or off, and the first of those climb. The others draw a share of
    the phases, directions and places anew, or add noise.
    """
    layout, switches = rows.layout, rows.powers & rows.layout.switches
    # The design itself runs too, so that variations that cannot beat it stop early.
    starts, logits = [one_start(rows, z, 0, deep, duals)], layout.logits
    duals = torch.cat([duals.tensor_split(2, 1)[0], torch.zeros_like(rows.units)], 1)
    z = torch.where(layout.columns, z - layout.tops(z) + _FULL, z)
    on = switches & (z > _FULL - _OFF)
    z = torch.where(logits, z.clamp_max(_FULL + 1), z)  # the gradient vanishes at extreme logits
    z = torch.where(layout.switches, z.clamp_min(_FULL - 2 * _OFF), z)
    swaps = (switches.sum(1, keepdim=True) > 1) & (torch.arange(count).to(z.device) % 3 < 2)
    for number in range(count):
        random, kind = _generator(seed, number), number % 8
        fresh, smooth = layout.random(random), ~logits | layout.levels
        chance = torch.rand(layout.size, generator=random).to(z.device)
        chance = torch.where(layout.independent, chance, chance[layout.group])
        redrawn = torch.where(
            smooth & (chance < 0.1 + 0.1 * kind), fresh, z + 0.05 * fresh * smooth
        )
        varied = redrawn if number % 2 else z + (0.2 + 0.1 * kind) * fresh * smooth
        start, swapped = one_start(rows, varied, number + 1, deep, duals), swaps[:, number]
        if swapped.any():
            served, (cycle, swap) = (
                on.sum(1, keepdim=True),
                divmod(number - number // 3, len(_SWAPS)),
            )
            more, fewer = ((x * served).clamp_min(2) if 0 < x < 1 else x for x in _SWAPS[swap])
            added, dropped = _some(switches & ~on, more, random), _some(on, fewer, random)
            dropped &= ((on & ~dropped) | added).any(1, keepdim=True)
            toggled = torch.where(added, _FULL - 1, z.where(~dropped, _FULL - 1.5 * _OFF))
            other = one_start(rows, toggled + 0.05 * fresh * ~logits, number + 1, deep, duals)
            if deep and cycle % 4 == 0:  # a climb makes all powers equal, which loses their detail
                off = switches & ~added & (~on | dropped)
                other = _climbing(rows, other, rows.powers, off, number, True)
            start = choose(swapped, other, start)
        starts.append(start)
    return side_by_side(*starts)


def warm_start(rows: Rows, z: Tensor, deep: bool) -> Starts:
    """Return a branch at a user's design z, with the multipliers that fit it best.

    Without them the branch would first give up its constraints.
    """
    z, found = rounded_angles(z, rows.spacings), rows.values(torch.arange(len(z)).to(z.device), z)
    slopes = torch.hypot(found.values - rows.origins, rows.units)
    slopes = slopes * (found.objective.abs() / torch.hypot(found.objective, rows.unit))[:, None]
    duals = (rows.examine(z).multipliers * slopes).nan_to_num(0, 0) if slopes.numel() else slopes
    start = one_start(rows, z, 0, deep, torch.cat([duals, torch.zeros_like(duals)], 1))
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
    starts = (one_start(rows, one, 0, deep) for one in z.unbind(1))
    return [start._replace(changes=start.changes + _NO_DELAYS.to(z)) for start in starts]


def final_start(rows: Rows, z: Tensor, duals: Tensor) -> Starts:
    """Return the branch that takes a good design z to its optimum, with its few-bit phases held."""
    start = one_start(rows, z, 0, True, duals)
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
