"""What the layers know of each branch's instance, and the cost's terms without their units."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from unfold.nn.formulation.compiled import Compiled
from unfold.nn.formulation.constants import ABOVE_ZERO, LARGEST, SMALLEST, STEEPEST
from unfold.system.formulation.batch import FormulationBatch, Tensors, Values
from unfold.system.formulation.coordinates import Coordinates
from unfold.system.formulation.optimality import Verdict, examine
from unfold.system.formulation.trials import in_chunks


def logarithm(x: Tensor, scale: Tensor | float) -> Tensor:
    """Return asinh(x / scale): the ln of a large x up to a constant, and odd, so any sign works."""
    return (x.clamp(-LARGEST, LARGEST) / scale).asinh()


def merit_of(objective: Tensor) -> Tensor:
    """Return a positive number that rises by 1 as a positive objective rises e-fold."""
    return logarithm(objective, SMALLEST) + ABOVE_ZERO


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Instances with their scales. Index it to repeat or drop rows.

    `unit` and `units` (C) are the scales of the objective and the constraints. A constraint is
    measured from its entry in `origins`. It may miss its bound by the share `room` of it, and by a
    `leeway` if it is half of one of the `equalities`. `spacings` (z) are those of few-bit phases.
    `powers` (z) flags the coordinates that may be powers, and the noise dominates once they are
    `depth` below the budget, in ln. An instance `has_rates` if fairness changes its objective, and
    it `leaks` if a clamp holds at a start. `offered` (starts, z) are the formulation's own starts.
    """

    batch: FormulationBatch
    layout: Coordinates
    unit: Tensor
    units: Tensor
    origins: Tensor
    equalities: Tensor
    room: Tensor
    leeway: Tensor
    spacings: Tensor
    powers: Tensor
    depth: Tensor
    has_rates: Tensor
    leaks: Tensor
    offered: Tensor
    compiled: Compiled | None = None

    def __getitem__(self, rows: Tensor) -> "Rows":
        if torch.equal(rows, torch.arange(len(self.unit), device=rows.device)):
            return self
        own = {x.name: getattr(self, x.name) for x in fields(self) if x.name != "layout"}
        return replace(self, **{name: x[rows] for name, x in own.items() if x is not None})

    def decode(self, z: Tensor) -> Tensors:
        """Return each row's variables."""
        return self.layout.decode(self.batch, z)

    def encode(self, variables: Tensors) -> Tensor:
        """Return each row's coordinates."""
        return self.layout.encode(self.batch, variables)

    def evaluate(self, z: Tensor, softness: Tensor | None = None) -> Values:
        """Return each row's objective and constraints, with a − b ≥ 0 as a ≥ b."""
        return self.batch.evaluate(self.decode(z), softness, splits=True)

    def values(self, owners: Tensor, z: Tensor) -> Values:
        """Return the same for many designs of each row, without a graph."""
        with torch.no_grad():
            return (self.compiled or in_chunks(self.batch, self.layout, splits=True))(owners, z)

    def of_branches(self, z: Tensor) -> Values:
        """Return the values at z (n, branches, z), the branches first, so that scales broadcast."""
        n, count, _ = z.shape
        found = self.values(torch.arange(n * count, device=z.device) // count, z.flatten(0, 1))
        return Values(*(x.transpose(0, 1) for x in found.by_instance(n)))

    def examine(self, z: Tensor) -> Verdict:
        """Return the verdict of the test for a local optimum."""
        return examine(self.batch, self.layout, z, self.compiled, splits=True)

    @torch.enable_grad()
    def traced(self, z: Tensor, softness: Tensor | None = None) -> tuple[Tensor, Values, Tensor]:
        """Return z, its values and its shortfalls, with the graph for their gradient in z."""
        found = self.evaluate(z := z if z.requires_grad else z.requires_grad_(), softness)
        return z, found, self.shortfalls(found)

    def shortfalls(self, found: Values) -> Tensor:
        """Return each constraint's shortfall (C): ln(bound / value) where both are positive."""
        bounds, values = found.bounds - self.origins, found.values - self.origins
        return logarithm(bounds, self.units) - logarithm(values, self.units)

    def is_met(self, found: Values) -> Tensor:
        """Return whether all of a row's constraints hold, with room for rounding."""
        room = self.room * found.bounds.abs() + self.leeway
        return (found.bounds - found.values <= room).all(-1)

    def merits(self, found: Values) -> Tensor:
        """Return each feasible row's merit, and else minus the sum of its shortfalls."""
        misses = self.shortfalls(found).relu().sum(-1)
        merits = torch.where(self.is_met(found), merit_of(found.objective), -misses)
        return merits.detach().nan_to_num(-torch.inf, torch.inf, -torch.inf)


def pulled_back(z: Tensor, pairs: tuple[tuple[Tensor, Tensor], ...]) -> Tensor:
    """Return Σ weightsᵀ ∂outputs/∂z over pairs (outputs, weights), and 0 where it is not finite."""
    used = [pair for pair in pairs if pair[0].requires_grad and pair[0].numel()]
    if torch.is_grad_enabled():
        outputs, weights = zip(*used, strict=True)
        (slope,) = torch.autograd.grad(outputs, z, weights, create_graph=True)
    else:  # given weights, autograd would first import SymPy, which takes half a second
        with torch.enable_grad():
            total = torch.stack([(x * weight.detach()).sum() for x, weight in used]).sum()
        (slope,) = torch.autograd.grad(total, z)
    return slope.where(slope.abs() < STEEPEST, 0)
