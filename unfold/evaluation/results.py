"""The results of a comparison, and what any measure of them offers to tables and charts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Generic

import numpy as np

from unfold.evaluation.named_methods import NamedMethod
from unfold.evaluation.statistics import Estimate
from unfold.io.charts import Chart
from unfold.system.protocols import AnyProblem, Solved

Record = dict[str, Estimate | float | str | None]  # one method's numbers, by column


@dataclass
class Result(Generic[Solved]):
    """A method's designs, scored on the true channels, and its time per instance."""

    method: NamedMethod
    solution: Solved
    seconds: float = 0.0


class Measure(ABC, Generic[Solved]):
    """Results on one kind of problem. `for_layers` has the instances as a network solves them."""

    name: ClassVar[str]  # of the `samples`, in the names of figures
    axis: ClassVar[str]  # the same with its unit
    label: str  # of the `mean`
    for_layers: AnyProblem

    def __init__(self, results: list[Result[Solved]]) -> None:
        self.results, self.shown = results, [x for x in results if x.method.in_table]

    @abstractmethod
    def samples(self, solution: Solved) -> np.ndarray:
        """Return how good each design is, shape (n). More is better, and infeasible is 0."""

    @abstractmethod
    def mean(self, solution: Solved) -> Estimate | None:
        """Return the mean objective, if it has one."""

    @abstractmethod
    def record(self, result: Result[Solved]) -> Record:
        """Return a result's numbers."""

    @abstractmethod
    def notes(self) -> list[str]:
        """Return what a reader of those numbers must know."""

    @abstractmethod
    def details(self, results: list[Result[Solved]]) -> list[Chart]:
        """Return the charts that look at single instances."""

    def best(self) -> np.ndarray:
        """Return the `samples` of the best design that any method has found for each instance."""
        return np.max([self.samples(result.solution) for result in self.results], 0)
