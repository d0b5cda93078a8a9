import unfold
from unfold.studies.references import scipy_lbfgs

from helpers import drawn
from plain import assert_feasible


def test_search_calls_a_design_converged_if_more_iterations_add_nothing():
    problem = drawn(4, M=300)
    usual, longer = (unfold.solver("search", starts=2, iterations=x)(problem) for x in (500, 5000))
    assert usual.converged.all() and (usual.sum_rate > 0.999 * longer.sum_rate).all()
    assert not unfold.solver("search", starts=2, iterations=10)(problem).converged.any()


def test_search_leads_the_classical_methods():
    problem = drawn(6, M=32)
    rate = {m: unfold.solver(m)(problem).sum_rate for m in ("search", "exact", "random_ris")}
    reference = scipy_lbfgs(problem)
    assert_feasible(problem, reference)
    for other in (rate["exact"], rate["random_ris"], reference.sum_rate):
        assert (rate["search"] > other * (1 - 1e-4)).all()
    assert rate["exact"].mean() > rate["random_ris"].mean()
