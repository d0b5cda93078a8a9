import numpy as np
import pytest

import unfold

from helpers import assert_same_problem, drawn
from writers import LIMITS, WRITERS, channels, matlab_links


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
def test_shared_variables_as_rows_or_columns(write, shape):
    problem = drawn(5, M=6, K=3, Nt=2, P_U_dBm=[10.0, 15.0, 20.0])
    problem = problem.replace(G_t=problem.G_t[0])
    values = matlab_links(problem) | LIMITS
    values["G_t"] = problem.G_t[0]
    values["h_T"], values["h_R"] = problem.h_T[0].reshape(shape), problem.h_R[0].reshape(shape)
    values["P_U_dBm"] = np.int16([10, 15, 20]).reshape(shape)
    write("a.mat", values)
    assert_same_problem(unfold.load_problem("a.mat"), problem)


def test_options_describe_another_layout(cli):
    problem = drawn(6, M=5, K=3)
    links = channels(problem)
    links["h_BU"], links["h_RU"] = links["h_BU"].swapaxes(1, 2), links["h_RU"].swapaxes(1, 2)
    links["F"] = links.pop("G_t")
    np.savez("a.npz", **{k: np.moveaxis(v, 0, -1) for k, v in links.items()}, P_BS=5.0)
    options = ["names.G_t=F", "users_as_rows=true", "instance_axis=last"]
    limits = [f"{name}={value}" for name, value in LIMITS.items()]
    text = cli("solve", "input=a.npz", "output=b.npz", *options, *limits)
    assert "n=6, M=5, K=3, Nt=4, Nr=4" in text and "h_T -52.0" in text
    expected = unfold.solver()(problem).sum_rate
    np.testing.assert_allclose(unfold.load_solution("b.npz").sum_rate, expected, rtol=1e-6)
