"""The loop that runs a tape on LANES branches at once. It is compiled once for all tapes."""

import math
from typing import NamedTuple

import numpy as np

from unfold.nn.kernel.vectors import (
    LANES,
    Lanes,
    lanes,
    loaded,
    magnitude,
    mul_add,
    nearest,
    precise_exp,
    precise_log,
    sqrt,
    store,
    total,
    where_positive,
)
from unfold.runtime.algebra import aligned
from unfold.runtime.jit import compiled, inlined, leaf

# SUM is Σ a b over its pairs (a, b), and so is WEIGHTED, whose a are single numbers. MATRIX fills
# ROWS registers with such sums of the same b, and its a are as many numbers in a row.
SUM, WEIGHTED, MATRIX, ROWS = 0, 1, 2, 4
Rows = tuple[Lanes, Lanes, Lanes, Lanes]
# The others have one pair. GATE is b where a > 0, and else 0.
GATE, DIVIDE, SQRT, EXP, LOG, LOG1P, SIN, COS, FLOOR, ATAN2, POWER = range(3, 14)

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))
_REST_OF_PI = math.sin(math.pi)  # π less its float
# Instructions of one kind and `length`, with the place of their first `pair` and their first `out`.
RUN = np.dtype([(name, np.int64) for name in ("kind", "length", "pair", "out")], align=True)


class Program(NamedTuple):
    """`runs` of instructions that each fill the next register. The last run is empty.

    The operands are `pairs` of offsets into the registers. The runs before `forward` need only the
    data, and those from `backward` on give the gradient. The registers begin with `literals`,
    followed by the data, the inputs and the seeds, which are the cost's slopes in the outputs.
    `outputs` and `slopes` hold the offsets of the outputs and of the cost's slopes in the inputs.
    After the last register stand the single numbers, which are copies from the offsets `weights`.
    """

    runs: np.ndarray
    pairs: np.ndarray
    weights: np.ndarray
    literals: np.ndarray
    outputs: np.ndarray
    slopes: np.ndarray
    inputs: int
    seeds: int
    forward: int
    backward: int

    def registers(self) -> np.ndarray:
        """Return the memory for one thread's runs."""
        return aligned((int(LANES * self.runs["out"][-1] + len(self.weights)),), float)


@inlined
def _sine(x: Lanes, shift: float) -> Lanes:
    """Return sin(x + π shift), by Taylor's series within π / 2 of a zero."""
    turns = nearest(x * (1 / math.pi) + shift)
    r = mul_add(mul_add(x, turns - shift, -math.pi), turns - shift, -_REST_OF_PI)
    s, (c0, c1, c2, c3, c4, c5, c6, c7, c8, c9, c10) = r * r, _SINE
    q = s * s  # the even and the odd terms form two chains, which overlap
    even = c0 + q * (c2 + q * (c4 + q * (c6 + q * (c8 + q * c10))))
    series = even + s * (c1 + q * (c3 + q * (c5 + q * (c7 + q * c9))))
    return r * series * (1.0 - 2.0 * magnitude(turns - 2.0 * nearest(turns * 0.5)))


@inlined
def _exp(x: Lanes) -> Lanes:
    return where_positive(700.0 - magnitude(x), precise_exp(x), np.nan)


@inlined
def _in_range(kind: int, a: Lanes, b: Lanes) -> Lanes:
    """Return a `_function` in the lanes where its series holds, and else NaN."""
    if kind in (FLOOR, ATAN2):
        return lanes(np.nan)
    if kind == EXP:
        return _exp(a)
    x = a + 1.0 if kind == LOG1P else a
    ln = where_positive(x - 1e-300, precise_log(x), np.nan)
    if kind == LOG1P:  # with what the sum has lost
        return ln + (a - (x - 1.0)) / x
    return ln if kind == LOG else _exp(b * ln)


@inlined
def _function(kind: int, a: float, b: float) -> float:
    if kind == EXP:
        return math.exp(a)
    if kind == LOG:
        return math.log(a)
    if kind == LOG1P:
        return math.log1p(a)
    if kind == FLOOR:
        return np.floor(a)
    return math.atan2(a, b) if kind == ATAN2 else a**b


@inlined
def _plus(
    so_far: Lanes, registers: np.ndarray, pairs: np.ndarray, pair: int, is_weighted: bool
) -> Lanes:
    """Return a sum plus the product of a pair. Unsigned indices need no test of their sign."""
    a, b = pairs[np.uint64(2 * pair)], loaded(registers, pairs[np.uint64(2 * pair + 1)])
    return mul_add(so_far, lanes(registers[a]) if is_weighted else loaded(registers, a), b)


@inlined
def _sums(
    registers: np.ndarray, pairs: np.ndarray, outs: range, length: int, is_weighted: bool
) -> None:
    """Fill the registers `outs` with sums of `length` products. Two chains of them overlap."""
    for i, out in enumerate(outs):
        first, odd = i * length, lanes(0.0)
        even = _plus(lanes(0.0), registers, pairs, first, is_weighted)
        if length % 2 == 0:
            odd = _plus(odd, registers, pairs, first + 1, is_weighted)
        for k in range((length - 1) // 2):
            pair = first + 2 * k + 2 - length % 2
            even = _plus(even, registers, pairs, pair, is_weighted)
            odd = _plus(odd, registers, pairs, pair + 1, is_weighted)
        store(registers, out * LANES, even + odd)


@inlined
def _any_sums(
    registers: np.ndarray, pairs: np.ndarray, outs: range, length: int, is_weighted: bool
) -> None:
    """Most sums are short, and those compile to code without a loop."""
    if length == 1:
        _sums(registers, pairs, outs, 1, is_weighted)
    elif length == 2:
        _sums(registers, pairs, outs, 2, is_weighted)
    else:
        _sums(registers, pairs, outs, length, is_weighted)


@inlined
def _plus_column(totals: Rows, registers: np.ndarray, pairs: np.ndarray, pair: int) -> Rows:
    """Return ROWS totals plus their products of a pair, which share the loading of its operand."""
    a, b = pairs[np.uint64(2 * pair)], loaded(registers, pairs[np.uint64(2 * pair + 1)])
    return (
        mul_add(totals[0], lanes(registers[np.uint64(a)]), b),
        mul_add(totals[1], lanes(registers[np.uint64(a) + np.uint64(1)]), b),
        mul_add(totals[2], lanes(registers[np.uint64(a) + np.uint64(2)]), b),
        mul_add(totals[3], lanes(registers[np.uint64(a) + np.uint64(3)]), b),
    )


@inlined
def _matrices(registers: np.ndarray, pairs: np.ndarray, outs: range, length: int) -> None:
    """Fill the registers `outs`, ROWS at a time. Two chains for each overlap."""
    zero = lanes(0.0)
    for i, out in enumerate(range(outs.start * LANES, outs.stop * LANES, ROWS * LANES)):
        even = odd = zero, zero, zero, zero
        if length % 2:
            even = _plus_column(even, registers, pairs, i * length)
        for pair in range(i * length + length % 2, (i + 1) * length, 2):
            even = _plus_column(even, registers, pairs, pair)
            odd = _plus_column(odd, registers, pairs, pair + 1)
        store(registers, out, even[0] + odd[0])
        store(registers, out + LANES, even[1] + odd[1])
        store(registers, out + 2 * LANES, even[2] + odd[2])
        store(registers, out + 3 * LANES, even[3] + odd[3])


@leaf
def _functions(registers: np.ndarray, pairs: np.ndarray, outs: range, kind: int, used: int) -> None:
    for i, out in enumerate(outs):
        first, second = pairs[np.uint64(2 * i)], pairs[np.uint64(2 * i + 1)]
        a, b, own = loaded(registers, first), loaded(registers, second), out * LANES
        if kind == GATE:
            store(registers, own, where_positive(a, b, 0.0))
        elif kind == DIVIDE:
            store(registers, own, a / b)
        elif SIN <= kind <= COS:
            store(registers, own, _sine(a, 0.5 * (kind == COS)))
        elif kind == SQRT:
            store(registers, own, sqrt(a))
        else:
            found = _in_range(kind, a, b)
            store(registers, own, found)
            if abs(total(found)) < np.inf:
                continue
            for lane in range(used):
                if not abs(registers[own + lane]) < np.inf:
                    x, y = registers[first + lane], registers[second + lane]
                    registers[own + lane] = _function(kind, x, y)


@leaf
def run(program: Program, registers: np.ndarray, begin: int, end: int, used: int) -> None:
    """Take the runs from `begin` to before `end`. Only the first `used` lanes matter."""
    for number in range(begin, end):
        this, after = program.runs[number], program.runs[number + 1]
        kind, length, pairs = this.kind, this.length, program.pairs[this.pair :]
        outs = range(this.out, after.out)
        if kind == MATRIX:
            _matrices(registers, pairs, outs, length)
        elif kind == WEIGHTED:
            _any_sums(registers, pairs, outs, length, True)
        elif kind == SUM:
            _any_sums(registers, pairs, outs, length, False)
        else:
            _functions(registers, pairs, outs, kind, used)


@leaf
def load(program: Program, registers: np.ndarray, data: np.ndarray) -> None:
    """Give all lanes the data of one instance, and compute what follows from it alone."""
    for i in range(len(program.literals)):
        store(registers, i * LANES, lanes(program.literals[i]))
    for i in range(len(data)):
        store(registers, (len(program.literals) + i) * LANES, lanes(data[i]))
    run(program, registers, 0, program.forward, 1)
    singles = registers[program.runs[-1].out * LANES :]
    for i in range(len(singles)):
        singles[i] = registers[program.weights[i]]


@compiled
def evaluate_all(
    program: Program,
    registers: np.ndarray,
    data: np.ndarray,
    owners: np.ndarray,
    inputs: np.ndarray,
    last: np.ndarray,
    outputs: np.ndarray,
    seeds: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill a row of `outputs` for each row of `inputs` and `last` input, with its owner's data.

    If the `seeds` have columns, fill `slopes` with Σ seeds ∂outputs/∂inputs too.
    """
    first = 0
    while first < len(owners):
        if not first or owners[first] != owners[first - 1]:
            load(program, registers, data[owners[first]])
        used = 1
        while used < LANES and first + used < len(owners) and owners[first + used] == owners[first]:
            used += 1
        for lane in range(LANES):
            row, place = first + min(lane, used - 1), program.inputs * LANES + lane
            for i in range(inputs.shape[1]):
                registers[np.uint64(place + i * LANES)] = inputs[row, i]
            registers[place + inputs.shape[1] * LANES] = last[row]
            for i in range(seeds.shape[1]):
                registers[(program.seeds + i) * LANES + lane] = seeds[row, i]
        end = len(program.runs) - 1 if seeds.shape[1] else program.backward
        run(program, registers, program.forward, end, used)
        for lane in range(used):
            for i in range(slopes.shape[1]):
                slopes[first + lane, i] = registers[program.slopes[i] + lane]
            for i in range(outputs.shape[1]):
                outputs[first + lane, i] = registers[program.outputs[i] + lane]
        first += used
