"""Running a PyTorch function once, and noting what it does to its inputs.

The notes hold none of its real constants. So a formulation gives the same notes for all instances
of one size, and their program is made only once.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from unfold.nn.formulation.tape.machine import Program
from unfold.nn.formulation.tape.operations import SHAPE_ONLY
from unfold.nn.formulation.tape.replay import (
    FIRST_CONSTANT,
    Constant,
    Place,
    Step,
    Storage,
    Trace,
    Whole,
    program_of,
)


def _reals(x: Tensor) -> np.ndarray:
    """Return a copy of a tensor's real numbers in a row, with imaginary parts after real ones."""
    array = x.numpy(force=True)
    return (
        array.astype(complex, "C").ravel().view(float)
        if x.is_complex()
        else array.astype(float).ravel()
    )


@functools.cache
def _name(function: OpOverload) -> str | None:
    """Return the name of an operation, or None if it reads no values."""
    name = function.overloadpacket.__name__
    is_view = function.is_view or torch.Tag.inplace_view in function.tags
    return None if (is_view and name != "detach") or name in ("_unsafe_view", *SHAPE_ONLY) else name


class _Tracer(TorchDispatchMode):
    """Numbers the storages that the inputs have reached. All other tensors are constants.

    A view shares its storage, so views and writes in place need no code.
    """

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.storages: list[Storage] = []
        self.constants, self._count = [np.empty(0)], 0
        # Holding the tensor keeps its address from being used again.
        self._numbers: dict[int, tuple[int, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first call would import TorchDynamo, which takes seconds

    def _follows(self, x: object) -> bool:
        """Return whether x is or holds a tensor that depends on the inputs."""
        if isinstance(x, Tensor):
            return x.untyped_storage().data_ptr() in self._numbers
        return isinstance(x, list | tuple) and any(map(self._follows, x))

    def _constant(self, x: Tensor) -> Constant:
        self.constants.append(values := _reals(x))
        self._count += len(values)
        return Constant(self._count - len(values), x.shape, x.is_complex())

    def noted(self, x: object) -> object:
        """Return an argument in a form that can be hashed."""
        if not isinstance(x, Tensor):
            return tuple(map(self.noted, x)) if isinstance(x, list | tuple) else x
        if known := self._numbers.get(x.untyped_storage().data_ptr()):
            layout = x.shape, x.stride(), int(x.storage_offset())
            return Place(known[0], *layout, x.dtype, x.is_conj(), x.is_neg())
        if x.is_floating_point() or x.is_complex():
            return self._constant(x)
        return Whole((array := x.numpy()).tobytes(), array.dtype, array.shape)

    def written(self, x: object) -> Place | None:
        """Follow a result from here on, and return its place."""
        if not isinstance(x, Tensor) or not x.numel():
            return None
        if (address := (storage := x.untyped_storage()).data_ptr()) not in self._numbers:
            size, rest = storage.nbytes() * (1 + x.is_complex()) // x.element_size(), None
            if storage.nbytes() > x.nbytes:  # a write to a part of a constant leaves the rest
                rest = self._constant(torch.empty(0, dtype=x.real.dtype).set_(storage))
            self._numbers[address] = len(self.storages), x
            self.storages.append(Storage(size, rest))
        place = self.noted(x)
        assert isinstance(place, Place)
        return place

    def __torch_dispatch__(
        self,
        function: OpOverload,
        types: object,
        arguments: Sequence[object] = (),
        named: Mapping[str, object] | None = None,
    ) -> object:
        named, name = named or {}, _name(function)
        if name is None or not self._follows((*arguments, *named.values())):
            return function(*arguments, **named)
        given = (
            tuple(map(self.noted, arguments)),
            tuple((k, self.noted(x)) for k, x in named.items()),
        )
        # A detached tensor has another gradient than its source, so it needs its own storage.
        result = (torch.ops.aten.clone if name == "detach" else function)(*arguments, **named)
        results = tuple(map(self.written, result if isinstance(result, tuple) else (result,)))
        self.steps.append(Step(name, *given, results, torch.is_grad_enabled()))
        return result


def as_reals(tensors: Sequence[Tensor], rows: int) -> np.ndarray:
    """Return the real numbers in each row of these tensors, as a program takes its data."""
    return np.concatenate([np.empty((rows, 0)), *(_reals(x).reshape(rows, -1) for x in tensors)], 1)


def record(
    function: Callable[[], Tensor], data: Sequence[Tensor], inputs: Sequence[Tensor]
) -> Program:
    """Return the program of a function that uses these tensors, and returns a real vector.

    Each tensor has a storage of its own.
    """
    tracer = _Tracer()
    known, varied = (tuple(filter(None, map(tracer.written, x))) for x in (data, inputs))
    with torch.enable_grad(), tracer:
        result = function()
    place, constants = tracer.noted(result), np.concatenate(tracer.constants)
    notes = tuple(tracer.storages), known, varied, tuple(tracer.steps), place
    program = program_of(Trace(*notes, (constants == 0).tobytes()))
    literals = program.literals.copy()
    literals[FIRST_CONSTANT : FIRST_CONSTANT + len(constants)] = constants
    return program._replace(literals=literals)
