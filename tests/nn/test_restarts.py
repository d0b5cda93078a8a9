import numpy as np
import pytest

import unfold
from unfold.data.families import family

from helpers import ROOT, drawn
from network_helpers import mixed_problem, shipped
from plain import assert_honest


@pytest.mark.parametrize("device", [None, "cpu"])
def test_further_rounds_only_add_rate_and_only_where_there_is_doubt(device):
    released = ROOT / "tests/samples/v4/unfolded.npz"  # few instances gain, so the weights matter
    model, once = (shipped(released, branches=4, most_layers=100, rounds=x) for x in (1, 0))
    hard = unfold.named_scenario("iid_rayleigh", M=8, K=6, si_dB=20.0).draw(32)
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


@pytest.mark.parametrize("warm", [False, True], ids=["cold", "warm"])
def test_a_bound_on_work_cuts_the_usual_solve_short(warm):
    hard = unfold.named_scenario("iid_rayleigh", M=8, K=6, si_dB=20.0)
    problem = hard.draw(12)
    start = unfold.solver()(hard.draw(12, seed=1)) if warm else None
    whole, rates = unfold.solver()(problem, start), []
    for most in (1, 7, 60, 300, 1000, 10**6):
        cut = unfold.solver(most_work=most)(problem, start)
        assert_honest(problem, cut)
        np.testing.assert_array_equal(cut.designs.work, np.minimum(whole.designs.work, most))
        ends = whole.designs.work < most
        np.testing.assert_array_equal(cut.phi[ends], whole.phi[ends])
        np.testing.assert_array_equal(cut.converged, whole.converged & ends)
        rates.append(cut.sum_rate.mean())
    assert rates == sorted(rates) and whole.designs.work.max() > 1000


@pytest.mark.parametrize("most", [2, 23])
def test_pytorch_keeps_the_same_bound(most):
    problem = mixed_problem(8)
    kernel, eager = (unfold.solver(most_work=most, device=x)(problem) for x in (None, "cpu"))
    np.testing.assert_array_equal(kernel.designs.work, eager.designs.work)
    np.testing.assert_allclose(kernel.sum_rate, eager.sum_rate, rtol=1e-3)


def test_few_bit_phases_that_are_cut_short_are_the_best_so_far_rounded():
    problem = drawn(16, phase_bits=3)
    cut, whole = (unfold.solver(most_work=most)(problem) for most in (30, None))
    assert_honest(problem, cut)
    assert cut.designs.work.max() == 30 and cut.sum_rate.mean() > 0.97 * whole.sum_rate.mean()


def test_fewer_layers_are_not_made_up_for_by_rounds():
    problem = drawn(32, min_rate=0.7)
    work = [unfold.solver(most_layers=x)(problem).designs.work.sum() for x in (8, 32, 64, None)]
    assert work == sorted(work)


@pytest.mark.parametrize(("method", "most"), [("unfolded", 0), ("wmmse_pdd", 5), ("gnn", 5)])
def test_a_bound_that_cannot_be_kept_is_refused(method, most):
    with pytest.raises(unfold.InputError, match="most_work"):
        unfold.solver(method, most_work=most)
