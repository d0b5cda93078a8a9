"""What a set is, and what the solvers ask of one."""

import copy
import math
from collections.abc import Callable
from numbers import Integral
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils._pytree import tree_map

from unfold.errors import require
from unfold.system.formulation.sets.blocks import Block, Entries
from unfold.system.physics.links import power

Shape = int | tuple[int, ...]
Limit = Tensor | ArrayLike
Limits = tuple[Tensor, ...]  # a set's `limits`, each with a first axis of instances
_REACHES = (1e12, 1e6, 1.0, 1e-6)  # the distances from which a set is measured
_RIM, _FOLDING = 0.02, 2.0  # in units of a set's scale: the rim's width, and the cosine's frequency


def fits_shape(x: Tensor, shape: tuple[int, ...]) -> bool:
    """Return whether a tensor broadcasts to a shape."""
    pairs = zip(x.shape[::-1], shape[::-1], strict=False)
    return x.ndim <= len(shape) and all(ours in (1, theirs) for ours, theirs in pairs)


def real_parts(x: Tensor) -> Tensor:
    """Return the real numbers in each row of an array."""
    return (torch.stack([x.real, x.imag], -1) if x.is_complex() else x).reshape(len(x), -1)


class Set:
    """A set of arrays of one `shape`, for one instance. For one of your own, write `project`.

    Its members are complex, unless the class sets `is_complex = False`. Keep what depends on the
    data in attributes, as tensors.
    """

    is_complex = True

    def __init__(self, shape: Shape) -> None:
        sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        require(
            all(isinstance(size, Integral) and size > 0 for size in sizes),
            f"{type(self).__name__} has the shape {shape}; expected whole numbers from 1",
        )
        self.shape = tuple(map(int, sizes))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={x!r}' for k, x in vars(self).items())})"

    def project(self, x: Tensor) -> Tensor:
        """Return the member that is nearest to x."""
        raise NotImplementedError(f"{type(self).__name__} needs the method project(self, x)")

    def parametrised(self) -> "Parametrised":
        """Return the set with coordinates."""
        return Projected(self)

    @property
    def dtype(self) -> torch.dtype:
        """The type of the members' entries."""
        return torch.complex128 if self.is_complex else torch.float64

    @property
    def limits(self) -> tuple[Tensor, ...]:
        """The tensors among the attributes, in their order. Only they differ between instances."""
        found: list[Tensor] = []
        self._with_each_limit(found.append)
        return tuple(found)

    def with_limits(self, *limits: Tensor) -> Self:
        """Return the set of another instance."""
        rest = iter(limits)
        return self._with_each_limit(lambda _: next(rest))

    def _with_each_limit(self, change: Callable[[Tensor], Tensor | None]) -> Self:
        def changed(x: object) -> object:
            if isinstance(x, Set):
                return x._with_each_limit(change)
            return change(x) if isinstance(x, Tensor) else x

        other = copy.copy(self)
        vars(other).update(tree_map(changed, vars(self)))
        return other


class Parametrised(Set):
    """A set with unconstrained real coordinates z, which the solvers move.

    These methods take many instances at once, along a first axis, with their `Limits`.
    """

    rule = ""  # what `admits` asks of the limits, in words
    surplus = 0  # how many more beams it has than a beam has entries
    constraints = 0  # how many limits the coordinates leave to the solvers, as `constrained`
    has_edges = False  # whether the coordinates can leave the set, and lose their slope there
    is_probed = False  # whether only projected gradient steps show that a point is no optimum

    def __init_subclass__(cls) -> None:
        require(
            "project" not in vars(cls) or "decode" in vars(cls),
            f"the solvers would ignore {cls.__name__}.project; derive the class from unfold.Set",
        )

    def parametrised(self) -> Self:
        return self

    def _limit(self, name: str, value: Limit, shape: tuple[int, ...]) -> Tensor:
        given = value if isinstance(value, Tensor) else torch.tensor(np.array(value))
        require(
            not given.is_complex() and fits_shape(given, shape),
            f"{type(self).__name__}'s {name} is {given.dtype} of shape {tuple(given.shape)}; "
            f"expected real values that fit the shape {shape}",
        )
        return given.double().expand(shape)

    @property
    def size(self) -> int:
        """The number of entries of a member."""
        return math.prod(self.shape)

    def blocks(self) -> list[Block]:
        """Return the layout of the coordinates."""
        raise NotImplementedError

    def decode(self, z: Tensor, limits: Limits) -> Tensor:
        """Return the members that the coordinates stand for."""
        raise NotImplementedError

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        """Return the coordinates of members that are near x."""
        raise NotImplementedError

    def extended(self, z: Tensor, limits: Limits) -> Tensor:
        """Return `decode` as it would be without edges."""
        return self.decode(z, limits)

    def constrained(self, x: Tensor, limits: Limits) -> tuple[Tensor, Tensor]:
        """Return values (n, constraints) of x, and the most that each may be."""
        raise NotImplementedError

    def from_parts(self, parts: Tensor, shape: tuple[int, ...] | None = None) -> Tensor:
        """Return the arrays with these `real_parts`, by default in the members' shape."""
        entries = torch.complex(parts[:, ::2], parts[:, 1::2]) if self.is_complex else parts
        return entries.reshape(-1, *(shape or self.shape))

    def projected(self, x: Tensor, limits: Limits) -> Tensor:
        """Return `project` of each instance."""

        def nearest(x: Tensor, *own: Tensor) -> Tensor:
            return self.with_limits(*own).project(x.clone())

        if len(x) > 1:
            try:
                return torch.vmap(nearest)(x, *limits)
            except RuntimeError:  # such as from an `if` on a tensor; a true error comes again
                pass
        return torch.stack([nearest(x[i], *(y[i] for y in limits)) for i in range(len(x))])

    def admits(self, limits: Limits) -> Tensor:
        """Return whether each of the limits' entries makes sense."""
        return torch.ones(1, dtype=torch.bool)

    def refuse_mistakes(self, name: str, limits: Limits) -> None:
        """Raise an InputError unless the set of this variable makes sense for every instance."""
        require(self.admits(limits).all(), f"{name} has a limit that is impossible; {self.rule}")

    def excess(self, x: Tensor, limits: Limits) -> Tensor:
        """Return by how much each entry of x is outside the set, relative to its limit."""
        nearest = self.projected(x.nan_to_num(), limits).reshape(len(x), -1)
        misses = (x.reshape(len(x), -1) - nearest).abs()
        relative = misses / nearest.abs().amax(1, keepdim=True)
        return relative.where(misses != 0, 0).nan_to_num(torch.inf, torch.inf)

    def at_ends(self, x: Tensor, limits: Limits) -> Tensor:
        """Return x with the entries that `decode` leaves just short of an end at that end."""
        return x

    def drops_beams(self, x: Tensor) -> Tensor:
        """Return whether each member does without most of the `surplus`, if the set has one."""
        raise NotImplementedError

    def spacings(self, limits: Limits) -> Tensor | float:
        """Return the distance between each coordinate's allowed values, or 0 if all are allowed."""
        return 0.0

    def powers(self, limits: Limits) -> Tensor:
        """Return which coordinates scale a signal, down to nothing."""
        flags = [torch.full([x.groups * x.size], x.moves_like == "power") for x in self.blocks()]
        return torch.cat(flags)

    def turned(
        self, z: Tensor, off: Tensor, x: Tensor, slopes: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Return z with each beam whose switch is `off` turned to where it would gain most.

        x is the design, and `slopes` gives the gradient at equally many others of each instance.
        """
        return z

    def bounds(self, limits: Limits) -> tuple[Tensor, Tensor] | None:
        """Return bounds on the `real_parts`, if they and `spare` describe the set, as for SLSQP."""
        return None

    def spare(self, x: Tensor, limits: Limits) -> Tensor:
        """Return the shares of budgets that x leaves unused (n, budgets)."""
        return real_parts(x)[:, :0]


class Projected(Parametrised):
    """Any set, with the coordinates z of the member that is nearest to `centre` + `scale` z.

    These two come from projecting distant points. An unbounded set has the scale 1. A coordinate
    that has left the set would lose its slope and never return, so beyond a thin rim the outside is
    folded back in, by a cosine.
    """

    has_edges = is_probed = True

    def __init__(self, members: Set) -> None:
        super().__init__(members.shape)
        self.is_complex = members.is_complex
        parts = np.random.default_rng(0).normal(size=(1, self.size * (1 + self.is_complex)))
        device = next((x.device for x in members.limits), None)
        ray = self.from_parts(torch.tensor(parts, device=device))[0]
        self.centre, self.scale, self.members = 0 * ray, ray.real.new_ones(()), members
        self.centre = self.centre + 0 * self.project(ray.clone())  # passes a NaN on
        for reach in _REACHES:
            a, b = (self.project(self.centre + sign * reach * ray) for sign in (1, -1))
            spread = (power(a - b).sum() / parts.size + 1e-300).sqrt() / 2
            is_inside = (spread > 1e-100) & (spread < reach / 100)
            self.centre = torch.where(is_inside, (a + b) / 2, self.centre)
            self.scale = torch.where(is_inside, spread, self.scale)

    def project(self, x: Tensor) -> Tensor:
        nearest = self.members.project(x)
        name, is_tensor = type(self.members).__name__, isinstance(nearest, Tensor)
        found = f"{nearest.dtype} of shape {tuple(nearest.shape)}" if is_tensor else type(nearest)
        require(
            is_tensor and nearest.shape == x.shape and torch.can_cast(nearest.dtype, self.dtype),
            f"{name}.project returns {found}; expected {self.dtype} of shape {self.shape}",
        )
        return nearest.to(self.dtype)

    def blocks(self) -> list[Block]:
        count = self.size * (1 + self.is_complex)
        return [Entries(1, count, count / 2)]

    def refuse_mistakes(self, name: str, limits: Limits) -> None:
        own = f"{type(self.members).__name__}.project"
        require(limits[0].isfinite().all(), f"{own} returns NaN or an infinity")
        try:
            self.projected(limits[0][:1], tuple(x[:1] for x in limits))
        except RuntimeError as error:
            require("escaped" not in str(error), f"{own} reads data that is not in its attributes")
            raise

    def extended(self, z: Tensor, limits: Limits) -> Tensor:
        return limits[0] + self.from_parts(limits[1][:, None] * z)

    def decode(self, z: Tensor, limits: Limits) -> Tensor:
        scale, x = limits[1][:, None], self.extended(z, limits)
        nearest = self.projected(x, limits)
        outward = real_parts(x - nearest) / scale
        angles = _FOLDING * (outward - outward.clamp(-_RIM, _RIM))
        inward = self.from_parts(scale * angles.sign() * (angles.cos() - 1))
        return self.projected(nearest + inward, limits)

    def encode(self, x: Tensor, limits: Limits) -> Tensor:
        return real_parts(self.projected(x, limits) - limits[0]) / limits[1][:, None]
