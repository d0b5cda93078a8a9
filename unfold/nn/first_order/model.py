"""The first-order network: layers run on branches, which are pruned by merit."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from unfold.nn.architecture import Architecture, pruned_widths
from unfold.nn.branching import clip_gradients, last
from unfold.nn.first_order.receiver import View, observe
from unfold.nn.first_order.state import Batch, State, first_state, make_batch
from unfold.system.problem import Problem

_BRANCHES, _PRUNE = 4, [[3, 2], [5, 1]]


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


class TwoStacks(nn.Module):
    """A plain and a constrained stack of a first-order `layer`, each of a fixed depth."""

    settles, first_order, general = False, True, False  # as for `Model`

    def __init__(self, architecture: Architecture, layer: Any) -> None:
        super().__init__()
        self.architecture = architecture
        self.plain = layer(architecture.layers, architecture.dual)
        self.constrained = layer(architecture.constrained_layers, architecture.dual)

    def widths(self, K: int, Nr: int, constrained: bool) -> list[int]:
        """Return the most branches that run in each layer of a stack.

        More users than the Nr − 1 that fit beside the echo mean more choices. The branches
        grow with that surplus up to a cap, so the cost stays polynomial in K.
        """
        spec = self.architecture
        branches, plain = spec.branches or _BRANCHES, _PRUNE if spec.prune is None else spec.prune
        surplus = min(max(K - Nr + 1, 1), 4) if branches > 1 else 1
        prune = spec.constrained_prune if constrained else plain
        prune = [[after, kept * surplus if kept > 1 else 1] for after, kept in prune]
        depth = spec.constrained_layers if constrained else spec.layers
        return pruned_widths(branches * surplus, prune, depth)

    def prepare(
        self, problem: Problem, constrained: bool, most_branches: int | None = None
    ) -> Batch:
        """Return the problem as a batch for one stack, with this network's starts."""
        branches = self.widths(problem.sizes.K, problem.sizes.Nr, False)[0]
        return make_batch(
            problem, min(branches, most_branches or branches), constrained=constrained
        )

    def unroll(self, batch: Batch, limit: float | None = None) -> Iterator[tuple[State, View]]:
        """Yield the surviving branches at the start and after each layer.

        `limit` caps the norm of the gradients that pass back through each layer.
        """
        K, Nr = batch.weights.shape[-1], batch.h_R.shape[-1]
        stack = self.constrained if batch.constrained else self.plain
        state = first_state(batch)
        view = observe(batch, state)
        yield state, view
        for index, width in enumerate(self.widths(K, Nr, batch.constrained)):
            state = stack(index, batch, *best(state, view, width))
            if limit is not None:
                clip_gradients(state[:-1], limit)
            view = observe(batch, state)
            yield state, view

    def forward(self, batch: Batch) -> tuple[State, View]:
        """Return the best branch after the last layer."""
        return best(*last(self.unroll(batch)))
