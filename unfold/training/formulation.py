"""Losses and validation scores of a network for formulations."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.data.drawing import SHAKES, generator
from unfold.nn.controller import stacked
from unfold.nn.curvature.state import take
from unfold.nn.formulation.scales import Rows, logarithm, merit_of, prepare
from unfold.nn.formulation.stack import FormulationStack
from unfold.nn.outcome import Outcome
from unfold.system.formulation.batch import Batch, Values
from unfold.system.formulation.solution import FormulationSolution, as_tensors, shares
from unfold.training.data import Minibatch
from unfold.training.evolution import damped, work_charge
from unfold.training.settings import TrainSettings

_MOST_GAP = 2.0  # in the ln of the objective; an infeasible design is this far behind


def gains(ours: Tensor, theirs: Tensor) -> Tensor:
    """Return the ln of the factor by which each design is better, from the merits of two."""
    return (ours - theirs).nan_to_num(0.0).clamp(-_MOST_GAP, _MOST_GAP)


def merits(solution: FormulationSolution) -> Tensor:
    """Return the merits of checked designs, and 0 for the infeasible."""
    signed = torch.tensor(np.where(solution.maximizes, 1, -1) * solution.attained)
    return torch.where(torch.tensor(solution.feasible), merit_of(signed), 0)


def _distance(rows: Rows, z: Tensor, teacher: FormulationSolution) -> Tensor:
    """Return the distance to the teacher's levels and column amplitudes, where it is feasible.

    Phases and directions have many equally good values, so they are not compared.
    """
    layout = rows.layout
    theirs = rows.encode(as_tensors(rows.batch, teacher.variables, "the teacher"))
    gaps = (layout.amplitudes(z) - layout.amplitudes(theirs)).abs()
    return gaps.sum(1) / max(gaps.shape[1], 1) * torch.tensor(teacher.feasible).to(z)


def _outcome(
    network: FormulationStack,
    rows: Rows,
    offsets: Tensor,
    minibatch: Minibatch,
    settings: TrainSettings,
) -> Outcome:
    """Run the first round, from starts that no other step and no test has."""
    widths = [min(x, settings.trainer.most_branches) for x in network.architecture.widths()]
    starts = network.starts(rows, offsets, widths[0], seed=2**20 + minibatch.number)
    return network.settle(rows, starts, offsets, widths)


def formulation_loss(
    network: FormulationStack, minibatch: Minibatch, settings: TrainSettings
) -> Tensor:
    """Return minus the mean ln of the objective, or the distance to the teacher."""
    problem: Any = minibatch.problem
    teacher: Any = minibatch.teacher
    rows = prepare(Batch(problem, next(network.parameters()).device))
    if settings.gradient(network.architecture) == "evolution":
        return _evolved(network, rows, minibatch, settings)
    z = _outcome(network, rows, network.offsets(rows), minibatch, settings).point
    if teacher is not None:
        return _distance(rows, z, teacher).mean()
    return _cost(rows, rows.evaluate(z))


def _cost(rows: Rows, found: Values) -> Tensor:
    """Return the mean of the shortfalls less the ln of the objective, in units of its scale."""
    return (rows.shortfalls(found).relu().sum(1) - logarithm(found.objective, rows.unit)).mean()


def _evolved(
    network: FormulationStack, rows: Rows, minibatch: Minibatch, settings: TrainSettings
) -> Tensor:
    """Solve each instance twice, with the weights shaken both ways, as `evolution_loss` does."""
    controller, n, noise = network.layer.controller, len(rows.unit), settings.optimizer.noise
    groups = controller.constant, controller.feedback, controller.table
    weights = torch.cat([stacked(x).reshape(len(x), -1) for x in groups], 1)
    learned = [[torch.full((w.numel(),), w.requires_grad) for w in x.values()] for x in groups]
    flags = torch.cat([torch.stack(x) for x in learned], 1)
    random = generator(settings.seed, "train", minibatch.number, SHAKES)
    shakes = (torch.tensor(random.standard_normal((n, *weights.shape))) * flags).to(weights)
    twice = torch.arange(n, device=weights.device).repeat(2)
    with torch.no_grad():
        both = take(rows, twice)
        outcome = _outcome(network, both, noise * torch.cat([shakes, -shakes]), minibatch, settings)
        plus, minus = outcome.merit.view(2, n)
        differences = gains(minus, plus)
        teacher: Any = minibatch.teacher
        found = both.evaluate(outcome.point)
        value = _cost(both, found)
        if teacher is not None:
            distances = _distance(both, outcome.point, teacher[twice.tolist()]).view(2, n)
            differences, value = differences + distances[0] - distances[1], distances.mean()
    work = outcome.work.view(2, n).numpy(force=True)
    charges = work_charge(work, minibatch.work_cost, settings.loss.layer_cost)
    slopes = damped(differences.numpy(force=True) + charges[0] - charges[1]) / (2 * n * noise)
    linear = (torch.tensordot(torch.tensor(slopes).to(shakes), shakes, 1) * weights).sum()
    return linear - linear.detach() + value


def scores(
    solutions: list[FormulationSolution], first: list[list[float]], references: list[Any]
) -> dict[str, Any]:
    """Return validation scores. val/gain is the mean factor over the first weights' objective."""
    found: dict[str, Any] = {
        "val/feasible": np.concatenate([x.feasible for x in solutions]).mean(),
    }
    now = torch.cat([merits(x) for x in solutions])
    before = now.new_tensor([merit for batch in first for merit in batch]) if first else now
    found["val/score"] = found["val/gain"] = gains(now, before).mean().exp().item()
    if references:
        pairs = zip(solutions, references, strict=True)
        found["val/share_of_teacher"] = np.concatenate(
            [shares(a.objective, b.objective) for a, b in pairs]
        ).mean()
    return found
