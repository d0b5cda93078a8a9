"""From any module's variables to checked designs, and to a loss."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfold.nn.formulation.loss import distance
from unfold.nn.formulation.repair import restore
from unfold.nn.formulation.rows import logarithm
from unfold.nn.formulation.scales import prepare, tightened
from unfold.nn.iteration.base import shortfalls
from unfold.nn.iteration.run import are_finite
from unfold.nn.losses import with_gradient
from unfold.system.formulation.batch import FormulationBatch, Tensors, Values
from unfold.system.formulation.coordinates import Coordinates
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, check

_CHUNK, _MOST_INSTANCES = 2**21, 4096  # numbers in the data of a chunk
_PENALTY = 2.0  # on a shortfall; it must exceed the multipliers, which add up to about 1
_SMALL = 0.1  # an objective below this share of the median counts as it is, and not by its ln


def chunk_size(problem: FormulationProblem) -> int:
    """Return how many instances are solved at a time."""
    numbers = sum(x[0].numel() for x in problem.tensors.values()) + 1
    return min(_CHUNK // numbers + 1, _MOST_INSTANCES)


def projected(batch: FormulationBatch, variables: Mapping[str, Tensor]) -> Tensors:
    """Return the nearest point of the sets for each row."""
    return {k: one.projected(variables[k], batch.limits[k]) for k, one in batch.sets.items()}


@torch.no_grad()
def finished(
    batch: FormulationBatch,
    variables: Tensors,
    layers: Tensor,
    tested: bool = False,
    if_nan: str = "the design is not finite",
) -> FormulationSolution:
    """Return the designs in their sets, repaired where they miss a constraint, and checked.

    Unless they are `tested` for a local optimum, none counts as converged. A design that
    is not finite is flagged with the reason `if_nan`.
    """
    counts = {"iterations": layers, "work": layers}
    untested = counts | {"converged": torch.zeros_like(layers)}
    finite = are_finite(list(variables.values()))
    inside = projected(batch, {name: x.nan_to_num(0, 0, 0) for name, x in variables.items()})
    solution = check(batch, inside, **untested)
    due = (finite & ~torch.from_numpy(solution.feasible).to(finite)).nonzero()[:, 0]
    if len(due) and batch.constraints:
        rows = prepare(batch[due])
        z = rows.encode({name: x[due] for name, x in inside.items()})
        repaired = rows.decode(restore(tightened(rows, z), z)[0])
        inside = {name: x.index_put((due,), repaired[name]) for name, x in inside.items()}
    if tested or len(due):
        solution = check(batch, inside, **counts if tested else untested)
    broken = ~finite.numpy(force=True)
    return replace(
        solution,
        shortfall=np.where(broken, np.inf, solution.shortfall),
        reason=np.where(broken, if_nan, solution.reason),
        converged=solution.converged & ~broken,
    )


def losses(
    batch: FormulationBatch, inside: Tensors, found: Values, teacher: FormulationSolution | None
) -> Tensor:
    """Return the loss of each design: its distance to the teacher, or else minus its objective.

    The latter has the gradient of 2 Σ shortfalls − ln objective, which has no unit.
    """
    if teacher is not None:
        layout = Coordinates(batch)
        return distance(batch, layout, layout.encode(batch, inside), teacher)
    unit = _SMALL * found.objective.detach().abs().nanmedian() + 1e-300
    unitless = -logarithm(found.objective, unit)
    if found.values.numel():
        at_zero = found.values.detach().abs().mean(0) + 1e-300
        unitless = unitless + _PENALTY * shortfalls(found, at_zero).sum(1)
    return with_gradient(-found.objective.detach(), unitless)
