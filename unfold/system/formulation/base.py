"""The class that a user fills in to state a problem."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from unfold.errors import require
from unfold.io.formulation_link import refuse_other_axes
from unfold.io.schema import ANY_CHANNEL
from unfold.system.formulation.problem import FormulationProblem, arrays_of, in_own_terms
from unfold.system.formulation.sets import Set
from unfold.system.formulation.statement import Data, Statement
from unfold.system.instances import Instances


class Scene(Protocol):
    """Where a formulation's channels come from, such as a `Scenario`."""

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> Instances:
        """Return `count` instances."""


class Formulation:
    """A problem stated for one instance, in SI units. docs/formulations.md walks through one.

    `axes` names each array of the data and its axes, as in {"H": "K N", "P": ""}. `defaults` has
    values for those that may be left out. The methods get the data as attributes of `data`, in
    double precision. They must not draw random numbers.
    """

    axes: ClassVar[Mapping[str, str]] = {}
    defaults: ClassVar[Mapping[str, Any]] = {}
    amplitudes: ClassVar[tuple[str, ...]] = ()  # the data whose decibels are 20 log₁₀
    surface: ClassVar[tuple[str, ...]] = ("phi",)  # its variables, and any channels with own names
    label = "Objective"  # in tables and figures, with its unit

    def variables(self, data: Data) -> dict[str, Set]:
        """Return each variable's set, such as `Phases`, `Ball` or `Interval`."""
        raise NotImplementedError("a Formulation needs the method variables(self, data)")

    def evaluate(self, data: Data, *arguments: Any, **variables: Any) -> Statement:
        """Return `maximize` or `minimize` of the objective, with the constraints by name."""
        raise NotImplementedError("a Formulation needs the method evaluate(self, data, ...)")

    def start(self, data: Data) -> dict[str, Tensor] | list[dict[str, Tensor]]:
        """Return some or all variables to begin from, or a list of such starts. By default none."""
        return []

    def problem(
        self, channels: Instances | None = None, /, **arrays: ArrayLike
    ) -> FormulationProblem:
        """Return instances. An array with one more axis than `axes` says has an entry for each.

        A `Problem` gives the arrays that have its names, and those of the reciprocal downlink:
        H_d, H_r, G and P. A `Downlink` gives its own, with P_BS as P too.
        """
        require(
            channels is None or isinstance(channels, Instances),
            f"problem() got {type(channels).__name__}; expected arrays by name, or a Problem",
        )
        taken = {} if channels is None else arrays_of(channels, self)
        for name in (taken.keys() & ANY_CHANNEL) - arrays.keys():
            refuse_other_axes(self, name, taken[name].ndim - 1)
        return FormulationProblem(self, {**self.defaults, **taken, **in_own_terms(self, arrays)})

    def draw(
        self, scenario: Scene, count: int, seed: int = 0, split: str = "test", batch: int = 0
    ) -> dict[str, np.ndarray]:
        """Return the arrays of a batch of a scenario. Override this to draw data of your own."""
        return arrays_of(scenario.draw(count, seed, split, batch), self)

    def source(self, scenario: Scene, **arrays: ArrayLike) -> "FormulationSource":
        """Return the scenario as a source of this formulation's instances, with some arrays set."""
        return FormulationSource(self, scenario, arrays)


class FormulationSource:
    """A formulation's instances from a scenario; see `Source`."""

    def __init__(
        self, formulation: Formulation, scenario: Scene, arrays: dict[str, ArrayLike]
    ) -> None:
        self.formulation, self.scenario, self.arrays = formulation, scenario, arrays

    def draw(
        self, count: int, seed: int = 0, split: str = "test", batch: int = 0
    ) -> FormulationProblem:
        """Return `count` instances."""
        drawn = self.formulation.draw(self.scenario, count, seed, split, batch)
        return self.formulation.problem(**drawn | in_own_terms(self.formulation, self.arrays))
