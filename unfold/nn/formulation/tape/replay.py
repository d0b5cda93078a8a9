"""From the notes on what a PyTorch function does to the program that does the same."""

import functools
import math
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from unfold.nn.formulation.tape.linking import ZERO, Registers
from unfold.nn.formulation.tape.machine import Program
from unfold.nn.formulation.tape.operations import MOVES, OPERATIONS
from unfold.nn.formulation.tape.recording import Tape, Untraceable
from unfold.nn.formulation.tape.symbols import Symbol, joined

FIRST_CONSTANT = 3  # among a program's literals, after 0, 1 and −1
_UNKNOWN = -1  # marks results that the tape does not compute, such as the place of a maximum
Shape = tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Place:
    """A tensor that depends on the inputs, as a view of the storage with this number."""

    storage: int
    shape: Shape
    strides: Shape
    offset: int
    dtype: torch.dtype
    is_conj: bool
    is_neg: bool


@dataclass(frozen=True, slots=True)
class Constant:
    """A tensor whose real numbers lie among the constants, from `first` on."""

    first: int
    shape: Shape
    is_complex: bool


@dataclass(frozen=True, slots=True)
class Whole:
    """A constant of flags or whole numbers. It may be an index, so its values shape the program."""

    data: bytes
    dtype: np.dtype
    shape: Shape

    def array(self) -> np.ndarray:
        """Return the values."""
        return np.frombuffer(self.data, self.dtype).reshape(self.shape).copy()


Noted = Place | Constant | Whole


class Storage(NamedTuple):
    """How many real numbers a storage has, and what they were before it was followed."""

    size: int
    before: Constant | None


class Step(NamedTuple):
    """A call of an ATen operation, with notes in place of its tensors.

    It `has_gradient` unless it runs under `no_grad`, or in the forward of an `autograd.Function`.
    """

    name: str
    arguments: tuple[object, ...]
    named: tuple[tuple[str, object], ...]
    results: tuple[Place | None, ...]
    has_gradient: bool


class Trace(NamedTuple):
    """All that shapes a program. `zeros` flags the constants that are 0, which cost no product."""

    storages: tuple[Storage, ...]
    data: tuple[Place, ...]
    inputs: tuple[Place, ...]
    steps: tuple[Step, ...]
    result: object
    zeros: bytes


class _Replay:
    """Keeps the register of each real number in each storage."""

    def __init__(self, trace: Trace) -> None:
        self.tape = Tape()
        self.blank = Symbol(self.tape, ZERO)
        self._constants = self.tape.literal(~np.frombuffer(trace.zeros, bool))
        self._storages = [
            np.empty(size, int) if before is None else self.read(before).re.copy()
            for size, before in trace.storages
        ]

    def _symbol(self, registers: Registers, shape: Shape, is_complex: bool) -> Symbol:
        parts = registers.reshape(-1, 1 + is_complex).T
        return Symbol(self.tape, *(x.reshape(shape) for x in parts))

    def _view(self, x: Place) -> Symbol:
        registers, parts = self._storages[x.storage], 1 + x.dtype.is_complex
        strides = [parts * registers.itemsize * stride for stride in x.strides]
        firsts = (registers[parts * x.offset + part :] for part in range(parts))
        views = (np.lib.stride_tricks.as_strided(first, x.shape, strides) for first in firsts)
        return Symbol(self.tape, *views)

    def read(self, x: object) -> Symbol:
        """Return the symbol of a tensor or a number."""
        if isinstance(x, Constant):
            last = x.first + math.prod(x.shape) * (1 + x.is_complex)
            return self._symbol(self._constants[x.first : last], x.shape, x.is_complex)
        if not isinstance(x, Place):
            return self.blank.like(x.array() if isinstance(x, Whole) else np.asarray(x))
        symbol = self._view(x).moved(np.copy)
        if (symbol.re == _UNKNOWN).any():
            raise Untraceable("an index or a factor that PyTorch returns beside a result")
        symbol = symbol.conj() if x.is_conj else symbol
        return -symbol if x.is_neg else symbol

    def _write(self, x: Place, symbol: Symbol | None) -> None:
        if symbol is None:
            symbol = Symbol(self.tape, np.array(_UNKNOWN))
        elif symbol.re.size == math.prod(x.shape):
            symbol = symbol.moved(lambda y: y.reshape(x.shape))
        symbol = symbol.conj() if x.is_conj else symbol
        self._view(x)[...] = -symbol if x.is_neg else symbol

    def given(self, x: Place, varies: bool) -> Registers:
        """Let a tensor stand for new registers, which follow the order of `as_reals`."""
        registers = self.tape.fresh(math.prod(x.shape) * (1 + x.dtype.is_complex), varies)
        self._write(x, self._symbol(registers, x.shape, x.dtype.is_complex))
        return registers

    def take(self, step: Step) -> None:
        """Record the instructions of a step."""
        name, named = step.name.removesuffix("_"), dict(step.named)
        try:
            symbols = (self._moved if name in MOVES else self._computed)(
                name, step.arguments, named
            )
        except (TypeError, KeyError):
            raise Untraceable(f"aten.{step.name}") from None
        for x, symbol in zip_longest(
            step.results, symbols if isinstance(symbols, tuple) else [symbols]
        ):
            if x is not None:
                self._write(x, symbol)
            if not step.has_gradient and symbol is not None and symbol.varies:
                raise Untraceable("a step under no_grad, or with a derivative of its own")

    def _computed(
        self, name: str, arguments: tuple[object, ...], named: dict[str, object]
    ) -> Symbol | tuple[Symbol, ...]:
        operation, (first, *rest) = OPERATIONS[name], arguments
        if name == "_to_copy" and named.get("dtype") in (torch.int64, torch.int32, torch.bool):
            raise Untraceable("a conversion to whole numbers")
        rest, named = tree_map_only((Place, Constant, Whole), self.read, (rest, named))
        result = operation(self.read(first), *rest, **named)
        return result if isinstance(result, Symbol | tuple) else self.blank.like(result)

    def _moved(self, name: str, arguments: tuple[object, ...], named: dict[str, object]) -> Symbol:
        if any(isinstance(x, float) and x or x is True for x in tree_leaves((arguments, named))):
            raise Untraceable(f"aten.{name} with a value or a sum")

        def numbered(x: Noted) -> Tensor:
            if isinstance(x, Whole):
                return torch.from_numpy(x.array())
            if isinstance(x, Place) and not (x.dtype.is_floating_point or x.dtype.is_complex):
                raise Untraceable("an index that depends on the variables or the data")
            symbol = self.read(x)
            return torch.from_numpy(np.array(symbol.re + 1j * symbol.imag.re))

        arguments, named = tree_map_only((Place, Constant, Whole), numbered, (arguments, named))
        moved = getattr(torch.ops.aten, name)(*arguments, **named).numpy()
        return joined(*(Symbol(self.tape, x.astype(int)) for x in (moved.real, moved.imag)))


@functools.lru_cache(16)
def program_of(trace: Trace) -> Program:
    """Return the program of a trace, with the literal 1 for each constant that is not 0."""
    replay, none = _Replay(trace), np.empty(0, int)
    known, varied = (
        np.concatenate([none, *(replay.given(x, varies) for x in places)])
        for places, varies in ((trace.data, False), (trace.inputs, True))
    )
    for step in trace.steps:
        replay.take(step)
    return replay.tape.linked(known, varied, replay.read(trace.result).re)
