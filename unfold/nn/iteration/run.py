"""Running an iteration, which is written for one instance, on many at once."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from unfold.errors import require
from unfold.nn.iteration.base import Instance, Iteration, State, Steps
from unfold.system.formulation.batch import FormulationBatch, Tensors, Values
from unfold.system.formulation.dialect import Dialect
from unfold.system.formulation.sets.base import Limits
from unfold.system.formulation.statement import Data

_Plain = int | float | complex | str | None


class States(NamedTuple):
    """The states of all instances: their `variables`, and the other tensors that are `carried`.

    `form` puts those in their places. `plain` has the values that are no tensors, by their places.
    """

    variables: Tensors
    carried: dict[int, Tensor]
    form: TreeSpec
    plain: dict[int, _Plain]

    def rows(self, rows: Tensor) -> "States":
        """Return the states of some instances."""
        variables = {name: x[rows] for name, x in self.variables.items()}
        return self._replace(
            variables=variables, carried={i: x[rows] for i, x in self.carried.items()}
        )


def _checked(batch: FormulationBatch, state: State) -> State:
    require(
        isinstance(state, dict),
        f"it returns {type(state).__name__}; expected a dict with {', '.join(batch.sets)}",
    )
    for name, one in batch.sets.items():
        require(name in state, f"its result lacks the variable {name}; it has {', '.join(state)}")
        x = state[name]
        require(isinstance(x, Tensor), f"it gives {name} as {type(x).__name__}; expected a tensor")
        require(
            x.shape == one.shape,
            f"it gives {name} the shape {tuple(x.shape)}, and its set has {one.shape}",
        )
        require(one.is_complex or not x.is_complex(), f"it makes {name} complex; take its .real")
    return state | {name: state[name].to(one.dtype) for name, one in batch.sets.items()}


def _updated(iteration: Iteration, data: Instance, steps: Sequence[Tensor], state: State) -> State:
    after = iteration.update(data, Steps(**dict(zip(iteration.steps, steps, strict=True))), **state)
    after = _checked(data._batch, after)
    for name in state:
        require(name in after, f"its result lacks {name}, which the next layer needs")
    return after


def _parted(batch: FormulationBatch, state: State) -> States:
    """Return one instance's state in parts."""
    leaves, form = tree_flatten({name: x for name, x in state.items() if name not in batch.sets})
    plain = {i: x for i, x in enumerate(leaves) if not isinstance(x, Tensor)}
    for value in plain.values():
        require(
            isinstance(value, _Plain),
            f"its state holds a {type(value).__name__}; expected tensors and numbers, also in "
            "lists or dicts",
        )
    carried = {i: x for i, x in enumerate(leaves) if i not in plain}
    return States({name: state[name] for name in batch.sets}, carried, form, plain)


def advanced(
    iteration: Iteration,
    batch: FormulationBatch,
    states: States | None = None,
    layers: Sequence[Sequence[Tensor]] = (),
) -> States:
    """Return the states after layers with these steps, from `states` or else from the start."""
    forms = []

    def one(data: Data, given: tuple[Tensors, dict], limits: dict[str, Limits]) -> tuple:
        instance, (variables, carried) = Instance(data, batch, limits), given
        with Dialect(()):
            if states is None:
                state = _checked(batch, iteration.start(instance))
            else:
                leaves = carried | states.plain
                state = variables | tree_unflatten([leaves[i] for i in sorted(leaves)], states.form)
            for steps in layers:
                state = _updated(iteration, instance, steps, state)
        parts = _parted(batch, state)
        forms.append(parts[2:])
        require(forms[-1] == forms[0], "keep what differs between instances in tensors")
        return parts[:2]

    method = iteration.update if layers else iteration.start
    variables, carried = batch.mapped(method, one, states[:2] if states else ({}, {}), batch.limits)
    return States(variables, carried, *forms[0])


def trained_on(
    iteration: Iteration, batch: FormulationBatch, depth: int, is_tied: Tensor
) -> tuple[Tensors, Values]:
    """Return the last layer's designs in their sets, and their values, all from one vmap.

    The rows that are flagged in `is_tied` take the steps of the best constants.
    """

    def one(data: Data, steps: list[Tensor], limits: dict[str, Limits]) -> tuple[Tensors, Values]:
        instance, by_layer = Instance(data, batch, limits), [x.unbind() for x in steps]
        with Dialect(()):
            state = _checked(batch, iteration.start(instance))
            for layer in range(depth):
                state = _updated(iteration, instance, [x[layer] for x in by_layer], state)
        variables = iteration.project(instance, **{name: state[name] for name in batch.sets})
        return variables, instance._values(variables)

    steps = iteration.schedule.by_instance(depth, is_tied)
    return batch.mapped(iteration.update, one, steps, batch.limits)


def are_finite(tensors: Sequence[Tensor]) -> Tensor:
    """Return whether each row of all these tensors is finite."""
    return torch.stack([x.isfinite().reshape(len(x), -1).all(1) for x in tensors]).all(0)
