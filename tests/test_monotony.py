"""More power or a lower floor only adds to the feasible designs, so no method may lose by it."""

import numpy as np
import pytest
from helpers import CLUTTER, SCENE, drawn
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from plain import sinrs

import unfold
from unfold.evaluation.noisy import estimated
from unfold.methods import WithoutRis
from unfold.system.problem import without_ris

METHODS = {
    "unfolded": {},
    "unfolded_fast": {},
    "search": {"starts": 3, "iterations": 60},
    "random_ris": {"starts": 3},
    "no_ris": {"starts": 3},
    "exact": {"start": "network", "iterations": 3},
}
FOR_ALL = [{}, {"phase_bits": 2}, {"weights": [2, 1, 1]}, CLUTTER]
FURTHER = [
    {"min_rate": 0.5},
    SCENE,
    {"csi_nmse": 0.1},
    {"csi_nmse": 0.01},
    {"csi_nmse": 0.01, "min_rate": 0.5},
]
CASES = [(method, x) for method in METHODS for x in FOR_ALL + FURTHER * (method != "exact")]


def mean_rate(solve, problem):
    """Return the mean rate on simulated true channels, which without csi_nmse are the given."""
    solution, rows = solve(problem), np.arange(len(problem)).repeat(100)
    if not problem.csi_nmse.any():
        return solution.sum_rate.mean()
    truths = estimated(problem[rows], 0)
    truths = without_ris(truths) if isinstance(solve, WithoutRis) else truths
    return (np.log2(1 + sinrs(truths, solution[rows])[0]).sum(1) * solution.feasible[rows]).mean()


@pytest.mark.parametrize(("method", "options"), CASES, ids=lambda x: str(x)[:40])
@settings(max_examples=2, phases=[Phase.generate])
@given(
    seed=st.integers(0, 99),
    limits=st.fixed_dictionaries(
        {
            "P_U_dBm": st.sampled_from([25, 10, 35]),
            "P_BS_dBm": st.sampled_from([30, 40]),
            "Gamma_r_dB": st.sampled_from([15, 5, 20]),
        }
    ),
    step=st.sampled_from([15, 5]),
)
def test_looser_limits_never_cost_two_percent(method, options, seed, limits, step):
    solve = unfold.solver(method, threads=1, **METHODS[method])
    problem = drawn(2 if method == "exact" else 6, seed, M=16, K=3, **options | limits)
    rate = mean_rate(solve, problem)
    for name, value in limits.items():
        looser = problem.replace(**{name: value + step * (-1 if name == "Gamma_r_dB" else 1)})
        assert mean_rate(solve, looser) >= 0.98 * rate, name
