import pytest
import torch

from unfold.training.calibration import sample_factors


def test_the_factors_undo_a_belief_that_is_too_large_and_too_sure():
    torch.manual_seed(0)
    mean = 3 * torch.randn(4000, 1, 4, dtype=torch.cfloat)
    samples = mean + 0.3 * torch.randn(4000, 64, 4, dtype=torch.cfloat)
    errors, strengths = 0.3 * torch.randn_like(mean[:, 0]), 2 * torch.rand(4000)

    def factors(true, heard=4):
        filters = torch.eye(heard, 4, dtype=torch.cdouble)[None]
        return sample_factors(samples, true, filters, strengths).tolist()

    assert factors(mean[:, 0] + errors) == pytest.approx([1, 1, 1, 0], abs=0.03)
    assert factors(0.8 * mean[:, 0] + 2 * errors) == pytest.approx([0.8, 2, 1, 0], rel=0.03)
    growing = errors * (1 + 3 * strengths[:, None]).sqrt()  # the samples' variance is 0.36
    assert factors(mean[:, 0] + growing) == pytest.approx([1, 1, 1, 3 * 0.36], rel=0.1)
    unheard = mean[:, 0] + errors * torch.tensor([1, 1, 1, 9])
    assert factors(unheard, 3) == pytest.approx([1, 1, 1, 0], abs=0.03)
    errors *= torch.tensor([0.5, 0.5, 0.5, 3.25**0.5]).repeat(1000)[:, None]  # of the same power
    gain, spread, caution, _ = factors(mean[:, 0] + errors)
    assert (gain, spread) == pytest.approx((1, 1), abs=0.03) and caution > 1.3
