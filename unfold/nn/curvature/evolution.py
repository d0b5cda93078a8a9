"""The gradient by evolution strategies: the kernel solves with weights θ + σε and θ − σε.

This trains the network as it is deployed, at its full depth. Autograd sees neither the choice of
starts nor the decisions to stop, and through hundreds of quasi-Newton steps its gradient is noise.
"""

import numpy as np
import torch
from torch import Tensor

from unfold.data.drawing import PERTURBATIONS, generator
from unfold.nn.curvature.steps import START_SETTINGS, STEPS
from unfold.nn.eager import to_links
from unfold.nn.kernel.pool import weight_shapes
from unfold.nn.kernel.solver import KernelSolver
from unfold.nn.losses import (
    UplinkBatch,
    damped,
    teacher_distance,
    teacher_target,
    with_gradient,
    work_charge,
)
from unfold.nn.minibatch import LossOptions
from unfold.nn.network import Network, to_model
from unfold.system.solution import Solution

_GROUP = 4  # instances that share one perturbation, enough to fill the kernel's SIMD lanes
_START_NOISE = 3.0  # factor on σ for the start settings: a small change seldom alters the starts


def _losses(minibatch: UplinkBatch, solutions: tuple[Solution, ...]) -> np.ndarray:
    """Return two solutions' distances to the teacher, or their gaps to the better rate: (2, n)."""
    target = teacher_target(minibatch, "cpu")
    if target is None:
        rates = np.array([solution.sum_rate for solution in solutions])
        return 1 - (rates + 1e-12) / (rates.max(0) + 1e-12)
    ours = (teacher_target(minibatch._replace(teacher=x), "cpu") or target for x in solutions)
    return np.array([teacher_distance(x.rates, x.amplitudes, target).numpy() for x in ours])


def _perturbed_weights(network: Network) -> tuple[list[Tensor], np.ndarray]:
    """Return the weights in the kernel's order, and which of their entries are perturbed.

    The adapter is not: its output is added to the constants, so perturbing those gives its gradient
    with far less noise. A constant is therefore perturbed also when only its offset is learned.
    """
    named = dict(network.named_parameters())
    weights = {name: named[name] for name in weight_shapes(network.architecture)}

    def perturbed(name: str) -> bool:
        group, _, step = name.rpartition(".")
        offset = group.endswith("constant") and named[f"adapter.out.{step}"].requires_grad
        return offset or (weights[name].requires_grad and not name.startswith("adapter"))

    flags = [np.full(weight.numel(), perturbed(name)) for name, weight in weights.items()]
    return list(weights.values()), np.concatenate(flags)


def evolution_loss(network: Network, minibatch: UplinkBatch, options: LossOptions) -> Tensor:
    """Return the mean loss, with the mean of ε (loss(θ + σε) − loss(θ − σε)) / 2σ as gradient.

    Its value is the distance to the teacher or else −ln of the mean rate, plus `work_charge`.
    """
    weights, flags = _perturbed_weights(network)
    solver, n = KernelSolver(to_model(network), options.threads), len(minibatch.problem)
    groups, noise = -(-n // _GROUP), np.full(len(flags), options.noise)
    noise[STEPS : STEPS + START_SETTINGS] *= _START_NOISE
    numbers = range(minibatch.number * groups, (minibatch.number + 1) * groups)
    randoms = (generator(options.seed, "train", number, PERTURBATIONS) for number in numbers)
    epsilons = np.array([random.standard_normal(len(flags)) for random in randoms]) * flags

    perturbed = (solver.packed + sign * noise * epsilons for sign in (1, -1))
    solutions = tuple(solver.varied(minibatch.problem, x, _GROUP) for x in perturbed)
    work = np.array([solution.designs.work for solution in solutions])
    losses = _losses(minibatch, solutions)
    charges = work_charge(work, minibatch.work_cost, options.layer_cost)
    differences = damped(np.subtract(*(losses + charges))) / (2 * n)
    gradients = torch.from_numpy(differences[:, None] * (epsilons / noise).repeat(_GROUP, 0)[:n])

    # An instance's gradient in a constant is also that in the adapter's offset to the constant.
    offsets = network.get_submodule("adapter")(to_links(minibatch.problem))
    linear = gradients.sum(0) @ torch.cat([weight.flatten() for weight in weights]).double()
    linear = linear + (gradients[:, : offsets.shape[1]] * offsets).sum()
    rate = np.mean([solution.sum_rate for solution in solutions])
    value = charges.mean() + (-np.log(rate + 1e-12) if minibatch.teacher is None else losses.mean())
    return with_gradient(value, linear)
