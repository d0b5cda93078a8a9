import numpy as np
import pytest

import unfold
from unfold import Interval, minimize
from unfold.formulations import DownlinkLeastPower
from unfold.studies.optima.known import balanced_sinr
from unfold.system.formulation.chunks import PartlySolved
from unfold.system.formulation.fixed import WithFixed, with_fixed

from formulation_helpers import SEARCH, SMALL_SCENARIO, distance, gaussian, stated

SETS = {"x": Interval(2, -3, 3), "y": Interval(2, -3, 3)}
PROBLEM = stated(lambda a, x, y: minimize(1 + distance(a, x) + distance(x, y)), SETS)


@pytest.mark.parametrize("shape", [(6,), (2, 6)], ids=["shared", "per instance"])
def test_beamforming_alone_has_the_least_power_of_duality(shape):
    problem = DownlinkLeastPower().source(SMALL_SCENARIO).draw(2)
    phi = np.exp(1j * gaussian(*shape).real)
    solution = unfold.solver(fixed={"phi": phi})(problem)
    H = problem.H_d + (problem.H_r * phi[..., None, :]) @ problem.G
    for h, least in zip(H / problem.noise_power[0] ** 0.5, solution.objective, strict=True):
        assert balanced_sinr(h, least) == pytest.approx(10, rel=1e-3)
    assert (solution.variables["phi"] == phi).all() and solution.converged.all()
    assert solution.work.all()


def test_a_warm_start_serves_for_the_other_variables_and_all_may_be_fixed():
    warm = unfold.score(PROBLEM, x=[[0.5, 1], [1, 1]], y=[3, 3])
    rough = unfold.solver("search", starts=1, iterations=1, rounds=0)
    assert WithFixed(rough, {"y": [0, 0]})(PROBLEM, warm).objective.tolist() == [3.5, 5]
    assert WithFixed(rough, {"x": [1, 2], "y": [1, 2]})(PROBLEM).objective.tolist() == [1, 2]


def test_ctrl_c_keeps_whole_designs():
    def interrupted(problem, start):
        raise PartlySolved(unfold.score(problem[0], x=[1, 1]), 2)

    with pytest.raises(KeyboardInterrupt) as stop:
        WithFixed(interrupted, {"y": [[1, 0], [2, 2]]})(PROBLEM)
    assert stop.value.solution.variables["y"].tolist() == [[1, 0]]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"z": 1}, "fixed has z; expected values by name, of some of x, y"),
        ([0, 0], "fixed is list"),
        ({"y": np.zeros((3, 2))}, r"y of fixed is .* of shape \(3, 2\)"),
        ({"y": [0, 4]}, "y of fixed is outside its set"),
        ({"y": [0, np.nan]}, "y of fixed is outside its set"),
    ],
)
def test_bad_values_are_refused(values, cause):
    with pytest.raises(unfold.InputError, match=cause):
        with_fixed(PROBLEM, values)


def test_a_mistake_still_points_at_the_users_method():
    problem = stated(lambda a, x, y: minimize((x - y - 9).log().sum()), SETS)
    with pytest.raises(unfold.InputError, match=r"Own.evaluate \(formulation_helpers.py.*NaN"):
        WithFixed(SEARCH, {"y": [0, 0]})(problem)
