import numpy as np
import pytest

import unfold

from helpers import drawn


def test_numpy_integers_serve_as_sizes():
    two = np.int64(2)
    net = unfold.nn.Network(two, branches=two, most_layers=two + 1, prune=np.array([[1, 1]]))
    unfold.train(net, unfold.Scenario(M=4), two, trainer={"validation_instances": two})
    net.save("a.npz")
    assert unfold.nn.Network.load("a.npz").architecture == net.architecture
    assert unfold.solver(most_layers=two)(drawn(2, M=4)).iterations.max() == 2


@pytest.mark.parametrize("prune", [[[1, 1.5]], [1, 2], [[1]], [[1, 0]], "12", 3], ids=str)
def test_a_network_refuses_bad_settings(prune):
    with pytest.raises(unfold.InputError, match="expected pairs"):
        unfold.nn.Network(prune=prune)
    with pytest.raises(unfold.InputError, match="set most_layers"):
        unfold.nn.Network.load("unfolded", layers=4)
