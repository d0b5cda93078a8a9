import numpy as np
import pytest
import torch

import unfold

from helpers import assert_same_problem, drawn
from writers import (
    LIMITS,
    RADAR_OFF,
    WRITERS,
    assert_reads,
    cells,
    draws,
    each_writer,
    matlab_links,
    records,
    save_v7,
)

SIZES = {"M": 6, "K": 3, "Nt": 2, "Nr": 4}
PACKINGS = {
    "cell per draw": lambda rows: {k: cells([row[k] for row in rows]) for k in rows[0]},
    "column of cells": lambda rows: {k: cells([row[k] for row in rows], (-1, 1)) for k in rows[0]},
    "struct array": lambda rows: {"trial": records(rows)},
    "cell of structs": lambda rows: {"trials": cells(rows)},
    "nested": lambda rows: {"data": {"runs": cells([{"channel": row} for row in rows])}},
}


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("n", [3, 5])
@pytest.mark.parametrize("role", ["users", "draws"])
def test_cells_beside_a_fixed_surface(needs_options, write, n, role):
    full = drawn(n, M=6, K=3)
    links = {"h_BU": full.h_BU, "h_RU": full.h_RU}
    packed = {k: cells(list(v.T if role == "users" else v)) for k, v in links.items()}
    write("a.mat", packed | {"G_r": full.G_r[0]} | RADAR_OFF)
    expected = unfold.Problem(**links, G_r=full.G_r[0], **RADAR_OFF)
    needs_options("a.mat", f"cells={role}", expected, cells=role)


@pytest.mark.parametrize("in_struct", [False, True])
def test_a_row_per_draw_is_not_taken_for_a_user(needs_options, in_struct):
    problem = drawn(5, M=6, K=1, Nt=2)
    rows = [x | {"h_BU": x["h_BU"].T, "h_RU": x["h_RU"].T} for x in draws(problem)]
    per_draw = {k: cells([row[k] for row in rows]) for k in rows[0]}
    save_v7("a.mat", ({"trial": records(rows)} if in_struct else per_draw) | LIMITS)
    needs_options("a.mat", "users=1", problem, users=1, convention="paper")


def test_links_that_are_packed_differently(needs_options):
    problem = drawn(3, M=6, K=3, Nt=2)
    rows = [row | {"h_RU": cells(list(row["h_RU"].T[..., None]))} for row in draws(problem)]
    save_v7("a.mat", {"trial": records(rows)} | LIMITS)
    needs_options("a.mat", "cells=users", problem, cells="users")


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


@each_writer
@pytest.mark.parametrize("pack", PACKINGS)
@pytest.mark.parametrize(("n", "K", "Nr"), [(5, 3, 4), (3, 3, 3), (1, 2, 4), (4, 1, 4), (2, 2, 1)])
@pytest.mark.usefixtures("no_warning")
def test_a_cell_or_struct_per_draw(write, pack, n, K, Nr, caplog):
    budgets = np.random.default_rng(0).random((n, K))
    problem = drawn(n, M=6, K=K, Nt=2, Nr=Nr)
    write("shared.mat", PACKINGS[pack](draws(problem)) | {"limits": LIMITS})
    assert_reads("shared.mat", problem)
    own = [{"P_U": budgets[i], "P_BS": i + 1.0} | row for i, row in enumerate(draws(problem))]
    write("own.mat", PACKINGS[pack](own) | {"noise_power_dBm": -90, "Gamma_r_dB": 5})
    assert_reads("own.mat", problem.replace(P_U=budgets, P_BS=np.arange(n) + 1.0))
    if n == K and pack in ("cell per draw", "column of cells"):  # cells per user look the same
        assert "are read as draws" in caplog.text
        caplog.clear()


@each_writer
@pytest.mark.parametrize("Nr", [1, 4])
@pytest.mark.usefixtures("no_warning")
def test_a_struct_per_user(write, Nr):
    problem = drawn(5, **SIZES | {"Nr": Nr})
    users = [
        {"h_BU": problem.h_BU[:, :, k].T, "h_RU": problem.h_RU[:, :, k].T, "weights": k + 1.0}
        for k in range(3)
    ]
    rest = {k: v for k, v in matlab_links(problem).items() if k not in users[0]}
    write("a.mat", rest | LIMITS | {"user": records(users)})
    assert_reads("a.mat", problem.replace(weights=[1, 2, 3]))


@each_writer
@pytest.mark.usefixtures("no_warning")
def test_cells_of_users_inside_each_draw(write, problem):
    rows = [row | {"h_RU": cells(list(row["h_RU"].T[..., None]))} for row in draws(problem)]
    write("a.mat", {"trial": records(rows)} | LIMITS)
    assert_reads("a.mat", problem)


@pytest.mark.usefixtures("no_warning")
def test_a_list_of_draws_with_their_own_limits():
    problem = drawn(3, **SIZES).replace(P_U=[[0.1], [0.2], [0.3]])
    limits = {"P_BS": 1, "noise_power_dBm": -90, "Gamma_r_dB": 5, "Gr": 2.0}
    rows = [{k: torch.tensor(v[..., None]) for k, v in x.items()} | limits for x in draws(problem)]
    torch.save([row | {"P_U": P_U} for row, P_U in zip(rows, (0.1, 0.2, 0.3), strict=True)], "a.pt")
    assert_reads("a.pt", problem)
