import numpy as np
import pytest

import unfold
from unfold import Ball, Interval, maximize
from unfold import formulations as shipped
from unfold.system.formulation.surface import random_surface, without_surface

from formulation_helpers import SMALL_SCENARIO, gaussian

ONE_USER = {"H_d": gaussian(2, 1, 3), "H_r": gaussian(2, 1, 4), "G": gaussian(4, 3, seed=1)}
ONE_USER |= {"P": 2.0, "noise_power": 1.0}

SEARCH = {"starts": 4, "iterations": 100, "rounds": 0}


def capacity(H):
    return np.log2(1 + 2 * np.linalg.norm(H, axis=(1, 2)) ** 2)


def test_random_phases_get_their_best_beam():
    x = shipped.DownlinkSumRate().problem(**ONE_USER, phase_bits=2)
    solution = unfold.solver("random_ris", **SEARCH)(x)
    phi = solution.variables["phi"]
    np.testing.assert_allclose(phi**4, 1)
    best = capacity(x.H_d + (x.H_r * phi[:, None]) @ x.G)
    np.testing.assert_allclose(solution.objective, best, rtol=1e-3)


@pytest.mark.parametrize(("name", "variable"), [("sum_rate", "phi"), ("beyond_diagonal", "U")])
def test_the_draws_are_uniform_and_follow_the_instance_and_the_seed(name, variable):
    problem = shipped.named(name).source(SMALL_SCENARIO).draw(200)
    drawn = random_surface(problem)[variable].numpy()
    assert abs(drawn.mean(0)).max() < 3.5 * drawn.std() / 200**0.5
    alone = problem[7].replace(noise_power=1.0)
    np.testing.assert_allclose(random_surface(alone)[variable][0], drawn[7])
    assert abs(random_surface(alone, 1)[variable][0].numpy() - drawn[7]).max() > 0.1


@pytest.mark.parametrize("name", ["downlink_sum_rate", "active_surface", "beyond_diagonal"])
def test_without_a_surface_the_direct_link_remains(name):
    problem = shipped.named(name).problem(**ONE_USER)
    np.testing.assert_allclose(
        unfold.solver("no_ris", **SEARCH)(problem).objective, capacity(problem.H_d), rtol=1e-3
    )


def test_on_the_papers_system_it_is_what_the_papers_own_baseline_gives():
    channels = SMALL_SCENARIO.draw(2)
    ours = unfold.solver("no_ris", **SEARCH)(shipped.SumRate().problem(channels))
    np.testing.assert_allclose(
        ours.objective, unfold.solver("no_ris")(channels).sum_rate, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (("phi",), "its variables are theta, w; if it has a surface"),
        (("theta",), r"channels \(none found\) to 0, but Own then still depends on theta"),
        (("theta", "F"), None),
    ],
)
def test_a_surface_with_names_of_its_own_must_be_declared(names, cause):
    class Own(unfold.Formulation):
        axes, surface = {"G": "N", "F": "M N"}, names  # this G is the direct link

        def variables(self, data):
            return {"theta": Interval(4, 0, 7), "w": Ball(3, 1.0)}

        def evaluate(self, data, theta, w):
            return maximize(((data.G + (1j * theta).exp() @ data.F) @ w).abs())

    problem = Own().problem(G=gaussian(3), F=gaussian(4, 3))
    if cause:
        with pytest.raises(unfold.InputError, match=cause):
            without_surface(problem)
    else:
        assert unfold.solver("no_ris", **SEARCH)(problem).objective[0] == pytest.approx(
            np.linalg.norm(problem.G), 1e-3
        )
