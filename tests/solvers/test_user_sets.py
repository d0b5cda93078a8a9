import itertools

import numpy as np
import pytest

import unfold
from unfold.nn.curvature.steps import StartSettings
from unfold.solvers.finish import workspace_with
from unfold.solvers.user_sets import ECHO_LEVEL, blank_ranking, choose_starts, grams

from helpers import drawn


def starts_of(problem, most, **start_settings):
    instance, ranking = workspace_with(problem, 0).instance, blank_ranking(problem.dimensions, most)
    grams(instance, ranking, ECHO_LEVEL)
    count = choose_starts(instance, ranking, np.array(StartSettings(**start_settings)))
    return ranking.served[:count], ranking.rounds[:count]


@pytest.mark.parametrize(("users", "elements"), [(1, 1), (3, 7), (4, 18)])
def test_the_gram_matrices_are_those_of_numpy(users, elements):
    problem = drawn(1, K=users, M=elements)
    s, ranking = workspace_with(problem, 0).instance, blank_ranking(problem.dimensions, 4)
    grams(s, ranking, 3.0)
    direct, incident = s.direct[:, :users], s.incident[:users].T
    heard = np.eye(4) + 3.0 * s.floors[users] * s.h_R.T @ s.h_R.conj()
    pairs = (direct, direct), (direct, np.linalg.solve(heard, direct)), (incident, incident)
    np.testing.assert_allclose(ranking.gram[:3], [a.conj().T @ b for a, b in pairs], rtol=1e-9)


def test_a_wide_window_opens_every_set_of_users_once():
    served, rounds = starts_of(drawn(1), 32, window=1e6, round_cost=1.0)
    assert sorted(map(tuple, served)) == sorted(itertools.product([False, True], repeat=4))[1:]
    assert not rounds.any()


def test_of_users_with_one_channel_only_one_is_served_at_first():
    problem = drawn(1, user_correlation=1.0, P_U_dBm=40.0)
    assert (
        starts_of(problem, 4)[0][0].sum() == 1
        and starts_of(drawn(1), 4, overload_cost=10.0)[0][0].sum() == 3
    )


def test_the_starts_of_many_users_are_not_enumerated():
    served, _ = starts_of(drawn(1, M=2, K=200, Nr=12), 8)
    assert served.shape == (8, 200) and 1 < served.sum(1).min() <= served.sum(1).max() <= 12


def test_users_make_way_for_a_hidden_target_near_its_limit():
    """Serving one user alone is one of the choices, and often the only one that fits."""
    problem = unfold.named_scenario("hidden_target", Gamma_r_dB=8.0, position_spread=1.0).draw(24)
    alone = problem.replace(
        h_BU=problem.h_BU[..., :1], h_RU=problem.h_RU[..., :1], P_U=0.1, weights=1.0, min_rate=0.0
    )
    one, everyone = (unfold.solver()(p).sum_rate for p in (alone, problem))
    assert np.count_nonzero(one) > 8 and np.all(everyone[one > 2] > 0.95 * one[one > 2])
    assert unfold.solver("unfolded_fast")(problem).sum_rate.sum() > 0.95 * everyone.sum()
