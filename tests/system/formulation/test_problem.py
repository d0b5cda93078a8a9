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
    with pytest.raises(unfold.InputError, match="needs the data H_r, G"):
        DownlinkLeastPower().problem(H_d=np.eye(2))
