"""The network: layers run on branches, which are pruned by merit."""

import importlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from unfold.errors import InputError
from unfold.network.architecture import Architecture
from unfold.network.receiver import View, observe
from unfold.network.state import Batch, State, first_state, make_batch
from unfold.system.problem import Problem


def _layer_class(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"layer {name} cannot be imported ({error})") from None


def _take(fields: Any, chosen: Tensor) -> Any:
    """Return a State or View with the branches `chosen` (n, kept)."""
    rows = torch.arange(len(chosen), device=chosen.device)[:, None]
    return type(fields)(*(field[rows, chosen] for field in fields))


def best(state: State, view: View, kept: int = 1) -> tuple[State, View]:
    """Return the `kept` branches of highest merit."""
    if view.merit.shape[1] <= kept:
        return state, view
    merit = view.merit.detach().nan_to_num(nan=-torch.inf)
    chosen = merit.argsort(dim=1, descending=True, stable=True)[:, :kept]
    return _take(state, chosen), _take(view, chosen)


class Network(nn.Module):
    """The unfolded optimizer in PyTorch: batched, differentiable, and of any problem size."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        self.layer = _layer_class(architecture.layer)(architecture)

    def prepare(self, problem: Problem, most_branches: int | None = None) -> Batch:
        """Return the problem as a batch, with this network's starts."""
        branches = self.architecture.widths(problem.sizes.K, problem.sizes.Nr)[0]
        return make_batch(problem, min(branches, most_branches or branches))

    def unroll(self, batch: Batch) -> Iterator[tuple[State, View]]:
        """Yield the surviving branches at the start and after each layer."""
        spec = self.architecture
        widths = spec.widths(batch.weights.shape[-1], batch.h_R.shape[-1])
        extra = (batch.phase_bits > 0) | (batch.floors[..., :-1] > 0).any(-1)
        state = first_state(batch)
        view = observe(batch, state)
        yield state, view
        for index in range(spec.depth if batch.constrained else spec.layers):
            before, view = best(state, view, widths[index])
            state = self.layer(index, batch, before, view)
            if index >= spec.layers:
                state = State(
                    *(
                        torch.where(extra if new.dim() == 2 else extra[..., None], new, old)
                        for new, old in zip(state, before, strict=True)
                    )
                )
            view = observe(batch, state)
            yield state, view

    def forward(self, batch: Batch) -> tuple[State, View]:
        """Return the best branch after the last layer."""
        for last in self.unroll(batch):  # noqa: B007
            pass
        return best(*last)
