"""The loss of the network for any formulation."""

import torch
from torch import Tensor

from unfold.data.drawing import PERTURBATIONS, generator
from unfold.nn.formulation.rows import Rows, logarithm
from unfold.nn.formulation.scales import prepare
from unfold.nn.formulation.stack import FormulationStack
from unfold.nn.losses import damped, with_gradient, work_charge
from unfold.nn.minibatch import LossOptions, Minibatch
from unfold.nn.outcome import Outcome
from unfold.system.formulation.batch import FormulationBatch, Values
from unfold.system.formulation.coordinates import Coordinates
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, as_tensors

StatedBatch = Minibatch[FormulationProblem, FormulationSolution]
_MAX_LOG_GAIN = 2.0  # also how far an infeasible design counts as behind a feasible one


def log_gains(ours: Tensor, theirs: Tensor) -> Tensor:
    """Return the ln of the factor by which each objective is better, from two designs' merits."""
    return (ours - theirs).nan_to_num(0.0).clamp(-_MAX_LOG_GAIN, _MAX_LOG_GAIN)


def distance(
    batch: FormulationBatch, layout: Coordinates, z: Tensor, teacher: FormulationSolution
) -> Tensor:
    """Return the mean absolute distance to the teacher's amplitudes, or 0 where it failed: (n).

    Phases and directions have many equally good values, so they are not compared.
    """
    theirs = layout.encode(batch, as_tensors(batch, teacher.variables, "the teacher"))
    gaps = (layout.amplitudes(z) - layout.amplitudes(theirs)).abs()
    return gaps.sum(1) / max(gaps.shape[1], 1) * torch.tensor(teacher.feasible).to(z)


def _outcome(
    network: FormulationStack,
    rows: Rows,
    offsets: Tensor,
    minibatch: StatedBatch,
    options: LossOptions,
) -> Outcome:
    """Run the layers without restart rounds, from starts that only this step uses.

    The work includes that of the rounds to expect. Else training would stop the branches before
    they agree, and the rounds would cost more than that saves.
    """
    width = network.architecture.widths()[0]
    count = min(width, options.most_branches)
    first = minibatch.number % (width // count) * count  # all kinds of start take turns
    starts = network.starts(rows, offsets, range(first, first + count), 2**20 + minibatch.number)
    best, reached = network.settle(rows, starts, offsets)
    return best._replace(work=best.work * network.expected_runs(rows, best, reached))


def formulation_loss(
    network: FormulationStack, minibatch: StatedBatch, options: LossOptions
) -> Tensor:
    """Return minus the mean ln of the objective, or the distance to the teacher."""
    problem, teacher, device = minibatch.problem, minibatch.teacher, network.device
    compiles = options.evolves and network.compiles and device.type == "cpu"
    rows = prepare(FormulationBatch(problem, device), 0, torch.get_num_threads() * compiles)
    if options.evolves:
        return _evolution_loss(network, rows, minibatch, options)
    z = _outcome(network, rows, network.offsets(rows), minibatch, options).point
    if teacher is not None:
        return distance(rows.batch, rows.layout, z, teacher).mean()
    return _penalised_loss(rows, rows.evaluate(z))


def _penalised_loss(rows: Rows, found: Values) -> Tensor:
    """Return the mean over the instances of Σ shortfalls − ln(objective / its scale)."""
    return (rows.shortfalls(found).relu().sum(1) - logarithm(found.objective, rows.unit)).mean()


def _evolution_loss(
    network: FormulationStack, rows: Rows, minibatch: StatedBatch, options: LossOptions
) -> Tensor:
    """Solve each instance twice, with the weights θ + σε and θ − σε, as `evolution_loss` does."""
    controller, n, noise = network.layer.controller, len(rows.unit), options.noise
    groups = controller.constant, controller.feedback, controller.table
    weights = controller.matrix()
    learned = [[torch.full((w.numel(),), w.requires_grad) for w in x.values()] for x in groups]
    flags = torch.cat([torch.stack(x) for x in learned], 1)
    random = generator(options.seed, "train", minibatch.number, PERTURBATIONS)
    epsilons = (torch.tensor(random.standard_normal((n, *weights.shape))) * flags).to(weights)
    twice = torch.arange(n, device=weights.device).repeat(2)
    with torch.no_grad():
        both = rows[twice]
        offsets = noise * torch.cat([epsilons, -epsilons])
        outcome = _outcome(network, both, offsets, minibatch, options)
        plus, minus = outcome.merit.view(2, n)
        differences = log_gains(minus, plus)
        teacher = minibatch.teacher
        found = both.evaluate(outcome.point)
        value = _penalised_loss(both, found)
        if teacher is not None:
            distances = distance(
                both.batch, both.layout, outcome.point, teacher[twice.tolist()]
            ).view(2, n)
            differences, value = differences + distances[0] - distances[1], distances.mean()
    work = outcome.work.view(2, n).numpy(force=True)
    charges = work_charge(work, minibatch.work_cost, options.layer_cost)
    derivatives = damped(differences.numpy(force=True) + charges[0] - charges[1]) / (2 * n * noise)
    linear = (torch.tensordot(torch.tensor(derivatives).to(epsilons), epsilons, 1) * weights).sum()
    return with_gradient(value, linear)
