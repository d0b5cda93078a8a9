"""The methods in a comparison, each under one setting of its options."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from unfold.data.observations import Observation
from unfold.evaluation.statistics import Estimate, curve
from unfold.io.charts import Curve
from unfold.methods import MethodSolver, solver
from unfold.methods.method import Method
from unfold.methods.table import methods_for, rows_of
from unfold.nn import variants
from unfold.nn.kinds import has_fixed_depth
from unfold.nn.model import Model
from unfold.system.instances import Instances
from unfold.system.protocols import AnyProblem, BaseProblem, Solved
from unfold.training.cache import Cache, Teacher

if TYPE_CHECKING:
    from unfold.nn.network import Network


@dataclass(frozen=True)
class NamedMethod:
    """A method with its options, and how tables and charts show it."""

    label: str
    solver: str  # this, `options` and `model` are the arguments of `unfold.solver`
    style: str | int  # this and `line` are as for `Curve`
    options: Mapping[str, Any] = field(default_factory=dict)
    model: "Model | Network | None" = None
    function: Callable | None = None  # a user's, in place of `solver`
    observation: Observation | None = None  # in place of the comparison's
    line: str = "-"
    name: str = ""  # in the JSON and CSV files, if that is not the label
    family: str = ""  # methods that differ only in their budget; they share a curve against time
    figure: int | None = None  # of those against layers, the one that draws this network
    cut_at: int = 0  # its iterations, if it is an algorithm that is cut like a network
    in_table: bool = True
    whole: bool = True  # false if it is weakened on purpose, so that no note warns of that

    @property
    def fixed_depth(self) -> bool:
        """Whether it is a network that is meant to stop after its layers."""
        return self.model is not None and has_fixed_depth(self.model)

    def variant(self, suffix: str, **changes: Any) -> "NamedMethod":
        """Return a changed copy with a family of its own, named `label, suffix`."""
        label, name = f"{self.label}, {suffix}", self.name and f"{self.name}, {suffix}"
        return replace(replace(self, label=label, name=name, family=label), **changes)

    def curve(self, x: Sequence[float], points: Iterable[Estimate]) -> Curve:
        """Return estimates as a curve with this method's label and style."""
        return curve(self.label, x, points, self.style, self.line)

    def row(self, problem: AnyProblem) -> Method | None:
        """Return its row for this kind of problem. A function of the user's own has none."""
        name = self.function.name if isinstance(self.function, MethodSolver) else self.solver
        return methods_for(problem.kind).get(name)

    def refusal(self, problem: AnyProblem) -> str | None:
        """Return why the method cannot take the problem, if it cannot."""
        if self.model is not None and isinstance(problem, Instances):
            return variants.refusal(self.model, problem.uplink)
        row = self.row(problem)
        return row.refusal(problem) if row and row.refusal else None

    def build(self, threads: int | None) -> Callable:
        """Return the solver."""
        if self.function is not None:
            return self.function
        return solver(self.solver, self.model, threads=threads, **self.options)

    @property
    def teacher(self) -> Teacher | None:
        """The method as the cache knows it, if it is one of ours without a model."""
        is_classical = self.model is None and self.function is None
        return Teacher(self.solver, dict(self.options)) if is_classical else None

    def solve(self, problem: BaseProblem[Solved], cache: Cache | None) -> Solved:
        """Return the designs. The cache keeps none of a formulation, whose code may change."""
        if cache and self.teacher and isinstance(problem, Instances):
            return cache.solve([problem], self.teacher)[0]
        return self.build(cache.threads if cache else None)(problem)


def classical(method: str, label: str = "", line: str = "-", **options: object) -> NamedMethod:
    """Return a method without a model, in the style of its row."""
    return NamedMethod(label or method, method, rows_of(method)[0].style, options, line=line)
