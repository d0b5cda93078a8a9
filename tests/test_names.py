"""Choosing among a file's variables: single cells, and names that only a radar would need."""

import numpy as np
import pytest
import torch
from helpers import assert_same_problem, drawn
from writers import (
    LIMITS,
    cells,
    channels,
    draws,
    matlab_links,
    records,
    save_octave,
    save_v7,
    save_v73,
)

import unfold

UPLINK = ("G_r", "h_BU", "h_RU")
NO_RADAR = {"P_U_dBm": 20, "noise_power_dBm": -90, "Gamma_r": 0}
each_writer = pytest.mark.parametrize("write", [save_v7, save_v73, save_octave])


@pytest.fixture
def problem():
    return drawn(5, M=6, K=3, Nt=2)


def uplink(problem):
    return unfold.Problem(**{name: getattr(problem, name) for name in UPLINK}, **NO_RADAR)


@pytest.mark.parametrize("stray", ["Hr", "h_R", "Gt", "Hs", "Hrt", "rcs", "P_BS_dBm"])
def test_radar_names_in_several_structs_matter_only_with_a_radar(problem, stray, caplog):
    links = {name: matlab_links(problem)[name] for name in UPLINK}
    save_v7("a.mat", links | NO_RADAR | {x: {stray: links["h_RU"]} for x in ("LOS", "NLOS")})
    assert_same_problem(unfold.load_problem("a.mat"), uplink(problem))
    assert "warning" not in caplog.text
    with pytest.raises(unfold.InputError, match=f"could be LOS.{stray} or NLOS.{stray}"):
        unfold.load_problem("a.mat", Gamma_r=1)


@pytest.mark.parametrize("stray", ["Hr", "Hrt"])
def test_a_stray_link_adds_no_draws_and_no_hint(problem, stray):
    links = {name: draws(problem)[0][name] for name in UPLINK}
    save_v7("a.mat", links | {"LOS": {stray: links["h_BU"]}})
    assert_same_problem(unfold.load_problem("a.mat", **NO_RADAR), uplink(problem[0]))
    with pytest.raises(unfold.InputError, match="is missing") as error:
        unfold.load_problem("a.mat")
    assert "perhaps" not in str(error.value)


@each_writer
def test_cells_of_different_links(write, problem, caplog):
    links = matlab_links(problem)
    grid = cells([links.pop(x) for x in ("G_t", "G_r", "h_BU", "h_RU")] + [np.ones(7), 0.5], (2, 3))
    write("a.mat", links | LIMITS | {"data": {"H": grid}})
    names = {"G_t": "H{1}", "G_r": "data.H{3}", "h_BU": "H{1, 3}", "h_RU": "H{2}", "rcs": "H{2,3}"}
    assert_same_problem(unfold.load_problem("a.mat", names=names), problem.replace(rcs=0.5))
    assert "warning" not in caplog.text


@each_writer
def test_indices_at_each_level(write, problem):
    rows = [{"H": cells([row[x] for x in UPLINK])} for row in draws(problem)]
    write("a.mat", NO_RADAR | {"trial": records(rows), "runs": cells([{"x": 1}, rows[3]])})
    for owner, expected in {
        "trial": problem,
        "trial(2)": problem[1],
        "runs{2}": problem[3],
    }.items():
        names = {name: f"{owner}.H{{{index}}}" for index, name in enumerate(UPLINK, 1)}
        assert_same_problem(unfold.load_problem("a.mat", names=names), uplink(expected))


def test_a_cell_of_split_parts_in_a_list(problem):
    links = {name: torch.tensor(link) for name, link in channels(problem).items()}
    both = [2 * links["G_r"], links.pop("G_r")]
    parts = {"G_re": [x.real for x in both], "G_im": [x.imag for x in both]}
    torch.save(links | parts | LIMITS, "a.pt")
    assert_same_problem(unfold.load_problem("a.pt", names={"G_r": "G{2}"}), problem)


@pytest.mark.parametrize(
    ("wanted", "cause"),
    [
        ("H{0}", "H has 1×2 cells, which are counted from 1"),
        ("H{2,1}", "H has 1×2 cells"),
        ("G_r(1)", "only cell arrays, struct arrays and lists take an index"),
        ("H{1}.x", "that cell has no H.x"),
        ("F{1}", "the file has"),
    ],
)
def test_a_cell_that_is_not_there(problem, wanted, cause):
    save_v7("a.mat", matlab_links(problem) | LIMITS | {"H": cells([np.ones(2), {"x": 1}])})
    with pytest.raises(unfold.InputError) as error:
        unfold.load_problem("a.mat", names={"G_r": wanted})
    assert f"names.G_r is {wanted}, but {cause}" in str(error.value)


def test_cells_on_a_command_line(cli, problem):
    links = matlab_links(problem)
    save_v7("a.mat", NO_RADAR | {"H": cells([links[name] for name in UPLINK])})
    names = ("names.G_r=H{1}", "names.h_BU=H{1,2}", "names.h_RU='H{3}'")
    text = cli("solve", "input=a.mat", "output=b.npz", "method=unfolded_fast", *names)
    assert "reading h_BU from H{1,2}" in text and "n=5, M=6, K=3, Nt=1, Nr=4" in text
