import numpy as np
import pytest

from unfold.evaluation.statistics import proportion
from unfold.studies.context import at_most, verdict


@pytest.mark.parametrize(
    ("misses", "draws", "expected"),
    [
        (60, 2000, "holds"),
        (96, 2000, "holds in the mean only"),
        (4, 40, "not resolved"),
        (130, 2000, "does not hold"),
    ],
)
def test_an_outage_holds_only_if_its_interval_shows_it(misses, draws, expected):
    clear = proportion(np.arange(2000) < 20)
    assert at_most([clear, proportion(np.arange(draws) < misses)], 0.05) == expected


def test_verdicts():
    noise = np.array([-1.0, 1, -1, 1])
    assert verdict(np.array([noise + 9, noise + 5])) == "holds"
    assert verdict(np.array([noise + 9, noise + 0.1])) == "holds in the mean only"
    assert verdict(np.array([noise + 9, noise - 0.1])) == "not resolved"
    assert verdict(np.array([noise + 9, noise - 5])) == "does not hold"
