"""Running an iteration, which is written for one instance, on many at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from unfold.errors import require
from unfold.nn.iteration.base import Instance, Iteration, State, Steps
from unfold.system.formulation.batch import FormulationBatch, Tensors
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


def _checked_variables(batch: FormulationBatch, state: State) -> Tensors:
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
    return {name: state[name].to(one.dtype) for name, one in batch.sets.items()}


def _run(
    batch: FormulationBatch,
    method: Callable[..., State],
    call: Callable[..., State],
    state: object,
    *by_row: object,
) -> States:
    """Return the states that `call` gives for each instance's data and its parts of the rest."""
    forms: list[tuple[TreeSpec, dict[int, _Plain]]] = []

    def one(
        data: Data, state: object, limits: dict[str, Limits], *own: object
    ) -> tuple[Tensors, dict]:
        with Dialect(()):
            after = call(Instance(data, batch, limits), state, *own)
        variables = _checked_variables(batch, after)
        leaves, form = tree_flatten({k: x for k, x in after.items() if k not in variables})
        plain = {i: x for i, x in enumerate(leaves) if not isinstance(x, Tensor)}
        for value in plain.values():
            require(
                isinstance(value, _Plain),
                f"its state holds a {type(value).__name__}; expected tensors and numbers, "
                "also in lists or dicts",
            )
        forms.append((form, plain))
        require(forms[-1] == forms[0], "keep what differs between instances in tensors")
        return variables, {i: x for i, x in enumerate(leaves) if i not in plain}

    return States(*batch.mapped(method, one, state, batch.limits, *by_row), *forms[0])


def first_states(iteration: Iteration, batch: FormulationBatch) -> States:
    """Return the states before the first layer."""
    return _run(batch, iteration.start, lambda data, _: iteration.start(data), {})


def advanced(
    iteration: Iteration,
    batch: FormulationBatch,
    states: States,
    steps: Sequence[Tensor],
    by_row: bool = False,
) -> States:
    """Return the states after a layer with these steps, which may have a value for each row."""

    def update(data: Data, before: tuple[Tensors, dict], own: Sequence[Tensor]) -> State:
        variables, carried = before
        leaves = carried | states.plain
        rest = tree_unflatten([leaves[i] for i in range(len(leaves))], states.form)
        named = Steps(**dict(zip(iteration.steps, own if by_row else steps, strict=True)))
        state = iteration.update(data, named, **variables, **rest)
        for name in rest if isinstance(state, dict) else ():
            require(name in state, f"its result lacks {name}, which the next layer needs")
        return state

    own_steps = list(steps) if by_row else []
    return _run(batch, iteration.update, update, (states.variables, states.carried), own_steps)


def are_finite(tensors: Sequence[Tensor]) -> Tensor:
    """Return whether each row of all these tensors is finite."""
    return torch.stack([x.isfinite().reshape(len(x), -1).all(1) for x in tensors]).all(0)
