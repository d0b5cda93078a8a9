import numpy as np
import pytest
from scipy.optimize import approx_fprime

from unfold.solvers.finish import workspace_with
from unfold.solvers.search.descent import first_penalty
from unfold.solvers.search.reduced import blank_derivatives, objective

from helpers import EXACT_SCENES, SCENE, drawn


@pytest.mark.parametrize(
    "scene", [*EXACT_SCENES, SCENE, {"min_rate": 2.0, "phase_bits": 2}], ids=str
)
def test_the_reduced_gradient_matches_finite_differences(scene):
    problem = drawn(1, M=6, **scene)
    (instance, candidate, _), slopes = (
        workspace_with(problem, 0),
        blank_derivatives(problem.dimensions),
    )
    terms = {
        "multipliers": np.append(0.3 * (instance.floors > 0), 2.0),
        "rho": 2.0,
    }
    given = instance, candidate, first_penalty(instance)._replace(**terms), slopes
    z = np.random.default_rng(0).uniform(0.3, 1.2, len(slopes.gradient))
    numeric = approx_fprime(z, objective, 1e-7, *given)
    objective(z, *given)
    np.testing.assert_allclose(slopes.gradient, numeric, rtol=1e-3, atol=1e-4)
