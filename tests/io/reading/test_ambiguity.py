import numpy as np
import pytest

import unfold
from unfold.io.formats.containers import write_arrays
from unfold.system.solution import stored_designs

from helpers import assert_same_problem, drawn, variables
from writers import (
    LIMITS,
    RADAR_OFF,
    as_mat,
    as_npz,
    assert_reads,
    cells,
    channels,
    draws,
    each_format,
    save_v7,
)


@each_format
@pytest.mark.parametrize("shared", [False, True])
def test_one_user_with_a_dropped_axis(needs_options, save, shared):
    full = drawn(5, M=6, K=1, Nt=2)
    links = {"h_BU": full.h_BU[..., 0], "h_RU": full.h_RU[..., 0]}
    options = {"users": 1, "convention": "paper"}  # a vector does not show if it was a row
    if shared:
        expected = unfold.Problem(h_BU=full.h_BU, h_RU=full.h_RU, G_r=full.G_r[0], **RADAR_OFF)
        needs_options(save(links, RADAR_OFF | {"G_r": full.G_r[0]}), "users=1", expected, **options)
    else:
        needs_options(save(channels(full) | links), "users=1", full, **options)


def test_users_that_all_draws_share(needs_options, said):
    full = drawn(3, M=6, K=3)
    shared = {"h_BU": full.h_BU[0], "h_RU": full.h_RU[0]}
    path = as_mat(channels(full), LIMITS | shared)
    needs_options(path, "users=3", full.replace(**shared), users=3)
    assert "K = 3, but K = 2 from users=2" in said(path, users=2)


def test_one_antenna_with_a_dropped_axis(said):
    full = drawn(5, M=6, K=3, Nr=1)
    assert "5 draws with Nr = 1" in said(
        as_mat({"G_r": full.G_r[..., 0], "h_RU": full.h_RU}, RADAR_OFF)
    )


@each_format
@pytest.mark.parametrize("sizes", [(6, 3, 2, 4), (6, 4, 4, 4), (4, 4, 4, 4), (6, 1, 1, 1)])
def test_conventions(needs_options, save, sizes):
    problem = drawn(5, **dict(zip(("M", "K", "Nt", "Nr"), sizes, strict=True)))
    ours = channels(problem)
    downlink = {"h_BU": ours["h_BU"].mT, "h_RU": ours["h_RU"].mT, "G_r": ours["G_r"].conj()}
    needs_options(save(ours | downlink), "convention=downlink", problem, convention="downlink")
    applied = {"G_r": ours["G_r"].conj().mT, "H_s": ours["H_s"].conj().mT}
    applied["h_T"] = ours["h_T"].conj()
    needs_options(save(ours | applied), "convention=as_applied", problem, convention="as_applied")
    assert_same_problem(
        unfold.Problem(**ours | applied, **LIMITS, convention="as_applied"), problem
    )


@pytest.mark.parametrize("K", [1, 3])
def test_a_downlink_with_a_row_per_user(needs_options, K):
    problem = drawn(1, M=6, K=K, Nt=2)
    ours = draws(problem)[0]
    rows = {k: cells(list(ours[k].T[:, None])) for k in ("h_BU", "h_RU")}
    save_v7("a.mat", ours | rows | {"G_r": ours["G_r"].conj()} | LIMITS)
    needs_options("a.mat", "convention=downlink", problem, convention="downlink")


def test_the_options_on_a_command_line(cli, refused):
    problem = drawn(5, M=6, K=1)
    links = {"G_r": problem.G_r.conj(), "h_BU": problem.h_BU[..., 0], "h_RU": problem.h_RU[..., 0]}
    as_npz({k: np.stack([v.real, v.imag], -1) for k, v in links.items()}, RADAR_OFF | {"bits": 8})
    solve = ("solve", "input=a.npz", "output=b.npz", "method=unfolded_fast")
    options = ("users=1", "complex_axis=last", "convention=downlink", "cells=draws")
    assert "a.npz: bits looks like phase_bits" in refused(*solve, *options)
    text = cli(*solve, *options, "names.phase_bits=null")
    assert "n=5, M=6, K=1, Nt=1, Nr=4" in text and "warning" not in text
    assert "input=FILE is missing, and users" in refused("evaluate", "users=2")


def test_surfaces_or_subcarriers_in_place_of_draws(said, problem):
    first = draws(problem)[0]
    save_v7("a.mat", first | {k: cells([first[k]] * 2) for k in ("G_t", "G_r", "h_RU")} | LIMITS)
    assert "several surfaces" in said("a.mat") and said("a.mat", instance_axis="last") == ""
    save_v7("a.mat", first | {"G_r": cells([first["G_r"], first["G_r"][:2]])} | LIMITS)
    assert "several surfaces" in said("a.mat")
    assert "several subcarriers" in said(as_mat(channels(problem), LIMITS | {"N_sc": 5}))


@pytest.mark.parametrize(("name", "version"), [("a.npz", None), ("a.mat", "7"), ("a.mat", "7.3")])
@pytest.mark.parametrize("sizes", [(1, 0, 4, 2), (4, 4, 4, 4), (2, 2, 2, 2), (1, 3, 3, 1)])
@pytest.mark.usefixtures("no_warning")
def test_our_own_files_bring_no_warning(name, version, sizes):
    n, M, K, Nr = sizes
    problem = drawn(n, M=M, K=K, Nt=Nr, Nr=Nr)
    designs = stored_designs(unfold.solver("unfolded_fast")(problem))
    designs |= {"iterations": np.full(n, 7), "converged": np.ones(n, bool)}
    write_arrays(name, variables(problem) | designs, version)
    assert_reads(name, problem)
