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
    sqrt,
    store,
    where_positive,
)
from unfold.runtime.jit import compiled, inlined, leaf

# SUM is Σ a b over its pairs (a, b). The others have one pair: GATE is b where a > 0, and else 0.
SUM, GATE, DIVIDE, SQRT, EXP, LOG, LOG1P, SIN, COS, FLOOR, ATAN2, POWER = range(12)

_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11)))
_REST_OF_PI = math.sin(math.pi)  # π less its float


class Program(NamedTuple):
    """Instructions that each fill the next register, from `first` on.

    Instruction i has the kind `kinds[i]`, and its operands are `pairs[ends[i]:ends[i + 1]]`, as
    offsets into the registers. Those before `forward` need only the data, and those from `backward`
    on give the gradient. The registers begin with `literals`, followed by the data, the inputs and
    the seeds, which are the cost's slopes in the outputs. `outputs` and `slopes` hold the offsets
    of the outputs and of the cost's slopes in the inputs.
    """

    kinds: np.ndarray
    ends: np.ndarray
    pairs: np.ndarray
    literals: np.ndarray
    outputs: np.ndarray
    slopes: np.ndarray
    inputs: int
    seeds: int
    first: int
    forward: int
    backward: int


@inlined
def _sine(x: Lanes, shift: float) -> Lanes:
    """Return sin(x + π shift), by Taylor's series within π / 2 of a zero."""
    turns = nearest(x * (1 / math.pi) + shift)
    r = mul_add(mul_add(x, turns - shift, -math.pi), turns - shift, -_REST_OF_PI)
    square, series = r * r, lanes(0.0)
    for coefficient in _SINE:
        series = mul_add(lanes(coefficient), series, square)
    return r * series * (1.0 - 2.0 * magnitude(turns - 2.0 * nearest(turns * 0.5)))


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


@leaf
def run(program: Program, registers: np.ndarray, begin: int, end: int, used: int) -> None:
    """Run the instructions from `begin` to before `end`. Only the first `used` lanes matter."""
    kinds, ends, pairs = program.kinds, program.ends, program.pairs
    one, two, three, four = np.uint32(1), np.uint32(2), np.uint32(3), np.uint32(4)
    for i in range(begin, end):
        at, stop = np.uint64(ends[np.uint64(i)]), np.uint64(ends[np.uint64(i + 1)])
        kind, out = kinds[np.uint64(i)], (program.first + i) * LANES
        a, b = loaded(registers, pairs[at]), loaded(registers, pairs[at + one])
        if kind == SUM:
            even, odd, at = a * b, lanes(0.0), at + two
            while at + two < stop:
                a, b = loaded(registers, pairs[at]), loaded(registers, pairs[at + one])
                c, d = loaded(registers, pairs[at + two]), loaded(registers, pairs[at + three])
                odd, even, at = mul_add(odd, a, b), mul_add(even, c, d), at + four
            if at < stop:
                odd = mul_add(odd, loaded(registers, pairs[at]), loaded(registers, pairs[at + one]))
            store(registers, out, even + odd)
        elif kind == GATE:
            store(registers, out, where_positive(a, b, 0.0))
        elif kind == DIVIDE:
            store(registers, out, a / b)
        elif SIN <= kind <= COS:
            store(registers, out, _sine(a, 0.5 * (kind == COS)))
        elif kind == SQRT:
            store(registers, out, sqrt(a))
        else:
            for lane in range(used):
                x, y = registers[pairs[at] + lane], registers[pairs[at + one] + lane]
                registers[out + lane] = _function(kind, x, y)
            for lane in range(used, LANES):
                registers[out + lane] = registers[out]


@leaf
def load(program: Program, registers: np.ndarray, data: np.ndarray) -> None:
    """Give all lanes the data of one instance, and compute what follows from it alone."""
    for i in range(len(program.literals)):
        store(registers, i * LANES, lanes(program.literals[i]))
    for i in range(len(data)):
        store(registers, (len(program.literals) + i) * LANES, lanes(data[i]))
    run(program, registers, 0, program.forward, 1)


@compiled
def evaluate_all(
    program: Program,
    registers: np.ndarray,
    data: np.ndarray,
    owners: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """Fill a row of `outputs` for each row of `inputs`, with the row of `data` that owns it."""
    first = 0
    while first < len(owners):
        if not first or owners[first] != owners[first - 1]:
            load(program, registers, data[owners[first]])
        used = 1
        while used < LANES and first + used < len(owners) and owners[first + used] == owners[first]:
            used += 1
        for i in range(inputs.shape[1]):
            for lane in range(LANES):
                row = first + min(lane, used - 1)
                registers[(program.inputs + i) * LANES + lane] = inputs[row, i]
        run(program, registers, program.forward, program.backward, used)
        for lane in range(used):
            for i in range(outputs.shape[1]):
                outputs[first + lane, i] = registers[program.outputs[i] + lane]
        first += used
