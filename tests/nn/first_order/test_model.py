import pytest

from unfold.evaluation.named_methods import untrained
from unfold.nn.architecture import FIRST_ORDER_LAYER, Architecture
from unfold.nn.eager import to_network


@pytest.mark.parametrize(("K", "widths"), [(4, [4, 4, 4, 2, 2, 1]), (5, [8, 8, 8, 4, 4, 1])])
def test_it_keeps_its_own_default_branches(K, widths):
    network = to_network(untrained(Architecture(layers=6, layer=FIRST_ORDER_LAYER)))
    assert network.widths(K, 4, False) == widths
