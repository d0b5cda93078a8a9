import numpy as np
import pytest

from unfold.data.drawing import complex_normal
from unfold.solvers.exact import surrogate

from helpers import squared


def test_the_surrogate_equals_the_rate_and_bounds_it_elsewhere(state):
    instance, point, beta, omega = state
    rate = instance.weights @ np.log1p(point.sinr[: len(beta)])
    assert surrogate.surrogate(*state) == pytest.approx(rate, rel=1e-9)
    assert surrogate.surrogate(instance, point, 1.1 * beta, omega) < rate
    assert surrogate.surrogate(instance, point, beta, 0.9 * omega) < rate


def test_the_quadratic_forms_in_phi_equal_the_surrogate(state):
    instance, point, beta, omega = state
    A, a, A_0, a_0, c = surrogate.phase_problem(*state)
    constant = surrogate.surrogate(*state) + squared(A @ point.phi + a)
    K = len(beta)
    echoes = abs(instance.h_R @ point.U[K].conj()) ** 2
    echo, *clutter = echoes * (abs(instance.h_T.conj() @ point.W.T) ** 2).sum(1)
    for phi in complex_normal(np.random.default_rng(2), (5, 10)):
        moved = surrogate.moved(instance, point, phi=phi)
        value = surrogate.surrogate(instance, moved, beta, omega)
        assert value == pytest.approx(constant - squared(A @ phi + a), rel=1e-8)
        leak = echo / moved.sinr[K] - 1 - sum(clutter)
        assert squared(A_0 @ phi + a_0) == pytest.approx(leak, rel=1e-8)
    assert c == pytest.approx(echo / instance.floors[K] - 1 - sum(clutter))
