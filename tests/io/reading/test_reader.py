import h5py
import numpy as np
import pytest
import torch

import unfold

from helpers import assert_same_problem
from writers import as_matlab, cells, records, save_v7, save_v73

OF_DOWNLINK = {"P_BS_dBm": 30, "noise_power_dBm": -90}
OF_UPLINK = OF_DOWNLINK | {"P_U_dBm": 20, "Gamma_r": 0}
FORMS = {
    "hops": ("downlink", ("H_d", "H_r", "G")),
    "cascade": ("downlink", ("H_d", "cascade")),
    "uplink's cascade": ("uplink", ("h_BU", "cascade")),
}


def drawn_link(link="downlink", n=5, K=3, N=4):
    return unfold.Scenario(link=link, M=7, K=K, Nt=N, Nr=N, Gamma_r_dB=None).draw(n)


def npz(values):
    np.savez("a.npz", **values)
    return "a.npz"


def mat(values, writer=save_v7):
    writer("a.mat", values)
    return "a.mat"


def hdf5(values):
    with h5py.File("a.h5", "w") as file:
        file.update({f"data/{name}": x for name, x in values.items()})
    return "a.h5"


def pytorch(values):
    torch.save({name: torch.tensor(x) for name, x in values.items()}, "a.pt")
    return "a.pt"


def each(change, links):
    return {name: change(link) for name, link in links.items()}


def per_user(links, pack):
    """Pack the links that have a user axis, given as (K, n, ...); the others go as MATLAB's."""
    axis = 1 if "H_d" in links else -1
    return {
        k: as_matlab(x) if k == "G" else pack(np.moveaxis(x, axis, 0)) for k, x in links.items()
    }


def parts(links):
    return {f"{k}_{part}": getattr(x, part) for k, x in links.items() for part in ("real", "imag")}


def structs(links):
    return {"trial": records([{k: x[i] for k, x in links.items()} for i in range(5)])}


def grid(users):
    return cells([np.atleast_2d(x) for draws in users for x in draws], users.shape[:2])


LAYOUTS = {
    "npz": lambda v: (npz(v), {}),
    "mat": lambda v: (mat(each(as_matlab, v)), {}),
    "mat 7.3": lambda v: (mat(each(as_matlab, v), save_v73), {}),
    "hdf5": lambda v: (hdf5(v), {"reversed_axes": False}),
    "pytorch": lambda v: (pytorch(v), {}),
    "draws last": lambda v: (npz(each(as_matlab, v)), {"instance_axis": "last"}),
    "split parts": lambda v: (npz(parts(v)), {}),
    "parts on an axis": lambda v: (
        npz(each(lambda x: np.stack([x.real, x.imag], -1), v)),
        {"complex_axis": "last"},
    ),
    "one subcarrier": lambda v: (npz(each(lambda x: x[:, None], v)), {}),
    "one subcarrier last": lambda v: (npz(each(lambda x: x[..., None], v)), {}),
    "other case": lambda v: (npz({k.replace("_", "").upper(): x for k, x in v.items()}), {}),
    "other names": lambda v: (
        npz({f"x{i}": x for i, x in enumerate(v.values())}),
        {"names": {k: f"x{i}" for i, k in enumerate(v)}, "convention": "paper"},
    ),
    "cell per draw": lambda v: (mat(each(lambda x: cells(list(x)), v)), {"cells": "draws"}),
    "struct per draw": lambda v: (mat(structs(v)), {"cells": "draws"}),
    "cell per user": lambda v: (
        mat(per_user(v, lambda x: cells(list(map(as_matlab, x))))),
        {"cells": "users"},
    ),
    "cell per user and draw": lambda v: (mat(per_user(v, grid)), {"cells": "users"}),
}


def assert_reads_links(path, problem, names, /, **options):
    limits = OF_DOWNLINK if problem.link.name == "downlink" else OF_UPLINK
    found = unfold.load_problem(path, link=problem.link.name, **limits, **options)
    assert type(found) is type(problem) and len(found) == len(problem)
    for name in names:
        np.testing.assert_allclose(getattr(found, name), getattr(problem, name), rtol=1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout(form, layout, caplog):
    link, names = FORMS[form]
    problem = drawn_link(link)
    path, options = LAYOUTS[layout]({name: np.array(getattr(problem, name)) for name in names})
    assert_reads_links(path, problem, names, **options)
    assert "warning" not in caplog.text


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("n", "K", "N"), [(1, 3, 4), (1, 1, 4), (1, 3, 1), (5, 1, 4), (5, 3, 1)])
def test_axes_of_length_one_that_matlab_drops(form, n, K, N):
    link, names = FORMS[form]
    problem = drawn_link(link, n, K, N)
    links = {name: np.array(getattr(problem, name)) for name in names}
    assert_reads_links(mat(each(as_matlab, links)), problem, names)
    assert_reads_links(
        mat(each(lambda x: cells([as_matlab(y[None]) for y in x]), links)),
        problem,
        names,
        cells="draws",
    )
    if K == 1:
        assert_reads_links(npz(each(np.squeeze, links)), problem, names, users=1)
        assert_reads_links(
            mat(each(lambda x: as_matlab(x).squeeze(), links)), problem, names, users=1
        )


@pytest.mark.parametrize("path", ["a.npz", "a.mat"])
@pytest.mark.parametrize("change", [{}, {"H_d": None}, {"H_r": None, "G": None}])
def test_our_own_files_open_without_options(said, path, change):
    problem = drawn_link(K=5).replace(noise_power=[1, 2, 3, 4, 5], min_rate=1, **change)
    problem.save(path)
    assert said(path) == ""
    assert_same_problem(unfold.load_problem(path), problem)


def test_the_usual_names_bring_a_hint_and_the_convention_stays_an_uplink(said):
    problem = drawn_link()
    for links in (
        {"Hd": problem.H_d, "Hr": problem.H_r, "G": problem.G},
        {"H_d": problem.H_d[0]},
        {"cascade": problem.cascade[0]},
    ):
        assert said(npz(links | OF_DOWNLINK)).endswith("add link=downlink")
        assert said("a.npz", link="downlink", users=3) == ""
    path = npz({"h_BU": problem.H_d, "h_RU": problem.H_r, "G_r": problem.G} | OF_UPLINK)
    assert "link=downlink" not in said(path)
    uplink = unfold.load_problem(path, convention="downlink")
    assert isinstance(uplink, unfold.Problem) and (uplink.G_r == problem.G.conj()).all()
    assert "perhaps names.H_d=h_BU" in said(path, link="downlink")


def test_users_as_columns(said):
    problem = drawn_link()
    columns = {name: getattr(problem, name).conj().swapaxes(1, 2) for name in ("H_d", "H_r")}
    path = npz(columns | {"G": problem.G} | OF_DOWNLINK)
    assert "would fit with convention=hermitian" in said(path, link="downlink")
    assert_reads_links(path, problem, FORMS["hops"][1], convention="hermitian")
    path = npz({"H_d": columns["H_d"]} | OF_DOWNLINK)
    assert "settle it with convention=hermitian or users=4" in said(path, link="downlink")


@pytest.mark.parametrize(
    ("stored", "words", "name"),
    [
        ({"Gamma_r_dB": 5}, "with a radar is a formulation", "Gamma_r"),
        ({"nmse": 0.1}, "names.csi_nmse=nmse", "csi_nmse"),
        ({"min_rates": 1}, "names.min_rate=min_rates", "min_rate"),
        ({"n_phase_bits": 2}, "names.phase_bits=n_phase_bits", "phase_bits"),
        ({"Rmin": 1}, "names.min_rate=Rmin", "min_rate"),
    ],
)
def test_an_unused_limit_is_not_passed_over(said, stored, words, name):
    path = npz({"H_d": drawn_link().H_d[0]} | OF_DOWNLINK | stored)
    assert words in said(path, link="downlink")
    assert said(path, link="downlink").startswith("refused")
    assert said(path, link="downlink", users=3, **{name: 0}) == ""
    assert said(path, link="downlink", users=3, names={name: None}) == ""


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_a_cascade_under_another_name_or_beside_its_hops(said, link):
    problem, limits = drawn_link(link), OF_DOWNLINK if link == "downlink" else OF_UPLINK
    direct, *hops = (problem.link.direct, problem.link.bs_hop, problem.link.user_hop)
    links = {direct: getattr(problem, direct), "H_casc": 2 * problem.cascade} | limits
    assert "add names.cascade=H_casc" in said(npz(links), link=link)
    path = npz(links | {name: getattr(problem, name) for name in hops})
    assert unfold.load_problem(path, link=link).cascade_misfit is None
    chosen = unfold.load_problem(path, link=link, names={"cascade": "H_casc"})
    np.testing.assert_allclose(chosen.cascade, 2 * problem.cascade)
    path = npz(links | {hops[0]: getattr(problem, hops[0])})
    assert "cannot go with a cascade" in said(path, link=link, names={"cascade": "H_casc"})
