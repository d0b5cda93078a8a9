"""The class that a user fills in to unfold an algorithm."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from unfold.errors import InputError, require
from unfold.nn.architecture import Architecture
from unfold.nn.formulation.rows import logarithm
from unfold.nn.schedule import Schedule
from unfold.system.formulation.batch import FormulationBatch, Tensors, Values
from unfold.system.formulation.sets.base import Limits
from unfold.system.formulation.starts import starts_of
from unfold.system.formulation.statement import Data

State = dict[str, Any]  # the variables, and other tensors or numbers, also in lists and dicts
_NEAR_BOUND = 1e-3  # a scale this far below a bound makes a shortfall a logarithm near it
_INWARD = 1e-15  # of the way to a set's middle


class Steps:
    """One layer's learned numbers, as attributes."""

    def __init__(self, **steps: Tensor) -> None:
        vars(self).update(steps)

    def __getattr__(self, name: str) -> Tensor:
        raise AttributeError(f"there is no step {name}; steps lists {', '.join(vars(self))}")


class Instance(Data):
    """One instance's arrays. It also knows its formulation and the limits of its sets."""

    __slots__ = ("_batch", "_limits")

    def __init__(self, data: Data, batch: FormulationBatch, limits: dict[str, Limits]) -> None:
        super().__init__(**vars(data))
        self._batch, self._limits = batch, limits

    def _values(self, variables: Tensors) -> Values:
        """Return the statement a rounding error inside the real sets.

        A projection ends on their edges, where the root of a power or of a share has no slope.
        """
        inside = dict(variables)
        for name, one in ((k, x) for k, x in self._batch.sets.items() if not x.is_complex):
            zeros = torch.zeros(1, one.size, dtype=torch.float64, device=self._batch.device)
            middle = one.decode(zeros, tuple(x[None] for x in self._limits[name]))[0]
            inside[name] = inside[name] + _INWARD * (middle - inside[name]).detach()
        return self._batch.values(self, inside)


def shortfalls(found: Values, at_zero: Tensor | float = 1.0) -> Tensor:
    """Return [ln(bound / value)]₊ of each constraint. `at_zero` is the scale for a bound of 0."""
    scale = torch.where(found.bounds == 0, at_zero, _NEAR_BOUND * found.bounds.abs()).detach()
    return (logarithm(found.bounds, scale) - logarithm(found.values, scale)).relu()


def _known(data: Data, variables: Tensors, needs_all: bool) -> Instance:
    if not isinstance(data, Instance):
        raise InputError("the first argument must be the data that start or update was given")
    names = data._batch.sets.keys()
    require(
        variables.keys() == names if needs_all else variables.keys() <= names,
        f"the variables are {', '.join(names)}, and it got {', '.join(variables) or 'none'}",
    )
    return data


class Iteration(nn.Module):
    """One iteration of an algorithm, for one instance. docs/iterations.md walks through one.

    `steps` has the untrained value of each number that every layer learns, or a list of values. A
    step keeps its sign, and one that begins at 0 is free. `start` and `update` return the state:
    the formulation's variables, and anything else that the algorithm carries. An iteration may also
    own PyTorch modules, which train with the steps.
    """

    steps: ClassVar[Mapping[str, float | Sequence[float]]] = {}

    def start(self, data: Data) -> State:
        """Return the formulation's first start, and a fixed random point for what that lacks."""
        known, random = _known(data, {}, False), np.random.default_rng(0)
        batch, state = known._batch, next(iter(starts_of(known._batch.formulation, data)), {})
        for name, one in ((k, x) for k, x in batch.sets.items() if k not in state):
            blocks = one.blocks()
            z = [x.random(torch.tensor(random.normal(size=(x.groups, x.size)))) for x in blocks]
            row = torch.cat([x.flatten() for x in z]).to(batch.device)[None]
            state[name] = one.decode(row, tuple(x[None] for x in known._limits[name]))[0]
        return dict(state)

    def update(self, data: Data, steps: Steps, *arguments: Any, **state: Any) -> State:
        """Return the state after one iteration."""
        raise NotImplementedError("an Iteration needs the method update(self, data, steps, ...)")

    def gradient(self, data: Data, **variables: Tensor) -> Tensors:
        """Return, for each variable, the direction in which the objective improves fastest.

        For a complex x that is ∂f/∂Re x + j ∂f/∂Im x, with f the objective to maximise.
        """
        known = _known(data, variables, True)
        return torch.func.grad(lambda x: known._values(x).objective)(variables)

    def shortfalls(self, data: Data, **variables: Tensor) -> Tensor:
        """Return by how much each constraint is missed, as |ln(bound / value)|, or else 0."""
        return shortfalls(_known(data, variables, True)._values(variables))

    def project(self, data: Data, **variables: Tensor) -> Tensors:
        """Return the nearest point of each of these variables' sets."""
        known = _known(data, variables, False)
        sets = {
            name: known._batch.sets[name].with_limits(*known._limits[name]) for name in variables
        }
        return {name: one.project(variables[name].to(one.dtype)) for name, one in sets.items()}

    def attach(self, architecture: Architecture) -> None:
        """Make the learned steps for the network that takes this iteration."""
        owner = f"{type(self).__name__}.steps"
        require(isinstance(self.steps, Mapping), f"{owner} must be a dict of numbers by name")
        for name, value in self.steps.items():
            is_free = str(name).isidentifier() and not hasattr(nn.ParameterDict(), name)
            require(is_free, f"{owner}: PyTorch does not allow the name {name}; choose another")
            array = np.asarray(value, object)
            is_real = all(isinstance(x, int | float | np.floating) for x in array.flat)
            require(
                is_real and array.size and np.isfinite(array.astype(float)).all(),
                f"{owner} has {name} = {value!r}; expected a real number, or a list of them",
            )
        self.architecture = architecture
        self.schedule = Schedule(self.steps, architecture.layers)
