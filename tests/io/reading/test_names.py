import numpy as np
import pytest
import scipy.io
import torch

import unfold
from unfold.io.schema import SENSING_LINKS

from helpers import assert_same_problem
from writers import (
    LIMITS,
    NO_RADAR,
    UPLINK,
    WRITERS,
    as_npz,
    assert_reads,
    cells,
    channels,
    draws,
    each_writer,
    matlab_links,
    records,
    save_octave,
    save_v7,
    save_v73,
)

each_cell_writer = pytest.mark.parametrize("write", [save_v7, save_v73, save_octave])


def test_the_list_of_variables_is_capped(said):
    path = as_npz({f"variable_{index}": index for index in range(300)})
    for message in (said(path), said(path, names={"h_BU": "Hd"})):
        assert "and 292 more" in message and len(message) < 400


def uplink_only(problem, **limits):
    links = {k: v for k, v in channels(problem).items() if k not in SENSING_LINKS}
    return unfold.Problem(**links, **NO_RADAR, **limits)


@pytest.mark.parametrize(
    "spellings",
    ["{}_re {}_im", "{}_real {}_imag", "real_{} imag_{}", "{}Re {}Im", "{}_r {}_i", "{}_I {}_Q"],
)
@pytest.mark.usefixtures("no_warning")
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


@pytest.mark.usefixtures("no_warning")
def test_parts_as_fields_and_under_other_names(problem):
    links = {k: {"re": v.real, "im": v.imag} for k, v in matlab_links(problem).items()}
    links["F"] = links.pop("G_t")
    scipy.io.savemat("a.mat", links | LIMITS)
    assert_same_problem(unfold.load_problem("a.mat", names={"G_t": "F"}), problem)


@each_writer
@pytest.mark.usefixtures("no_warning")
def test_scalars_that_only_look_like_channels(write, problem):
    scalars = {"Gt": 5.0, "Gr": 3, "ht": 10.0, "hr": 1.5, "hs": 2.0, "hBU": 25.0}
    write("a.mat", scalars | matlab_links(problem) | LIMITS)
    assert_reads("a.mat", problem)
    links = {k.lower(): v for k, v in matlab_links(problem).items() if k not in SENSING_LINKS}
    write("a.mat", scalars | {"G_t": 2.0, "G_r": 2.0} | links | NO_RADAR)
    assert_reads("a.mat", uplink_only(problem))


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


@each_cell_writer
def test_cells_of_different_links(write, problem, caplog):
    links = matlab_links(problem)
    grid = cells([links.pop(x) for x in ("G_t", "G_r", "h_BU", "h_RU")] + [np.ones(7), 0.5], (2, 3))
    write("a.mat", links | LIMITS | {"data": {"H": grid}})
    names = {"G_t": "H{1}", "G_r": "data.H{3}", "h_BU": "H{1, 3}", "h_RU": "H{2}", "rcs": "H{2,3}"}
    assert_same_problem(unfold.load_problem("a.mat", names=names), problem.replace(rcs=0.5))
    assert "warning" not in caplog.text


@each_cell_writer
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
