import numpy as np
import torch

import unfold

from formulation_helpers import gaussian


def test_the_downlinks_sinrs_are_those_of_simulated_symbols():
    H, W, symbols = gaussian(2, 3), gaussian(3, 3, seed=1), gaussian(3, 100_000, seed=2) / 2**0.5
    heard = H @ W @ symbols + gaussian(2, 100_000, seed=3)
    wanted = (H @ W).diagonal()[:, None] * symbols[:2]
    simulated = (abs(wanted) ** 2).mean(1) / (abs(heard - wanted) ** 2).mean(1)
    sinrs = unfold.nn.downlink_sinrs(torch.tensor(H), torch.tensor(W), torch.tensor(2.0))
    np.testing.assert_allclose(sinrs, simulated, rtol=0.02)
