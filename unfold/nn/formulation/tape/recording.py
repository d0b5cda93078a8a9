"""Recording real instructions on arrays of register numbers, and deriving their gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unfold.nn.formulation.tape import machine as op
from unfold.nn.formulation.tape.linking import (
    BACKWARD,
    FORWARD,
    MINUS_ONE,
    ONE,
    ZERO,
    Code,
    Registers,
    program_for,
)
from unfold.nn.formulation.tape.machine import Program

# A longer tape no longer fits the caches, and BLAS then runs its products faster.
MOST_PRODUCTS = 1_500_000


class Untraceable(Exception):
    """The function does something that a tape cannot hold."""


class _Block(NamedTuple):
    """Instructions of one kind, with their outputs (count) and operands (count, pairs)."""

    kind: int
    out: Registers
    a: Registers
    b: Registers


class _Edges(NamedTuple):
    """∂out/∂source = partial, entry by entry."""

    out: Registers
    source: Registers
    partial: Registers


class Tape:
    """Instructions in the order of their making. Each fills a register of its own."""

    def __init__(self) -> None:
        self.count, self.products = 3, 0
        self.literals = [(np.arange(3), np.array([0.0, 1.0, -1.0]))]
        self._scalars = {0.0: ZERO, 1.0: ONE, -1.0: MINUS_ONE}
        self._blocks: list[_Block] = []
        self._edges: list[_Edges] = []
        self._known: dict[tuple[int, int, bytes, bytes], Registers] = {}
        self._derived: set[int] = set()
        self.varies = np.zeros(self.count, bool)  # whether the inputs reach a register

    def fresh(self, count: int, varies: np.ndarray | bool = False) -> Registers:
        """Return new registers, which the caller of the program fills."""
        first, self.count = self.count, self.count + count
        if self.count > len(self.varies):
            self.varies = np.append(self.varies, np.zeros(self.count, bool))
        self.varies[first : self.count] = varies
        return np.arange(first, self.count)

    def literal(self, values: np.ndarray | float) -> Registers:
        """Return registers that hold these numbers."""
        values = np.asarray(values, float)
        if not values.ndim and float(values) in self._scalars:
            return self._scalars[float(values)]
        self.literals.append((out := self.fresh(values.size), values.ravel().copy()))
        if not values.ndim:
            self._scalars[float(values)] = out.reshape(())
        return np.where(values == 0, ZERO, out.reshape(values.shape))

    def _emit(self, kind: int, a: Registers, b: Registers) -> Registers:
        """Append instructions with their pairs of operands along the last axis, if they are new."""
        a, b = np.broadcast_arrays(a, b)
        if self.products + a.size > MOST_PRODUCTS:
            raise Untraceable(f"more than {MOST_PRODUCTS:,} products")
        if not a.size:
            return np.zeros(a.shape[:-1], int)
        shape, (a, b) = a.shape[:-1], (x.copy().reshape(-1, x.shape[-1]) for x in (a, b))
        if (key := (kind, len(a), a.tobytes(), b.tobytes())) not in self._known:
            self._known[key] = self.fresh(len(a), (self.varies[a] | self.varies[b]).any(1))
            self.products += a.size
            self._blocks.append(_Block(kind, self._known[key], a, b))
        return self._known[key].reshape(shape).copy()

    def _lacks_edges(self, out: Registers) -> bool:
        """Return whether these outputs are asked for their derivatives for the first time."""
        count = len(self._derived)
        self._derived.update(out.flat[:1])
        return len(self._derived) > count

    def _edge(self, out: Registers, source: Registers, partial: Registers) -> None:
        columns = np.broadcast_arrays(out, source, partial)
        self._edges.append(_Edges(*(x.flatten() for x in columns)))

    def dot(self, a: Registers, b: Registers) -> Registers:
        """Return Σ a b over the last axis."""
        if self._lacks_edges(out := self._emit(op.SUM, a, b)):
            self._edge(out[..., None], a, b)
            self._edge(out[..., None], b, a)
        return out

    def sum(self, *pairs: tuple[Registers, Registers]) -> Registers:
        """Return the sum of the pairs' products, entry by entry."""
        factors = np.broadcast_arrays(*(x for pair in pairs for x in pair))
        return self.dot(np.stack(factors[::2], -1), np.stack(factors[1::2], -1))

    def call(self, kind: int, a: Registers, b: Registers = ZERO) -> Registers:
        """Return one of the machine's functions, entry by entry."""
        if not self._lacks_edges(y := self._plain(kind, a, b)):
            return y
        for source, partial in zip((a, b), _PARTIALS[kind](self, a, b, y), strict=False):
            if partial is not None:
                self._edge(y, source, partial)
        return y

    def detached(self, a: Registers) -> Registers:
        """Return copies through which no gradient passes."""
        return self._plain(op.GATE, self.literal(np.ones(1))[0], a)  # a gate that nothing shares

    def _plain(self, kind: int, a: Registers, b: Registers = ZERO) -> Registers:
        return self._emit(kind, a[..., None], b[..., None])

    def _times(self, a: Registers, b: Registers) -> Registers:
        return self._plain(op.SUM, a, b)

    def linked(self, data: Registers, inputs: Registers, outputs: Registers) -> Program:
        """Return the program for the outputs and for the gradient of a cost in the inputs.

        It leaves out what no output needs. Instructions that the inputs do not reach come first.
        """
        self._known.clear()  # each output needs a register that nothing else reads
        outputs, seeds = self.sum((outputs, ONE)), self.fresh(len(outputs))
        varies = self.varies[: self.count].copy()
        adjoints, slopes, backward = self._backward(varies, outputs, seeds)

        live = np.zeros(self.count, bool)
        live[outputs] = live[backward[2]] = True
        for block in reversed(self._blocks):
            needed = live[block.out]
            live[block.a[needed]] = live[block.b[needed]] = True
        kinds = np.concatenate([np.full(len(x.out), x.kind, np.uint8) for x in self._blocks])
        made = np.concatenate([x.out for x in self._blocks])
        owner = np.concatenate([x.out.repeat(x.a.shape[1]) for x in self._blocks])
        a = np.concatenate([x.a.ravel() for x in self._blocks])
        b = np.concatenate([x.b.ravel() for x in self._blocks])
        # A sum keeps its first pair even if that is 0, so that no instruction is empty.
        kept = live[owner] & (((a != ZERO) & (b != ZERO)) | (np.diff(owner, prepend=-1) > 0))
        parts = [kept & (varies[owner] == late) for late in (False, True)]
        groups = [live[made] & (varies[made] == late) for late in (False, True)]
        owner, a, b = (
            np.concatenate([x[parts[0]], x[parts[1]], tail])
            for x, tail in zip((owner, a, b), backward, strict=True)
        )
        plain = np.full(len(adjoints), op.SUM, np.uint8)
        kinds = np.concatenate([*(kinds[x] for x in groups), plain])
        made = np.concatenate([*(made[x] for x in groups), adjoints])
        stages = np.append(FORWARD * varies, np.full(len(adjoints), BACKWARD))
        stages[seeds] = BACKWARD
        constant, values = map(np.concatenate, zip(*self.literals, strict=True))
        given, results = [constant, data, inputs, seeds], [outputs, slopes[inputs]]
        return program_for(Code(kinds, made, owner, a, b), stages, values, given, results)

    def _backward(
        self, varies: np.ndarray, outputs: Registers, seeds: Registers
    ) -> tuple[Registers, Registers, tuple[Registers, Registers, Registers]]:
        """Return the new registers, each register's adjoint, and the products (owner, a, b).

        A register's adjoint is the sum of its users' adjoints times their partial derivatives.
        """
        reached, kept = np.zeros(len(varies), bool), []
        reached[outputs] = True
        for edges in reversed(self._edges):
            used = reached[edges.out] & varies[edges.source] & (edges.partial != ZERO)
            reached[edges.source[used]] = True
            kept.append([x[used] for x in edges])
        out, source, partial = map(np.concatenate, zip(*kept, strict=True))
        order, sources = np.argsort(-source, kind="stable"), np.unique(source)[::-1]
        slopes = np.zeros(len(varies), int)
        slopes[sources], slopes[outputs] = (adjoints := self.fresh(len(sources))), seeds
        return adjoints, slopes, (slopes[source[order]], slopes[out[order]], partial[order])


def _of_angle(t: Tape, a: Registers, b: Registers, _: Registers) -> tuple[Registers, Registers]:
    square = t._emit(op.SUM, *[np.stack(np.broadcast_arrays(a, b), -1)] * 2)
    scale = t._plain(op.GATE, square, t._plain(op.DIVIDE, ONE, square))
    return t._times(b, scale), t._times(t._times(a, scale), MINUS_ONE)


def _of_quotient(t: Tape, _: Registers, b: Registers, y: Registers) -> tuple[Registers, Registers]:
    inverse = t._plain(op.DIVIDE, ONE, b)
    return inverse, t._times(y, t._times(inverse, MINUS_ONE))


def _of_power(t: Tape, a: Registers, b: Registers, y: Registers) -> tuple[Registers, Registers]:
    lower = t._plain(op.POWER, a, t.sum((b, ONE), (ONE, MINUS_ONE)))
    return t._times(b, lower), t._plain(op.GATE, a, t._times(y, t._plain(op.LOG, a)))


# The partial derivatives of y = f(a, b) in a and in b.
_PARTIALS: dict[int, Callable[..., tuple[Registers | None, ...]]] = {
    op.GATE: lambda t, a, b, y: (None, t._plain(op.GATE, a, ONE)),
    op.DIVIDE: _of_quotient,
    op.SQRT: lambda t, a, b, y: (t._plain(op.DIVIDE, t.literal(0.5), y),),
    op.EXP: lambda t, a, b, y: (y,),
    op.LOG: lambda t, a, b, y: (t._plain(op.DIVIDE, ONE, a),),
    op.LOG1P: lambda t, a, b, y: (t._plain(op.DIVIDE, ONE, t.sum((a, ONE), (ONE, ONE))),),
    op.SIN: lambda t, a, b, y: (t._plain(op.COS, a),),
    op.COS: lambda t, a, b, y: (t._times(t._plain(op.SIN, a), MINUS_ONE),),
    op.FLOOR: lambda t, a, b, y: (),
    op.ATAN2: _of_angle,
    op.POWER: _of_power,
}
