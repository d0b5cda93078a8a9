import pickle

import numpy as np
import pytest

import unfold

from helpers import SOLVE, variables


def grouped(name, n=3, **settings):
    """Return a problem on sums over groups of 4 elements, and the surface that it stands for."""
    whole = unfold.named_scenario(name, M=32, **settings).draw(n)
    given = {k: x for k, x in variables(whole).items() if k not in whole.link.hops}
    for name in whole.link.cascades:
        cascade = getattr(whole, name)
        given[name] = cascade.reshape(*cascade.shape[:2], 8, 4, -1).sum(3)
    return type(whole)(**given), whole


def on_elements(whole, solution):
    design = {name: getattr(solution, name) for name in ("W", "q") if name in solution.fields}
    return unfold.score(whole, phi=solution.phi.repeat(4, 1), **design), design


BLOCKED = {"direct_blockage_dB": 60, "P_BS_dBm": 45}


@pytest.mark.parametrize(
    ("method", "name", "settings"),
    [
        ("unfolded", "downlink", BLOCKED | {"min_rate": 2}),
        ("unfolded", "paper", {"min_rate": 0.5, "phase_bits": 2}),
        ("zero_forcing", "downlink", BLOCKED),
        ("random_ris", "paper", {}),
    ],
)
def test_rates_and_verdicts_hold_on_a_grouped_surface(method, name, settings):
    problem, whole = grouped(name, **settings)
    solution = unfold.solver(method, threads=1)(pickle.loads(pickle.dumps(problem)))
    true, design = on_elements(whole, solution)
    assert solution.feasible.all() and true.feasible.all() and set(solution.status) == {"ok"}
    for claimed in (solution, unfold.score(problem.replace(weights=1), phi=solution.phi, **design)):
        np.testing.assert_allclose(claimed.rates, true.rates, rtol=1e-6, atol=1e-9)


def test_an_unreachable_floor_is_flagged():
    solution = SOLVE(grouped("downlink", 2, **BLOCKED)[0].replace(min_rate=[[1], [20]]))
    assert list(solution.feasible) == [True, False] and "min_rate" in solution.status[1]


def test_the_design_is_for_the_cascade_and_not_for_its_fit():
    # Each user hears an antenna of its own, and a fit of rank one can serve only one of them.
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((2, 2, 6, 1)))
    cascade = np.eye(2)[:, None] * phases[:, :1] * [[[2.0]], [[1.0]]]
    problem = unfold.Downlink(cascade=cascade, axes={"cascade": "n K M Nt"}, P_BS=2, noise_power=1)
    gains = np.array([12.0, 6.0]) ** 2  # with all elements in phase
    level = (2 + (1 / gains).sum()) / 2  # of water-filling
    np.testing.assert_allclose(SOLVE(problem).sum_rate, np.log2(level * gains).sum(), rtol=1e-3)


def test_a_report_is_on_the_cascade():
    problem, whole = grouped("downlink", 2, **BLOCKED)
    on_fit = SOLVE(problem.replace(rank_one=True))
    report = unfold.evaluate({"ours": lambda part: on_fit[: len(part)]}, problem, timed_draws=1)
    true = on_elements(whole, on_fit)[0]
    assert report.table["ours"]["sum_rate"] == pytest.approx(true.sum_rate.mean(), rel=1e-6)
