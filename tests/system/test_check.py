import numpy as np

import unfold

from helpers import drawn
from plain import assert_honest


def test_the_check_flags_a_sum_past_it():
    problem = drawn(2, M=8, Gamma_r_dB=None, P_total_dBm=20.0)
    q = np.array([[0.025] * 4, [0.025, 0.025, 0.025, 0.02501]])
    scored = unfold.score(problem, phi=1, W=np.zeros(4), q=q)
    assert_honest(problem, scored)
    assert scored.status.tolist() == ["ok", "a power budget is exceeded"]
