"""A file that could mean two things names the option that settles it, or is refused by cause."""

import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import assert_same_problem, drawn
from writers import LIMITS, WRITERS, cells, channels, draws, matlab_links, records, save_v7

import unfold
from unfold.io.formats import mat5
from unfold.system.problem import describe

UPLINK = ("G_r", "h_BU", "h_RU")
NO_RADAR = LIMITS | {"Gamma_r_dB": -np.inf}


def save_npz(path, values):
    with open(path, "wb") as stream:
        np.savez(stream, **values)


def as_npz(links, rest=LIMITS):
    save_npz("a.npz", links | rest)
    return "a.npz"


def as_mat(links, rest=LIMITS):
    save_v7("a.mat", {k: np.moveaxis(v, 0, -1) for k, v in links.items()} | rest)
    return "a.mat"


each_format = pytest.mark.parametrize("save", [as_npz, as_mat])


@pytest.fixture
def problem():
    return drawn(5, M=6, K=3, Nt=2)


@pytest.fixture
def said(caplog):
    """Return the error or the warnings that reading a file brings."""

    def read(path, **options):
        caplog.clear()
        try:
            unfold.load_problem(path, **options)
        except unfold.InputError as error:
            return f"refused: {error}"
        return " ".join(r.getMessage() for r in caplog.records if r.levelname == "WARNING")

    return read


@pytest.fixture
def settles(said):
    """Check that a bare file brings `words`, and reads right and quietly with the options."""

    def check(path, words, expected, **options):
        assert words in said(path)
        assert said(path, **options) == ""
        assert_same_problem(unfold.load_problem(path, **options), expected)

    return check


@pytest.mark.parametrize(
    ("stored", "name", "value"),
    [
        ("min_rates", "min_rate", 1.5),
        ("Rmin", "min_rate", [1, 2, 3]),
        ("rate_min", "min_rate", 1.5),
        ("min_rte", "min_rate", 1.5),
        ("weight", "weights", [1, 2, 3]),
        ("user_weights", "weights", [1, 2, 3]),
        ("RCS_dBsm", "rcs_dB", -10),
        ("n_bits", "phase_bits", 2),
        ("nmse_dB", "csi_nmse_dB", -20),
    ],
)
def test_near_miss_limits(settles, said, problem, stored, name, value):
    path = as_npz(channels(problem), LIMITS | {stored: value})
    settles(path, f"names.{name}={stored}", problem.replace(**{name: value}), names={name: stored})
    assert said(path, names={name: None}) == said(path, **{name: value}) == ""


@each_format
@pytest.mark.parametrize(
    "names",
    [
        {"G_r": "G", "h_RU": "Hr_all"},
        {"G_r": "first_hop", "h_RU": "second_hop"},
        {"G_r": "G", "h_RU": "Hr"},
        {"h_BU": "Hd"},
        {"h_BU": "uplink"},
    ],
)
def test_links_under_other_names(settles, problem, save, names):
    links = {name: getattr(problem, name) for name in UPLINK}
    path = save({names.get(k, k): v for k, v in links.items()}, NO_RADAR)
    settles(path, [*names.values()][0], unfold.Problem(**links, **NO_RADAR), names=names)


def test_self_interference_under_another_name(settles, said, problem):
    path = as_npz({k.replace("H_s", "H_SI"): v for k, v in channels(problem).items()})
    settles(path, "names.H_s=H_SI", problem, names={"H_s": "H_SI"})
    assert said(path, names={"H_s": None}) == ""
    without = {k: v for k, v in channels(problem).items() if k != "H_s"}
    assert "no self-interference, but the file has SI_dB" in said(as_npz(without | {"SI_dB": -110}))


def test_a_missing_variable_comes_with_its_likely_name(said, problem):
    limits = {k.replace("noise_power", "sigma2"): v for k, v in LIMITS.items()}
    assert "perhaps names.noise_power_dBm=sigma2_dBm" in said(as_npz(channels(problem), limits))


@each_format
@pytest.mark.parametrize("shared", [False, True])
def test_one_user_with_a_dropped_axis(settles, save, shared):
    full = drawn(5, M=6, K=1, Nt=2)
    links = {"h_BU": full.h_BU[..., 0], "h_RU": full.h_RU[..., 0]}
    options = {"users": 1, "convention": "paper"}  # a vector does not show if it was a row
    if shared:
        expected = unfold.Problem(h_BU=full.h_BU, h_RU=full.h_RU, G_r=full.G_r[0], **NO_RADAR)
        settles(save(links, NO_RADAR | {"G_r": full.G_r[0]}), "users=1", expected, **options)
    else:
        settles(save(channels(full) | links), "users=1", full, **options)


def test_users_that_all_draws_share(settles, said):
    full = drawn(3, M=6, K=3)
    shared = {"h_BU": full.h_BU[0], "h_RU": full.h_RU[0]}
    path = as_mat(channels(full), LIMITS | shared)
    settles(path, "users=3", full.replace(**shared), users=3)
    assert "K = 3, but K = 2 from users=2" in said(path, users=2)


def test_one_antenna_with_a_dropped_axis(said):
    full = drawn(5, M=6, K=3, Nr=1)
    assert "5 draws with Nr = 1" in said(
        as_mat({"G_r": full.G_r[..., 0], "h_RU": full.h_RU}, NO_RADAR)
    )


@pytest.mark.parametrize(("end", "axis"), [("first", 0), ("last", -1)])
@pytest.mark.parametrize("form", ["draw.npz", "all.npz", "draw.mat", "all.mat", "cells.mat"])
def test_parts_on_an_axis(settles, problem, end, axis, form):
    def parts(links):
        return {k: np.stack([v.real, v.imag], axis) for k, v in links.items()}

    if form.startswith("draw"):
        values, problem = parts(draws(problem)[0]), problem[0]
    elif form.startswith("cells"):
        values = {"trial": records([parts(row) for row in draws(problem)])}
    else:
        values = parts(channels(problem) if form.endswith("npz") else matlab_links(problem))
    (save_npz if form.endswith("npz") else save_v7)(form, values | LIMITS)
    settles(form, f"complex_axis={end}", problem, complex_axis=end)


def test_two_draws_of_real_channels(settles, problem):
    links = {name: link.real for name, link in channels(problem[:2]).items()}
    expected = unfold.Problem(**links, **LIMITS)
    settles(as_mat(links), "complex_axis=none", expected, complex_axis="none")


@each_format
@pytest.mark.parametrize("sizes", [(6, 3, 2, 4), (6, 4, 4, 4), (4, 4, 4, 4), (6, 1, 1, 1)])
def test_conventions(settles, save, sizes):
    problem = drawn(5, **dict(zip(("M", "K", "Nt", "Nr"), sizes, strict=True)))
    ours = channels(problem)
    downlink = {"h_BU": ours["h_BU"].mT, "h_RU": ours["h_RU"].mT, "G_r": ours["G_r"].conj()}
    settles(save(ours | downlink), "convention=downlink", problem, convention="downlink")
    applied = {"G_r": ours["G_r"].conj().mT, "H_s": ours["H_s"].conj().mT}
    applied["h_T"] = ours["h_T"].conj()
    settles(save(ours | applied), "convention=as_applied", problem, convention="as_applied")
    assert_same_problem(
        unfold.Problem(**ours | applied, **LIMITS, convention="as_applied"), problem
    )


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("n", [3, 5])
@pytest.mark.parametrize("role", ["users", "draws"])
def test_cells_beside_a_fixed_surface(settles, write, n, role):
    full = drawn(n, M=6, K=3)
    links = {"h_BU": full.h_BU, "h_RU": full.h_RU}
    packed = {k: cells(list(v.T if role == "users" else v)) for k, v in links.items()}
    write("a.mat", packed | {"G_r": full.G_r[0]} | NO_RADAR)
    expected = unfold.Problem(**links, G_r=full.G_r[0], **NO_RADAR)
    settles("a.mat", f"cells={role}", expected, cells=role)


@pytest.mark.parametrize("in_struct", [False, True])
def test_a_row_per_draw_is_not_taken_for_a_user(settles, in_struct):
    problem = drawn(5, M=6, K=1, Nt=2)
    rows = [x | {"h_BU": x["h_BU"].T, "h_RU": x["h_RU"].T} for x in draws(problem)]
    per_draw = {k: cells([row[k] for row in rows]) for k in rows[0]}
    save_v7("a.mat", ({"trial": records(rows)} if in_struct else per_draw) | LIMITS)
    settles("a.mat", "users=1", problem, users=1, convention="paper")


@pytest.mark.parametrize("K", [1, 3])
def test_a_downlink_with_a_row_per_user(settles, K):
    problem = drawn(1, M=6, K=K, Nt=2)
    ours = draws(problem)[0]
    rows = {k: cells(list(ours[k].T[:, None])) for k in ("h_BU", "h_RU")}
    save_v7("a.mat", ours | rows | {"G_r": ours["G_r"].conj()} | LIMITS)
    settles("a.mat", "convention=downlink", problem, convention="downlink")


def test_links_that_are_packed_differently(settles):
    problem = drawn(3, M=6, K=3, Nt=2)
    rows = [row | {"h_RU": cells(list(row["h_RU"].T[..., None]))} for row in draws(problem)]
    save_v7("a.mat", {"trial": records(rows)} | LIMITS)
    settles("a.mat", "cells=users", problem, cells="users")


def test_hdf5_with_reversed_axes(said, problem):
    with h5py.File("a.h5", "w") as file:
        for name, link in matlab_links(problem).items():
            file.update({f"{name}_re": link.real.T, f"{name}_im": link.imag.T})
        file.update(LIMITS)
    assert "all axes reversed" in said("a.h5")
    assert_same_problem(unfold.load_problem("a.h5"), problem)


def test_the_options_on_a_command_line(cli, refused):
    problem = drawn(5, M=6, K=1)
    links = {"G_r": problem.G_r.conj(), "h_BU": problem.h_BU[..., 0], "h_RU": problem.h_RU[..., 0]}
    as_npz({k: np.stack([v.real, v.imag], -1) for k, v in links.items()}, NO_RADAR | {"bits": 8})
    solve = ("solve", "input=a.npz", "output=b.npz", "method=unfolded_fast")
    options = ("users=1", "complex_axis=last", "convention=downlink", "cells=draws")
    assert "warning: a.npz: bits looks like phase_bits" in cli(*solve, *options)
    text = cli(*solve, *options, "names.phase_bits=null")
    assert "n=5, M=6, K=1, Nt=1, Nr=4" in text and "warning" not in text
    assert "input=FILE is missing, and users" in refused("evaluate", "users=2")


def twice(array):
    return np.stack([array, 2 * array], -1)


def cascaded(links):
    return np.einsum("nmr,nmk->nrmk", links["G_r"].conj(), links["h_RU"])


@each_format
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda v: {k: twice(x) for k, x in v.items()}, "several subcarriers"),
        (lambda v: v | {k: twice(v[k]) for k in ("G_r", "h_RU")}, "several surfaces"),
        (lambda v: v | {"G_r2": v["G_r"], "h_RU2": v["h_RU"]}, "several surfaces"),
        (lambda v: {f"{k}_{i}": v[k] for k in ("G_r", "h_RU") for i in (1, 2)}, "several surfaces"),
        (lambda v: {"h_BU": v["h_BU"], "H_cascaded": cascaded(v)}, "cascaded"),
        (lambda v: {"h_BU": v["h_BU"], "V": cascaded(v)}, "cascaded"),
        (lambda v: {"h_BU": v["h_BU"], "h_RU": cascaded(v)}, "cascaded"),
    ],
)
def test_systems_outside_the_model(said, problem, save, change, cause):
    message = said(save(change({name: getattr(problem, name) for name in UPLINK}), NO_RADAR))
    assert message.startswith("refused") and cause in message


def test_surfaces_or_subcarriers_in_place_of_draws(said, problem):
    first = draws(problem)[0]
    save_v7("a.mat", first | {k: cells([first[k]] * 2) for k in ("G_t", "G_r", "h_RU")} | LIMITS)
    assert "several surfaces" in said("a.mat") and said("a.mat", instance_axis="last") == ""
    save_v7("a.mat", first | {"G_r": cells([first["G_r"], first["G_r"][:2]])} | LIMITS)
    assert "several surfaces" in said("a.mat")
    assert "several subcarriers" in said(as_mat(channels(problem), LIMITS | {"N_sc": 5}))


def test_the_list_of_variables_is_capped(said):
    path = as_npz({f"variable_{index}": index for index in range(300)})
    for message in (said(path), said(path, names={"h_BU": "Hd"})):
        assert "and 292 more" in message and len(message) < 400


def test_the_summary_shows_every_limit(problem):
    limits = {"weights": [1, 2, 3], "min_rate": 0.5, "phase_bits": 2, "csi_nmse": 0.01, "rcs": 0.1}
    text = describe(problem.replace(P_U_dBm=[10, 15, 20], H_s=0, **limits))
    assert text.endswith(
        "H_s none, h_T -52.0, h_R -52.0\nlimits: P_BS 30.0 dBm, P_U 10.0 to 20.0 dBm, "
        "noise_power -90.0 dBm, Gamma_r 5.0 dB, rcs 0.1, weights 1 to 3, min_rate 0.5 bit/s/Hz, "
        "phase_bits 2, csi_nmse -20.0 dB"
    )


@pytest.mark.parametrize("pack", [dict, lambda x: records([x]), lambda x: cells([x, x])])
def test_structs_and_cells_are_sized_before_they_are_inflated(said, pack):
    save_v7("a.mat", {"data": pack({"G_r": np.zeros((10**6, 4)), "h_BU": 0} | LIMITS)})
    tracemalloc.start()
    message, peak = said("a.mat"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "M = 1,000,000 is past the limit" in message and peak < 4e6  # of 32 MB


def test_a_struct_with_too_much_beside_the_channels(said, problem, monkeypatch):
    monkeypatch.setattr(mat5, "_MAX_INFLATED_ENTRIES", 1000)
    scipy.io.savemat("a.mat", {"data": matlab_links(problem) | {"log": np.ones(999)}} | LIMITS)
    assert "data holds 1,399 entries, past the limit" in said("a.mat")


def test_pytorch_files_hold_only_named_tensors(said):
    torch.save({"h_BU": torch.ones(2, 2), "origin": Path("site.xml")}, "a.pt")
    assert "never loaded" in said("a.pt")
    torch.save(torch.ones(2, 2), "a.pt")
    assert "save a dictionary" in said("a.pt")
    Path("a.pt").write_bytes(Path("a.pt").read_bytes()[:200])
    assert "truncated" in said("a.pt")
