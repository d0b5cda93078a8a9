"""Telling whether a function does what it did before, from its calls of PyTorch."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from unfold.system.formulation.dialect import tensors_in
from unfold.system.formulation.sets.base import Set
from unfold.system.formulation.statement import Data

Result = TypeVar("Result")


class Calls(TorchFunctionMode):
    """Runs with equal `notes` compute the same function of their data and their variables.

    Those, and what follows from them, are noted by number. All else is noted by value, be it an
    attribute, a global or a number that has left PyTorch.
    """

    def __init__(self) -> None:
        super().__init__()
        self.notes: list[Hashable] = []
        self._seen: list[Tensor] = []  # holding each keeps its id from reuse
        self._numbers: dict[int, int] = {}

    def noted(self, x: object) -> Hashable:
        """Return a form of x that can be hashed."""
        if isinstance(x, Tensor):
            if id(x) in self._numbers:
                return self._numbers[id(x)]
            try:
                x = x.numpy(force=True)
            except (RuntimeError, TypeError):  # as inside the user's own vmap
                return object()  # equal to nothing
        if isinstance(x, (list, tuple)):
            return type(x), *map(self.noted, x)
        if isinstance(x, dict):
            return tuple(x), *map(self.noted, x.values())
        if isinstance(x, Set):
            return self.noted([type(x), vars(x)])
        return (x.dtype, x.shape, x.tobytes()) if isinstance(x, np.ndarray) else repr(x)

    def _number(self, *results: object) -> None:
        for x in tensors_in(results):
            self._numbers[id(x)] = len(self._seen)
            self._seen.append(x)

    def of(self, method: Callable[..., Result], data: Data, variables: dict[str, Tensor]) -> Result:
        """Return what the method returns, and note how it came to that."""
        self._number(*vars(data).values(), *variables.values())
        with self:
            result = method(data, **variables)
        self.notes.append(self.noted((vars(data), variables, result)))
        return result

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        arguments: Sequence[object] = (),
        named: Mapping[str, object] | None = None,
    ) -> object:
        given = *map(self.noted, arguments), self.noted(named) if named else None
        self.notes.append((function, given, torch.is_grad_enabled()))
        self._number(result := function(*arguments, **(named or {})))
        return result
