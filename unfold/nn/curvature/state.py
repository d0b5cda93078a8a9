"""The state of each branch between two layers. Every tensor starts with a branch axis.

The variables of a branch form one real vector z of length M + K + 1 + 2 Nt: the phase angles, the
ln of each power, and the beam's real and imaginary parts, interleaved.
"""

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfold.nn.curvature.steps import SPLIT
from unfold.system.physics.limits import LOWEST_POWER
from unfold.system.physics.links import Links, normalised
from unfold.system.physics.streams import Point

Tree = TypeVar("Tree")


class Penalty(NamedTuple):
    """The parameters of the augmented Lagrangian. Few-bit phases add the constraint φ = ψ."""

    duals: Tensor  # (S) the dual variable λ of each stream's floor
    rho: Tensor  # (S) its penalty parameter ρ
    stiffness: Tensor  # (S) the ln of the factor by which ρ has grown
    margin: Tensor  # how far above its floor a stream aims, in ln SINR
    split_dual: Tensor  # (M) the dual variable of φ = ψ, divided by `rho_split`
    rho_split: Tensor  # the penalty parameter of φ = ψ
    stage: Tensor  # CONTINUOUS, SPLIT or FIXED


class Memory(NamedTuple):
    """L-BFGS's steps s and changes of gradient y (pairs, z), 1 / sᵀy, and the metric's factor."""

    moves: Tensor
    changes: Tensor
    inverse_curvatures: Tensor
    scale: Tensor


class Base(NamedTuple):
    """The last accepted point, with its cost, gradient (z) and the powers that may move (K+1).

    The cost is the augmented Lagrangian. `value` is the rate in nats, less each shortfall times its
    multiplier. `budget_binds` says whether the users would gain from a larger shared budget.
    """

    point: Point
    cost: Tensor
    gradient: Tensor
    free: Tensor
    value: Tensor
    budget_binds: Tensor


class Move(NamedTuple):
    """The step that the next layer tries from the base."""

    step: Tensor  # (z)
    length: Tensor
    trust_radius: Tensor  # the bound on that length
    decrement: Tensor  # the fall in cost, to first order, of the full quasi-Newton step
    predicted: Tensor  # the same of this step
    slack: Tensor  # the step is rejected if the cost rises by more than this
    progress: Tensor  # the running mean of past falls in cost
    fresh: Tensor  # whether there is no earlier cost to compare with, as at a start


class Branches(NamedTuple):
    """The state between two layers.

    `rank` is each start's place within its instance, or −1 for a warm start. `offsets` are what
    `Adapter` adds to the ln of each of the `Steps`.
    """

    rank: Tensor
    offsets: Tensor
    base: Base
    move: Move
    penalty: Penalty
    memory: Memory


def take(tree: Tree, rows: Tensor) -> Tree:
    """Return some rows of a tensor, or of every tensor in nested named tuples."""
    nested: Any = tree
    return nested._make(take(x, rows) for x in nested) if isinstance(tree, tuple) else nested[rows]


def choose(flags: Tensor, chosen: Tree, other: Any) -> Tree:
    """Return `chosen` in the rows that have their flag set, and `other` elsewhere."""
    nested: Any = chosen
    if isinstance(chosen, Tensor):
        nested = torch.where(flags.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)
        return nested
    return nested._make(choose(flags, a, b) for a, b in zip(nested, other, strict=True))


def flatten(angles: Tensor, x: Tensor, v: Tensor) -> Tensor:
    """Return the vector z of three parts, in the precision of the phases."""
    beam = torch.stack([v.real, v.imag], -1)  # the backward of view_as_real fails at odd offsets
    return torch.cat([angles, torch.cat([x, beam.flatten(1)], 1).to(angles)], 1)


def unflatten(z: Tensor, like: Point) -> tuple[Tensor, Tensor, Tensor]:
    """Return the three parts of a vector z."""
    angles, x, v = z.split([like.phi.shape[1], like.x.shape[1], 2 * like.v.shape[1]], 1)
    return angles, x.double(), torch.complex(v[:, ::2].double(), v[:, 1::2].double())


def moved(point: Point, step: Tensor) -> Point:
    """Return the point after a step. Phases turn by (2 + jθ) / (2 − jθ), near exp(jθ)."""
    angles, x, v = unflatten(step, point)
    turn = torch.complex(4 - angles**2, 4 * angles) / (4 + angles**2)
    return Point(point.phi * turn, (point.x + x).clamp(LOWEST_POWER, 0), normalised(point.v + v))


def first_move(z: Tensor, pairs: int) -> tuple[Move, Memory]:
    """Return a step of zero and an empty memory of `pairs` places, for vectors like z."""
    zero, empty = z.new_zeros(len(z), dtype=torch.float64), z.new_zeros(len(z), pairs, z.shape[1])
    move = Move(torch.zeros_like(z), zero + 1, zero, zero, zero, zero, zero, zero == 0)
    return move, Memory(empty, empty, empty[..., 0], zero + 1)


def first_branches(
    links: Links, start: Point, duals: Tensor, rank: Tensor, offsets: Tensor, pairs: int
) -> Branches:
    """Return branches at their starts, with these duals and an empty memory of `pairs` places."""
    zero, streams = torch.zeros_like(start.x[:, 0]), torch.zeros_like(links.floors)
    z = torch.zeros_like(flatten(start.phi.real, start.x, start.v))
    (move, memory), stage = first_move(z, pairs), zero + SPLIT * (links.phase_bits > 0)
    base = Base(start, zero, z, torch.ones_like(start.x), zero, zero > 0)
    penalty = Penalty(duals, streams + 1, streams, zero, torch.zeros_like(start.phi), zero, stage)
    return Branches(rank, offsets, base, move, penalty, memory)
