"""L-BFGS on the reduced problem, compiled: SciPy's driver costs more than the objective.

Unlike the networks' L-BFGS, it works in float64 and has a line search and nothing learned.
"""

import numpy as np

from unfold.runtime.algebra import add, copy
from unfold.runtime.jit import compiled, leaf
from unfold.solvers.search.reduced import Derivatives, Lagrangian, at_phases, objective, set_phases
from unfold.system.scaling import Instance
from unfold.system.sinr import Candidate

_MEMORY, _TRIALS, _STALLS = 12, 25, 3
_FIRST_STEP, _DECREASE, _CURVATURE = 0.3, 1e-4, 0.9  # the last two are Wolfe's c₁ and c₂
_NEGLIGIBLE = 3e-4  # a relative gain


@leaf
def _combine(into: np.ndarray, base: np.ndarray, factor: float, other: np.ndarray) -> None:
    for i in range(len(into)):
        into[i] = base[i] + factor * other[i]


@leaf
def _scale(into: np.ndarray, source: np.ndarray, metric: np.ndarray, factor: float) -> None:
    for i in range(len(into)):
        into[i] = source[i] * metric[i] * factor


@compiled
def minimise(
    z: np.ndarray,
    instance: Instance,
    candidate: Candidate,
    penalty: Lagrangian,
    out: Derivatives,
    metric: np.ndarray,
    iterations: int,
    tolerance: float,
) -> tuple[float, int, bool]:
    """Move z to a local minimiser and evaluate it; return the value, steps and convergence.

    `metric` is a diagonal guess of the inverse Hessian. The search stops once three steps in a
    row each lower the value by less than `tolerance` of it. At the limit of `iterations` it still
    counts as converged if the gain of their second half was negligible.
    """
    value, latest = objective(z, instance, candidate, penalty, out), out.gradient
    rows, numbers = np.empty((2 * _MEMORY + 4, len(z))), np.empty((2, _MEMORY))
    moves, changes, curvatures, shares = rows[:_MEMORY], rows[_MEMORY:], numbers[0], numbers[1]
    gradient, direction, trial, scaled = rows[-4], rows[-3], rows[-2], rows[-1]
    copy(gradient, latest)
    _scale(scaled, gradient, metric, 1.0)
    stored, stalls, steps, halfway = 0, 0, 0, value
    size = _FIRST_STEP / np.sqrt(np.dot(gradient, scaled) + 1e-300)
    while steps < iterations and stalls < _STALLS:
        _combine(direction, gradient, -2.0, gradient)
        oldest = max(0, stored - _MEMORY)
        for pair in range(stored - 1, oldest - 1, -1):
            i = pair % _MEMORY
            shares[i] = np.dot(moves[i], direction) / curvatures[i]
            add(direction, -shares[i], changes[i])
        _scale(direction, direction, metric, size)
        for pair in range(oldest, stored):
            i = pair % _MEMORY
            add(direction, shares[i] - np.dot(changes[i], direction) / curvatures[i], moves[i])
        slope = np.dot(gradient, direction)
        if not -np.inf < slope < 0:
            break

        # Bisection for the weak Wolfe conditions.
        step, low, high = 1.0, 0.0, np.inf
        for _ in range(_TRIALS):
            _combine(trial, z, step, direction)
            if penalty.free_phases:
                set_phases(trial, instance, candidate)
            new_value = at_phases(trial, instance, candidate, penalty, out, penalty.free_phases)
            if not new_value <= value + _DECREASE * step * slope:
                high = step
            elif np.dot(latest, direction) < _CURVATURE * slope:
                low = step
            else:
                break
            step = 3 * step if high == np.inf else low + 0.4 * (high - low)
        if not new_value < value:
            break

        _combine(direction, trial, -1.0, z)
        curvature = np.dot(direction, latest) - np.dot(direction, gradient)
        if curvature > 0:
            i, stored = stored % _MEMORY, stored + 1
            _combine(moves[i], trial, -1.0, z)
            _combine(changes[i], latest, -1.0, gradient)
            _scale(scaled, changes[i], metric, 1.0)
            curvatures[i], size = curvature, curvature / np.dot(changes[i], scaled)
        stalls = stalls + 1 if value - new_value <= tolerance * abs(new_value) else 0
        copy(z, trial)
        copy(gradient, latest)
        value, steps = new_value, steps + 1
        halfway = value if 2 * steps <= iterations else halfway
    value = objective(z, instance, candidate, penalty, out)
    flat = halfway - value <= _NEGLIGIBLE * abs(value)
    return value, steps, steps < iterations or stalls == _STALLS or flat
