import numpy as np
import pytest

import unfold
from unfold.data.drawing import SPLITS, draw
from unfold.data.scenario import Scenario

from helpers import CLUTTER, assert_same_problem, drawn


def test_users_share_their_channel_or_the_targets_direction():
    def overlap(a, b):
        return abs((a.conj() * b).sum(-1)) ** 2 / (abs(a) ** 2).sum(-1) / (abs(b) ** 2).sum(-1)

    alike, behind = drawn(200, user_correlation=0.999), drawn(200, Nr=16, target_alignment=0.9)
    assert np.median(overlap(alike.h_RU[..., 0], alike.h_RU[..., 3])) > 0.997
    assert overlap(behind.h_BU[..., 1], behind.h_R).mean() == pytest.approx(0.9, abs=0.02)


def test_a_scenario_puts_things_where_it_is_told():
    places = [[3.0, -90.0, 1.0], [9.0, -60.0, 2.0]]
    geometry = {"user_places": places, "bs_rows": 2, "ris_rows": 3, "rician_users_dB": 200.0}
    problem = drawn(1, M=6, K=2, ris_echo=True, **geometry, **CLUTTER)

    def sight(origin, rows, columns, point, exponent):
        offset = np.subtract(point, origin)
        distance = np.linalg.norm(offset)
        elements = np.array([[0, y, z] for y in range(columns) for z in range(rows)])
        return np.sqrt(1e-3 * distance**-exponent) * np.exp(
            1j * np.pi * elements @ offset / distance
        )

    bs, ris = ([0, 0, 4.5], 2, 2), ([0, -100, 2.5], 3, 2)
    for i, (user, scatterer) in enumerate(zip(places, CLUTTER["scatter_positions"], strict=True)):
        for link, expected in (
            (problem.h_BU, sight(*bs, user, 3.6)),
            (problem.h_RU, sight(*ris, user, 2.4)),
            (problem.scatter_T, sight(*bs, scatterer, 2.2)),
            (problem.scatter_RIS, sight(*ris, scatterer, 2.2)),
        ):
            np.testing.assert_allclose(link[0, :, i], expected, rtol=1e-6)
    box = unfold.Scenario(user_box=places).user_positions(np.random.default_rng(0).random((999, 3)))
    np.testing.assert_allclose([box.min(0), box.max(0)], places, atol=0.2)


def test_a_draw_depends_on_its_number_alone():
    scenario = Scenario(M=5)
    assert_same_problem(draw(scenario, range(8))[[6, 2]], draw(scenario, [6, 2]), rtol=1e-14)
    firsts = {draw(scenario, [0], seed, split).h_BU.item(0) for split in SPLITS for seed in (0, 1)}
    assert len(firsts) == 2 * len(SPLITS)


def test_links_have_the_path_loss_and_rician_factor_of_the_scenario():
    problem = drawn(2000, M=4, user_radius=0.0)
    for name, distance, exponent in (
        ("G_t", np.hypot(100, 2), 2.7),
        ("G_r", np.hypot(100, 2), 2.7),
        ("h_BU", np.hypot(100, 3), 3.6),
        ("h_RU", 1, 2.4),
        ("h_T", 10, 2.2),
    ):
        gain = np.mean(np.abs(getattr(problem, name)) ** 2)
        assert gain == pytest.approx(1e-3 * distance**-exponent, rel=0.03)
    assert np.mean(np.abs(problem.H_s) ** 2) == pytest.approx(1e-11, rel=0.03)
    for link, factor_dB in ((problem.G_t, 4), (problem.H_s, 5)):
        factor = np.mean(np.abs(link.mean(0)) ** 2) / link.var(0).mean()
        assert 10 * np.log10(factor) == pytest.approx(factor_dB, abs=0.15)
