"""One layer of one branch. Each function is the twin of its namesake in `FormulationLayer`."""

import math

import numpy as np

from unfold.nn.curvature import steps as shared
from unfold.nn.formulation import constants as spec
from unfold.nn.formulation.constants import FEATURES, ROUNDING_STAGES
from unfold.nn.formulation.kernel.direction import COLUMN, release, softsign, within
from unfold.nn.formulation.kernel.workspace import FREE, GRADIENT, STEP, Workspace, Z
from unfold.nn.formulation.tape.machine import Program
from unfold.nn.kernel.vectors import LANES, at_least, at_most, exp, loaded, log, mul_add, store
from unfold.runtime.jit import inlined, leaf
from unfold.system.formulation.dialect import LEAKING


@leaf
def _logarithm(x: float, scale: float) -> float:
    return math.asinh(within(x, -spec.LARGEST, spec.LARGEST) / scale)


@leaf
def _raised(objective: float, unit: float, gain: float) -> float:
    raised = unit * math.sinh(within(_logarithm(objective, unit) + gain, -700.0, 700.0))
    return _logarithm(raised, spec.SMALLEST) + spec.ABOVE_ZERO


@inlined
def _multiplier(c: np.record, shortfall: float) -> float:
    return within(c.dual + c.rho * (shortfall + c.margin), 0.0, np.inf)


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
        pi, miss = _multiplier(c, c.tried), within(c.tried, 0.0, np.inf)
        fall += (_multiplier(c, c.shortfall) ** 2 - pi**2) / c.rho / 2
        dual_gain += (pi - c.dual) ** 2 / c.rho
        misses, charge = misses + miss, charge + 2 * pi * miss * scale.is_equality
    b.tried, b.fall = objective, fall if abs(fall) < np.inf else -1.0
    progress = b.progress + shared.FORGETTING * (within(b.fall, 0.0, 3.0) - b.progress)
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
        violation += within(c.tried, 0.0, np.inf)
        duals, stiffness = duals + c.dual, stiffness + c.stiffness
    f[0], f[1], f[2] = b.tried_progress, b.predicted, b.dual_gain
    f[3], f[4], f[5] = violation if violation == violation else 0.0, duals, b.length
    for i in range(6):
        f[i] = min(f[i], 100.0) + 1e-5
    f[6], f[7] = 1.0, b.scale
    for i in range(0, 8, LANES):
        store(f, i, log(loaded(f, i)) * 0.25 + 1.0)
    f[6] = 0.0 if b.fresh else softsign(2 * b.fall / (b.predicted + 1e-12) - 1)
    f[7], f[8] = (f[7] - 1) * 4 / 3, softsign(stiffness / 3)
    f[9], f[10] = b.fresh, 2 * index / (index + 24) - 1
    for k in range(0, w.weights.shape[1], LANES):
        raw = loaded(w.weights[0], k) + loaded(w.changes[row], k)
        for i in range(FEATURES):
            raw = mul_add(raw, loaded(w.weights[1 + i], k), shared.CONTROLLER_SHARE * f[i])
        if 1 + FEATURES + index < len(w.weights):
            raw += loaded(w.weights[1 + FEATURES + index], k)
        raw = at_most(at_least(raw, -shared.MAX_EXPONENT), shared.MAX_EXPONENT)
        store(w.step_values[lane], k, exp(raw))


@inlined
def update_duals(w: Workspace, lane: int, row: int) -> None:
    """PDD's outer step, as in `outer_step`."""
    b, steps, duals = w.branches[row], w.steps[lane], 0.0
    remaining = steps.patience * (b.decrement + b.tried_progress)
    converged = b.dual_gain / (b.dual_gain + remaining + 1e-14)
    share = 1.5 * softsign(steps.dual_step * converged)
    for c in w.constraints[row]:
        violated = softsign(max(c.tried, 0.0) * (1 + c.dual) / shared.SOFT_SHORTFALL)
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
def predict(w: Workspace, index: int, lane: int, row: int) -> None:
    """Set the merit that the branch may reach."""
    b, steps, gradient = w.branches[row], w.steps[lane], w.vectors[row, GRADIENT]
    ahead = b.progress + min(3 * b.predicted, b.decrement) + b.dual_gain
    gain = steps.extrapolation * ahead - steps.tolerance - _constraint_cost(w.constraints[row])
    gain += spec.SOFT_LOSS * b.softness * (b.softness > b.sharpest)
    shares = w.small[0]
    release(w, index, lane, shares)
    for g in w.groups:
        gain += abs(gradient[g.end - 1]) * (1 - shares[g.kind])
    if b.steepest < np.inf and b.length > spec.SHORTEST:
        square = 0.0
        for i in range(w.size):
            square += gradient[i] ** 2 / w.lengths[i]
        misses = b.merit < 0
        for i in range(0 if b.accepted else len(w.scales)):
            misses |= w.constraints[row, i].shortfall > 0 and not w.scales[i].is_equality
        gain = 1.0 if square > b.steepest**2 or misses else gain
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
                z[g.end - 1] += rise * (1 - free[g.end - 1]) * (g.kind != COLUMN)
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
