import numpy as np
import pytest

from unfold.evaluation.plots import tells_apart
from unfold.io.charts import Chart, Curve

X = np.linspace(0, 1, 21)
STEP = Curve("at the floor", 0 * X, X)


@pytest.mark.parametrize(
    ("curves", "axes", "apart"),
    [
        ([Curve("a", X, X), Curve("b", X, X + 0.01)], {}, False),
        ([Curve("a", X, X), Curve("b", X, X + 0.1)], {}, True),
        ([Curve("a", X, X), Curve("the same line", [0, 1], [0, 1])], {}, False),
        ([Curve("a", X, X), Curve("b", X, X), Curve("c", X, 1 - X, style="guide")], {}, False),
        ([Curve("a", [1], [5]), Curve("b", [2], [5])], {}, True),
        ([STEP, Curve("rounding", 1e-7 * X, X)], {"xlim": (-0.5, 0.5)}, False),
        ([STEP, Curve("one outlier", X == 1, X)], {"xlim": (-0.5, 1.5)}, False),
        ([STEP, Curve("a third misses", -1.0 * (X < 0.3), X)], {"xlim": (-1.5, 0.5)}, True),
        ([Curve("a", [0, 1], [1e-4, 1]), Curve("b", [0, 1], [1e-2, 1])], {}, False),
        ([Curve("a", [0, 1], [1e-4, 1]), Curve("b", [0, 1], [1e-2, 1])], {"yscale": "log"}, True),
        ([STEP], {}, True),
    ],
)
def test_curves_are_apart_if_the_page_shows_it(curves, axes, apart):
    assert tells_apart(Chart("", "", "", "", curves, axes)) == apart
