"""The random numbers of the starts. They are the same for all instances, so that a design does not
depend on its batch, and so they are drawn once."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.system.formulation.coordinates import Layout

FULL = 3.0  # the logit of a start's levels and powers
OFF = 7.0  # subtracted from a logit to switch it off softly
_OFF_SHARES = (0.0, 0.0, 0.5, 0.0, 0.75, 0.25, 0.0, 0.6)  # switched off, by a start's rank
_LOWERED = (0.0, 3.0, 0.0, 0.0, 0.0, 0.0, 9.0, 0.0)  # subtracted from that start's logits
_FURTHER_OFF = 2.0  # added to `OFF` whenever the share that is switched on is halved
_TRIES = 512  # over the number of levels: a start inside its intervals is the best of so many


def _generator(seed: int, number: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed * 1_000_003 + number)


def _orders(layout: Layout, randoms: list[torch.Generator]) -> Tensor:
    orders = torch.stack([torch.randperm(layout.size, generator=x) for x in randoms])
    return orders.to(layout.metric.device)


def _plain_start(layout: Layout, rank: int, seed: int) -> Tensor:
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
    z = z + (levels | layout.budgets) * (FULL - _LOWERED[kind])
    return z - (OFF + _FURTHER_OFF * halvings) * off


@functools.lru_cache(64)
def plain_starts(layout: Layout, ranks: range | tuple[int, ...], seed: int) -> Tensor:
    """Return the starts (ranks, z) before any screening or climb."""
    return torch.stack([_plain_start(layout, rank, seed) for rank in ranks])


class ColdDraws(NamedTuple):
    """The `places` (screened, tries, levels) to try, and a share and an order of the streams."""

    places: Tensor
    shares: Tensor
    orders: Tensor


@functools.lru_cache(64)
def cold_draws(
    layout: Layout, ranks: range, seed: int, screened: tuple[int, ...], shared: tuple[bool, ...]
) -> ColdDraws:
    """Return the draws, with places for the `screened` starts and shares for the `shared` ones."""
    randoms, levels = [_generator(seed + 1, x) for x in ranks], layout.levels.cpu()
    tries = 1 + _TRIES // int(levels.sum() + 1)
    places = torch.empty(len(screened), tries, int(levels.sum()), dtype=torch.float64)
    for own, i in zip(places, screened, strict=True):
        own[:] = torch.rand(tries, layout.size, generator=randoms[i], dtype=own.dtype)[:, levels]
    pairs = zip(shared, randoms, strict=True)
    shares = torch.tensor([torch.rand((), generator=x) if due else 0.0 for due, x in pairs])
    device = layout.metric.device
    return ColdDraws(places.logit(1e-3).to(device), shares.to(device), _orders(layout, randoms))


class VariedDraws(NamedTuple):
    """For each variation (count, z): the coordinates that are `redrawn`, and their `fresh` values.

    The others get the `noise`, or the `nudge` if streams are added and dropped, in their `orders`.
    """

    redrawn: Tensor
    fresh: Tensor
    noise: Tensor
    nudge: Tensor
    orders: tuple[Tensor, Tensor]


@functools.lru_cache(64)
def varied_draws(layout: Layout, count: int, seed: int) -> VariedDraws:
    """Return the draws of variations, which take turns in redrawing a share and in adding noise."""
    randoms, smooth = [_generator(seed, x) for x in range(count)], ~layout.logits | layout.levels
    fresh = torch.stack([layout.random(x) for x in randoms])
    chance = torch.stack([torch.rand(layout.size, generator=x) for x in randoms]).to(fresh)
    chance = torch.where(layout.independent, chance, chance[:, layout.group])
    number = torch.arange(count).to(fresh)[:, None]
    level, redraws = 0.1 + 0.1 * (number % 8), number % 2 == 1
    return VariedDraws(
        redraws & smooth & (chance < level),
        fresh,
        torch.where(redraws, 0.05, 0.1 + level) * fresh * smooth,
        0.05 * fresh * ~layout.logits,
        (_orders(layout, randoms), _orders(layout, randoms)),
    )
