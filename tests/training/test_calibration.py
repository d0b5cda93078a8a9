import pytest
import torch

from unfold.training.calibration import sample_factors


def test_the_factors_undo_a_belief_that_is_too_large_and_too_sure():
    torch.manual_seed(0)
    mean = 3 * torch.randn(4000, 1, 4, dtype=torch.cfloat)
    samples = mean + 0.3 * torch.randn(4000, 64, 4, dtype=torch.cfloat)
    errors = 0.3 * torch.randn_like(mean[:, 0])
    assert sample_factors(samples, mean[:, 0] + errors).tolist() == pytest.approx([1] * 3, abs=0.03)
    found = sample_factors(samples, 0.8 * mean[:, 0] + 2 * errors)
    assert found.tolist() == pytest.approx([0.8, 2, 1], rel=0.03)
    errors *= torch.tensor([0.5, 0.5, 0.5, 3.25**0.5]).repeat(1000)[:, None]  # of the same power
    gain, spread, caution = sample_factors(samples, mean[:, 0] + errors)
    assert (gain, spread) == pytest.approx((1, 1), abs=0.03) and caution > 1.3
