"""PyTorch's operations on symbols, by their names in ATen.

Each takes ATen's arguments. Views need no entry, and those of `MOVES` need no code.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from unfold.nn.formulation.tape import machine as op
from unfold.nn.formulation.tape import matrices
from unfold.nn.formulation.tape.recording import Untraceable
from unfold.nn.formulation.tape.symbols import Operand, Symbol, joined, larger, smaller

Axes = int | Sequence[int] | None
# These only arrange entries and zeros, so PyTorch itself runs them on the registers' numbers.
MOVES = (
    *("cat", "stack", "index", "index_select", "gather", "flip", "roll", "repeat", "tril", "triu"),
    *("diag_embed", "block_diag", "take", "index_put", "index_copy", "scatter"),
    *("select_scatter", "slice_scatter", "constant_pad_nd"),
)
# These use no more of a tensor than its shape.
SHAPE_ONLY = (
    *("zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones"),
    *("new_full", "new_empty", "new_empty_strided", "_linalg_check_errors"),
)


def _gathered(x: Symbol, dim: Axes) -> Symbol:
    """Return x with the axes that are to be reduced as one, at the end."""
    axes = [dim] if isinstance(dim, int) else list(dim or range(len(x.shape)))
    axes = axes if x.shape else []
    size, ends = math.prod(x.shape[axis] for axis in axes), range(-len(axes), 0)
    x = x.moved(lambda y: np.moveaxis(y, axes, ends))
    return x.moved(lambda y: y.reshape(*y.shape[: y.ndim - len(axes)], size))


def _reduction(reduce: Callable[[Symbol], Symbol]) -> Callable[..., Symbol]:
    """The caller gives the result its shape, so `keepdim` needs no code."""
    return lambda x, dim=None, keepdim=False, **_: reduce(_gathered(x, dim))


def _along(function: Callable[[Symbol], Symbol]) -> Callable[..., Symbol]:
    def moved(x: Symbol, dim: int, *_: object, **__: object) -> Symbol:
        y = function(x.moved(lambda y: np.moveaxis(y, dim, -1)))
        return y.moved(lambda y: np.moveaxis(y, -1, dim))

    return moved


def _logsumexp(x: Symbol) -> Symbol:
    top = x.fold(larger)
    return (x - top[..., None]).exp().total().log() + top


def _norm(x: Symbol, order: float = 2, dim: Axes = None, *_: object, **__: object) -> Symbol:
    x = _gathered(x, dim)
    if order == 2:
        return x.power().total().root()
    return abs(x).fold(larger) if order == math.inf else (abs(x) ** order).total() ** (1 / order)


def _variance(x: Symbol, dim: Axes = None, correction: float | None = None, **_: object) -> Symbol:
    x = _gathered(x, dim)
    spread = (x - x.dot(1 / x.shape[-1])[..., None]).power()
    return spread.dot(1 / (x.shape[-1] - (1 if correction is None else correction)))


def _clamp(x: Symbol, low: Operand | None = None, high: Operand | None = None) -> Symbol:
    x = x if low is None else larger(x, low)
    return x if high is None else smaller(x, high)


def _log_sigmoid(x: Symbol) -> Symbol:
    low = smaller(x, 0.0)
    return low - (low * 2.0 - x).exp().call(op.LOG1P)


def _divided(a: Symbol, b: Operand, rounding_mode: str | None = None) -> Symbol:
    if rounding_mode is not None:
        raise Untraceable("a division that rounds")
    return a / b


def _solve(A: Symbol, B: Symbol, left: bool = True, **_: object) -> Symbol:
    if B.shape == A.shape[:-1] or len(B.shape) == 1:
        return matrices.solved(A, B[..., None])
    return matrices.solved(A, B) if left else matrices.solved(A.mT, B.mT).mT


def _solve_triangular(A: Symbol, B: Symbol, upper: bool, left: bool = True) -> Symbol:
    return _solve(A.moved(np.triu if upper else np.tril), B, left)


def _slogdet(A: Symbol) -> tuple[Symbol, Symbol]:
    pivots = matrices.pivots(A)
    return pivots.sign().fold(Symbol.__mul__), pivots.power().log().dot(0.5)


def _fourier(x: Symbol, dim: Sequence[int], normalization: int, forward: bool) -> Symbol:
    for axis in dim:
        n = x.shape[axis]
        F = np.fft.fft(np.eye(n)) / n ** (normalization / 2)
        matrix = x.like(F if forward else F.conj())
        x = _along(lambda y, matrix=matrix: y[..., None, :].dot(matrix))(x, axis)  # type: ignore[misc]
    return x


def _scaled(x: Symbol, alpha: float) -> Symbol:
    return x if alpha == 1 else x * alpha


def _differs(a: Symbol, b: Operand) -> Symbol:
    return (a - b).power().gate(1.0)


OPERATIONS: dict[str, Callable[..., Symbol | tuple[Symbol, ...]]] = {
    "clone": lambda x, **_: x,
    "detach": lambda x: x.moved(x.tape.detached),
    "_to_copy": lambda x, **_: x,
    "copy": lambda x, source, *_: source,
    "fill": lambda x, value: value,
    "zero": lambda x: x.like(0.0),
    "_conj_physical": Symbol.conj,
    "complex": joined,
    "polar": lambda size, angle: size * joined(angle.call(op.COS), angle.call(op.SIN)),
    "add": lambda a, b, alpha=1: a + _scaled(b, alpha),
    "sub": lambda a, b, alpha=1: a - _scaled(b, alpha),
    "rsub": lambda a, b, alpha=1: a.like(b) - _scaled(a, alpha),
    "mul": Symbol.__mul__,
    "div": _divided,
    "neg": Symbol.__neg__,
    "reciprocal": lambda x: 1.0 / x,
    "pow": Symbol.__pow__,
    "sqrt": lambda x: x.call(op.SQRT) if x.im is None else x**0.5,
    "rsqrt": lambda x: 1.0 / x.call(op.SQRT),
    "hypot": lambda a, b: abs(joined(a, b)),
    "abs": abs,
    "sgn": Symbol.sign,
    "sign": Symbol.sign,
    "angle": Symbol.angle,
    "atan2": lambda a, b: a.call(op.ATAN2, b),
    "atan": lambda x: x.call(op.ATAN2, 1.0),
    "asin": lambda x: x.call(op.ATAN2, (1.0 - x * x).call(op.SQRT)),
    "acos": lambda x: (1.0 - x * x).call(op.SQRT).call(op.ATAN2, x),
    "sin": lambda x: x.call(op.SIN),
    "cos": lambda x: x.call(op.COS),
    "tan": lambda x: x.call(op.SIN) / x.call(op.COS),
    "exp": Symbol.exp,
    "exp2": lambda x: (x * math.log(2)).exp(),
    "log": Symbol.log,
    "log2": lambda x: x.log() * (1 / math.log(2)),
    "log10": lambda x: x.log() * (1 / math.log(10)),
    "log1p": lambda x: x.call(op.LOG1P),
    "sigmoid": lambda x: _log_sigmoid(x).exp(),
    "tanh": lambda x: _log_sigmoid(x * 2.0).exp() * 2.0 - 1.0,
    "log_sigmoid_forward": _log_sigmoid,
    "floor": lambda x: x.call(op.FLOOR),
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "clamp": _clamp,
    "clamp_min": larger,
    "clamp_max": smaller,
    "relu": lambda x: larger(x, 0.0),
    "maximum": larger,
    "minimum": smaller,
    "gt": Symbol.__gt__,
    "lt": lambda a, b: a.like(b) > a,
    "ge": lambda a, b: 1.0 - (a.like(b) > a),
    "le": lambda a, b: 1.0 - (a > b),
    "ne": _differs,
    "eq": lambda a, b: 1.0 - _differs(a, b),
    "bitwise_and": Symbol.__mul__,
    "bitwise_or": larger,
    "bitwise_not": lambda flags: 1.0 - flags,
    "where": Symbol.where,
    "masked_fill": lambda x, flags, value: flags.where(value, x),
    "sum": _reduction(Symbol.total),
    "mean": _reduction(lambda x: x.dot(1 / x.shape[-1])),
    "prod": _reduction(lambda x: x.fold(Symbol.__mul__)),
    "amax": _reduction(lambda x: x.fold(larger)),
    "amin": _reduction(lambda x: x.fold(smaller)),
    "max": _reduction(lambda x: x.fold(larger)),
    "min": _reduction(lambda x: x.fold(smaller)),
    "logsumexp": _reduction(_logsumexp),
    "var": _variance,
    "std": lambda *given, **named: _variance(*given, **named).root(),
    "linalg_vector_norm": _norm,
    "cumsum": _along(lambda x: x[..., None, :].dot(np.tri(x.shape[-1]))),
    "_log_softmax": _along(lambda x: x - _logsumexp(x)[..., None]),
    "_softmax": _along(lambda x: (x - _logsumexp(x)[..., None]).exp()),
    "trace": lambda A: A.moved(np.diagonal).total(),
    "dot": Symbol.dot,
    "vdot": lambda a, b: a.conj().dot(b),
    "mv": Symbol.dot,
    "mm": Symbol.__matmul__,
    "bmm": Symbol.__matmul__,
    "_fft_c2c": _fourier,
    "linalg_inv_ex": lambda A, **_: matrices.solved(A, A.like(np.eye(A.shape[-1]))),
    "_linalg_solve_ex": _solve,
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_det": lambda A: matrices.pivots(A).fold(Symbol.__mul__),
    "_linalg_slogdet": _slogdet,
    "linalg_cholesky_ex": lambda A: matrices.cholesky(A),
    "linalg_qr": matrices.orthonormalised,
}
