import itertools

import numpy as np
import pytest

import unfold
from unfold.cli.solve import SolveSettings

from helpers import assert_same_problem, drawn, typed_settings, variables
from writers import LIMITS, matlab_links, save_v7


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_any_order_of_any_array(order):
    problem = drawn(5, M=6, K=3, Nt=2).replace(P_U=np.arange(1, 6)[:, None])
    arrays, axes = variables(problem), {"P_U": "K n", "h_T": ["Nt", "n"]}
    arrays |= {name: arrays[name].T for name in axes}
    for name, letters in (("G_t", ("n", "M", "Nt")), ("h_RU", ("n", "M", "K"))):
        arrays[name] = arrays[name].transpose(order)
        axes[name] = " x ".join(letters[axis] for axis in order)
    assert_same_problem(unfold.Problem(**arrays, axes=axes), problem)


@pytest.mark.parametrize("n", [1, 3])
def test_a_matlab_file_may_leave_out_the_draws(n):
    problem = drawn(n, M=6, K=3, Nt=2)
    links = matlab_links(problem)
    save_v7("a.mat", links | {"G_t": links["G_t"].swapaxes(0, 1)} | LIMITS)
    for order in ("Nt M n", "Nt M"):
        assert_same_problem(unfold.load_problem("a.mat", axes={"G_t": order}), problem)
    for axes, cause in (
        ({"G_t": "N M n"}, "expected M Nt in the"),
        ({"F": "n"}, "no such variable"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            unfold.load_problem("a.mat", axes=axes)


@pytest.mark.parametrize("order", ["Nt M n", "[Nt,M,n]", "Nt×M×n", "Nt,M,n"])
def test_axes_on_a_command_line(order):
    problem = drawn(3, M=6, K=3, Nt=2)
    np.savez("a.npz", **variables(problem) | {"G_t": problem.G_t.T})
    settings = typed_settings(SolveSettings, "solve", "input=a.npz", f"axes.G_t={order}")
    assert_same_problem(settings.read(), problem)
