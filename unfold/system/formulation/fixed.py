"""Holding some of a formulation's variables at given values."""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfold.errors import require
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.batch import TOLERANCE, FormulationBatch, Tensors, outside_inference
from unfold.system.formulation.chunks import PartlySolved, check_start
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.sets import Set
from unfold.system.formulation.solution import FormulationSolution, as_tensors, check
from unfold.system.formulation.starts import starts_of
from unfold.system.formulation.statement import Data, Statement

Fixed = Mapping[str, Tensor | ArrayLike]
Solve = Callable[[FormulationProblem, FormulationSolution | None], FormulationSolution]


def _held(batch: FormulationBatch, values: Fixed) -> Tensors:
    """Return the values with a row per instance, once they are members of their variables' sets."""
    expected = f"expected values by name, of some of {', '.join(batch.sets)}"
    require(isinstance(values, Mapping), f"fixed is {type(values).__name__}; {expected}")
    for name in values:
        require(name in batch.sets, f"fixed has {name}; {expected}")
    part = copy.copy(batch)
    part.sets = {name: batch.sets[name] for name in values}
    held = as_tensors(part, values, "fixed")
    for name, x in held.items():
        excess = batch.sets[name].excess(x, batch.limits[name])
        is_member = x.isfinite().all() and (excess <= TOLERANCE).all()
        require(is_member, f"{name} of fixed is outside its set")
    return held


def with_fixed(problem: FormulationProblem, values: Fixed) -> FormulationProblem:
    """Return the instances as a problem in the other variables.

    A value has its variable's shape, or a first axis of instances too. It becomes data.
    """
    whole, held = problem.formulation, _held(FormulationBatch(problem), values)
    keys = {name: f"fixed_{name}" for name in held}
    more = {keys[k]: " ".join(f"{keys[k]}{i}" for i in range(1, x.ndim)) for k, x in held.items()}

    class Reduced(Formulation):
        axes, defaults = {**whole.axes, **more}, whole.defaults
        amplitudes, label = whole.amplitudes, whole.label

        @functools.wraps(whole.variables)
        def variables(self, data: Data) -> dict[str, Set]:
            return {name: x for name, x in whole.variables(data).items() if name not in keys}

        @functools.wraps(whole.evaluate)
        def evaluate(self, data: Data, **variables: Tensor) -> Statement:
            fixed = {name: getattr(data, key) for name, key in keys.items()}
            return whole.evaluate(data, **variables, **fixed)

        @functools.wraps(whole.start)
        def start(self, data: Data) -> list[Tensors]:
            rests = ({k: x[k] for k in x if k not in keys} for x in starts_of(whole, data))
            return [rest for rest in rests if rest]

    Reduced.__name__ = type(whole).__name__  # for messages
    return FormulationProblem(Reduced(), problem.tensors | {keys[k]: x for k, x in held.items()})


@dataclass(frozen=True)
class WithFixed:
    """A solver that holds variables at `values`, or at what that function gives for the problem.

    The designs are whole, and checked on the problem as given. They have `converged` if they are
    local optima in the other variables.
    """

    solve: Solve
    values: Fixed | Callable[[FormulationProblem], Fixed]

    @outside_inference()
    def __call__(
        self, problem: FormulationProblem, start: FormulationSolution | None = None
    ) -> FormulationSolution:
        check_start(problem, start)
        batch = FormulationBatch(problem)
        held = _held(batch, self.values(problem) if callable(self.values) else self.values)
        if len(held) == len(batch.sets):
            return check(batch, held, converged=torch.ones(len(batch), dtype=torch.bool))
        if start is not None:
            start = replace(
                start, variables={k: x for k, x in start.variables.items() if k not in held}
            )

        def completed(found: FormulationSolution) -> FormulationSolution:
            first = batch[rows := torch.arange(len(found))]
            design = found.variables | {name: x[rows] for name, x in held.items()}
            counts = {
                k: torch.tensor(getattr(found, k)) for k in ("iterations", "work", "converged")
            }
            return check(first, as_tensors(first, design, "the design"), **counts)

        try:
            return completed(self.solve(with_fixed(problem, held), start))
        except PartlySolved as stop:
            raise PartlySolved(completed(stop.solution), len(problem)) from None
