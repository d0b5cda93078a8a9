import numpy as np
import pytest

from unfold.evaluation.noisy import estimated

from helpers import drawn


def test_estimates_have_the_stated_error():
    truth = drawn(400, M=16, csi_nmse=0.01)
    seen = estimated(truth, 0)
    for name in ("G_t", "G_r", "h_BU", "h_RU", "H_s"):
        link, axes = getattr(truth, name), 1 if name.startswith("h") else (1, 2)
        error = np.mean(np.abs(getattr(seen, name) - link) ** 2, axes)
        assert np.mean(error / np.mean(np.abs(link) ** 2, axes)) == pytest.approx(0.01, rel=0.05)
