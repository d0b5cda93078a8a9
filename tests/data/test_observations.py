import numpy as np
import pytest

import unfold
from unfold.data.observations import estimated

from helpers import drawn


def test_estimates_have_the_stated_error():
    truth = drawn(400, M=16, csi_nmse=0.01)
    seen = estimated(truth, 0)
    for name in ("G_t", "G_r", "h_BU", "h_RU", "H_s"):
        link, axes = getattr(truth, name), 1 if name.startswith("h") else (1, 2)
        error = np.mean(np.abs(getattr(seen, name) - link) ** 2, axes)
        assert np.mean(error / np.mean(np.abs(link) ** 2, axes)) == pytest.approx(0.01, rel=0.05)


def from_cascade(problem, **limits):
    return problem.replace(cascade=problem.cascade, cascade_SI=problem.cascade_SI, **limits)


def test_a_cascades_estimate_has_the_stated_error_on_its_entries():
    """The fit of rank one keeps Nr + J − 1 of the Nr J dimensions of a white error."""
    truth = from_cascade(drawn(200, M=16, K=3), csi_nmse=0.01)
    seen, (_, _, K, Nt, Nr) = estimated(truth, 0), truth.sizes
    kept = (Nr + K + Nt - 1) / (Nr * (K + Nt))
    for name, axes in (("cascade", (1, 2)), ("cascade_SI", (1, 2, 3))):
        error = (np.abs(getattr(seen, name) - getattr(truth, name)) ** 2).mean(axes)
        power = (np.abs(getattr(truth, name)) ** 2).mean(axes)
        assert np.mean(error / power) == pytest.approx(0.01 * kept, rel=0.1)
    assert seen.cascade_misfit.mean() == pytest.approx(0.01 * (1 - kept), rel=0.1)


def test_a_comparison_takes_a_cascade_whose_errors_differ_or_that_is_an_estimate():
    truth = from_cascade(drawn(2, M=8, K=2), csi_nmse=[0, 0.01])
    np.testing.assert_allclose(estimated(truth, 0).cascade[0], truth.cascade[0], rtol=1e-6)
    noise = 1 + 0.1 * np.random.default_rng(0).standard_normal(truth.cascade.shape)
    measured = truth.replace(cascade=truth.cascade * noise, csi_nmse=0.01)
    assert unfold.evaluate({"a": "unfolded"}, measured, timed_draws=1).table["a"]["sum_rate"] > 0
