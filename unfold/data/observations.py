"""What a method gets to see of the true instances. Its designs are always scored on the truth."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from unfold.data.drawing import ERRORS, complex_normal, generator
from unfold.io.conversion import error_variances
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
    """An uplink's `estimated` channels. Unless the error is `told`, they pass for exact."""

    seed: int
    told: bool = True
    note = (
        "Designs come from noisy estimates and are scored, filters included, on the true "
        "channels. One that misses a floor there is infeasible."
    )

    def __call__(self, truth: AnyProblem) -> Problem:
        assert isinstance(truth, Problem)
        seen = estimated(truth, self.seed)
        return seen if self.told else seen.replace(csi_nmse=0)


def observation_of(truth: AnyProblem, seed: int) -> Observation:
    """Return the observation that the instances themselves ask for, by their `csi_nmse`."""
    return Noisy(seed) if isinstance(truth, Problem) and truth.csi_nmse.any() else Perfect()


def estimated(truth: Problem, seed: int) -> Problem:
    """Return the channels plus Gaussian errors of relative variance `csi_nmse`.

    If the hops come from a cascade, the errors are on its entries, and the estimate is its fit.
    """
    variances = error_variances(truth.variables, len(truth))
    if by_cascade := truth.fit is not None:
        truth, nmse = truth.on_hops(), truth.csi_nmse[:, None, None, None]
        variances = {name: x for name, x in variances.items() if name not in truth.link.hops}
        for name, axes in (("cascade", (1, 2)), ("cascade_SI", (1, 2, 3))):  # each user on its own
            variances[name] = nmse * (np.abs(getattr(truth, name)) ** 2).mean(axes, keepdims=True)
    links = {name: getattr(truth, name).copy() for name in variances}
    for index in range(len(truth)):
        random = generator(seed, "test", index, ERRORS)
        for name, link in links.items():
            link[index] += np.sqrt(variances[name][index]) * complex_normal(random, link.shape[1:])
    return truth.replace(**links, rank_one=by_cascade)
