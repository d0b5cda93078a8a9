import numpy as np
import pytest

import unfold
from unfold.formulations import DownlinkLeastPower

from formulation_helpers import SMALL_SCENARIO


def test_bad_data_is_refused_by_name():
    problem = DownlinkLeastPower().source(SMALL_SCENARIO).draw(3)
    for changes, cause in (
        ({"gama": 1.0}, r"no data gama \(did you mean gamma"),
        ({"G": np.ones((5, 4))}, "M = 5, but H_r has M = 6"),
        ({"P": [1.0, 2.0]}, "instances = 2"),
        ({"P": np.nan}, "P has entries that are NaN"),
        ({"P": -1.0}, "W has a limit that is impossible"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.solver()(problem.replace(**changes))
    with pytest.raises(unfold.InputError, match="needs the data G, P, noise_power"):
        DownlinkLeastPower().problem(H_d=np.eye(2), H_r=np.eye(2))


def test_only_a_formulations_own_integers_stay_integers():
    class Own(DownlinkLeastPower):
        axes = DownlinkLeastPower.axes | {"order": "K"}

    problem = Own().problem(H_d=[[1, 2]], P=1, noise_power=1, gamma=3, order=np.uint8([0]))
    assert problem.order.dtype == np.int64
    assert {getattr(problem, x).dtype.kind for x in ("H_d", "P", "gamma", "phase_bits")} == {"f"}
