"""SIMD vectors as Numba values, real or complex, with the usual operators.

LLVM does not vectorise across the small matrices of a layer by itself, and keeps complex
numbers interleaved. These types keep real and imaginary parts apart; LLVM splits them where
they are wider than a register. Scalars mix freely with vectors.
"""

import math
import operator
from collections.abc import Callable
from typing import Protocol

from llvmlite import ir
from llvmlite.ir import Value
from numba import types
from numba.core import cgutils
from numba.core.datamodel import DataModelManager
from numba.core.typing.templates import Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from unfold.runtime.algebra import DOUBLES, shuffle
from unfold.runtime.llvm import Builder, Context, Generator, Typed, TypingContext, Values, intrinsic

LANES, BLOCK = DOUBLES, 16  # doubles in a vector of branches, and singles in one of RIS elements
FLAGS = ("contract", "nsz")
INT = ir.IntType(32)
Build = Callable[..., list[Value]]  # from a builder and each operand's parts to the result's


class Lanes(Protocol):
    """A value of a `Vector` type, as compiled code sees it."""

    def __neg__(self) -> "Lanes": ...
    def __add__(self, other: "Lanes | complex") -> "Lanes": ...
    def __radd__(self, other: "Lanes | complex") -> "Lanes": ...
    def __sub__(self, other: "Lanes | complex") -> "Lanes": ...
    def __rsub__(self, other: "Lanes | complex") -> "Lanes": ...
    def __mul__(self, other: "Lanes | complex") -> "Lanes": ...
    def __rmul__(self, other: "Lanes | complex") -> "Lanes": ...
    def __truediv__(self, other: "Lanes | complex") -> "Lanes": ...
    def __rtruediv__(self, other: "Lanes | complex") -> "Lanes": ...


class Vector(types.Type):
    """LANES floats of 64 bits, or BLOCK of 32; a complex vector is two of those."""

    def __init__(self, bits: int, parts: int, width: int = 0) -> None:
        self.bits, self.parts, self.width = bits, parts, width or (LANES if bits == 64 else BLOCK)
        self.bytes = parts * self.width * bits // 8
        super().__init__(f"Vector({bits}, {parts}, {self.width})")

    @property
    def part(self) -> ir.VectorType:
        """The LLVM type of the real part."""
        return ir.VectorType(ir.FloatType() if self.bits == 32 else ir.DoubleType(), self.width)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Vector) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.part, kind.parts))


def result_type(*operands: types.Type) -> Vector | None:
    """Return the type that operands combine to, or None if they are not for this module."""
    vectors = [x for x in operands if isinstance(x, Vector)]
    if not vectors or not all(isinstance(x, Vector | types.Number) for x in operands):
        return None
    parts = max(getattr(x, "parts", 1 + isinstance(x, types.Complex)) for x in operands)
    return Vector(vectors[0].bits, parts)


def split(
    context: Context, builder: Builder, value: Value, kind: types.Type, like: Vector
) -> list[Value]:
    """Return the LLVM vectors of a value's real part, and imaginary part if it has one."""
    if isinstance(kind, Vector):
        return [builder.extract_value(value, i) for i in range(kind.parts)]
    scalars = [value]
    if isinstance(kind, types.Complex):
        scalars, kind = [builder.extract_value(value, i) for i in (0, 1)], kind.underlying_float
    blank, parts = ir.Constant(like.part, ir.Undefined), []
    for scalar in scalars:
        cast = context.cast(builder, scalar, kind, getattr(types, f"float{like.bits}"))
        first = builder.insert_element(blank, cast, INT(0))
        parts.append(shuffle(builder, first, blank, [0] * like.width))
    return parts


def call(builder: Builder, name: str, *operands: Value) -> Value:
    """Call the LLVM intrinsic `name` on vectors."""
    kind = operands[0].type
    suffix = f"v{kind.count}f{32 if isinstance(kind.element, ir.FloatType) else 64}"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, operands)


def _codegen(build: Build) -> Generator:
    def generate(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
        operands = zip(values, called.args, strict=True)
        parts = [split(context, builder, x, kind, called.return_type) for x, kind in operands]
        return cgutils.pack_array(builder, build(builder, *parts))

    return generate


def _function(build: Build, real: bool = False) -> Callable[..., Lanes]:
    """Return a compiled-only function of 1 to 3 vectors, from code on their LLVM parts."""

    def typed(*operands: types.Type) -> Typed:
        if (kind := result_type(*operands)) is None:
            return None
        return (Vector(kind.bits, 1) if real else kind)(*operands), _codegen(build)

    arities = (
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
    )
    return intrinsic(arities[build.__code__.co_argcount - 2])


def _add(builder: Builder, a: list, b: list) -> list:
    both = [builder.fadd(x, y, flags=FLAGS) for x, y in zip(a, b, strict=False)]
    return both + a[len(both) :] + b[len(both) :]


def _negate(builder: Builder, a: list) -> list:
    return [builder.fneg(x) for x in a]


def _multiply_add(builder: Builder, total: list, a: list, b: list) -> list:
    total = list(total)
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            factor, part = builder.fneg(x) if i + j == 2 else x, (i + j) % 2
            if part < len(total):
                total[part] = call(builder, "fmuladd", factor, y, total[part])
            else:
                total.append(builder.fmul(factor, y, flags=FLAGS))
    return total


def _divide(builder: Builder, a: list, b: list) -> list:
    (divisor,) = b
    return [builder.fdiv(x, divisor) for x in a]


def _power(builder: Builder, a: list) -> list:
    return _multiply_add(builder, _multiply_add(builder, [], a[1:], a[1:]), a[:1], a[:1])


def _where_positive(builder: Builder, test: list, a: list, b: list) -> list:
    positive = builder.fcmp_ordered(">", test[0], ir.Constant(test[0].type, None))
    return [builder.select(positive, x, y) for x, y in zip(a, b, strict=True)]


def _limit(comparison: str) -> Build:
    """A NaN in the first operand passes, as in PyTorch's clamp."""
    return lambda builder, a, b: [
        builder.select(builder.fcmp_ordered(comparison, a[0], b[0]), b[0], a[0])
    ]


def _constant(value: float, like: ir.VectorType) -> Value:
    return ir.Constant(like, [value] * like.count)


def _polynomial(builder: Builder, x: Value, coefficients: list[float]) -> Value:
    total = _constant(coefficients[-1], x.type)
    for coefficient in coefficients[-2::-1]:
        total = call(builder, "fmuladd", total, x, _constant(coefficient, x.type))
    return total


_WORDS = ir.VectorType(ir.IntType(64), LANES)
_LN2 = 0.6931471805599453
_ROOT_HALF, _ONE = 0x3FE6A09E667F3BCD, 0x3FF0000000000000  # the bits of √½ and of 1
# The last bits of 2^52 + n hold the integer n. AVX2 cannot convert 64-bit integers in vectors.
_WHOLE, _WHOLE_BITS, _BIAS = 2.0**52, 0x4330000000000000, 1023


def _log(builder: Builder, a: list, terms: int) -> list:
    """ln x = k ln 2 + 2 atanh((m − 1)/(m + 1)) for x = 2^k m. x is a normal float64."""
    (x,) = a
    word = builder.add(builder.bitcast(x, _WORDS), _constant(_ONE - _ROOT_HALF, _WORDS))
    k = builder.or_(builder.lshr(word, _constant(52, _WORDS)), _constant(_WHOLE_BITS, _WORDS))
    k = builder.fsub(builder.bitcast(k, x.type), _constant(_WHOLE + _BIAS, x.type))
    m = builder.add(builder.and_(word, _constant(2**52 - 1, _WORDS)), _constant(_ROOT_HALF, _WORDS))
    m, one = builder.bitcast(m, x.type), _constant(1.0, x.type)
    s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
    series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * i + 1) for i in range(terms)])
    whole = builder.fmul(k, _constant(_LN2, x.type))
    keeps_nan = builder.fadd(whole, builder.fsub(x, x))
    return [call(builder, "fmuladd", s, series, keeps_nan)]


def _exp(builder: Builder, a: list, terms: int) -> list:
    """e^x = 2^k e^r with |r| ≤ ln 2 / 2. x is float64, and at most 700."""
    kind = a[0].type
    (x,) = _limit("<")(builder, a, [_constant(-700.0, kind)])
    k = call(builder, "rint", builder.fmul(x, _constant(1 / _LN2, kind)))
    r = call(builder, "fmuladd", k, _constant(-_LN2, kind), x)
    exponent = builder.bitcast(builder.fadd(k, _constant(_WHOLE + _BIAS, kind)), _WORDS)
    scale = builder.bitcast(builder.shl(exponent, _constant(52, _WORDS)), kind)
    series = _polynomial(builder, r, [1 / math.factorial(i) for i in range(terms)])
    return [builder.fmul(series, scale)]


mul_add = _function(_multiply_add)
conj = _function(lambda builder, a: a[:1] + _negate(builder, a[1:]))
real = _function(lambda builder, a: a[:1], real=True)
imag = _function(lambda builder, a: a[1:], real=True)
power = _function(_power, real=True)
sqrt = _function(lambda builder, a: [call(builder, "sqrt", *a)])
softsign = _function(
    lambda builder, a: _divide(
        builder, a, _add(builder, [call(builder, "fabs", *a)], [_constant(1.0, a[0].type)])
    )
)
magnitude = _function(lambda builder, a: [call(builder, "fabs", *a)])
nearest = _function(lambda builder, a: [call(builder, "rint", *a)])
at_least, at_most = _function(_limit("<")), _function(_limit(">"))
where_positive = _function(_where_positive)
# These two hold to 1e-9, and the precise ones to the rounding of x.
log, exp = _function(lambda to, a: _log(to, a, 6)), _function(lambda to, a: _exp(to, a, 9))
precise_log = _function(lambda builder, a: _log(builder, a, 10))
precise_exp = _function(lambda builder, a: _exp(builder, a, 14))


def _constructor(bits: int) -> Callable[[complex], Lanes]:
    def typed(_: TypingContext, scalar: types.Number) -> Typed:
        kind = Vector(bits, 1 + isinstance(scalar, types.Complex))
        return kind(scalar), _codegen(lambda builder, a: a)

    return intrinsic(typed)


lanes, block = _constructor(64), _constructor(32)  # a scalar in every entry


@intrinsic
def total(_: TypingContext, vector: Vector) -> Typed:
    """Return the sum of a real vector's entries."""

    def generate(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
        x = builder.extract_value(values[0], 0)
        while (half := x.type.count // 2) > 0:
            halves = (shuffle(builder, x, x, range(s, s + half)) for s in (0, half))
            x = builder.fadd(*halves)
        return builder.extract_element(x, INT(0))

    return getattr(types, f"float{vector.bits}")(vector), generate


@intrinsic
def totals(_: TypingContext, a: Vector, b: Vector) -> Typed:
    """Return the sums of two complex single-precision vectors, sharing the shuffles."""

    def generate(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
        def folded(x: Value, y: Value, low: list[int], span: int) -> Value:
            high = [i + span for i in low]
            return builder.fadd(shuffle(builder, x, y, low), shuffle(builder, x, y, high))

        parts = [builder.extract_value(value, i) for value in values for i in (0, 1)]
        parts = [folded(x, x, list(range(8)), 8) for x in parts]
        neighbours = [0, 2, 8, 10, 4, 6, 12, 14]  # within halves of 128 bits, where it is cheap
        first, second = (folded(parts[i], parts[i + 1], neighbours, 1) for i in (0, 2))
        x = folded(first, second, neighbours, 1)
        x = folded(x, x, list(range(4)), 4)
        sums = [builder.extract_element(x, INT(i)) for i in range(4)]
        numbers = [cgutils.make_anonymous_struct(builder, sums[i : i + 2]) for i in (0, 2)]
        return context.make_tuple(builder, called.return_type, numbers)

    return types.UniTuple(types.complex64, 2)(a, b), generate


@intrinsic
def narrowed(_: TypingContext, array: types.Array, offset: types.Integer) -> Typed:
    """Return 16 entries of a contiguous complex128 array, from `offset` on, in single precision."""
    kind = Vector(32, 2)

    def generate(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
        data = context.make_array(called.args[0])(context, builder, values[0]).data
        wide = ir.VectorType(ir.DoubleType(), 32)
        loaded = builder.load(
            builder.bitcast(builder.gep(data, values[1:]), wide.as_pointer()), align=8
        )
        both = builder.fptrunc(loaded, ir.VectorType(ir.FloatType(), 32))
        parts = [shuffle(builder, both, both, range(part, 32, 2)) for part in (0, 1)]
        return cgutils.pack_array(builder, parts)

    return kind(array, types.int64), generate


@intrinsic
def loaded(_: TypingContext, array: types.Array, offset: types.Integer) -> Typed:
    """Return LANES entries of a contiguous float64 array, from `offset` on."""
    kind = Vector(64, 1)

    def generate(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
        data = context.make_array(called.args[0])(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, values[1:]), kind.part.as_pointer())
        return cgutils.pack_array(builder, [builder.load(address, align=8)])

    return kind(array, types.int64), generate


@intrinsic
def store(_: TypingContext, array: types.Array, offset: types.Integer, vector: Vector) -> Typed:
    """Write a real vector's entries to a contiguous float64 array, from `offset` on."""

    def generate(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
        data = context.make_array(called.args[0])(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, values[1:2]), vector.part.as_pointer())
        builder.store(builder.extract_value(values[2], 0), address, align=8)

    return types.none(array, types.int64, vector), generate


def _register(symbols: tuple[Callable[..., object], ...], build: Build) -> None:
    for symbol in symbols:
        type_callable(symbol)(lambda context: lambda a, b: result_type(a, b))
        for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(symbol, *pair)(_codegen(build))


_register((operator.add, operator.iadd), _add)
_register((operator.sub, operator.isub), lambda to, a, b: _add(to, a, _negate(to, b)))
_register((operator.mul, operator.imul), lambda to, a, b: _multiply_add(to, [], a, b))
_register((operator.truediv,), _divide)
type_callable(operator.neg)(lambda context: lambda a: result_type(a))
lower_builtin(operator.neg, Vector)(_codegen(_negate))
