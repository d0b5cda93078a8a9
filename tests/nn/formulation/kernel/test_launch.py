import pytest
import torch

import unfold
from unfold.formulations import SHIPPED
from unfold.nn.branching import last
from unfold.nn.formulation.scales import prepare
from unfold.nn.formulation.starts import final_start
from unfold.studies.optima.statements import WAYS, family
from unfold.system.formulation.batch import FormulationBatch

from formulation_helpers import SMALL_SCENARIO


def way(name):
    return family([x for _, x in WAYS].index(name), 2, most_users=3).problem


def shipped(name, **data):
    return SHIPPED[name]().source(SMALL_SCENARIO, **data).draw(2)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: shipped("max_min_rate"),
        lambda: shipped("downlink_sum_rate", phase_bits=2),
        lambda: shipped("beyond_diagonal"),
        lambda: way("cone with equality"),
    ],
    ids=["minimum", "few bits", "unitary", "equality"],
)
@torch.no_grad()
def test_the_kernel_is_the_twin_of_the_layers_in_pytorch(problem):
    problem = problem()
    net = unfold.nn.Network.load("unfolded", formulation=problem.formulation)
    rows = prepare(FormulationBatch(problem), threads=1)
    offsets = 0.05 * torch.randn(2, 25, 28, generator=torch.Generator().manual_seed(0)).double()
    # So few layers bring every stage, before the two ways of rounding have drifted apart.
    starts, widths = net.starts(rows, offsets, range(2, 9)), [7] * 12 + [3] * 4
    ours = net.descend(rows, starts, offsets, widths, 5)
    final = final_start(rows, ours.kept, ours.outcome.duals)
    for begin, depths, got in (
        (starts, widths, ours),
        (final, [1] * 6, net.descend(rows, final, offsets, [1] * 6, 5)),
    ):
        theirs = last(net.unroll(rows, begin, offsets, depths, 5))
        torch.testing.assert_close(got, theirs, rtol=1e-5, atol=1e-6)
