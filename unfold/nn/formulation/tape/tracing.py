"""Running a PyTorch function once, and recording on a tape what it does to its inputs."""

from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from unfold.nn.formulation.tape.machine import Program
from unfold.nn.formulation.tape.operations import MOVES, OPERATIONS, SHAPE_ONLY
from unfold.nn.formulation.tape.recording import Registers, Tape, Untraceable
from unfold.nn.formulation.tape.symbols import Symbol, joined

_UNKNOWN = -1  # marks results that the tape does not compute, such as the place of a maximum


class _Tracer(TorchDispatchMode):
    """Keeps the register of each real number in each storage that the inputs have reached.

    A view shares its storage, so views and writes in place need no code. All other tensors are
    constants.
    """

    def __init__(self) -> None:
        super().__init__()
        self.blank, self.failure = Symbol(Tape(), np.array(0)), ""
        # Holding the tensor keeps its address from being used again.
        self._storages: dict[int, tuple[Registers, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first call would import TorchDynamo, which takes seconds

    def follows(self, x: object) -> bool:
        """Return whether x is a tensor that depends on the inputs."""
        return isinstance(x, Tensor) and x.untyped_storage().data_ptr() in self._storages

    def _view(self, x: Tensor) -> Symbol:
        registers, parts = self._storages[x.untyped_storage().data_ptr()][0], 1 + x.is_complex()
        strides = [parts * registers.itemsize * stride for stride in x.stride()]
        firsts = (registers[parts * x.storage_offset() + part :] for part in range(parts))
        views = (np.lib.stride_tricks.as_strided(first, x.shape, strides) for first in firsts)
        return Symbol(self.blank.tape, *views)

    def read(self, x: Tensor | complex) -> Symbol:
        """Return the symbol of a tensor or a number."""
        if not isinstance(x, Tensor):
            return self.blank.like(x)
        if not self.follows(x):
            return self.blank.like(x.numpy(force=True))
        symbol = self._view(x).moved(np.copy)
        if (symbol.re == _UNKNOWN).any():
            raise Untraceable("an index or a factor that PyTorch returns beside a result")
        symbol = symbol.conj() if x.is_conj() else symbol
        return -symbol if x.is_neg() else symbol

    def write(self, x: Tensor, symbol: Symbol | None) -> None:
        """Let a tensor stand for a symbol."""
        if not x.numel():
            return
        if not self.follows(x):
            real = x.real.dtype
            whole = torch.empty(0, dtype=real).set_(x.untyped_storage())
            # A write to a part of a constant leaves the rest as it was.
            rest = whole.numel() > x.numel() * (1 + x.is_complex())
            registers = self.read(whole).re if rest else np.empty(whole.numel(), int)
            self._storages[x.untyped_storage().data_ptr()] = registers, x
        if symbol is None:
            symbol = Symbol(self.blank.tape, np.array(_UNKNOWN))
        elif symbol.re.size == x.numel():
            symbol = symbol.moved(lambda y: y.reshape(x.shape))
        symbol = symbol.conj() if x.is_conj() else symbol
        self._view(x)[...] = -symbol if x.is_neg() else symbol

    def given(self, x: Tensor) -> Registers:
        """Let a tensor stand for new registers, which follow the order of `as_reals`."""
        registers = self.blank.tape.fresh(x.numel() * (1 + x.is_complex()))
        self.write(x, Symbol(self.blank.tape, *registers.reshape(-1, 1 + x.is_complex()).T))
        return registers

    def __torch_dispatch__(
        self,
        function: OpOverload,
        types: object,
        arguments: Sequence[object] = (),
        named: Mapping[str, object] | None = None,
    ) -> object:
        named, name = named or {}, function.overloadpacket.__name__
        is_view = function.is_view or torch.Tag.inplace_view in function.tags
        if (
            self.failure
            or is_view
            or name in ("_unsafe_view", *SHAPE_ONLY)
            or not any(map(self.follows, tree_leaves((arguments, named))))
        ):
            return function(*arguments, **named)
        try:
            symbols = self._recorded(name.removesuffix("_"), arguments, named)
        except (Untraceable, TypeError, KeyError) as error:
            # The user's function runs on, so that none of its own code sees this error.
            self.failure = str(error) if isinstance(error, Untraceable) else f"aten.{name}"
            return function(*arguments, **named)
        result = function(*arguments, **named)
        results = list(result) if isinstance(result, tuple) else [result]
        for x, symbol in zip_longest(results, symbols if isinstance(symbols, tuple) else [symbols]):
            self.write(x, symbol)
        return result

    def _recorded(
        self, name: str, arguments: Sequence[object], named: Mapping[str, object]
    ) -> Symbol | tuple[Symbol, ...]:
        if name in MOVES:
            return self._moved(name, arguments, named)
        operation, (first, *rest) = OPERATIONS[name], arguments
        if name == "_to_copy" and named.get("dtype") in (torch.int64, torch.int32, torch.bool):
            raise Untraceable("a conversion to whole numbers")
        rest, named = tree_map_only(Tensor, self.read, (rest, named))
        assert isinstance(first, Tensor | int | float | complex)
        result = operation(self.read(first), *rest, **named)
        return result if isinstance(result, Symbol | tuple) else self.blank.like(result)

    def _moved(self, name: str, arguments: Sequence[object], named: Mapping[str, object]) -> Symbol:
        leaves = tree_leaves((arguments, named))
        if any(isinstance(x, float) and x or x is True for x in leaves):
            raise Untraceable(f"aten.{name} with a value or a sum")

        def numbered(x: Tensor) -> Tensor:
            if not (x.is_floating_point() or x.is_complex()):
                if self.follows(x):
                    raise Untraceable("an index that depends on the variables or the data")
                return x
            symbol = self.read(x)
            return torch.from_numpy(np.array(symbol.re + 1j * symbol.imag.re))

        arguments, named = tree_map_only(Tensor, numbered, (arguments, named))
        moved = getattr(torch.ops.aten, name)(*arguments, **named).numpy()
        parts = (Symbol(self.blank.tape, x.astype(int)) for x in (moved.real, moved.imag))
        return joined(*parts)


def as_reals(tensors: Sequence[Tensor], rows: int) -> np.ndarray:
    """Return the real numbers in each row of these tensors, as a program takes its data."""
    arrays = (np.ascontiguousarray(x.numpy(force=True)).reshape(rows, -1) for x in tensors)
    reals = (x.view(float) if np.iscomplexobj(x) else x for x in arrays)
    return np.concatenate([np.empty((rows, 0)), *reals], 1)


def record(
    function: Callable[[], Tensor], data: Sequence[Tensor], inputs: Sequence[Tensor]
) -> Program:
    """Return the program of a function that uses these tensors, and returns a real vector.

    Each tensor has a storage of its own.
    """
    tracer, none = _Tracer(), np.empty(0, int)
    known, varied = (np.concatenate([none, *map(tracer.given, x)]) for x in (data, inputs))
    with tracer:
        result = function()
    if tracer.failure:
        raise Untraceable(tracer.failure)
    return tracer.blank.tape.linked(known, varied, tracer.read(result).re)
