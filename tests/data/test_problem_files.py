import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import unfold
from unfold.io.schema import SOLUTION_FIELDS

from helpers import SCENE, SOLVE_FILE, assert_same_problem, drawn, variables
from plain import assert_feasible
from writers import LIMITS, WRITERS, matlab_links

FORMATS = [("npz", None), ("mat", "5"), ("mat", "7"), ("mat", "7.3")]
small = st.integers(1, 4)


def with_nan(array, value=np.nan):
    array[2].flat[0] = value
    return array


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda v: {"h_RU": None}, ["h_RU", "missing", "the file has G_t, G_r"]),
        (lambda v: {"P_BS": None}, ["P_BS or P_BS_dBm is missing"]),
        (lambda v: {"G_t": v["G_t"][:, :5]}, ["G_t", "M = 5", "M = 6"]),
        (lambda v: {"H_s": v["H_s"][:2]}, ["H_s", "n = 2", "n = 3"]),
        (lambda v: {"h_RU": v["h_RU"].swapaxes(1, 2)}, ["h_RU", "users_as_rows=true"]),
        (
            lambda v: {k: np.moveaxis(x, 0, -1) for k, x in v.items()},
            ["instance_axis=last"],
        ),
        (lambda v: {"G_r": with_nan(v["G_r"])}, ["G_r", "instance 2", "finite"]),
        (lambda v: {"P_BS": with_nan(v["P_BS"][:, None], np.inf)}, ["P_BS", "instance 2"]),
        (lambda v: {"noise_power": -90}, ["noise_power", "-90", "noise_power_dBm"]),
        (lambda v: {"P_U_dBm": 23}, ["both P_U and P_U_dBm", "0.1 W against 0.199526 W"]),
        (lambda v: {"phase_bits": 1.5}, ["phase_bits", "1.5"]),
        (lambda v: {"csi_nmse": -20}, ["csi_nmse", "-20"]),
        (lambda v: {"h_T": np.array("text")}, ["h_T"]),
        (lambda v: {"P_BS": np.array([{}], object)}, ["P_BS", "pickled"]),
        (lambda v: {"format_version": 99}, ["format_version 99", "upgrade"]),
    ],
)
@pytest.mark.usefixtures("nothing_written")
def test_bad_variables(refused, change, words):
    values = variables(drawn(3, M=6))
    np.savez("a.npz", **{k: v for k, v in (values | change(values)).items() if v is not None})
    message = refused(*SOLVE_FILE)
    assert all(word in message for word in ["a.npz", *words]), message


@pytest.mark.parametrize(("suffix", "version"), FORMATS)
@settings(max_examples=20)
@given(n=small, M=st.integers(0, 4), K=small, Nt=small, Nr=small)
def test_what_is_saved_loads_back(suffix, version, n, M, K, Nt, Nr):
    problem = drawn(n, M=M, K=K, Nt=Nt, Nr=Nr)
    random = np.random.default_rng(0)
    problem = problem.replace(P_U=random.random((n, K)), Gamma_r=[1e9, 1, 2, 0][:n])
    problem.save(path := f"mes données é/a b.{suffix}", version)
    assert_same_problem(unfold.load_problem(path), problem)
    solution = unfold.solver("unfolded_fast")(problem)
    solution.save(path, version)
    loaded = unfold.load_solution(path)
    for name in SOLUTION_FIELDS:
        np.testing.assert_array_equal(getattr(loaded, name), getattr(solution, name))


@pytest.mark.parametrize("write", WRITERS)
@settings(max_examples=20)
@given(
    n=small,
    sizes=st.tuples(small, small, small, small),
    exponent=st.integers(-7, 10),
    in_struct=st.booleans(),
    rename=st.sampled_from([str, str.lower, str.upper, lambda name: name.replace("_", "")]),
)
def test_matlab_habits(write, n, sizes, exponent, in_struct, rename):
    problem = drawn(n, **dict(zip(("M", "K", "Nt", "Nr"), sizes, strict=True)))
    problem = problem.replace(h_BU=problem.h_BU * 10.0**exponent)
    values = matlab_links(problem) | LIMITS
    values = {rename(name): value for name, value in values.items()} | {"comment": 7}
    write("a.mat", {"data": values} if in_struct else values)
    assert_same_problem(unfold.load_problem("a.mat"), problem)


def test_communication_only_needs_no_sensing_links_and_no_ris():
    full = drawn(3, M=5, Gamma_r_dB=None)
    values = {k: v for k, v in variables(full).items() if k not in ("G_t", "h_T", "h_R", "H_s")}
    solve = unfold.solver("search")
    np.testing.assert_allclose(solve(unfold.Problem(**values)).sum_rate, solve(full).sum_rate, 1e-4)
    del values["G_r"], values["h_RU"]
    bare = solve(unfold.Problem(**values)).sum_rate
    np.testing.assert_allclose(bare, unfold.solver("no_ris")(full).sum_rate, 1e-4)


@pytest.mark.parametrize("name", ["scene.npz", "scene.mat"])
def test_files_keep_the_reflectors(cli, name):
    problem = drawn(3, M=5, K=2, Nr=6, **SCENE)
    problem.save(name)
    assert_same_problem(problem, unfold.load_problem(name))
    assert "scatter_Gamma" in cli("solve", f"input={name}", f"output=out_{name}")
    assert_feasible(problem, unfold.load_solution(f"out_{name}"))
    cli("solve", f"input={name}", f"output=out_{name}", "scatter_Gamma_dB=[3,-2]")
    assert (
        unfold.load_solution(f"out_{name}").scatter_sinr > 10 ** np.array([0.299, -0.201])
    ).all()
