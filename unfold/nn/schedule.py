"""The numbers that an unfolded iteration learns, layer by layer."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from unfold.nn.controller import LearnedSteps, positive


def _joined(weights: nn.ParameterDict, *rows: int) -> Tensor:
    return torch.cat([x.reshape(*rows, -1) for x in weights.values()], -1).double()


def _learned_form(value: Tensor) -> nn.Parameter:
    return nn.Parameter(torch.where(value == 0, 0, value.abs().log()).float())


class Schedule(LearnedSteps):
    """A step is `constant` + `table`[layer], and the constant alone from layer `depth` on.

    `first` has each step's untrained value, a number or a list. One that starts at 0 is learned as
    it is. Any other keeps its sign, and the logarithm of its size is learned.

    `tied` is a baseline that trains beside them: the best single value of each step for all layers.
    It takes no part in the network's designs.
    """

    signs: Tensor

    def __init__(self, first: Mapping[str, float | Sequence[float]], depth: int) -> None:
        super().__init__()
        self.first = {name: torch.tensor(x, dtype=torch.float64) for name, x in first.items()}
        self.depth, self.is_tied = depth, False
        self.constant = nn.ParameterDict([(k, _learned_form(x)) for k, x in self.first.items()])
        self.table = nn.ParameterDict(
            [(k, nn.Parameter(torch.zeros(depth, *x.shape))) for k, x in self.first.items()]
        )
        self.tied = nn.ParameterDict([(k, _learned_form(x)) for k, x in self.first.items()])
        signs = torch.tensor([sign for x in self.first.values() for sign in x.sign().flatten()])
        self.register_buffer("signs", signs, persistent=False)

    def _raw(self, layer: int) -> Tensor:
        raw = _joined(self.tied if self.is_tied else self.constant)
        if layer < self.depth and not self.is_tied:
            raw = raw + _joined(self.table, self.depth)[layer]
        return raw

    def _steps(self, raw: Tensor) -> list[Tensor]:
        values = torch.where(self.signs == 0, raw, self.signs * positive(raw))
        parts = values.split([x.numel() for x in self.first.values()], -1)
        pairs = zip(parts, self.first.values(), strict=True)
        return [part.reshape((*raw.shape[:-1], *x.shape)) for part, x in pairs]

    def forward(self, layer: int) -> list[Tensor]:
        """Return a layer's steps in float64."""
        return self._steps(self._raw(layer)) if self.first else []

    def by_instance(self, depth: int, is_tied: Tensor) -> list[Tensor]:
        """Return each step (instances, layers, …), which is that of `tied` where flagged."""
        if not self.first:
            return []
        own = torch.stack([self._raw(layer) for layer in range(depth)])
        return self._steps(torch.where(is_tied[:, None, None], _joined(self.tied), own))

    def curves(self, name: str, step: Tensor) -> dict[str, Tensor]:
        entries = {f"{name}[{place}]": x for place, x in enumerate(step.flatten())}
        return entries if step.ndim else {name: step}

    @contextmanager
    def tying(self) -> Iterator[None]:
        """Inside the block, every layer takes the steps of `tied`."""
        self.is_tied = True
        try:
            yield
        finally:
            self.is_tied = False

    @property
    def learned_ties(self) -> list[Tensor]:
        """The weights of `tied` that training may change."""
        return [x for x in self.tied.values() if x.requires_grad]

    def for_ties_alone(self, loss: Tensor) -> Tensor:
        """Return a term of value 0 that gives `tied`, and no other weight, a loss's gradient."""
        ties = self.learned_ties
        gradients = torch.autograd.grad(loss, ties, retain_graph=True, materialize_grads=True)
        terms = [((x - x.detach()) * g).sum() for x, g in zip(ties, gradients, strict=True)]
        return torch.stack(terms).sum()

    @property
    def has_best_constants(self) -> bool:
        """Whether training has moved `tied`."""
        untrained = (_learned_form(x) for x in self.first.values())
        pairs = zip(self.tied.values(), untrained, strict=True)
        return not all(torch.allclose(now.cpu(), first) for now, first in pairs)

    def best_constants(self) -> dict[str, Tensor]:
        """Return the weights under which every layer takes the steps of `tied`."""
        constants = {f"constant.{name}": x for name, x in self.tied.items()}
        return self.state_dict() | constants | {f"table.{k}": 0 * x for k, x in self.table.items()}
