"""Real and complex arrays whose arithmetic is recorded on a tape."""

from collections.abc import Callable
from dataclasses import dataclass
from types import EllipsisType

import numpy as np

from unfold.nn.formulation.tape import machine as op
from unfold.nn.formulation.tape.linking import MINUS_ONE, ONE, Registers
from unfold.nn.formulation.tape.recording import Tape, Untraceable

Index = int | slice | EllipsisType | None | tuple[object, ...]


@dataclass(eq=False)
class Symbol:
    """An array of registers, with a second one for the imaginary parts if it is complex.

    A flag is 1 or 0.
    """

    tape: Tape
    re: Registers
    im: Registers | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.re.shape

    @property
    def parts(self) -> list[Registers]:
        """The registers of the real part, and of the imaginary part if there is one."""
        return [self.re] if self.im is None else [self.re, self.im]

    @property
    def real(self) -> "Symbol":
        """The real part."""
        return Symbol(self.tape, self.re)

    @property
    def imag(self) -> "Symbol":
        """The imaginary part."""
        return Symbol(self.tape, np.zeros_like(self.re) if self.im is None else self.im)

    @property
    def varies(self) -> bool:
        """Whether the inputs reach any entry."""
        return any(self.tape.varies[x].any() for x in self.parts)

    def like(self, x: "Operand") -> "Symbol":
        """Return a number or an array as a symbol of the same tape."""
        if isinstance(x, Symbol):
            return x
        x = np.asarray(x)
        parts = (x.real, x.imag) if np.iscomplexobj(x) else (x,)
        return Symbol(self.tape, *map(self.tape.literal, parts))

    def moved(self, move: Callable[[Registers], Registers]) -> "Symbol":
        """Return the entries in another arrangement, which costs no instruction."""
        return Symbol(self.tape, *(np.asarray(move(x)) for x in self.parts))

    def __getitem__(self, index: Index) -> "Symbol":
        return self.moved(lambda x: x[index])  # type: ignore[index]

    def __setitem__(self, index: Index, value: "Symbol") -> None:
        for part, new in zip(self.parts, (value.re, value.imag.re), strict=False):
            part[index] = new  # type: ignore[index]

    @property
    def mT(self) -> "Symbol":
        """The transpose in the last two axes."""
        return self.moved(lambda x: x.swapaxes(-1, -2))

    def conj(self) -> "Symbol":
        """Return the complex conjugate."""
        return self if self.im is None else Symbol(self.tape, self.re, (-self.imag).re)

    def dot(self, other: "Operand") -> "Symbol":
        """Return the sum of the products along the last axis."""
        # The first is negated, which costs nothing if it is data.
        a, b = sorted(
            (self, self.like(other)),
            key=lambda x: (x.im is not None, self.tape.varies[x.re].any(), x.re.size),
        )
        if a.im is None or b.im is None:
            return Symbol(self.tape, *(self.tape.dot(a.re, x) for x in b.parts))
        parts = np.broadcast_arrays(a.re, a.im, (-a.imag).re, b.re, b.im)
        pairs = (((0, 2), (3, 4)), ((0, 1), (4, 3)))
        factors = ([np.concatenate([parts[i] for i in x], -1) for x in pair] for pair in pairs)
        return Symbol(self.tape, *(self.tape.dot(*pair) for pair in factors))

    def total(self) -> "Symbol":
        """Return the sum along the last axis."""
        return self.dot(1.0)

    def _plus(self, other: "Operand", sign: Registers) -> "Symbol":
        other = self.like(other)
        pairs = [(self.re, other.re), (self.imag.re, other.imag.re)]
        count = max(len(self.parts), len(other.parts))
        return Symbol(self.tape, *(self.tape.sum((a, ONE), (b, sign)) for a, b in pairs[:count]))

    def __add__(self, other: "Operand") -> "Symbol":
        return self._plus(other, ONE)

    def __sub__(self, other: "Operand") -> "Symbol":
        return self._plus(other, MINUS_ONE)

    def __rsub__(self, other: "Operand") -> "Symbol":
        return self.like(other) - self

    def __neg__(self) -> "Symbol":
        return self * -1.0

    def __mul__(self, other: "Operand") -> "Symbol":
        return self[..., None].dot(self.like(other)[..., None])

    def __matmul__(self, other: "Symbol") -> "Symbol":
        return self[..., None, :].dot(other.mT[..., None, :, :])

    def __truediv__(self, other: "Operand") -> "Symbol":
        other = self.like(other)
        if other.im is not None:
            return self * (other.conj() / other.power())
        return Symbol(self.tape, *(self.tape.call(op.DIVIDE, x, other.re) for x in self.parts))

    def __rtruediv__(self, other: "Operand") -> "Symbol":
        return self.like(other) / self

    def __gt__(self, other: "Operand") -> "Symbol":
        return (self - other).gate(1.0)

    def call(self, kind: int, other: "Operand" = 0.0) -> "Symbol":
        """Return one of the machine's real functions."""
        if self.im is not None or self.like(other).im is not None:
            raise Untraceable("a real function of complex numbers")
        return Symbol(self.tape, self.tape.call(kind, self.re, self.like(other).re))

    def gate(self, x: "Operand") -> "Symbol":
        """Return x where this is positive, and 0 elsewhere."""
        return Symbol(self.tape, *(self.tape.call(op.GATE, self.re, y) for y in self.like(x).parts))

    def where(self, a: "Operand", b: "Operand") -> "Symbol":
        """Return a where this flag is set, and b elsewhere."""
        return self.gate(a) + (1.0 - self).gate(b)

    def power(self) -> "Symbol":
        """Return |x|²."""
        return Symbol(self.tape, self.tape.sum(*((x, x) for x in self.parts)))

    def root(self) -> "Symbol":
        """Return the root of a square, with the slope 0 at 0."""
        return self.gate((self + (1.0 - self.gate(1.0))).call(op.SQRT))

    def sign(self) -> "Symbol":
        """Return x / |x|, and 0 at 0."""
        if self.im is None:
            return self.gate(1.0) - (-self).gate(1.0)
        return self.power().gate(self / abs(self))

    def __abs__(self) -> "Symbol":
        return self * self.sign() if self.im is None else self.power().root()

    def exp(self) -> "Symbol":
        """Return e^x."""
        size = self.real.call(op.EXP)
        if self.im is None:
            return size
        return size * joined(self.imag.call(op.COS), self.imag.call(op.SIN))

    def angle(self) -> "Symbol":
        """Return the argument, from −π to π."""
        return self.imag.call(op.ATAN2, self.real)

    def log(self) -> "Symbol":
        """Return ln x."""
        return self.call(op.LOG) if self.im is None else joined(abs(self).log(), self.angle())

    def __pow__(self, exponent: "Operand") -> "Symbol":
        if isinstance(exponent, int | float) and exponent in (1, 2, 3, 4):
            return self if exponent == 1 else self * self ** (exponent - 1)
        if self.im is None and self.like(exponent).im is None:
            return self.call(op.POWER, exponent)
        return (joined(self.real, self.imag).log() * exponent).exp()

    def fold(self, combine: "Callable[[Symbol, Symbol], Symbol]") -> "Symbol":
        """Combine the entries along the last axis, in pairs."""
        x = self
        while (half := x.shape[-1] // 2) > 0:
            both = combine(x[..., :half], x[..., half : 2 * half])
            x = concatenated(both, x[..., 2 * half :])
        return x[..., 0]


Operand = Symbol | np.ndarray | complex


def joined(real: Symbol, imag: Symbol) -> Symbol:
    """Return real + j imag."""
    return Symbol(real.tape, *np.broadcast_arrays(real.re, imag.re))


def concatenated(a: Symbol, b: Symbol) -> Symbol:
    """Return two arrays, one after the other along the last axis."""
    pairs = [(a.re, b.re), (a.imag.re, b.imag.re)][: max(len(a.parts), len(b.parts))]
    return Symbol(a.tape, *(np.concatenate(pair, -1) for pair in pairs))


def larger(a: Symbol, b: Operand) -> Symbol:
    """Return the larger of two entries, and the first if they are equal or it is NaN."""
    return (a.like(b) > a).where(b, a)


def smaller(a: Symbol, b: Operand) -> Symbol:
    """Return the smaller of two entries, as `larger` does."""
    return (a > b).where(b, a)
