"""One layer of one branch. Each function is the twin of its namesake in `FormulationLayer`."""

import math

import numpy as np

from unfold.nn.curvature import steps as shared
from unfold.nn.formulation import constants as spec
from unfold.nn.formulation.constants import FEATURES, ROUNDING_STAGES
from unfold.nn.formulation.kernel.workspace import (
    CHANGE,
    DIRECTION,
    FREE,
    GRADIENT,
    METRIC,
    NEW,
    STEP,
    Workspace,
    Z,
)
from unfold.nn.formulation.tape.machine import Program
from unfold.nn.kernel.vectors import LANES, lanes, loaded, mul_add, store, total
from unfold.runtime.jit import inlined, leaf
from unfold.system.formulation.dialect import LEAKING
from unfold.system.formulation.sets.blocks import MOVES
from unfold.system.physics.limits import TINY

_LEVEL, _COLUMN = MOVES.index("level"), MOVES.index("column")
_FIRST_METRIC = spec.FormulationSteps._fields.index("angle_metric")


@inlined
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    even = odd = lanes(0.0)
    for i in range(0, len(a), 2 * LANES):
        even = mul_add(even, loaded(a, i), loaded(b, i))
        odd = mul_add(odd, loaded(a, i + LANES), loaded(b, i + LANES))
    return total(even + odd)


@inlined
def _add(into: np.ndarray, factor: float, a: np.ndarray) -> None:
    for i in range(0, len(a), LANES):
        store(into, i, mul_add(loaded(into, i), loaded(a, i), factor))


@inlined
def _softsign(x: float) -> float:
    return x / (1 + abs(x))


@inlined
def _within(x: float, low: float, high: float) -> float:
    """A NaN passes, as in PyTorch's clamp."""
    return low if x < low else high if x > high else x


@leaf
def _logarithm(x: float, scale: float) -> float:
    return math.asinh(_within(x, -spec.LARGEST, spec.LARGEST) / scale)


@leaf
def _raised(objective: float, unit: float, gain: float) -> float:
    raised = unit * math.sinh(_within(_logarithm(objective, unit) + gain, -700.0, 700.0))
    return _logarithm(raised, spec.SMALLEST) + spec.ABOVE_ZERO


@inlined
def _multiplier(c: np.record, shortfall: float) -> float:
    return _within(c.dual + c.rho * (shortfall + c.margin), 0.0, np.inf)


@leaf
def _constraint_cost(constraints: np.ndarray) -> float:
    cost = 0.0
    for c in constraints:
        cost += _multiplier(c, c.shortfall) * (c.shortfall + c.margin)
    return cost


@inlined
def evaluate(w: Workspace, program: Program, registers: np.ndarray, lane: int, row: int) -> None:
    """Judge the outputs in a lane. An accepted trial's objective and shortfalls become the base."""
    b, C, objective = w.branches[row], len(w.scales), registers[program.outputs[0] + lane]
    near = min(abs(objective), abs(b.objective))
    if objective * np.sign(b.objective) < 0 and near > b.unit:
        b.unit = near
    fall = _logarithm(objective, b.unit) - _logarithm(b.objective, b.unit)
    dual_gain, misses, charge, is_met = 0.0, 0.0, 0.0, True
    for i in range(C):
        c, scale = w.constraints[row, i], w.scales[i]
        value = registers[program.outputs[1 + i] + lane]
        bound = registers[program.outputs[1 + C + i] + lane]
        is_met &= bound - value <= scale.room * abs(bound) + scale.leeway
        value, bound = value - scale.origin, bound - scale.origin
        c.tried = _logarithm(bound, scale.unit) - _logarithm(value, scale.unit)
        c.slope = -1 / math.hypot(value, scale.unit)
        c.bound_slope = 1 / math.hypot(bound, scale.unit)
        pi, miss = _multiplier(c, c.tried), _within(c.tried, 0.0, np.inf)
        fall += (_multiplier(c, c.shortfall) ** 2 - pi**2) / c.rho / 2
        dual_gain += (pi - c.dual) ** 2 / c.rho
        misses, charge = misses + miss, charge + 2 * pi * miss * scale.is_equality
    b.tried, b.fall = objective, fall if abs(fall) < np.inf else -1.0
    progress = b.progress + shared.FORGETTING * (_within(b.fall, 0.0, 3.0) - b.progress)
    b.tried_progress = spec.FIRST_PROGRESS if b.fresh else progress
    b.dual_gain = dual_gain if dual_gain < np.inf and b.climb < 0 else 0.0
    b.accepted = b.fresh > 0 or b.fall > -b.slack
    is_ready = b.stage == ROUNDING_STAGES and b.climb < 0
    merit = _logarithm(objective, spec.SMALLEST) + spec.ABOVE_ZERO - charge
    b.merit = merit if is_met and is_ready else -misses - (not is_ready)
    if b.accepted:
        b.objective = objective
        for c in w.constraints[row]:
            c.shortfall = c.tried
    value = _raised(b.objective, b.unit, -_constraint_cost(w.constraints[row]))
    b.value = value if b.climb < 0 and value == value else -np.inf


@inlined
def control(w: Workspace, index: int, lane: int, row: int) -> None:
    """Put the branch's steps in its lane of `steps`."""
    b, f, violation, duals, stiffness = w.branches[row], w.small[0], 0.0, 0.0, 0.0
    for c in w.constraints[row]:
        violation += _within(c.tried, 0.0, np.inf)
        duals, stiffness = duals + c.dual, stiffness + c.stiffness
    f[0], f[1], f[2] = b.tried_progress, b.predicted, b.dual_gain
    f[3], f[4], f[5] = violation if violation == violation else 0.0, duals, b.length
    for i in range(6):
        f[i] = math.log(min(f[i], 100.0) + 1e-5) / 4 + 1
    f[6] = 0.0 if b.fresh else _softsign(2 * b.fall / (b.predicted + 1e-12) - 1)
    f[7], f[8] = math.log(b.scale) / 3, _softsign(stiffness / 3)
    f[9], f[10] = b.fresh, 2 * index / (index + 24) - 1
    for k in range(len(w.weights)):
        feedback = 0.0
        for i in range(FEATURES):
            feedback += w.weights[k, 1 + i] * f[i]
        raw = w.weights[k, 0] + w.changes[row, k] + shared.CONTROLLER_SHARE * feedback
        if 1 + FEATURES + index < w.weights.shape[1]:
            raw += w.weights[k, 1 + FEATURES + index]
        w.step_values[lane, k] = math.exp(_within(raw, -shared.MAX_EXPONENT, shared.MAX_EXPONENT))


@inlined
def update_duals(w: Workspace, lane: int, row: int) -> None:
    """PDD's outer step, as in `outer_step`."""
    b, steps, duals = w.branches[row], w.steps[lane], 0.0
    remaining = steps.patience * (b.decrement + b.tried_progress)
    converged = b.dual_gain / (b.dual_gain + remaining + 1e-14)
    share = 1.5 * _softsign(steps.dual_step * converged)
    for c in w.constraints[row]:
        violated = _softsign(max(c.tried, 0.0) * (1 + c.dual) / shared.SOFT_SHORTFALL)
        change = share * max(c.rho * min(c.tried + c.margin, 1.0), -c.dual)
        c.dual = max(c.dual + change, 0.0) * w.has_duals
        c.stiffness = min(
            c.stiffness + steps.rho_growth * converged * violated, spec.MOST_STIFFNESS
        )
        c.rho = steps.rho * math.exp(c.stiffness) / math.sqrt(len(w.scales))
        duals += c.dual
    for i in range(len(w.scales)):
        c, is_equality = w.constraints[row, i], w.scales[i].is_equality
        c.margin = steps.margin / max(duals, 1.0) * (1 - is_equality)
        c.rho *= spec.CLIMBING_RHO if is_equality and b.climb >= 0 else 1.0


@inlined
def seed(w: Workspace, program: Program, registers: np.ndarray, lane: int, row: int) -> None:
    """Give the tape the cost's slopes in its outputs."""
    b, C, first = w.branches[row], len(w.scales), program.seeds * LANES + lane
    registers[first] = -1 / math.hypot(b.tried, b.unit)
    for i in range(C):
        c = w.constraints[row, i]
        registers[first + (1 + i) * LANES] = _multiplier(c, c.tried) * c.slope
        registers[first + (1 + C + i) * LANES] = _multiplier(c, c.tried) * c.bound_slope


@inlined
def _released(w: Workspace, index: int, lane: int, kind: int) -> float:
    steps = w.steps[lane]
    delay = steps.level_delay if kind == _LEVEL else steps.column_delay if kind == _COLUMN else 0.0
    return 1 / (1 + (w.waits * delay / (index + 1)) ** 3)


@inlined
def metric(w: Workspace, index: int, lane: int, row: int) -> None:
    """Fill the scratch vector METRIC."""
    b, steps, squares, blocks = w.branches[row], w.steps[lane], w.squares[row], w.small[1:]
    moves, changes, first = 1e-30, 1e-30, 0
    for g in w.groups:
        blocks[0, g.block] = blocks[1, g.block] = 0.0
    for k, g in enumerate(w.groups):
        moved, changed = 0.0, 0.0
        for i in range(first, g.end):
            change = w.vectors[row, NEW if b.fresh else CHANGE, i]
            moved, changed = moved + w.vectors[row, STEP, i] ** 2, changed + change**2
        if b.fresh:
            squares[0, k], squares[1, k] = 0.1 * g.span, changed
        else:
            squares[0, k] += _softsign(steps.forgetting) * (moved - squares[0, k])
            squares[1, k] += _softsign(steps.forgetting) * (changed - squares[1, k])
        moved, changed, first = squares[0, k] / g.entry, squares[1, k] * g.entry, g.end
        moves, changes = moves + moved, changes + changed
        blocks[0, g.block] += moved * g.share_of_block
        blocks[1, g.block] += changed * g.share_of_block
    first = 0
    for k, g in enumerate(w.groups):
        moved = (squares[0, k] / g.entry + steps.pooling * blocks[0, g.block]) / moves + 1e-12
        changed = (squares[1, k] * g.entry + steps.pooling * blocks[1, g.block]) / changes + 1e-12
        ratio = (moved / changed) ** (_softsign(steps.adaptation) / 2) * math.sqrt(moves / changes)
        prior = w.step_values[lane, _FIRST_METRIC + g.kind] * _released(w, index, lane, g.kind)
        for i in range(first, g.end):
            w.scratch[METRIC, i] = ratio * g.entry * prior
        first = g.end


@inlined
def remember(w: Workspace, index: int, lane: int, row: int) -> None:
    """Add the step just tried to the ring of pairs, as in `lbfgs.remember`."""
    b, weights, least_share = (
        w.branches[row],
        w.inverse_curvatures[row],
        w.steps[lane].min_curvature,
    )
    place, step, before = index % len(weights), w.vectors[row, STEP], w.vectors[row, GRADIENT]
    weights[place], least = 0.0, -least_share * _inner(step, before)
    if b.fresh:
        for i in range(len(weights)):
            weights[i] = 0.0
    elif least > shared.NOISE_CURVATURE:
        curvature, s, y = (
            _inner(step, w.vectors[row, CHANGE]),
            w.pairs[row, place, 0],
            w.pairs[row, place, 1],
        )
        kept, norm = _within(curvature / least, 0.0, 1.0), TINY
        for i in range(len(s)):
            s[i] = step[i]
            y[i] = kept * w.vectors[row, CHANGE, i] - (1 - kept**2) * least_share * before[i]
            norm += y[i] ** 2 * w.scratch[METRIC, i]
        weights[place] = 1 / max(curvature, least)
        b.scale = _within(max(curvature, least) / norm, shared.SCALES[0], shared.SCALES[1])


@inlined
def newton_direction(w: Workspace, index: int, row: int) -> None:
    """Fill the scratch vector DIRECTION, by the two loops of L-BFGS."""
    d, weights, pairs, alpha = (
        w.scratch[DIRECTION],
        w.inverse_curvatures[row],
        w.pairs[row],
        w.small[0],
    )
    count = min(len(weights), index + 1, spec.FIRST_PAIRS + index // spec.LAYERS_PER_PAIR)
    for i in range(w.size):
        d[i] = w.vectors[row, GRADIENT, i]
    for age in range(count):
        place = (index - age) % len(weights)
        if weights[place]:
            alpha[age] = weights[place] * _inner(pairs[place, 0], d)
            _add(d, -alpha[age], pairs[place, 1])
    for i in range(w.size):
        d[i] *= w.scratch[METRIC, i] * w.branches[row].scale
    for age in range(count - 1, -1, -1):
        place = (index - age) % len(weights)
        if weights[place]:
            _add(d, alpha[age] - weights[place] * _inner(pairs[place, 1], d), pairs[place, 0])
    for i in range(len(d)):
        d[i] = d[i] * w.vectors[row, FREE, i] if abs(d[i]) < np.inf else 0.0


@inlined
def propose(w: Workspace, lane: int, row: int) -> None:
    """Set the next step, as in `bounded_move`."""
    b, steps, d, square = w.branches[row], w.steps[lane], w.scratch[DIRECTION], 1e-30
    for i in range(w.size):
        square += d[i] ** 2 * w.lengths[i]
    if b.fresh:
        b.trust_radius = b.reach
    elif b.accepted:
        b.trust_radius = max(b.trust_radius, shared.TRUST_GROWTH * b.length)
    else:
        b.trust_radius = _softsign(steps.shrink) * b.length
    share = min(steps.step, min(b.trust_radius, steps.radius) / math.sqrt(square))
    b.length, b.decrement = share * math.sqrt(square), max(_inner(d, w.vectors[row, GRADIENT]), 0.0)
    b.predicted, b.progress, b.fresh = share * b.decrement, b.tried_progress, 0.0
    b.slack = steps.slack * b.predicted
    for i in range(w.size):
        w.vectors[row, STEP, i] = -share * d[i]


@inlined
def predict(w: Workspace, index: int, lane: int, row: int) -> None:
    """Set the merit that the branch may reach."""
    b, steps, gradient = w.branches[row], w.steps[lane], w.vectors[row, GRADIENT]
    ahead = b.progress + min(3 * b.predicted, b.decrement) + b.dual_gain
    gain = steps.extrapolation * ahead - steps.tolerance - _constraint_cost(w.constraints[row])
    gain += spec.SOFT_LOSS * b.softness * (b.softness > b.sharpest)
    for g in w.groups:
        gain += abs(gradient[g.end - 1]) * (1 - _released(w, index, lane, g.kind))
    if b.steepest < np.inf and b.length > spec.SHORTEST:
        square = 0.0
        for i in range(w.size):
            square += gradient[i] ** 2 / w.lengths[i]
        gain = 1.0 if square > b.steepest**2 or b.merit < 0 else gain
    b.predicted_merit = _raised(b.objective, b.unit, gain)
    for c in w.constraints[row]:
        if c.stiffness >= spec.MOST_STIFFNESS and c.tried > 0 and b.merit < 0:
            b.predicted_merit = -np.inf


@inlined
def advance(w: Workspace, index: int, lane: int, row: int) -> None:
    """Begin the branch's next stage if its progress has become slow, as in `advanced`."""
    b, steps, z, free = w.branches[row], w.steps[lane], w.vectors[row, Z], w.vectors[row, FREE]
    most_layers = len(w.widths)
    if b.climb >= 0:
        b.predicted_merit, late = np.inf, index >= spec.CLIMBING_SHARE * most_layers
        b.fresh, arrives = b.progress < b.settled or late, b.wants_less > 0 and len(w.scales) > 0
        for c in w.constraints[row]:
            arrives &= c.shortfall < 1
        if b.fresh and (arrives or b.climb == 0):
            b.softness = LEAKING if b.leaks else spec.SOFTNESS * w.has_extremes
            b.climb, b.leaks, b.unit, b.objective = b.leaks - 1, 0.0, b.first_unit, 0.0
            for i in range(w.size):
                free[i] = 1.0
        elif b.fresh:
            rise = b.climb if late else min(b.climb, spec.CLIMB)
            b.climb -= rise
            for g in w.groups:
                z[g.end - 1] += rise * (1 - free[g.end - 1]) * (g.kind != _COLUMN)
    else:
        if b.sharpest < b.softness > steps.extrapolation * (b.progress + b.dual_gain):
            b.fresh, b.softness = 1.0, max(b.softness / spec.SHARPENING, b.sharpest)
        left = most_layers * (0.5 + 0.1 * b.stage) - index
        if b.stage < ROUNDING_STAGES and (b.progress < 3 * steps.tolerance or left <= 1):
            turn, b.fresh = b.dither * (b.stage == 0), 1.0
            b.stage = ROUNDING_STAGES if index + 1 >= most_layers else b.stage + 1
            for i in range(w.size):
                spacing = w.spacings[i]
                if spacing:
                    z[i] += turn * spacing
                    nearest = np.rint(z[i] / spacing) * spacing
                    if abs(z[i] - nearest) <= spacing * b.stage / ROUNDING_STAGES / 2 + 1e-9:
                        z[i], free[i] = nearest, 0.0
    if b.fresh:
        b.predicted_merit = np.inf
        for i in range(w.size):
            w.vectors[row, STEP, i] = 0.0
