import numpy as np
import pytest

from unfold.data.drawing import complex_normal
from unfold.solvers.exact import surrogate
from unfold.solvers.exact.algorithm2 import feasible_start
from unfold.solvers.finish import workspace_with

from helpers import EXACT_SCENES, drawn


@pytest.fixture(params=EXACT_SCENES, ids=str)
def state(request):
    """An instance, a feasible point, and β and ω there."""
    workspace = workspace_with(drawn(1, M=10, **request.param), 0)
    point = feasible_start(workspace, complex_normal(np.random.default_rng(1), (10,)))
    return workspace.instance, point, *surrogate.auxiliaries(point)
