"""The gradient by evolution strategies: the kernel solves with weights shaken both ways.

This trains what is really used, at its full depth. Autograd sees neither the choice of starts
nor the decisions to stop, and through hundreds of quasi-Newton steps its gradient is noise.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.data.drawing import SHAKES, generator
from unfold.nn.curvature.steps import START_SETTINGS, STEPS
from unfold.nn.eager import to_model
from unfold.nn.instance_features import instance_features
from unfold.nn.kernel.pool import weight_shapes
from unfold.nn.kernel.solver import KernelSolver
from unfold.nn.stack import Stack, to_links
from unfold.system.solution import Solution
from unfold.training.data import Minibatch
from unfold.training.losses import teacher_distance, teacher_target
from unfold.training.settings import TrainSettings

_GROUP = 4  # instances that share one shake, which fills the kernel's lanes
_FIXED_WORK = 12  # layers that stand for the rest of a call: scaling, the starts and the check
_NOISE_FLOOR = 0.06  # larger differences are damped, or hard instances drown out the others
_START_NOISE = 3.0  # times the others': a small change seldom opens or closes a start


def work_charge(work: np.ndarray, cost: Any, layer_cost: float) -> np.ndarray:
    """Return the share of the rate that is charged for `work` layers of any branches."""
    return cost * np.log1p(work / _FIXED_WORK) + layer_cost * work


def damped(differences: np.ndarray) -> np.ndarray:
    """Return differences in loss, with the large ones drawn in."""
    return differences / np.sqrt(1 + np.abs(differences) / _NOISE_FLOOR)


def _losses(minibatch: Minibatch, solutions: tuple[Solution, ...]) -> np.ndarray:
    """Return each solution's distance to the teacher, or its relative gap to the other's rate."""
    target = teacher_target(minibatch, "cpu")
    if target is None:
        rates = np.array([solution.sum_rate for solution in solutions])
        return 1 - (rates + 1e-12) / (rates.max(0) + 1e-12)
    ours = (teacher_target(minibatch._replace(teacher=x), "cpu") or target for x in solutions)
    return np.array([teacher_distance(x.rates, x.amplitudes, target).numpy() for x in ours])


def _shaken_weights(network: Stack) -> tuple[list[Tensor], np.ndarray]:
    """Return the weights in the kernel's order, and which of their entries are shaken.

    The adapter is not: it adds to the constants, so their shakes give its gradient with far less
    noise. A constant is therefore shaken also when only its offset is learned.
    """
    weights = {name: network.get_parameter(name) for name in weight_shapes(network.architecture)}

    def shaken(name: str) -> bool:
        group, _, step = name.rpartition(".")
        offset = group.endswith("constant") and network.adapter.out[step].requires_grad
        return offset or (weights[name].requires_grad and not name.startswith("adapter"))

    flags = [np.full(weight.numel(), shaken(name)) for name, weight in weights.items()]
    return list(weights.values()), np.concatenate(flags)


def evolution_loss(network: Stack, minibatch: Minibatch, settings: TrainSettings) -> Tensor:
    """Return the mean loss, with the estimate Σ ε (loss(θ + σε) − loss(θ − σε)) / 2σ as gradient.

    Its value is the distance to the teacher or else −ln of the mean rate, plus the work's charge.
    """
    weights, flags = _shaken_weights(network)
    solver, n = KernelSolver(to_model(network), settings.trainer.threads), len(minibatch.problem)
    groups, noise = -(-n // _GROUP), np.full(len(flags), settings.optimizer.noise)
    noise[STEPS : STEPS + START_SETTINGS] *= _START_NOISE
    numbers = range(minibatch.number * groups, (minibatch.number + 1) * groups)
    randoms = (generator(settings.seed, "train", number, SHAKES) for number in numbers)
    shakes = np.array([random.standard_normal(len(flags)) for random in randoms]) * flags

    shaken = (solver.packed + sign * noise * shakes for sign in (1, -1))
    solutions = tuple(solver.varied(minibatch.problem, x, _GROUP) for x in shaken)
    work = np.array([solution.designs.work for solution in solutions])
    losses = _losses(minibatch, solutions)
    charges = work_charge(work, minibatch.work_cost, settings.loss.layer_cost)
    differences = damped(np.subtract(*(losses + charges))) / (2 * n)
    slopes = torch.from_numpy(differences[:, None] * (shakes / noise).repeat(_GROUP, 0)[:n])

    offsets = network.adapter(instance_features(to_links(minibatch.problem)))
    linear = slopes.sum(0) @ torch.cat([weight.flatten() for weight in weights]).double()
    linear = linear + (slopes[:, : offsets.shape[1]] * offsets).sum()
    rate = np.mean([solution.sum_rate for solution in solutions])
    value = charges.mean() + (-np.log(rate + 1e-12) if minibatch.teacher is None else losses.mean())
    return linear - linear.detach() + value
