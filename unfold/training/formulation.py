"""Losses and validation scores of a network for formulations."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.data.drawing import PERTURBATIONS, generator
from unfold.nn.controller import stacked
from unfold.nn.formulation.rows import Rows, logarithm, merit_of
from unfold.nn.formulation.scales import prepare
from unfold.nn.formulation.stack import FormulationStack
from unfold.nn.outcome import Outcome
from unfold.system.formulation.batch import FormulationBatch, Values
from unfold.system.formulation.solution import FormulationSolution, as_tensors, shares
from unfold.training.data import Minibatch
from unfold.training.evolution import damped, with_gradient, work_charge
from unfold.training.settings import TrainSettings

_MAX_LOG_GAIN = 2.0  # also how far an infeasible design counts as behind a feasible one


def _log_gains(ours: Tensor, theirs: Tensor) -> Tensor:
    """Return the ln of the factor by which each objective is better, from two designs' merits."""
    return (ours - theirs).nan_to_num(0.0).clamp(-_MAX_LOG_GAIN, _MAX_LOG_GAIN)


def merits(solution: FormulationSolution) -> Tensor:
    """Return each checked design's merit, ln(objective) plus a constant, or 0 if infeasible."""
    signed = torch.tensor(np.where(solution.maximizes, 1, -1) * solution.attained)
    return torch.where(torch.tensor(solution.feasible), merit_of(signed), 0)


def _distance(rows: Rows, z: Tensor, teacher: FormulationSolution) -> Tensor:
    """Return the mean absolute distance to the teacher's amplitudes, or 0 where it failed: (n).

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
    """Run the layers without restart rounds, from starts that only this step uses."""
    width = network.architecture.widths()[0]
    count = min(width, settings.trainer.most_branches)
    first = minibatch.number % (width // count) * count  # all kinds of start take turns
    starts = network.starts(rows, offsets, range(first, first + count), 2**20 + minibatch.number)
    return network.settle(rows, starts, offsets)[0]


def formulation_loss(
    network: FormulationStack, minibatch: Minibatch, settings: TrainSettings
) -> Tensor:
    """Return minus the mean ln of the objective, or the distance to the teacher."""
    problem: Any = minibatch.problem
    teacher: Any = minibatch.teacher
    device = next(network.parameters()).device
    evolves = settings.gradient(network.architecture) == "evolution"
    compiles = evolves and network.compiles and device.type == "cpu"
    rows = prepare(FormulationBatch(problem, device), 0, torch.get_num_threads() * compiles)
    if evolves:
        return _evolution_loss(network, rows, minibatch, settings)
    z = _outcome(network, rows, network.offsets(rows), minibatch, settings).point
    if teacher is not None:
        return _distance(rows, z, teacher).mean()
    return _penalised_loss(rows, rows.evaluate(z))


def _penalised_loss(rows: Rows, found: Values) -> Tensor:
    """Return the mean over the instances of Σ shortfalls − ln(objective / its scale)."""
    return (rows.shortfalls(found).relu().sum(1) - logarithm(found.objective, rows.unit)).mean()


def _evolution_loss(
    network: FormulationStack, rows: Rows, minibatch: Minibatch, settings: TrainSettings
) -> Tensor:
    """Solve each instance twice, with the weights θ + σε and θ − σε, as `evolution_loss` does."""
    controller, n, noise = network.layer.controller, len(rows.unit), settings.optimizer.noise
    groups = controller.constant, controller.feedback, controller.table
    weights = torch.cat([stacked(x).reshape(len(x), -1) for x in groups], 1)
    learned = [[torch.full((w.numel(),), w.requires_grad) for w in x.values()] for x in groups]
    flags = torch.cat([torch.stack(x) for x in learned], 1)
    random = generator(settings.seed, "train", minibatch.number, PERTURBATIONS)
    epsilons = (torch.tensor(random.standard_normal((n, *weights.shape))) * flags).to(weights)
    twice = torch.arange(n, device=weights.device).repeat(2)
    with torch.no_grad():
        both = rows[twice]
        offsets = noise * torch.cat([epsilons, -epsilons])
        outcome = _outcome(network, both, offsets, minibatch, settings)
        plus, minus = outcome.merit.view(2, n)
        differences = _log_gains(minus, plus)
        teacher: Any = minibatch.teacher
        found = both.evaluate(outcome.point)
        value = _penalised_loss(both, found)
        if teacher is not None:
            distances = _distance(both, outcome.point, teacher[twice.tolist()]).view(2, n)
            differences, value = differences + distances[0] - distances[1], distances.mean()
    work = outcome.work.view(2, n).numpy(force=True)
    charges = work_charge(work, minibatch.work_cost, settings.loss.layer_cost)
    derivatives = damped(differences.numpy(force=True) + charges[0] - charges[1]) / (2 * n * noise)
    linear = (torch.tensordot(torch.tensor(derivatives).to(epsilons), epsilons, 1) * weights).sum()
    return with_gradient(value, linear)


def scores(
    solutions: list[FormulationSolution],
    initial: list[list[float]],
    references: list[FormulationSolution],
    same_units: bool,
) -> dict[str, float]:
    """Return the validation scores. `initial` holds the merits of the initial weights, by batch.

    val/objective is the mean over the feasible designs, if all are of one formulation. val/score
    only ranks weights: it is the geometric mean of the factors on the initial objectives, each
    limited to e^±2.
    """
    feasible = np.concatenate([x.feasible for x in solutions])
    found = {"val/feasible": feasible.mean()}
    if same_units and feasible.any():
        found["val/objective"] = np.concatenate([x.attained for x in solutions])[feasible].mean()
    now = torch.cat([merits(x) for x in solutions])
    before = now.new_tensor([merit for batch in initial for merit in batch])
    found["val/score"] = _log_gains(now, before).mean().exp().item()
    if references:
        pairs = zip(solutions, references, strict=True)
        kept = [shares(ours.objective, theirs.objective) for ours, theirs in pairs]
        found["val/share_of_teacher"] = np.concatenate(kept).mean()
    return found
