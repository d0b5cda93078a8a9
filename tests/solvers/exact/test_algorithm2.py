import numpy as np
import pytest

import unfold
from unfold.nn.model import load_model
from unfold.nn.network import to_network
from unfold.studies.references import scipy_lbfgs

from helpers import EXACT_SCENES, drawn
from plain import assert_feasible


def test_exact_can_begin_where_the_network_does():
    problem, model = drawn(2, M=8, si_dB=-90), load_model("unfolded")
    solution = unfold.solver("exact", start="network", iterations=5)(problem)
    assert_feasible(problem, solution)
    model.architecture.branches = 1
    first = to_network(model).by_layer(problem, [0])[0]
    np.testing.assert_allclose([h.sum_rates[0] for h in solution.history], first.sum_rate, 1e-4)
    with pytest.raises(unfold.InputError, match="start is best; expected random or network"):
        unfold.solver("exact", start="best")


@pytest.mark.parametrize(
    "settings", [{"phase_bits": 1}, {"Gamma_r_dB": None}, {"Gamma_r_dB": 24}, {"K": 1, "Nr": 1}]
)
def test_the_networks_start_is_feasible_under_every_option(settings):
    problem = drawn(3, M=8, **settings)
    assert_feasible(problem, unfold.solver("exact", start="network", iterations=3)(problem))


def test_exact_stops_short_of_a_local_optimum():
    problem = drawn(1)
    stopped = unfold.solver("exact")(problem)
    (history,) = stopped.history
    longer = unfold.solver("exact", tolerance=0, iterations=2 * len(history.sum_rates))(problem)
    assert history.stop == "converged" and longer.sum_rate[0] > 1.001 * stopped.sum_rate[0]


def test_exact_counts_its_history_and_scipy_its_steps():
    solution, theirs = unfold.solver("exact", iterations=4)(drawn(2, M=8)), scipy_lbfgs(drawn(1))
    assert solution.iterations.tolist() == [len(h.sum_rates) - 1 for h in solution.history]
    assert theirs.converged[0] and theirs.iterations[0] > 5


@pytest.mark.parametrize("scene", [*EXACT_SCENES, {"Gamma_r_dB": None}, {"phase_bits": 2}], ids=str)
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
