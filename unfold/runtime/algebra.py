"""Small complex linear algebra in float64, for compiled code that allocates no arrays.

A `factor` holds the L D L^H decomposition of a Hermitian matrix: see `start_factor`, `absorb` and
`solve`.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from llvmlite import ir
from llvmlite.ir import Value
from numba import types
from numba.core import cgutils
from numba.core.types import Array, Type
from numba.core.typing.templates import Signature

from unfold.runtime.cache import target_cpu
from unfold.runtime.jit import inlined, leaf
from unfold.runtime.llvm import Builder, Context, Typed, TypingContext, Values, intrinsic

DOUBLES = 8 if "+avx512f" in target_cpu()[-1] else 4  # in a vector register
_CHUNK = 2 * DOUBLES  # complex products per step of `_products`
CACHE_LINE = 64  # bytes


def aligned(shape: tuple[int, ...], dtype: type = complex) -> np.ndarray:
    """Return zeros that start a cache line. A load across two lines takes twice as long."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % CACHE_LINE :][:size].view(dtype).reshape(shape)


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose of each matrix, for NumPy code."""
    return matrices.conj().swapaxes(-1, -2)


@leaf
def power(z: complex) -> float:
    """Return |z|²."""
    return z.real * z.real + z.imag * z.imag


@leaf
def times(z: complex, factor: float) -> complex:
    """Return z · factor without promoting the factor to a complex number."""
    return complex(z.real * factor, z.imag * factor)


@inlined
def fill(into: np.ndarray, value: complex) -> None:
    """Set into[:] = value. A leaf has no operations on whole arrays, which would allocate."""
    for i in range(into.size):
        into.flat[i] = value


@inlined
def copy(into: np.ndarray, vector: np.ndarray) -> None:
    """Set into[:] = vector."""
    for i in range(len(into)):
        into[i] = vector[i]


@inlined
def add(into: np.ndarray, factor: complex, vector: np.ndarray) -> None:
    """Set into += factor · vector."""
    for i in range(len(into)):
        into[i] += factor * vector[i]


def shuffle(builder: Builder, a: Value, b: Value, order: Sequence[int]) -> Value:
    """Return the entries `order` of the LLVM vector a followed by b."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return builder.shuffle_vector(a, b, mask)


@intrinsic
def _products(_: TypingContext, left: types.UniTuple, right: types.UniTuple) -> Typed:
    """Σ conj(a) b for each a and b, in SIMD registers, which LLVM would not use on such sums."""
    count = left.count * right.count

    def generate(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
        xs, ys = (
            [
                context.make_array(kind.dtype)(context, builder, array)
                for array in cgutils.unpack_tuple(builder, arrays)
            ]
            for kind, arrays in zip(called.args, values, strict=True)
        )
        length, chunk, flags = xs[0].nitems, _CHUNK // count, ("contract",)
        whole, sums = builder.and_(length, length.type(-chunk)), [None] * 2 * count
        for size, start, stop in ((chunk, length.type(0), whole), (1, whole, length)):
            kind = ir.VectorType(ir.DoubleType(), 2 * size)
            totals = [cgutils.alloca_once_value(builder, x or kind(None)) for x in sums]
            with cgutils.for_range_slice(builder, start, stop, length.type(size)) as (i, _):
                places = (builder.gep(array.data, [i]) for array in xs + ys)
                read = [
                    builder.load(builder.bitcast(z, kind.as_pointer()), align=8) for z in places
                ]
                swap = [i ^ 1 for i in range(2 * size)]
                qs = [z for q in read[len(xs) :] for z in (q, shuffle(builder, q, q, swap))]
                for total, (p, q) in zip(totals, product(read[: len(xs)], qs), strict=True):
                    term = builder.fmul(p, q, flags=flags)
                    builder.store(builder.fadd(builder.load(total), term, flags=flags), total)
            sums = [builder.load(total) for total in totals]
            while (half := sums[0].type.count // 2) > 1:  # type: ignore[attr-defined]
                halves = range(half), range(half, 2 * half)
                sums = [builder.fadd(*(shuffle(builder, s, s, h) for h in halves)) for s in sums]
        ends = [[builder.extract_element(s, ir.IntType(32)(i)) for i in (0, 1)] for s in sums]
        numbers = [
            cgutils.make_anonymous_struct(builder, [builder.fadd(*real), builder.fsub(*imag)])
            for real, imag in zip(ends[::2], ends[1::2], strict=True)
        ]
        return context.make_tuple(builder, called.return_type, numbers)

    fits = all(x.dtype.dtype == types.complex128 and x.dtype.layout == "C" for x in (left, right))
    return (types.UniTuple(types.complex128, count)(left, right), generate) if fits else None


@intrinsic
def copy_column(
    _: TypingContext, source: Array, column: Type, real: Type, imag: Type, into: Array
) -> Typed:
    """Set into = real Re z + j imag Im z, for that column z of the source.

    It takes one load, product and store per complex number, where LLVM would shuffle their parts.
    """

    def generate(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
        x, y = (context.make_array(called.args[i])(context, builder, values[i]) for i in (0, 4))
        pair, columns = ir.VectorType(ir.DoubleType(), 2), builder.extract_value(x.shape, 1)
        factors = pair(None)
        for part in (0, 1):
            factors = builder.insert_element(factors, values[2 + part], ir.IntType(32)(part))
        with cgutils.for_range(builder, y.nitems) as loop:
            place = builder.add(builder.mul(loop.index, columns), values[1])
            old, new = (
                builder.bitcast(builder.gep(array.data, [i]), pair.as_pointer())
                for array, i in ((x, place), (y, loop.index))
            )
            builder.store(builder.fmul(builder.load(old, align=8), factors), new, align=8)
        return context.get_dummy_value()

    return types.none(source, types.int64, types.float64, types.float64, into), generate


@intrinsic
def conjugate_product(_: TypingContext, a: Array, b: Array, into: Array) -> Typed:
    """Set into = conj(a b) over contiguous complex arrays, which LLVM would not vectorise."""

    def generate(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(called.args, values, strict=True)
        ]
        length, chunk = arrays[2].nitems, DOUBLES // 2
        whole = builder.and_(length, length.type(-chunk))
        for size, start, stop in ((chunk, length.type(0), whole), (1, whole, length)):
            kind, entries = ir.VectorType(ir.DoubleType(), 2 * size), range(2 * size)
            with cgutils.for_range_slice(builder, start, stop, length.type(size)) as (i, _):
                places = [
                    builder.bitcast(builder.gep(x.data, [i]), kind.as_pointer()) for x in arrays
                ]
                p, q = (builder.load(place, align=8) for place in places[:2])
                real, imag = (shuffle(builder, p, p, [e & -2 | k for e in entries]) for k in (0, 1))
                straight = builder.fmul(builder.fmul(real, kind([1.0, -1.0] * size)), q)
                crossed = builder.fmul(imag, shuffle(builder, q, q, [e ^ 1 for e in entries]))
                builder.store(builder.fsub(straight, crossed), places[2], align=8)
        return context.get_dummy_value()

    return types.none(a, b, into), generate


@leaf
def inner(a: np.ndarray, b: np.ndarray) -> complex:
    """Return Σ conj(a) b over two contiguous complex arrays of one size."""
    return _products((a,), (b,))[0]


@leaf
def inners(a: np.ndarray, b: np.ndarray, result: np.ndarray) -> None:
    """Set result[i, j] to the `inner` of the rows a[i] and b[j]; faster than one at a time."""
    for first in range((len(a) + 1) >> 1):
        i, k = 2 * first, min(2 * first + 1, len(a) - 1)
        for second in range((len(b) + 1) >> 1):
            j, n = 2 * second, min(2 * second + 1, len(b) - 1)
            sums = _products((a[i], a[k]), (b[j], b[n]))
            result[i, j], result[i, n], result[k, j], result[k, n] = sums


@leaf
def energy(array: np.ndarray) -> float:
    """Return Σ |entry|² over a contiguous complex array."""
    return _products((array,), (array,))[0].real


@leaf
def normalise(v: np.ndarray) -> None:
    """Scale a vector to unit norm. One that is 0 gets equal entries."""
    size = energy(v)
    shrink = 1 / np.sqrt(size if size != 0 else len(v))
    for i in range(len(v)):
        v[i] = times(v[i] if size != 0 else 1 + 0j, shrink)


@leaf
def start_factor(factor: np.ndarray, level: float) -> None:
    """Set `factor` (N+1, N) to the decomposition L D L^H of level · I.

    L lies below the diagonal, and the diagonal holds D + j / D. The last row is a buffer.
    """
    for i in range(factor.shape[1]):
        for j in range(i + 1):
            factor[i, j] = complex(level, 1 / level) if i == j else 0j


@leaf
def absorb(factor: np.ndarray, v: np.ndarray, weight: float) -> None:
    """Add weight · v v^H to the matrix of a factor, by rotations that cannot break down."""
    size = len(v)
    for r in range(size):
        factor[size, r] = v[r]
    for r in range(size if weight != 0 else 0):
        old, lead = factor[r, r].real, factor[size, r]
        new = old + weight * power(lead)
        shrink = 1 / new
        cosine, sine = old * shrink, times(lead.conjugate(), weight * shrink)
        factor[r, r], weight = complex(new, shrink), weight * cosine
        for i in range(r + 1, size):
            entry, rest = factor[i, r], factor[size, i]
            factor[i, r], factor[size, i] = times(entry, cosine) + sine * rest, rest - lead * entry


@leaf
def solve(factor: np.ndarray, v: np.ndarray, result: np.ndarray) -> None:
    """Set result, which may be v, to the inverse of a factor's matrix times v."""
    size = len(v)
    for r in range(size):
        value = v[r]
        for i in range(r):
            value -= factor[r, i] * result[i]
        result[r] = value
    for step in range(size):
        r = size - 1 - step
        value = times(result[r], factor[r, r].imag)
        for i in range(r + 1, size):
            value -= factor[i, r].conjugate() * result[i]
        result[r] = value
