import pytest
import scipy.io

from writers import LIMITS, assert_reads, draws


@pytest.mark.usefixtures("no_warning")
def test_mat_version_4(problem):
    scipy.io.savemat("a.mat", draws(problem)[0] | LIMITS, format="4")
    assert_reads("a.mat", problem[0])
