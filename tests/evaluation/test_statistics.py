import numpy as np
import pytest

from unfold.evaluation import statistics


def test_intervals_cover_the_truth_95_times_in_100():
    random, covered = np.random.default_rng(0), []
    for _ in range(1500):
        theirs = random.normal(10, 2, 20)
        ours = 0.9 * theirs + random.normal(0, 0.3, 20)
        mean, share = statistics.mean(theirs), statistics.share(ours, theirs)
        covered.append([mean.low < 10 < mean.high, share.low < 0.9 < share.high])
    np.testing.assert_allclose(np.mean(covered, 0), 0.95, atol=0.015)
    assert statistics.proportion(np.ones(50, bool)).low == pytest.approx(0.025 ** (1 / 50))


@pytest.mark.parametrize("n", [32, 128])
@pytest.mark.parametrize("kind", ["lognormal", "one draw in six"])
def test_the_interval_of_a_share_holds_for_skewed_gaps(n, kind):
    random, covered = np.random.default_rng(0), []
    for _ in range(1500):
        best = random.normal(17, 2, n)
        if kind == "lognormal":
            gaps = random.lognormal(-0.5, 1, n)
        else:
            gaps = 6 * (random.random(n) < 1 / 6) * random.exponential(1, n)
        share = statistics.share(best * (1 - 0.002 * gaps), best)
        covered.append(share.low < 0.998 < share.high)
    assert 0.93 < np.mean(covered) < 0.99


def test_an_interval_over_seeds_and_draws_covers_both():
    random, covered = np.random.default_rng(0), []
    for seeds, draws in ((0.0, 1.0), (1.0, 0.0), (0.3, 1.0)) * 300:
        samples = seeds * random.normal(size=(3, 1)) + draws * random.normal(size=20)
        estimate = statistics.crossed_mean(samples)
        covered.append(estimate.low < 0 < estimate.high)
    assert (np.reshape(covered, (-1, 3)).mean(0) > 0.92).all() and np.mean(covered) < 0.98
