"""What a method gets to see of the true instances. Its designs are always scored on the truth."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from unfold.data.drawing import ERRORS, complex_normal, generator
from unfold.io.schema import ESTIMATED
from unfold.system.instances import Batch, Instances
from unfold.system.pilots import Pilots, Received
from unfold.system.problem import Problem
from unfold.system.protocols import AnyProblem


class Observation(Protocol):
    """A function from true instances to those that a method gets, which may be of another class.

    Instance i of one stands for instance i of the other, and both have the same kind of solution.
    Each call with the same truth returns the same instances.
    """

    @property
    def note(self) -> str:
        """What a reader of the results must know about it, if anything."""

    def __call__(self, truth: AnyProblem) -> AnyProblem: ...


@dataclass(frozen=True)
class Perfect:
    """The true instances themselves."""

    note = ""

    def __call__(self, truth: AnyProblem) -> AnyProblem:
        return truth


@dataclass(frozen=True)
class Noisy:
    """The `estimated` channels. Unless the error is `told`, they pass for exact."""

    seed: int
    told: bool = True
    note = (
        "Designs come from noisy estimates and are scored, filters included, on the true "
        "channels. One that misses a floor there is infeasible."
    )

    def __call__(self, truth: AnyProblem) -> Instances:
        assert isinstance(truth, Instances)
        seen = estimated(truth, self.seed)
        return seen if self.told else seen.replace(csi_nmse=0)


@dataclass(frozen=True)
class Sounded:
    """The pilots that the BS receives, and of the true instances only what the BS knows."""

    pilots: Pilots
    seed: int
    note = (
        "Designs from pilots are scored, filters included, on the true channels. One that misses a "
        "floor there is infeasible. Methods that take no pilots know the true channels."
    )

    def __call__(self, truth: AnyProblem) -> Received:
        return self.pilots.observe(truth, self.seed)


def observation_of(truth: AnyProblem, seed: int, told: bool = True) -> Observation:
    """Return the observation that the instances themselves ask for, by their `csi_nmse`."""
    is_estimated = isinstance(truth, Instances) and truth.csi_nmse.any()
    return Noisy(seed, told) if is_estimated else Perfect()


def estimated(truth: Batch, seed: int) -> Batch:
    """Return the channels plus Gaussian errors of relative variance `csi_nmse`, user by user.

    If the hops come from a cascade, the errors are on its entries, and the estimate is its fit.
    """
    link, by_cascade = truth.link, truth.fit is not None
    names = [*ESTIMATED] if isinstance(truth, Problem) else [link.direct, *link.hops]
    if by_cascade:
        truth, names = truth.on_hops(), [*(x for x in names if x not in link.hops), *link.cascades]
    links = {name: getattr(truth, name).copy() for name in names if getattr(truth, name).size}
    for index, nmse in enumerate(truth.csi_nmse):
        random = generator(seed, "test", index, ERRORS)
        for name, x in links.items():
            axes = tuple(i for i, axis in enumerate(link.axes[name]) if axis != "K")
            variance = nmse * (abs(x[index]) ** 2).mean(axes, keepdims=True)
            x[index] += np.sqrt(variance) * complex_normal(random, x.shape[1:])
    return truth.replace(**links, rank_one=by_cascade)
