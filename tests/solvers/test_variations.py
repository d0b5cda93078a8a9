import numpy as np
import pytest

import unfold
from unfold.solvers.variations import further_rounds, variations
from unfold.system.check import RADAR_FLOOR

from helpers import drawn


def scripted(rates, rounds, converged=True, settles=True):
    """Return the design and the rounds taken, if each round ends at the next of these rates."""
    problem, left = drawn(1, M=4), iter(rates)
    out = unfold.solver()(problem).designs
    out.sum_rate[:], out.converged[:], out.work[:] = 10.0, converged, 0

    def run(part, starts, rows):
        again = starts.take(np.array([0]))
        again.sum_rate[:], again.converged[:], again.work[:] = next(left), settles, 1
        again.faults[:] = RADAR_FLOOR * (again.sum_rate == 0)
        return again

    further_rounds(run, problem, out, np.array([0]), rounds, 8)
    return out.sum_rate[0], out.converged[0], out.work[0]


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        pytest.param([10], (10, True, 1), id="confirmed at once"),
        pytest.param([9, 0, 9], (10, True, 3), id="never confirmed"),
        pytest.param([11, 11, 9, 11, 11], (11, True, 5), id="improved, and confirmed thrice"),
        pytest.param([11, 11, 11, 12, 12, 12], (12, True, 6), id="improved again"),
        pytest.param([11, 12, 13, 14, 15, 16], (16, False, 6), id="still improving"),
    ],
)
def test_the_rounds_end_once_the_rate_is_confirmed(rates, expected):
    assert scripted(rates, rounds=3) == expected


@pytest.mark.parametrize("settles", [True, False])
def test_only_a_round_that_ends_by_itself_shows_convergence(settles):
    assert scripted([10], 3, converged=False, settles=settles) == (10, settles, 1)


def test_a_far_start_can_aim_past_the_si_at_the_target():
    problem = drawn(16, M=8, Nt=6, Nr=2, si_dB=-70.0)
    best = unfold.solver()(problem).designs
    beams = variations(problem, best, 1, 8).W[:, :, 0].reshape(16, 8, 6)
    beams /= np.linalg.norm(beams, axis=2, keepdims=True)
    gains = (abs(beams.conj() @ problem.h_T[..., None]) ** 2).mean((0, 2))
    leaks = (abs(beams.conj() @ problem.H_s) ** 2).mean((0, 2))
    random, aimed = [1, 5], [3, 7]
    assert gains[aimed].mean() > 2 * gains[random].mean()
    assert leaks[aimed].max() < 1e-3 * leaks[random].min()
