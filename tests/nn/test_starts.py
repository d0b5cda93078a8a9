import numpy as np
import torch

from unfold.nn.eager import to_links
from unfold.nn.starts import start_point
from unfold.solvers.user_sets import ECHO_LEVEL

from helpers import drawn


def test_a_start_steers_each_served_user_into_its_mmse_filter():
    links, served = to_links(drawn(1, M=6, weights=[1.0, 2.0, 3.0, 4.0])), [0, 2, 3]
    marks = torch.tensor([[k in served for k in range(4)]])
    phi = start_point(links, marks, torch.zeros(1, dtype=torch.long)).phi[0].numpy()
    users, h_R = links.direct[0, :, served].numpy(), links.h_R[0, 0].numpy()
    echo = ECHO_LEVEL * links.floors[0, 4].item() * np.outer(h_R, h_R.conj())
    filters = np.linalg.solve(np.eye(4) + echo + users @ users.conj().T, users)
    filters *= links.weights[0, served].numpy() / np.linalg.norm(filters, axis=0)
    passed = np.einsum("rk,rm,km->m", filters.conj(), links.reflect[0], links.incident[0, served])
    np.testing.assert_allclose(passed * phi, abs(passed), rtol=1e-4)
