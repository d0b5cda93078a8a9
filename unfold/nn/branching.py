"""Running several branches for each instance, each for as long as it may become the best."""

from collections import deque
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from unfold.nn.curvature.state import choose, take
from unfold.nn.outcome import Outcome

Item = TypeVar("Item")


def last(layers: Iterator[Item]) -> Item:
    """Run all layers, and return the last item. The earlier ones are freed on the way."""
    return deque(layers, maxlen=1)[0]


def clip_gradients(state: Tensor | tuple, limit: float) -> None:
    """Clip the gradient that each row of each tensor in a nested tuple passes back to `limit`.

    A few branches oscillate from layer to layer, and their exact gradients explode.
    """

    def clipped(gradient: Tensor | None) -> Tensor | None:
        if gradient is None or not gradient.numel():
            return gradient
        norms = torch.linalg.vector_norm(gradient.reshape(len(gradient), -1), dim=1)
        return gradient * (limit / norms).clamp_max(1).view(-1, *[1] * (gradient.ndim - 1))

    if not isinstance(state, Tensor):
        for part in state:
            clip_gradients(part, limit)
    elif state.requires_grad:
        state.register_hook(clipped)


def run_branches(
    layer: Any,
    running: Any,
    state: Any,
    owners: Tensor,
    ranks: Tensor,
    widths: list[int],
    *settings: int,
    limits: Tensor | None = None,
) -> Iterator[tuple[Outcome, Any, Tensor]]:
    """Yield the outcome, the running branches' trials and their instances, after each evaluation.

    `running` has the data of each branch, `owners` its instance and `ranks` its place there. A
    branch goes on while its predicted final rate is above its instance's best merit, and among the
    highest that `widths` allows in the next layer. Each layer evaluates the step of the layer
    before it, so one more evaluation follows the last layer. The layer gets the `settings` too.
    No instance's work exceeds its `limits`, which must allow for its starts.
    """
    firsts, width = (ranks == 0).nonzero()[:, 0], int(ranks.max()) + 1
    n, best = len(firsts), None
    layers = work = torch.zeros_like(firsts)

    def by_instance(values: Tensor) -> Tensor:
        table = values.new_full((n, width), -torch.inf)
        return table.index_put((owners, ranks), values.masked_fill(values.isnan(), -torch.inf))

    def improved(trial: Any) -> tuple[Any, Tensor, Tensor]:
        top, rank = by_instance(trial.merit).max(1)
        places = by_instance(torch.arange(len(owners)).to(top)).gather(1, rank[:, None])
        leaders = places[:, 0].clamp_min(0).long()
        point, duals = (take(x, leaders) for x in layer.keep(running, state, trial))
        if best is None:
            return point, top, duals
        pairs = zip((point, top, duals), best, strict=True)
        point, merit, duals = (choose(top > best[1], new, old) for new, old in pairs)
        return point, merit, duals

    for index, kept in enumerate([*widths[1:], width]):
        state, trial, predicted_rate = layer(index, running, state, *settings)
        point, merit, duals = best = improved(trial)
        count = owners.bincount(minlength=n)
        layers, work = layers + (count > 0), work + count

        predicted_rates = by_instance(predicted_rate)
        place = predicted_rates.argsort(dim=1, descending=True, stable=True).argsort(1)
        going = (predicted_rates > merit[:, None]) & (place < kept)
        yield Outcome(point, merit, layers, work, ~going.any(1), duals), trial, owners
        allowed = going if limits is None else going & (place < (limits - work)[:, None])
        rows = allowed[owners, ranks].nonzero()[:, 0]
        if not len(rows):
            return
        if len(rows) < len(owners):
            state, running = take(state, rows), take(running, rows)
            owners, ranks = owners[rows], ranks[rows]
    trial = layer.evaluate(running, state)
    point, merit, duals = improved(trial)
    yield Outcome(point, merit, layers, work, ~going.any(1), duals), trial, owners
