"""Layouts that need no option give the clean file's problem, and no warning."""

import io
import itertools
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import assert_same_problem, drawn, variables
from plain import assert_feasible
from writers import LIMITS, WRITERS, cells, channels, draws, matlab_links, records, save_v73

import unfold
from unfold.io.formats.containers import write_arrays
from unfold.io.schema import SENSING_LINKS
from unfold.system.solution import stored_designs

SIZES = {"M": 6, "K": 3, "Nt": 2, "Nr": 4}
NO_RADAR = {"P_U_dBm": 20, "noise_power_dBm": -90, "Gamma_r": 0}
each_writer = pytest.mark.parametrize("write", WRITERS)


@pytest.fixture
def problem():
    return drawn(5, **SIZES)


@pytest.fixture(autouse=True)
def _no_warning(caplog):
    yield
    assert not [r.getMessage() for r in caplog.get_records("call") if r.levelname == "WARNING"]


def assert_reads(path, problem, rtol=1e-12):
    assert_same_problem(unfold.load_problem(path), problem, rtol)


def uplink_only(problem, **limits):
    links = {k: v for k, v in channels(problem).items() if k not in SENSING_LINKS}
    return unfold.Problem(**links, **NO_RADAR, **limits)


PACKINGS = {
    "cell per draw": lambda rows: {k: cells([row[k] for row in rows]) for k in rows[0]},
    "column of cells": lambda rows: {k: cells([row[k] for row in rows], (-1, 1)) for k in rows[0]},
    "struct array": lambda rows: {"trial": records(rows)},
    "cell of structs": lambda rows: {"trials": cells(rows)},
    "nested": lambda rows: {"data": {"runs": cells([{"channel": row} for row in rows])}},
}


@each_writer
@pytest.mark.parametrize("pack", PACKINGS)
@pytest.mark.parametrize(("n", "K", "Nr"), [(5, 3, 4), (3, 3, 3), (1, 2, 4), (4, 1, 4), (2, 2, 1)])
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
def test_cells_of_users_inside_each_draw(write, problem):
    rows = [row | {"h_RU": cells(list(row["h_RU"].T[..., None]))} for row in draws(problem)]
    write("a.mat", {"trial": records(rows)} | LIMITS)
    assert_reads("a.mat", problem)


def test_mat_version_4(problem):
    scipy.io.savemat("a.mat", draws(problem)[0] | LIMITS, format="4")
    assert_reads("a.mat", problem[0])


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_object(name, kind):
    """Return a string, table or date as v7 stores it: no sizes, and a link to its content."""
    link = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1))
    link += element(1, b"") + element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    labels = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + labels + element(14, link))


@pytest.mark.parametrize("kind", [b"string", b"table", b"datetime"])
def test_matlab_objects_beside_the_channels(problem, kind):
    fields = element(5, struct.pack("<i", 8)) + element(1, b"label\0\0\0rcs\0\0\0\0\0")
    head = [
        element(6, struct.pack("<II", x, 0)) + element(5, struct.pack("<ii", 1, 1)) for x in (2, 6)
    ]
    half = element(14, head[1] + element(1, b"") + element(9, struct.pack("<d", 0.5)))
    inside = element(14, head[0] + element(1, b"cfg") + fields + matlab_object(b"", kind) + half)
    scipy.io.savemat(stream := io.BytesIO(), matlab_links(problem) | LIMITS)
    header, rest = stream.getvalue()[:128], stream.getvalue()[128:]
    objects = matlab_object(b"first", kind) + matlab_object(b"second", kind)
    Path("a.mat").write_bytes(header + objects + inside + rest)
    assert_reads("a.mat", problem.replace(rcs=0.5))

    save_v73("b.mat", matlab_links(problem) | LIMITS | {"label": np.ones(6, np.uint32)})
    with h5py.File("b.mat", "r+") as file:
        file["label"].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
        file.create_group("#subsystem#")
    assert_reads("b.mat", problem)


@pytest.mark.parametrize("name", ["a.h5", "a.hdf5", "a.mat", "a.npz", "a.dat", "a"])
@pytest.mark.parametrize("group", ["", "scene/links/"])
def test_plain_hdf5(problem, name, group):
    with h5py.File(name, "w") as file:
        file.update({group + k: v for k, v in channels(problem).items()} | LIMITS)
        file["comment"] = "traced"
        file.attrs.update(rcs=0.5, origin="a site", format_version=7)
    assert_reads(name, problem.replace(rcs=0.5))


@pytest.mark.parametrize("name", ["a.pt", "a.pth", "a.bin"])
def test_pytorch_files(problem, name):
    tensors = {k: torch.tensor(v, requires_grad=True) for k, v in channels(problem).items()}
    tensors["G_r"] = torch.tensor(problem.G_r.conj()).conj()
    torch.save({"links": tensors, "note": None, **LIMITS, "weights": [1, 2, 3]}, name)
    assert_reads(name, problem.replace(weights=[1, 2, 3]))
    torch.save([{k: torch.tensor(v) for k, v in x.items()} | LIMITS for x in draws(problem)], name)
    assert_reads(name, problem)


def test_a_list_of_draws_with_their_own_limits():
    problem = drawn(3, **SIZES).replace(P_U=[[0.1], [0.2], [0.3]])
    limits = {"P_BS": 1, "noise_power_dBm": -90, "Gamma_r_dB": 5, "Gr": 2.0}
    rows = [{k: torch.tensor(v[..., None]) for k, v in x.items()} | limits for x in draws(problem)]
    torch.save([row | {"P_U": P_U} for row, P_U in zip(rows, (0.1, 0.2, 0.3), strict=True)], "a.pt")
    assert_reads("a.pt", problem)


def test_bfloat16_tensors(problem):
    weights = torch.tensor([0.5, 1.0, 2.0], dtype=torch.bfloat16)
    expected = problem.replace(weights=[0.5, 1, 2])
    assert_same_problem(problem.replace(weights=weights), expected)
    assert_same_problem(problem.replace(weights=list(weights)), expected)
    tensors = {k: torch.tensor(v) for k, v in channels(problem).items()}
    torch.save(tensors | LIMITS | {"weights": weights}, "a.pt")
    assert_reads("a.pt", expected)


def test_other_formats_leave_pytorch_alone(problem):
    problem.save("a.npz")
    problem.save("a.mat")
    code = "import sys, unfold; [unfold.load_problem(x) for x in sys.argv[1:]]; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, "a.npz", "a.mat"], text=True)
    assert "unfold.io.formats.mat5" in modules.split() and "torch" not in modules.split()


def test_a_folder_of_arrays(problem):
    Path("data.v2").mkdir()
    for name, value in (channels(problem) | LIMITS).items():
        np.save(f"data.v2/{name}.npy", value)
    Path("data.v2/notes.txt").write_text("traced")
    assert_reads("data.v2", problem)


@pytest.mark.parametrize(
    "spellings",
    ["{}_re {}_im", "{}_real {}_imag", "real_{} imag_{}", "{}Re {}Im", "{}_r {}_i", "{}_I {}_Q"],
)
def test_split_parts(problem, spellings):
    def split(links):
        real, imaginary = spellings.split()
        parts = {real.format(k): v.real for k, v in links.items()}
        return parts | {imaginary.format(k): v.imag for k, v in links.items()}

    np.savez("a.npz", **split(channels(problem)), **LIMITS)
    assert_reads("a.npz", problem)
    for write in WRITERS:
        write("a.mat", {"trial": records([split(row) for row in draws(problem)])} | LIMITS)
        assert_reads("a.mat", problem)


def test_parts_as_fields_and_under_other_names(problem):
    links = {k: {"re": v.real, "im": v.imag} for k, v in matlab_links(problem).items()}
    links["F"] = links.pop("G_t")
    scipy.io.savemat("a.mat", links | LIMITS)
    assert_same_problem(unfold.load_problem("a.mat", names={"G_t": "F"}), problem)


@pytest.mark.parametrize("sizes", [(5, 3, 4), (1, 3, 4), (5, 1, 1)])
def test_one_subcarrier(sizes):
    n, K, Nr = sizes
    problem = drawn(n, M=6, K=K, Nt=2, Nr=Nr)
    for axis in (-1, 1, (1, -1)):
        links = {k: np.expand_dims(v, axis) for k, v in channels(problem).items()}
        np.savez("a.npz", **links, **LIMITS)
        assert_reads("a.npz", problem)
    for write, axis in itertools.product(WRITERS, (-1, -2)):
        links = {
            k: np.expand_dims(np.moveaxis(v, 0, -1), axis) for k, v in channels(problem).items()
        }
        write("a.mat", links | LIMITS)
        assert_reads("a.mat", problem)


def test_one_subcarrier_of_one_draw(problem):
    np.savez("a.npz", **{k: v[..., None] for k, v in draws(problem)[0].items()}, **LIMITS)
    assert_reads("a.npz", problem[0])


@pytest.mark.parametrize("link", ["h_BU", "H_s"])
@pytest.mark.parametrize("blank", [None, np.zeros((0, 0)), 0, 0j])
def test_no_direct_link_or_self_interference(problem, link, blank):
    def blanked(links):
        return {k: v for k, v in (links | {link: blank}).items() if v is not None}

    expected = problem.replace(**{link: 0 * getattr(problem, link)})
    assert_same_problem(unfold.Problem(**blanked(channels(problem)), **LIMITS), expected)
    np.savez("a.npz", **blanked(channels(problem)), **LIMITS)
    assert_reads("a.npz", expected)
    for write in WRITERS:
        write("a.mat", blanked(matlab_links(problem)) | LIMITS)
        assert_reads("a.mat", expected)
        write("a.mat", {"trial": records([blanked(row) for row in draws(problem)])} | LIMITS)
        assert_reads("a.mat", expected)


def test_limits_in_decibels_and_in_both_units(problem):
    linear = {"P_BS": 1, "P_U": [0.1] * 3, "noise_power": np.float32(1e-12), "Gamma_r": 10**0.5}
    np.savez("a.npz", **channels(problem), **LIMITS, **linear, rcs_dB=-10, csi_nmse_dB=-20)
    assert_reads("a.npz", problem.replace(rcs=0.1, csi_nmse=0.01), 1e-7)
    replaced = unfold.load_problem("a.npz", rcs=2, csi_nmse_dB=-30)
    assert_same_problem(replaced, problem.replace(rcs=2, csi_nmse=0.001), 1e-7)


@pytest.mark.parametrize("method", ["unfolded_fast", "search"])
def test_no_budget_at_the_bs_without_a_radar(problem, method):
    links = {k: v for k, v in channels(problem[:2]).items() if k not in SENSING_LINKS}
    np.savez("a.npz", **links, **NO_RADAR)
    loaded, solve = unfold.load_problem("a.npz"), unfold.solver(method)
    assert_feasible(loaded, solution := solve(loaded))
    np.testing.assert_allclose(solution.sum_rate, solve(loaded.replace(P_BS=1)).sum_rate, 1e-3)


@each_writer
def test_scalars_that_only_look_like_channels(write, problem):
    scalars = {"Gt": 5.0, "Gr": 3, "ht": 10.0, "hr": 1.5, "hs": 2.0, "hBU": 25.0}
    write("a.mat", scalars | matlab_links(problem) | LIMITS)
    assert_reads("a.mat", problem)
    links = {k.lower(): v for k, v in matlab_links(problem).items() if k not in SENSING_LINKS}
    write("a.mat", scalars | {"G_t": 2.0, "G_r": 2.0} | links | NO_RADAR)
    assert_reads("a.mat", uplink_only(problem))


@each_writer
def test_the_rest_of_a_workspace(write, problem):
    rest = {
        "K": 3,
        "rate": np.ones((4, 5)),
        "theta": np.ones(6, complex),
        "G_r_los": problem.G_r[0],
    }
    rest |= {"results": records([{"P_BS_dBm": x, "rate": np.ones(x)} for x in (1, 2)])}
    write("a.mat", rest | matlab_links(problem) | LIMITS | {"alpha": 2.2, "Gamma_i": 1.0})
    assert_reads("a.mat", problem)


@pytest.mark.parametrize(("name", "version"), [("a.npz", None), ("a.mat", "7"), ("a.mat", "7.3")])
@pytest.mark.parametrize("sizes", [(1, 0, 4, 2), (4, 4, 4, 4), (2, 2, 2, 2), (1, 3, 3, 1)])
def test_our_own_files_bring_no_warning(name, version, sizes):
    n, M, K, Nr = sizes
    problem = drawn(n, M=M, K=K, Nt=Nr, Nr=Nr)
    designs = stored_designs(unfold.solver("unfolded_fast")(problem))
    designs |= {"iterations": np.full(n, 7), "converged": np.ones(n, bool)}
    write_arrays(name, variables(problem) | designs, version)
    assert_reads(name, problem)
