"""Algorithm 2 block by block, and the quasi-Newton search."""

import numpy as np
import pytest
from helpers import CLUTTER, SCENE, drawn
from plain import assert_feasible
from scipy.optimize import approx_fprime

import unfold
from unfold.data.drawing import complex_normal
from unfold.solvers.exact import surrogate
from unfold.solvers.exact.algorithm2 import feasible_start
from unfold.solvers.exact.cones import ConeSolver
from unfold.solvers.exact.direct import DirectSolver
from unfold.solvers.finish import workspace_with
from unfold.solvers.search.descent import first_penalty
from unfold.solvers.search.reduced import blank_derivatives, objective
from unfold.studies.references import scipy_lbfgs

SCENES = [{}, {"si_dB": -90.0}, {"Gamma_r_dB": 24.0}, {"K": 3, "weights": [0.3, 1.0, 2.0]}]
SCENES += [CLUTTER, {"P_total_dBm": 21.0, "P_U_dBm": [14.0, 20.0, 20.0, 20.0]}]


def squared(array):
    return np.vdot(array, array).real


@pytest.fixture(params=SCENES, ids=str)
def state(request):
    """An instance, a feasible point, and β and ω there."""
    workspace = workspace_with(drawn(1, M=10, **request.param), 0)
    point = feasible_start(workspace, complex_normal(np.random.default_rng(1), (10,)))
    return workspace.instance, point, *surrogate.auxiliaries(point)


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


def test_direct_and_cvxpy_optima_agree(state):
    point, solvers = state[1], (DirectSolver(), ConeSolver())
    beam = surrogate.beam_problem(*state)
    ours, theirs = (squared(beam.F @ s.beam(beam, point.W.conj() @ beam.t)) for s in solvers)
    assert ours == pytest.approx(theirs, rel=1e-5)

    power = surrogate.power_problem(*state)
    ours, theirs = (power.a @ x**2 + power.b @ x for x in (s.amplitudes(power) for s in solvers))
    assert ours == pytest.approx(theirs, rel=1e-5)

    phases = surrogate.phase_problem(*state)
    z = point.phi + complex_normal(np.random.default_rng(3), (10,))
    for rho in (0.01, 1.0):
        for room in (phases.c, 0.2 * squared(phases.A_0 @ z + phases.a_0)):
            ours, theirs = (
                squared(phases.A @ phi + phases.a) + squared(phi - z) / (2 * rho)
                for phi in (s.phases(phases._replace(c=room), z, rho) for s in solvers)
            )
            assert ours == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize("scene", [CLUTTER, {"Gamma_r_dB": None}, {"P_total_dBm": 21.0}], ids=str)
def test_both_subproblem_solvers_give_the_same_iterations(scene):
    problem, options = drawn(1, M=6, K=2, **scene), {"iterations": 2, "pdd_iterations": 8}
    direct, cones = (unfold.solver(name, **options)(problem) for name in ("exact", "exact_cvxpy"))
    assert_feasible(problem, cones)
    np.testing.assert_allclose(cones.history[0].sum_rates, direct.history[0].sum_rates, rtol=1e-3)


@pytest.mark.parametrize("scene", [*SCENES, {"Gamma_r_dB": None}, {"phase_bits": 2}], ids=str)
def test_every_iteration_is_feasible_and_never_lowers_the_rate(scene):
    problem = drawn(2, M=12, **scene)
    for iterations in (1, 2, 3, 30):
        solution = unfold.solver("exact", iterations=iterations, refine_phases=False)(problem)
        assert_feasible(problem, solution)
    for history, rate in zip(solution.history, solution.sum_rate, strict=True):
        assert (np.diff(history.sum_rates) > -1e-9).all()
        assert (history.radar_sinrs >= problem.Gamma_r[0] * (1 - 1e-6)).all()
        assert history.sum_rates[-1] == pytest.approx(rate, rel=1e-3)


def test_the_optimizer_says_why_it_stopped():
    problem = drawn(1, M=8)
    history = unfold.solver("exact")(problem).history[0]
    assert history.stop == "converged" and history.pdd_residuals[0][-1, 0] < 1e-6
    assert unfold.solver("exact", iterations=1)(problem).history[0].stop == "iteration limit"
    hopeless = problem.replace(Gamma_r_dB=60)
    assert unfold.solver("exact")(hopeless).history[0].stop == "no feasible start"


@pytest.mark.parametrize("scene", [*SCENES, SCENE, {"min_rate": 2.0, "phase_bits": 2}], ids=str)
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
    given = instance, candidate, first_penalty(instance, True)._replace(**terms), slopes
    z = np.random.default_rng(0).uniform(0.3, 1.2, len(slopes.gradient))
    numeric = approx_fprime(z, objective, 1e-7, *given)
    objective(z, *given)
    np.testing.assert_allclose(slopes.gradient, numeric, rtol=1e-3, atol=1e-4)


def test_search_leads_the_classical_methods():
    problem = drawn(6, M=32)
    rate = {m: unfold.solver(m)(problem).sum_rate for m in ("search", "exact", "random_ris")}
    reference = scipy_lbfgs(problem)
    assert_feasible(problem, reference)
    for other in (rate["exact"], rate["random_ris"], reference.sum_rate):
        assert (rate["search"] > other * (1 - 1e-4)).all()
    assert rate["exact"].mean() > rate["random_ris"].mean()


@pytest.mark.parametrize("method", ["exact", "search", "random_ris"])
def test_batch_and_threads_do_not_change_a_design(method):
    problem = drawn(3, M=8)
    together = unfold.solver(method, threads=2)(problem).sum_rate
    assert unfold.solver(method, threads=1)(problem[2]).sum_rate[0] == together[2]
