"""Small complex linear algebra in float64, for compiled code. Nothing here makes an array."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from unfold.runtime.jit import leaf

_CHUNK = 8  # complex numbers per step of `_products`


@leaf
def power(z: complex) -> float:
    """Return |z|²."""
    return z.real * z.real + z.imag * z.imag


@leaf
def times(z: complex, factor: float) -> complex:
    """Return z · factor without promoting the factor to a complex number."""
    return complex(z.real * factor, z.imag * factor)


def _typed_products(_: Any, a: types.Array, b: types.Array) -> Any:
    """Σ conj(a) b in SIMD registers, which LLVM would not use on a sum of complex numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, values, strict=True)
        )

        def picked(vector: Any, order: Any) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
            return builder.shuffle_vector(vector, vector, mask)

        count, flags = x.nitems, ("contract",)
        whole, sums = builder.and_(count, count.type(-_CHUNK)), [None, None]
        for size, start, stop in ((_CHUNK, count.type(0), whole), (1, whole, count)):
            kind = ir.VectorType(ir.DoubleType(), 2 * size)
            totals = [cgutils.alloca_once_value(builder, x or kind(None)) for x in sums]
            with cgutils.for_range_slice(builder, start, stop, count.type(size)) as (i, _):
                places = (builder.gep(array.data, [i]) for array in (x, y))
                p, q = (
                    builder.load(builder.bitcast(z, kind.as_pointer()), align=8) for z in places
                )
                swapped = picked(q, [i ^ 1 for i in range(2 * size)])
                for total, other in zip(totals, (q, swapped), strict=True):
                    product = builder.fmul(p, other, flags=flags)
                    builder.store(builder.fadd(builder.load(total), product, flags=flags), total)
            sums = [builder.load(total) for total in totals]
            while (half := sums[0].type.count // 2) > 1:  # type: ignore[attr-defined]
                halves = range(half), range(half, 2 * half)
                sums = [builder.fadd(*(picked(s, part) for part in halves)) for s in sums]
        real, imag = ([builder.extract_element(s, ir.IntType(32)(i)) for i in (0, 1)] for s in sums)
        return cgutils.make_anonymous_struct(builder, [builder.fadd(*real), builder.fsub(*imag)])

    fits = all(x.dtype == types.complex128 and x.layout == "C" for x in (a, b))
    return (types.complex128(a, b), generate) if fits else None


_products: Any = intrinsic(_typed_products)


def _typed_column(_: Any, source: Any, column: Any, real: Any, imag: Any, into: Any) -> Any:
    """One load, product and store per complex number, where LLVM would shuffle their parts."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = (context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 4))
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


# copy_column(source, column, real, imag, into): a contiguous matrix's column, a factor on each part
copy_column: Any = intrinsic(_typed_column)


@leaf
def inner(a: np.ndarray, b: np.ndarray) -> complex:
    """Return Σ conj(a) b over two contiguous complex arrays of one size."""
    return _products(a, b)


@leaf
def energy(array: np.ndarray) -> float:
    """Return Σ |entry|² over a contiguous complex array."""
    return _products(array, array).real


@leaf
def normalise(v: np.ndarray) -> None:
    """Scale a vector to unit norm. One that is 0 gets equal entries."""
    size = energy(v)
    shrink = 1 / np.sqrt(size if size != 0 else len(v))
    for i in range(len(v)):
        v[i] = times(v[i] if size != 0 else 1 + 0j, shrink)


@leaf
def start_factor(factor: np.ndarray, level: float) -> None:
    """Make factor (N+1, N) that of level · I. Its last row is working space.

    It holds L of L D L^H below the diagonal, and on it D + j / D.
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
