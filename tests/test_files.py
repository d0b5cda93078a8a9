"""Files as people save them give the same problem as a clean one."""

import os
import shutil
import subprocess
import sysconfig

import numpy as np
import pytest
from helpers import ROOT, assert_same_problem, drawn, variables
from hypothesis import given
from hypothesis import strategies as st
from writers import LIMITS, WRITERS, cells, channels, matlab_links

import unfold
from unfold.io.schema import SOLUTION_FIELDS

FORMATS = [("npz", None), ("mat", "5"), ("mat", "7"), ("mat", "7.3")]
small = st.integers(1, 4)


@pytest.mark.parametrize(("suffix", "version"), FORMATS)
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


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(("n", "K"), [(1, 4), (1, 1), (3, 2), (4, 4)])
def test_per_user_cells(write, n, K):
    problem = drawn(n, M=5, K=K)
    values = matlab_links(problem) | LIMITS
    values["h_BU"] = cells([problem.h_BU[:, :, k].T for k in range(K)])
    columns = [problem.h_RU[i, :, k : k + 1] for k in range(K) for i in range(n)]
    values["h_RU"] = cells(columns, (K, n))
    values["G_t"] = cells(list(problem.G_t))
    write("a.mat", values)
    assert_same_problem(unfold.load_problem("a.mat"), problem)


@pytest.mark.parametrize("kind", [np.complex64, np.float32, np.float64, np.int32])
def test_other_number_types(kind):
    random = np.random.default_rng(0)
    links = {k: random.integers(-9, 9, v.shape) for k, v in channels(drawn(2, M=5)).items()}
    np.savez("a.npz", **{name: link.astype(kind) for name, link in links.items()}, **LIMITS)
    assert_same_problem(unfold.load_problem("a.npz"), unfold.Problem(**links, **LIMITS))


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


def test_communication_only_needs_no_sensing_links_and_no_ris():
    full = drawn(3, M=5, Gamma_r_dB=None)
    values = {k: v for k, v in variables(full).items() if k not in ("G_t", "h_T", "h_R", "H_s")}
    solve = unfold.solver("search")
    np.testing.assert_allclose(solve(unfold.Problem(**values)).sum_rate, solve(full).sum_rate, 1e-4)
    del values["G_r"], values["h_RU"]
    bare = solve(unfold.Problem(**values)).sum_rate
    np.testing.assert_allclose(bare, unfold.solver("no_ris")(full).sum_rate, 1e-4)


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_the_matlab_round_trip(monkeypatch):
    monkeypatch.setenv("PATH", f"{sysconfig.get_path('scripts')}{os.pathsep}{os.environ['PATH']}")
    command = ["octave", "--no-gui", "--quiet", str(ROOT / "docs/round_trip.m")]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "the rates agree" in result.stdout
