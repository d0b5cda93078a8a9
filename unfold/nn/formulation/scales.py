"""Taking the units out of a formulation, and finding its mistakes, at a few probing points."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.errors import InputError, require
from unfold.nn.formulation.coordinates import Coordinates
from unfold.system.formulation.batch import TOLERANCE, FormulationBatch, Tensors, Values, where

_PROBES = (0, 1, 2, 6)  # ranks of starts, which differ in their powers and in what is on
_FINE = 1e-12  # a scale this far below a quantity makes `logarithm` a true logarithm
_LARGEST, _SMALLEST = 1e150, 1e-150
_ABOVE_ZERO = 1000.0  # keeps a feasible design's merit positive, whatever its objective


def logarithm(x: Tensor, scale: Tensor | float) -> Tensor:
    """Return asinh(x / scale): the ln of a large x up to a constant, and odd, so any sign works."""
    return (x.clamp(-_LARGEST, _LARGEST) / scale).asinh()


def merit_of(objective: Tensor) -> Tensor:
    """Return a positive number that rises by 1 as a positive objective rises e-fold."""
    return logarithm(objective, _SMALLEST) + _ABOVE_ZERO


class Rows(NamedTuple):
    """What the layers know of each branch's instance.

    `unit` and `units` (C) are the scales of the objective and the constraints. `spacings` (z) are
    those of few-bit phases, and have no columns if all are continuous.
    """

    batch: FormulationBatch
    layout: Coordinates
    unit: Tensor
    units: Tensor
    spacings: Tensor

    def decode(self, z: Tensor) -> Tensors:
        """Return each row's variables."""
        return self.layout.decode(self.batch, z)

    def encode(self, variables: Tensors) -> Tensor:
        """Return each row's coordinates."""
        return self.layout.encode(self.batch, variables)

    def evaluate(self, z: Tensor) -> Values:
        """Return each row's objective and constraints."""
        return self.batch.evaluate(self.decode(z))

    @torch.enable_grad()
    def traced(self, z: Tensor) -> tuple[Tensor, Values, Tensor]:
        """Return z, its values and its shortfalls, with the graph for their gradient in z."""
        found = self.evaluate(z := z if z.requires_grad else z.requires_grad_())
        return z, found, self.shortfalls(found)

    def shortfalls(self, found: Values) -> Tensor:
        """Return each constraint's shortfall (C): ln(bound / value) where both are positive."""
        return logarithm(found.bounds, self.units) - logarithm(found.values, self.units)


def is_met(found: Values) -> Tensor:
    """Return whether all of a row's constraints hold, with room for rounding."""
    return (found.bounds - found.values <= TOLERANCE / 2 * found.bounds.abs()).all(1)


def _unit(samples: Tensor) -> Tensor:
    """Return the scale of quantities with these samples along axis 1.

    One that keeps its sign is measured by its logarithm. Else the scale is its size near 0.
    """
    sizes = samples.abs().clamp_max(_LARGEST)
    least = sizes.masked_fill(sizes == 0, torch.inf).amin(1).nan_to_num(posinf=1.0)
    one_sign = (samples > 0).all(1) | (samples < 0).all(1)
    return (least * torch.where(one_sign, _FINE, 0.5)).clamp_min(_SMALLEST)


def _check_code(batch: FormulationBatch, variables: Tensors, first: int) -> Values:
    """Return the values at each instance's probes, unless they or their slopes show a mistake."""
    method = where(batch.formulation.evaluate)
    with torch.enable_grad():
        variables = {name: x.detach().requires_grad_() for name, x in variables.items()}
        found = batch.evaluate(variables)
        every = torch.cat([found.objective[:, None], found.bounds - found.values], 1)
        slopes: tuple = (None,) * len(variables)
        if every.requires_grad:
            # Unequal weights, so that the slopes of two terms cannot cancel.
            weights = torch.arange(every.shape[1], device=every.device).add(1).sqrt()
            slopes = torch.autograd.grad(
                (every * weights).sum(), list(variables.values()), allow_unused=True
            )
    names = ["the objective"]
    for name, (_, shape) in batch.constraints.items():
        names += [name] * torch.Size(shape).numel()
    for row, column in every.isnan().nonzero()[:1].tolist():
        raise InputError(
            f"{method}: {names[column]} is NaN at a point inside the sets, for instance "
            f"{first + row // len(_PROBES)}; look for 0 / 0, or the root or logarithm of a "
            "negative number"
        )
    for name, slope in zip(variables, slopes, strict=True):
        require(
            slope is not None,
            f"{method}: {name} reaches neither the objective nor a constraint; use it with "
            "PyTorch's operations alone, or take it out of variables()",
        )
        require(
            not slope[every.isfinite().all(1)].isnan().any(),
            f"{method}: the slope in {name} is NaN; look for the root, norm or angle of an exact 0",
        )
    return Values(*(x.detach() for x in found))


def prepare(batch: FormulationBatch, first: int = 0) -> Rows:
    """Return the instances with their scales, once their code has passed the checks.

    `first` is the number of the first instance, for messages.
    """
    layout, n, count = Coordinates(batch), len(batch), len(_PROBES)
    probed = batch[torch.arange(n, device=batch.device).repeat_interleave(count)]
    variables = layout.decode(probed, layout.starts(max(_PROBES) + 1, 0)[[*_PROBES] * n])
    found = _check_code(probed, variables, first)
    if any(x.requires_grad for x in (batch.own | batch.shared).values()):
        found = probed.evaluate(variables)  # the scales follow the data, and so must a gradient
    objective, values, bounds = (x.unflatten(0, (n, count)) for x in found)
    spacings = layout.spacings(batch)
    spacings = spacings if spacings.any() else spacings[:, :0]
    return Rows(batch, layout, _unit(objective), _unit(torch.cat([values, bounds], 1)), spacings)
