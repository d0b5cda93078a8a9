import numpy as np
import pytest

import unfold
from unfold.data.families import family

from helpers import drawn
from network_helpers import shipped
from plain import assert_honest


@pytest.mark.parametrize("device", [None, "cpu"])
def test_further_rounds_only_add_rate_and_only_where_there_is_doubt(device):
    model, once = (shipped("unfolded", branches=4, most_layers=100, rounds=x) for x in (1, 0))
    hard = unfold.named_scenario("iid_rayleigh", M=8, K=6, si_dB=20.0).draw(32)  # few of them gain
    more, plain = (unfold.solver(model=x, device=device)(hard) for x in (model, once))
    assert_honest(hard, more)
    assert (more.sum_rate >= plain.sum_rate).all()
    assert more.sum_rate.mean() > 1.003 * plain.sum_rate.mean()
    more, plain = (unfold.solver(model=x, device=device)(drawn(4)) for x in (model, once))
    np.testing.assert_array_equal(more.designs.work, plain.designs.work)


@pytest.mark.parametrize(
    "number", [pytest.param(239, id="quick, with an echo"), pytest.param(28, id="unconverged")]
)
def test_a_first_run_that_ends_far_below_search_gets_rounds(number):
    problem = family(number, 12).problem
    ours, best = (unfold.solver(name)(problem).sum_rate for name in ("unfolded", "search"))
    assert (ours >= 0.9 * best).all()
