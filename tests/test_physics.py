"""The differentiable physics with several reflectors, the starts, and the named scenarios."""

import itertools

import numpy as np
import pytest
import torch
from helpers import ROOT, drawn

from unfold.data.drawing import draw
from unfold.data.named_scenarios import named_scenarios
from unfold.nn.curvature.steps import StartSettings
from unfold.solvers.finish import workspace_with
from unfold.solvers.user_sets import ECHO_LOUDNESS, blank_ranking, choose_starts, grams
from unfold.system.physics import streams as physics
from unfold.system.physics.links import Links, normalised, unit
from unfold.system.physics.streams import Point

M, K, L, NT, NR = 5, 2, 3, 3, 4


@pytest.fixture
def scene():
    torch.manual_seed(0)

    def normal(*shape):
        return torch.randn(1, *shape, dtype=torch.complex128)

    channels = normal(NR, K + NT), normal(K + NT, M), normal(NR, M), normal(L, NT), normal(L, NR)
    limits = normal(K).abs(), normal(K + L).abs(), torch.zeros(1)
    links = Links(*channels, *limits, normal(L, M), normal(L, M), normal(L).abs())
    links = links._replace(budget_shares=torch.zeros(1, K))
    return links, Point(unit(normal(M)), -normal(K + 1).abs(), normalised(normal(NT)))


def test_each_sinr_is_that_of_the_best_linear_filter(scene):
    direct, incident, reflect, h_T, h_R, *_, inward, outward, _, _ = (
        x[0].numpy() for x in scene[0]
    )
    phi, x, v = (field[0].numpy() for field in scene[1])
    h_T, h_R = h_T + (outward * phi @ incident[K:].T).conj(), h_R + inward * phi @ reflect.T
    H, w = direct + reflect @ np.diag(phi) @ incident.T, np.exp(x[K] / 2) * v
    signals = [np.exp(x[k] / 2) * H[:, k] for k in range(K)]
    signals += [h_R[i] * np.vdot(h_T[i], w) for i in range(L)] + [H[:, K:] @ w]
    expected = []
    for wanted in signals[:-1]:
        others = sum(np.outer(s, s.conj()) for s in signals if s is not wanted) + np.eye(NR)
        expected.append(np.vdot(wanted, np.linalg.solve(others, wanted)).real)
    np.testing.assert_allclose(physics.receive(*scene).sinrs[0], expected, rtol=1e-9)


def test_the_slopes_are_those_of_autograd(scene):
    links, point = scene[0], Point(*(field.requires_grad_() for field in scene[1]))
    streams, c = physics.receive(links, point._replace(v=normalised(point.v))), links.floors
    (c * streams.rates).sum().backward()
    in_phi, in_v = physics.phase_and_beam_slopes(links, point, streams, c)
    torch.testing.assert_close(2 * in_phi, point.phi.grad)
    torch.testing.assert_close(2 * in_v, point.v.grad)
    torch.testing.assert_close(
        (c[:, None] @ physics.power_slopes(links, streams))[:, 0], point.x.grad
    )


def starts_of(problem, most, **start_settings):
    instance, ranking = workspace_with(problem, 0).instance, blank_ranking(problem.dimensions, most)
    grams(instance, ranking, ECHO_LOUDNESS)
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


def test_every_named_scenario_draws():
    names = [path.stem for path in (ROOT / "conf/scenario").glob("*.yaml")]
    scenarios = named_scenarios(names).values()
    assert len({str(scenario) for scenario in scenarios}) == len(names)
    assert all(len(draw(scenario, range(2))) == 2 for scenario in scenarios)


def test_the_rayleigh_scenario_has_unit_links():
    problem = draw(named_scenarios(["iid_rayleigh"])["iid_rayleigh"], range(2000))
    for name in ("G_t", "G_r", "h_BU", "h_RU", "h_T", "h_R", "H_s"):
        link = getattr(problem, name)
        assert np.mean(abs(link) ** 2) == pytest.approx(1, abs=0.05), name
        assert abs(link.mean(0)).max() < 0.1, name
    np.testing.assert_allclose([problem.noise_power[0], problem.P_BS[0]], [1, 10])


def test_users_share_their_channel_or_the_targets_direction():
    def overlap(a, b):
        return abs((a.conj() * b).sum(-1)) ** 2 / (abs(a) ** 2).sum(-1) / (abs(b) ** 2).sum(-1)

    alike, behind = drawn(200, user_correlation=0.999), drawn(200, Nr=16, target_alignment=0.9)
    assert np.median(overlap(alike.h_RU[..., 0], alike.h_RU[..., 3])) > 0.997
    assert overlap(behind.h_BU[..., 1], behind.h_R).mean() == pytest.approx(0.9, abs=0.02)
