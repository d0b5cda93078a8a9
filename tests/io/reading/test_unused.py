import numpy as np
import pytest

import unfold

from writers import (
    LIMITS,
    RADAR_OFF,
    UPLINK,
    as_npz,
    assert_reads,
    channels,
    each_format,
    each_writer,
    matlab_links,
    records,
)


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
def test_near_miss_limits(needs_options, said, problem, stored, name, value):
    path = as_npz(channels(problem), LIMITS | {stored: value})
    needs_options(
        path, f"names.{name}={stored}", problem.replace(**{name: value}), names={name: stored}
    )
    assert said(path).startswith("refused")
    assert said(path, names={name: None}) == said(path, **{name: value}) == ""


@pytest.mark.parametrize(
    "rest", [{"n_bits": 1000}, {"bits": np.ones(64)}, {"omega": 2e10}, {"nmse": 2.5}], ids=str
)
def test_what_cannot_be_the_limit_only_brings_a_warning(said, problem, rest):
    path = as_npz(channels(problem), LIMITS | rest)
    assert "looks like" in said(path)
    assert_reads(path, problem)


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
def test_links_under_other_names(needs_options, problem, save, names):
    links = {name: getattr(problem, name) for name in UPLINK}
    path = save({names.get(k, k): v for k, v in links.items()}, RADAR_OFF)
    needs_options(path, [*names.values()][0], unfold.Problem(**links, **RADAR_OFF), names=names)


def test_self_interference_under_another_name(needs_options, said, problem):
    path = as_npz({k.replace("H_s", "H_SI"): v for k, v in channels(problem).items()})
    needs_options(path, "names.H_s=H_SI", problem, names={"H_s": "H_SI"})
    assert said(path).startswith("refused") and said(path, names={"H_s": None}) == ""
    without = {k: v for k, v in channels(problem).items() if k != "H_s"}
    assert "no self-interference, but the file has SI_dB" in said(as_npz(without | {"SI_dB": -110}))


def test_a_missing_variable_comes_with_its_likely_name(said, problem):
    limits = {k.replace("noise_power", "sigma2"): v for k, v in LIMITS.items()}
    assert "perhaps names.noise_power_dBm=sigma2_dBm" in said(as_npz(channels(problem), limits))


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
    message = said(save(change({name: getattr(problem, name) for name in UPLINK}), RADAR_OFF))
    assert message.startswith("refused") and cause in message


@each_writer
@pytest.mark.usefixtures("no_warning")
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
