"""The step of one branch. Each function is the twin of its namesake in `FormulationLayer`."""

import math

import numpy as np

from unfold.nn.curvature import steps as shared
from unfold.nn.formulation import constants as spec
from unfold.nn.formulation.kernel.workspace import (
    CHANGE,
    DIRECTION,
    FREE,
    GRADIENT,
    METRIC,
    NEW,
    STEP,
    Workspace,
)
from unfold.nn.kernel.vectors import (
    LANES,
    exp,
    lanes,
    loaded,
    log,
    magnitude,
    mul_add,
    store,
    total,
    where_positive,
)
from unfold.runtime.jit import inlined
from unfold.system.formulation.sets.blocks import MOVES
from unfold.system.physics.limits import TINY

_LEVEL, COLUMN, _KINDS = MOVES.index("level"), MOVES.index("column"), len(MOVES)
_FIRST_METRIC = spec.FormulationSteps._fields.index("angle_metric")


@inlined
def softsign(x: float) -> float:
    """Return x / (1 + |x|)."""
    return x / (1 + abs(x))


@inlined
def within(x: float, low: float, high: float) -> float:
    """A NaN passes, as in PyTorch's clamp."""
    return low if x < low else high if x > high else x


@inlined
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    even = odd = lanes(0.0)
    for i in range(0, len(a), 2 * LANES):
        even = mul_add(even, loaded(a, i), loaded(b, i))
        odd = mul_add(odd, loaded(a, i + LANES), loaded(b, i + LANES))
    return total(even + odd)


@inlined
def _square(x: np.ndarray, first: int, end: int) -> float:
    """Return the sum of the squares of x[first:end]."""
    squares, square = lanes(0.0), 0.0
    while first + LANES <= end:
        squares, first = mul_add(squares, loaded(x, first), loaded(x, first)), first + LANES
    for i in range(first, end):
        square += x[np.uint64(i)] ** 2
    return square + total(squares)


@inlined
def release(w: Workspace, index: int, lane: int, shares: np.ndarray) -> None:
    """Fill in the share of its metric that each of the `MOVES` has by this layer."""
    steps = w.steps[lane]
    for kind in range(_KINDS):
        shares[kind] = 1.0
    shares[_LEVEL] = 1 / (1 + (w.waits * steps.level_delay / (index + 1)) ** 3)
    shares[COLUMN] = 1 / (1 + (w.waits * steps.column_delay / (index + 1)) ** 3)


@inlined
def metric(w: Workspace, index: int, lane: int, row: int) -> None:
    """Fill the scratch vector METRIC. A branch's `squares` are in the units of one coordinate."""
    b, steps, squares, blocks = w.branches[row], w.steps[lane], w.squares[row], w.small[1:3]
    step, change = w.vectors[row, STEP], w.vectors[row, NEW if b.fresh else CHANGE]
    moves, changes, first, forgetting = 1e-30, 1e-30, 0, softsign(steps.forgetting)
    for block in range(w.groups[-1].block + 1):
        blocks[0, block] = blocks[1, block] = 0.0
    for k, g in enumerate(w.groups):
        moved, changed = 0.1 * (g.end - first), _square(change, first, g.end) * g.entry
        if not b.fresh:
            moved = _square(step, first, g.end) / g.entry
            moved = squares[0, k] + forgetting * (moved - squares[0, k])
            changed = squares[1, k] + forgetting * (changed - squares[1, k])
        squares[0, k], squares[1, k], first = moved, changed, g.end
        moves, changes = moves + moved, changes + changed
        blocks[0, g.block] += moved * g.share_of_block
        blocks[1, g.block] += changed * g.share_of_block
    ratios, others = w.small[3], w.small[4]
    for k, g in enumerate(w.groups):
        ratios[k] = squares[0, k] + steps.pooling * blocks[0, g.block]
        others[k] = squares[1, k] + steps.pooling * blocks[1, g.block]
    exponent, scale = softsign(steps.adaptation) / 2, math.sqrt(moves / changes)
    for k in range(0, len(w.groups), LANES):
        ratio = (loaded(ratios, k) / moves + 1e-12) / (loaded(others, k) / changes + 1e-12)
        store(ratios, k, exp(log(ratio) * exponent) * scale)
    first, shares = 0, w.small[0]
    release(w, index, lane, shares)
    for k, g in enumerate(w.groups):
        value = ratios[k] * g.entry * w.step_values[lane, _FIRST_METRIC + g.kind] * shares[g.kind]
        for i in range(first, g.end, LANES):  # the next group mends what this one overruns
            store(w.scratch[METRIC], i, lanes(value))
        first = g.end


@inlined
def remember(w: Workspace, index: int, lane: int, row: int) -> None:
    """Add the step just tried to the ring of pairs, as in `lbfgs.remember`."""
    b, weights, vectors = w.branches[row], w.inverse_curvatures[row], w.vectors[row]
    place, step, before, change = (
        index % len(weights),
        vectors[STEP],
        vectors[GRADIENT],
        vectors[CHANGE],
    )
    least_share = w.steps[lane].min_curvature
    weights[place], least = 0.0, -least_share * _inner(step, before)
    if b.fresh:
        for i in range(len(weights)):
            weights[i] = 0.0
    elif least > shared.NOISE_CURVATURE:
        curvature, pair, norms = _inner(step, change), w.pairs[row, place], lanes(0.0)
        kept = within(curvature / least, 0.0, 1.0)
        for i in range(0, len(step), LANES):
            y = loaded(change, i) * kept - loaded(before, i) * ((1 - kept**2) * least_share)
            store(pair[0], i, loaded(step, i))
            store(pair[1], i, y)
            norms = mul_add(norms, y * y, loaded(w.scratch[METRIC], i))
        weights[place] = 1 / max(curvature, least)
        scale = max(curvature, least) / (total(norms) + TINY)
        b.scale = within(scale, shared.SCALES[0], shared.SCALES[1])


@inlined
def _swept(d: np.ndarray, pairs: np.ndarray, factor: float, applied: int, probed: int) -> float:
    """Add a multiple of one vector in `pairs` to d, and return the product of d with another."""
    even = odd = lanes(0.0)
    for i in range(0, len(d), 2 * LANES):
        low = mul_add(loaded(d, i), loaded(pairs, applied + i), factor)
        high = mul_add(loaded(d, i + LANES), loaded(pairs, applied + i + LANES), factor)
        store(d, i, low)
        store(d, i + LANES, high)
        even = mul_add(even, low, loaded(pairs, probed + i))
        odd = mul_add(odd, high, loaded(pairs, probed + i + LANES))
    return total(even + odd)


@inlined
def newton_direction(w: Workspace, index: int, row: int) -> None:
    """Fill the scratch vector DIRECTION, by the two loops of L-BFGS.

    Each pass over it applies one pair and probes the next.
    """
    vectors, weights, pairs = w.vectors[row], w.inverse_curvatures[row], w.pairs[row]
    size, ring, alpha = vectors.shape[1], len(weights), w.small[0]
    d, newest = w.scratch[DIRECTION, :size], index % max(ring, 1)
    count = min(ring, index + 1, spec.FIRST_PAIRS + index // spec.LAYERS_PER_PAIR)
    for i in range(0, size, LANES):
        store(d, i, loaded(vectors[GRADIENT], i))
    factor, applied = 0.0, 0
    for age in range(count):
        place = newest - age + ring * (age > newest)
        if weights[place]:
            alpha[age] = weights[place] * _swept(d, pairs, factor, applied, 2 * place * size)
            factor, applied = -alpha[age], (2 * place + 1) * size
    for i in range(0, size, LANES):
        entries = mul_add(loaded(d, i), loaded(pairs, applied + i), factor)
        store(d, i, entries * (loaded(w.scratch[METRIC], i) * w.branches[row].scale))
    factor = 0.0
    for age in range(count - 1, -1, -1):
        place = newest - age + ring * (age > newest)
        if weights[place]:
            product = _swept(d, pairs, factor, applied, (2 * place + 1) * size)
            factor, applied = alpha[age] - weights[place] * product, 2 * place * size
    for i in range(0, size, LANES):
        entries = mul_add(loaded(d, i), loaded(pairs, applied + i), factor)
        free = entries * loaded(vectors[FREE], i)
        store(d, i, where_positive(np.inf - magnitude(entries), free, 0.0))


@inlined
def propose(w: Workspace, lane: int, row: int) -> None:
    """Set the next step, as in `bounded_move`."""
    b, steps, step, d = w.branches[row], w.steps[lane], w.vectors[row, STEP], w.scratch[DIRECTION]
    squares = lanes(0.0)
    for i in range(0, len(step), LANES):
        squares = mul_add(squares, loaded(d, i) * loaded(d, i), loaded(w.lengths, i))
    if b.fresh:
        b.trust_radius = b.reach
    elif b.accepted:
        b.trust_radius = max(b.trust_radius, shared.TRUST_GROWTH * b.length)
    else:
        b.trust_radius = softsign(steps.shrink) * b.length
    length = math.sqrt(total(squares) + 1e-30)
    share = min(steps.step, min(b.trust_radius, steps.radius) / length)
    b.length, b.decrement = share * length, max(_inner(w.vectors[row, GRADIENT], d), 0.0)
    b.predicted, b.progress, b.fresh = share * b.decrement, b.tried_progress, 0.0
    b.slack = steps.slack * b.predicted
    for i in range(0, len(step), LANES):
        store(step, i, loaded(d, i) * -share)
