import numpy as np
import pytest

import unfold
from unfold.nn import Network

from helpers import drawn


@pytest.mark.parametrize("scene", [{}, {"min_rate": 0.5}, {"phase_bits": 2}], ids=str)
@pytest.mark.parametrize("layers", [1, 2])
def test_kernel_and_pytorch_agree_on_the_last_step_and_its_duals(layers, scene):
    problem, net = drawn(8, M=16, **scene), Network(layers, branches=3)
    kernel, eager = (unfold.solver(model=net, device=x)(problem) for x in (None, "cpu"))
    np.testing.assert_allclose(kernel.rates, eager.rates, atol=2e-3)
    np.testing.assert_allclose(kernel.designs.duals, eager.designs.duals, 1e-2, 1e-3)
