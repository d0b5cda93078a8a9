"""L-BFGS on the reduced problem, compiled: SciPy's driver costs more than the objective."""

import numpy as np

from unfold.optimizers.reduced import Penalty, objective
from unfold.runtime.jit import compiled, internal
from unfold.system.scaling import Instance

_MEMORY = 12


@internal
def _add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@compiled
def minimise(
    z: np.ndarray,
    instance: Instance,
    penalty: Penalty,
    metric: np.ndarray,
    iterations: int,
    tolerance: float,
) -> tuple[np.ndarray, float, np.ndarray, int, bool]:
    """Return a local minimiser from z, its value and violations, the steps, and if it settled.

    `metric` is a diagonal guess of the inverse Hessian. The search stops once three steps in a
    row each lower the value by less than `tolerance` of it.
    """
    value, gradient, violations = objective(z, instance, penalty)
    moves, changes = np.zeros((_MEMORY, len(z))), np.zeros((_MEMORY, len(z)))
    curvatures, shares = np.empty(_MEMORY), np.empty(_MEMORY)
    stored, stalls, steps = 0, 0, 0
    size = 0.3 / np.sqrt(np.dot(gradient, gradient * metric) + 1e-300)
    while steps < iterations:
        direction, oldest = -gradient, max(0, stored - _MEMORY)
        for pair in range(stored - 1, oldest - 1, -1):
            i = pair % _MEMORY
            shares[i] = np.dot(moves[i], direction) / curvatures[i]
            _add(direction, -shares[i], changes[i])
        direction = direction * metric * size
        for pair in range(oldest, stored):
            i = pair % _MEMORY
            _add(direction, shares[i] - np.dot(changes[i], direction) / curvatures[i], moves[i])
        slope = np.dot(gradient, direction)
        if not -np.inf < slope < 0:
            break

        # Bisection for the weak Wolfe conditions.
        step, low, high = 1.0, 0.0, np.inf
        for _ in range(25):
            trial = z + step * direction
            new_value, new_gradient, new_violations = objective(trial, instance, penalty)
            if not new_value <= value + 1e-4 * step * slope:
                high = step
            elif np.dot(new_gradient, direction) < 0.9 * slope:
                low = step
            else:
                break
            step = 3 * step if high == np.inf else low + 0.4 * (high - low)
        if not new_value < value:
            break

        change = new_gradient - gradient
        curvature = np.dot(trial - z, change)
        if curvature > 0:
            i = stored % _MEMORY
            for j in range(len(z)):
                moves[i, j], changes[i, j] = trial[j] - z[j], change[j]
            curvatures[i], size = curvature, curvature / np.dot(change, change * metric)
            stored += 1
        stalls = stalls + 1 if value - new_value <= tolerance * abs(new_value) else 0
        z, value, gradient, violations = trial, new_value, new_gradient, new_violations
        steps += 1
        if stalls == 3:
            break
    return z, value, violations, steps, steps < iterations or stalls == 3
