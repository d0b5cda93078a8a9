from types import SimpleNamespace

import numpy as np

import unfold
from unfold import formulations as shipped
from unfold.studies.formulation_speed import _by_autograd, _by_hand, conjugate_gradients

from formulation_helpers import SEARCH, gaussian


def test_the_benchmarks_rival_has_the_gradient_of_the_formulation_and_finds_its_optimum():
    problem = shipped.DownlinkSumRate().source(unfold.Scenario(M=4, K=2, P_BS_dBm=50)).draw(1)
    data = SimpleNamespace(**{name: x[0] for name, x in problem.tensors.items()})
    point = np.exp(1j * gaussian(4).real), gaussian(4, 2)
    by_hand, by_autograd = (cost(data, *point, True) for cost in (_by_hand, _by_autograd))
    for ours, theirs in zip(by_hand, by_autograd, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)
    found = conjugate_gradients(problem, _by_hand).objective
    np.testing.assert_allclose(found, SEARCH(problem).objective, rtol=1e-3)
