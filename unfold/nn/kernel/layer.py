"""The compiled twin of `CurvatureLayer`'s steps on small arrays, for a group of branches."""

import numpy as np

from unfold.nn.curvature import steps as spec
from unfold.nn.kernel import workspace as at
from unfold.nn.kernel.streams import apply, clamp, invert
from unfold.nn.kernel.vectors import (
    Lanes,
    at_least,
    at_most,
    conj,
    exp,
    lanes,
    log,
    magnitude,
    mul_add,
    power,
    real,
    softsign,
    sqrt,
    where_positive,
)
from unfold.nn.kernel.workspace import Workspace
from unfold.runtime.jit import leaf
from unfold.system.physics.limits import AT_BUDGET, LEAST_RESPONSE, LOWEST_POWER, SPENT, TINY

_STEP = spec.Steps._make(range(spec.STEPS))  # each step's place in `steps`


@leaf
def _flag(test: Lanes) -> Lanes:
    return where_positive(test, 1.0, 0.0)


@leaf
def _is_split(w: Workspace) -> Lanes:
    return _flag(0.5 - magnitude(w.state[at.STAGE] - spec.SPLIT))


@leaf
def move(w: Workspace) -> None:
    """Set the trial's powers and beam to the base plus the step."""
    length = lanes(TINY)
    for k in range(w.K + 1):
        w.x_trial[k] = clamp(w.x[k] + w.x_step[k], LOWEST_POWER, 0.0)
    for t in range(w.Nt):
        w.v_trial[t] = w.v[t] + w.v_step[t]
        length += power(w.v_trial[t])
    shrink = 1.0 / sqrt(length)
    for t in range(w.Nt):
        w.v_trial[t] *= shrink


@leaf
def set_multipliers(w: Workspace) -> tuple[Lanes, Lanes]:
    """Fill the multipliers π; return the floors' part of the cost, and the dual gain."""
    cost = gain = lanes(0.0)
    for j in range(w.S):
        dual, inverse_rho = w.duals[j], 1.0 / w.rho[j]
        raised = at_least(dual + w.rho[j] * (w.shortfalls[j] + w.state[at.MARGIN]), 0.0)
        w.multipliers[j] = raised = where_positive(w.floors[j], raised, 0.0)
        cost += (raised * raised - dual * dual) * inverse_rho
        gain += (raised - dual) * (raised - dual) * inverse_rho
    return cost * 0.5, gain


@leaf
def evaluate(w: Workspace) -> None:
    """Fill the trial's numbers, as `CurvatureLayer.evaluate` does."""
    s, rate, activity = w.state, lanes(0.0), lanes(1e-9)
    unmet = most_rise = lanes(0.0)
    for j in range(w.K, w.S):
        response = at_least(w.slopes[j, w.K] / (1.0 - w.errors[j]), LEAST_RESPONSE)
        w.rises[j] = w.shortfalls[j] / response
        rise = at_least(w.rises[j], 0.0)
        unmet += at_least(rise + w.x_trial[w.K], 0.0)
        most_rise = at_least(rise, most_rise)
    for k in range(w.K):
        rate -= w.weights[k] * log(w.errors[k])
        activity += w.weights[k] * (1.0 - w.errors[k])
        unmet += at_least(w.shortfalls[k] + most_rise, 0.0)
    cost, s[at.DUAL_GAIN] = set_multipliers(w)
    s[at.RATE], s[at.ACTIVITY], s[at.UNMET], fresh = rate, activity, unmet, s[at.FRESH]
    s[at.FALL] = fall = s[at.COST] + rate - cost - 0.5 * s[at.RHO_SPLIT] * s[at.RESIDUAL]
    progress = s[at.PROGRESS] + spec.FORGETTING * (at_least(fall, 0.0) - s[at.PROGRESS])
    s[at.PROGRESS] = where_positive(fresh, spec.FIRST_PROGRESS * activity, progress)
    s[at.ACCEPTED] = _flag(fresh + _flag(fall + s[at.SLACK]))
    violation = unmet + _is_split(w) * (1.0 + 1.0 / (1.0 + rate))
    repaired = rate / (1.0 + spec.PROBING_COST * most_rise)
    s[at.MERIT] = where_positive(violation, -violation, repaired)


@leaf
def _most_stiffness(w: Workspace) -> Lanes:
    most = lanes(0.0)
    for j in range(w.S):
        most = at_least(most, w.stiffness[j])
    return most


@leaf
def features(w: Workspace) -> None:
    """Fill the branch features, as `CurvatureLayer.features` does."""
    s, f, per_activity = w.state, w.features, 1.0 / w.state[at.ACTIVITY]
    has_history, duals, load = 1.0 - s[at.FRESH], lanes(0.0), lanes(0.0)
    for j in range(w.S):
        duals += w.duals[j]
    for k in range(w.K):
        load += w.floors[k] / (1.0 + w.floors[k])
    f[0] = softsign(2.0 * s[at.FALL] / (s[at.PREDICTED] + 1e-12) - 1.0) * has_history
    f[1] = log(s[at.PROGRESS] * per_activity + 1e-7) * 0.25 + 1.0
    f[2] = (log(s[at.PREDICTED] * per_activity + 1e-7) * 0.25 + 1.0) * has_history
    f[3] = log(s[at.DUAL_GAIN] * per_activity + 1e-7) * 0.25 + 1.0
    f[4] = log(s[at.UNMET] + 1e-4) * 0.25 + 1.0
    f[5] = log(duals * per_activity + 1e-3) * (1 / 3) + 1.0
    f[6] = log(s[at.SCALE]) * (1 / 3)
    f[7] = log(s[at.LENGTH] + 1e-4) * (1 / 3) + 0.5
    f[8] = log(at_least(real(w.E[w.S, w.S]), TINY)) * 0.25
    f[9] = log(s[at.RATE] * per_activity + 1e-3) - 1.0
    f[10] = 2.0 * softsign(at_least(s[at.RANK], 0.0) * 0.25) - 0.5
    f[11] = 2.0 * softsign(w.x_trial[w.K] * 0.5) + 1.0
    f[12], f[13], f[14] = _is_split(w), load * (2 / w.Nr), _most_stiffness(w) * (1 / 3)
    f[15] = 2.0 * softsign(s[at.AGE] * (1 / 24)) - 1.0


@leaf
def control(w: Workspace, feedback: np.ndarray) -> None:
    """Turn the features and the table's rows in `steps` into the steps, as `Controller` does."""
    for step in range(spec.STEPS):
        a = b = lanes(0.0)
        for f in range(spec.FEATURES // 2):
            a += w.features[2 * f] * feedback[step, 2 * f]
            b += w.features[2 * f + 1] * feedback[step, 2 * f + 1]
        raw = w.steps[step] + w.offsets[step] + spec.CONTROLLER_SHARE * (a + b)
        w.steps[step] = clamp(raw, -spec.MAX_EXPONENT, spec.MAX_EXPONENT)
    for step in range(spec.STEPS):
        w.steps[step] = exp(w.steps[step])


@leaf
def update_duals(w: Workspace, dual: float) -> None:
    """`update_duals`, and the numbers of `update_split`, where the trial is accepted."""
    s, steps = w.state, w.steps
    accepted, activity = s[at.ACCEPTED], s[at.ACTIVITY]
    remaining = steps[_STEP.patience] * (s[at.DECREMENT] + s[at.PROGRESS])
    converged = s[at.DUAL_GAIN] / (s[at.DUAL_GAIN] + remaining + 1e-14)
    share = 1.5 * softsign(steps[_STEP.dual_step] * converged)
    for j in range(w.S):
        harm, before = lanes(0.0), w.duals[j]
        for k in range(w.K):
            harm -= w.weights[k] * w.slopes[k, min(j, w.K)]
        aim = w.rho[j] * at_most(w.shortfalls[j] + s[at.MARGIN], 1.0)
        after = before + share * at_least(aim, -before)
        first = where_positive(before, before, steps[_STEP.dual_step] * harm)
        after = at_least(where_positive(s[at.AGE], after, first), 0.0)
        w.duals[j] = where_positive(accepted * w.floors[j], after * dual, before)
        violated = softsign(at_least(w.shortfalls[j], 0.0) * (1 / spec.SOFT_SHORTFALL))
        growth = where_positive(accepted, steps[_STEP.rho_growth] * converged * violated, 0.0)
        w.stiffness[j] = at_most(w.stiffness[j] + growth, spec.MOST_STIFFNESS)
        rho = steps[_STEP.rho_user if j < w.K else _STEP.rho_radar] * exp(w.stiffness[j])
        w.rho[j] = where_positive(accepted, rho * (activity + spec.LEAST_ACTIVITY), w.rho[j])
    s[at.MARGIN] = where_positive(accepted, steps[_STEP.margin], s[at.MARGIN])

    slowness = 1.0 / (1.0 + s[at.PROGRESS] / (spec.SLOW_PROGRESS * activity))
    s[at.SPLIT_GROWTH] = growth = 1.0 + steps[_STEP.rho_split_growth] * slowness
    s[at.SPLIT_STEP] = softsign(steps[_STEP.split_step]) * dual
    first = activity * (spec.FIRST_RHO_SPLIT / max(w.M, 1))
    rho = at_most(where_positive(s[at.AGE], s[at.RHO_SPLIT], first) * growth, 1 / TINY)
    s[at.RHO_SPLIT] = where_positive(accepted * _is_split(w), rho, s[at.RHO_SPLIT])


@leaf
def stream_weights(w: Workspace) -> Lanes:
    """Fill π and the stream weights c under the new dual variables; return the floors' cost."""
    cost, _ = set_multipliers(w)
    for j in range(w.S):
        w.c[j] = w.weights[j] + w.multipliers[j] / (1.0 - w.errors[j])
    return cost


@leaf
def _budget_multiplier(w: Workspace) -> tuple[Lanes, Lanes]:
    """Fill `budget_costs` from the slopes in `x_step`; return the multiplier and the part spent."""
    spent = multiplier = lanes(0.0)
    for k in range(w.K):
        w.spending[k] = w.budget_shares[k] * w.amplitudes[k] * w.amplitudes[k]
        spent += w.spending[k]
    for again in range(2):
        gain, taken = lanes(0.0), lanes(TINY)
        for k in range(w.K):
            would_fall = _flag(w.budget_costs[k] + w.x_step[k]) if again else lanes(0.0)
            movable = where_positive(AT_BUDGET - w.x_trial[k], 1.0, would_fall)
            movable *= _flag(w.spending[k])
            gain, taken = gain - movable * w.x_step[k], taken + movable * w.spending[k]
        multiplier = where_positive(spent - SPENT, at_least(gain, 0.0), 0.0) / taken
        for k in range(w.K):
            w.budget_costs[k] = multiplier * w.spending[k]
    return multiplier, spent


@leaf
def tail_gradient(w: Workspace) -> None:
    """Set `x_step` and `v_step` to the cost's gradient in powers and beam, and update `free`."""
    radar_floors = lanes(0.0)
    for j in range(w.K, w.S):
        radar_floors += w.floors[j]
    for i in range(w.K + 1):
        slope = lanes(0.0)
        for j in range(w.S):
            slope -= w.c[j] * w.slopes[j, i]
        w.x_step[i] = slope
    s, (multiplier, spent) = w.state, _budget_multiplier(w)
    left = at_least(1.0 - spent, 0.0)
    for i in range(w.K + 1):
        slope = w.x_step[i] + w.budget_costs[i]
        free = where_positive(slope, 1.0, _flag(AT_BUDGET - w.x_trial[i]))
        free = free if i < w.K else free * _flag(radar_floors)
        w.x_step[i], w.free[i] = slope * free, where_positive(s[at.ACCEPTED], free, w.free[i])
        left += free * w.spending[i]
    s[at.BUDGET_BINDS] = where_positive(s[at.ACCEPTED], multiplier, s[at.BUDGET_BINDS])
    s[at.BUDGET_LEFT] = where_positive(s[at.ACCEPTED], left, s[at.BUDGET_LEFT])
    for t in range(w.Nt):
        w.v_step[t] = w.beam_slope[t] * -2.0


@leaf
def tail_metric(w: Workspace) -> None:
    """Fill the powers' metric, and replace A by the beam's, as `CurvatureLayer.metric` does."""
    steps, activity, Nt = w.steps, w.state[at.ACTIVITY], w.Nt
    scale, trace = 1e-4 * activity, lanes(0.0)
    for j in range(w.S):
        own = 1.0 - w.errors[j]
        w.weighted[j] = where_positive(w.multipliers[j], w.rho[j] / (own * own), 0.0)
        scale = scale if j < w.K else scale + w.multipliers[j]
    for i in range(w.K + 1):
        curvature = steps[_STEP.power_floor] * activity + w.budget_costs[i]
        for j in range(w.S):
            slope = magnitude(w.slopes[j, i])
            curvature += slope * (w.c[j] + slope * w.weighted[j])
        w.power_metric[i] = steps[_STEP.power_metric] * w.free[i] / curvature

    scale += at_least(apply(w.A, w.v_trial, Nt, w.beam_slope), 0.0)
    for t in range(Nt):
        trace += real(w.A[t, t])
    curvature = 2.0 * steps[_STEP.curvature]
    ridge = 2.0 * steps[_STEP.damping] * scale + 1e-9 * curvature * trace
    for s in range(Nt):
        for t in range(s + 1):
            w.A[s, t] *= curvature
        w.A[s, s] += ridge
    invert(w.A, w.buffer, Nt)
    per_form = 1.0 / apply(w.A, w.v_trial, Nt, w.beam_slope)
    for s in range(Nt):
        for t in range(s + 1):
            w.A[s, t] = mul_add(-w.A[s, t], w.beam_slope[s] * per_form, conj(w.beam_slope[t]))


@leaf
def accept(w: Workspace, floors_cost: Lanes) -> None:
    """Make an accepted trial the base."""
    s, accepted, value = w.state, w.state[at.ACCEPTED], w.state[at.RATE]
    for j in range(w.S):
        capped = at_most(w.multipliers[j], spec.MOST_MULTIPLIER * s[at.ACTIVITY])
        value -= capped * (w.shortfalls[j] + s[at.MARGIN])
    cost = floors_cost + 0.5 * s[at.RHO_SPLIT] * s[at.RESIDUAL] - s[at.RATE]
    s[at.COST] = where_positive(accepted, cost, s[at.COST])
    s[at.VALUE] = where_positive(accepted, value, s[at.VALUE])
    for k in range(w.K + 1):
        w.x[k] = where_positive(accepted, w.x_trial[k], w.x[k])
    for t in range(w.Nt):
        w.v[t] = where_positive(accepted, w.v_trial[t], w.v[t])


@leaf
def propose(w: Workspace) -> None:
    """Turn the direction in `x_step` and `v_step` into the next step; predict the final rate."""
    s, steps = w.state, w.steps
    squares = s[at.SQUARES] * (1 / max(w.M, 1)) + TINY
    for k in range(w.K + 1):
        w.x_step[k] *= w.free[k]
        squares += w.x_step[k] * w.x_step[k] * (spec.POWER_LENGTH / (w.K + 1))
    for t in range(w.Nt):
        squares += power(w.v_step[t]) * spec.BEAM_LENGTH
    length, grown = sqrt(squares), at_least(s[at.TRUST_RADIUS], spec.TRUST_GROWTH * s[at.LENGTH])
    shrunk = softsign(steps[_STEP.shrink]) * s[at.LENGTH]
    radius = where_positive(s[at.ACCEPTED], grown, shrunk)
    s[at.TRUST_RADIUS] = radius = where_positive(s[at.FRESH], spec.FIRST_TRUST_RADIUS, radius)
    s[at.SHARE] = share = at_most(at_most(radius, steps[_STEP.radius]) / length, steps[_STEP.step])
    taken = lanes(TINY)
    for k in range(w.K + 1):
        w.x_step[k] = clamp(w.x[k] - share * w.x_step[k], LOWEST_POWER, 0.0)
    for k in range(w.K):
        taken += w.free[k] * w.budget_shares[k] * exp(w.x_step[k])
    shift = log((s[at.BUDGET_LEFT] + TINY) / taken)
    shift = where_positive(s[at.BUDGET_BINDS], shift, at_most(shift, 0.0))
    for k in range(w.K + 1):
        after = w.x_step[k] + shift * w.free[k] if k < w.K else w.x_step[k]
        w.x_step[k] = clamp(after, LOWEST_POWER, 0.0) - w.x[k]
    for t in range(w.Nt):
        w.v_step[t] *= -share
    s[at.DECREMENT] = decrement = at_least(s[at.DECREMENT], 0.0)
    s[at.PREDICTED], s[at.LENGTH], s[at.FRESH] = share * decrement, share * length, lanes(0.0)
    s[at.SLACK] = steps[_STEP.slack] * s[at.PREDICTED]

    gain = s[at.PROGRESS] + at_most(3.0 * s[at.PREDICTED], decrement) + s[at.DUAL_GAIN]
    predicted_rate = s[at.VALUE] + steps[_STEP.extrapolation] * gain
    predicted_rate -= steps[_STEP.tolerance] * s[at.RATE]
    early = where_positive(magnitude(s[at.RANK]), 0.0, spec.LEAST_STEPS - s[at.AGE])
    predicted_rate = where_positive(early, np.inf, predicted_rate)
    predicted_rate = where_positive(spec.LEAST_RATE - s[at.RATE], 0.0, predicted_rate)
    stuck = where_positive(spec.MOST_STIFFNESS - _most_stiffness(w), 0.0, s[at.UNMET])
    s[at.PREDICTED_RATE] = where_positive(stuck, -np.inf, at_least(predicted_rate, 0.0))


@leaf
def halt(w: Workspace, lane: int) -> None:
    """Clear a lane's step, so that its next layer evaluates the base anew."""
    w.state[at.FRESH, 0, lane], w.state[at.SHARE, 0, lane] = 1.0, 0.0
    for k in range(w.K + 1):
        w.x_step[k, 0, lane] = 0.0
    for t in range(w.Nt):
        w.v_step[t, 0, lane] = 0j
