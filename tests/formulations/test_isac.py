import cvxpy as cp
import numpy as np
import pytest

from unfold import formulations as shipped

from formulation_helpers import SEARCH, covariances, gaussian, without_surface


def test_the_crb_is_that_of_the_semidefinite_program():
    H, places = gaussian(2, 4, seed=1), np.pi * (np.arange(4) - 1.5)

    def echo(angle):
        a = np.exp(1j * places * np.sin(angle))
        return np.outer(a, a.conj())

    A, slope = echo(0.5), (echo(0.5 + 1e-6) - echo(0.5 - 1e-6)) / 2e-6
    R, constraints = covariances(H, 4.0, 12.0)
    lit, moved, cross = (
        cp.trace(x.conj().T @ y @ R) for x, y in ((A, A), (slope, slope), (slope, A))
    )
    lost = cp.quad_over_lin(cp.hstack([cp.real(cross), cp.imag(cross)]), cp.real(lit))
    information = cp.Problem(cp.Maximize(cp.real(moved) - lost), constraints).solve()
    problem = without_surface(
        shipped.AngleCrb(), H, P=12.0, noise_power=1.0, gamma=4.0, echo_snr=50.0
    )
    assert SEARCH(problem).objective[0] == pytest.approx(1 / (100 * information), rel=2e-3)
