import numpy as np
import pytest

import unfold
from unfold.evaluation.settings import EvaluateSettings
from unfold.formulations import DownlinkLeastPower, DownlinkSumRate, LeastPower

from formulation_helpers import SEARCH, SMALL_SCENARIO, gaussian
from helpers import drawn, typed_settings, variables
from writers import as_matlab, cells, save_npz, save_v7

LIMITS = {"P": 2.0, "noise_power": 0.1}


def own(**axes):
    return type("Own", (unfold.Formulation,), {"axes": axes})()


def downlinks(n=3, K=4):
    return {
        "H_d": gaussian(n, K, 4),
        "H_r": gaussian(n, K, 5, seed=1),
        "G": gaussian(n, 5, 4, seed=2),
    }


def assert_holds(problem, **arrays):
    for name, array in arrays.items():
        found = getattr(problem, name)
        np.testing.assert_allclose(found, np.broadcast_to(array, found.shape), err_msg=name)
        assert np.ndim(array) < found.ndim or np.shape(array) == found.shape


def read(formulation, path="a.npz", **options):
    return unfold.load_problem(path, formulation=formulation, **options)


@pytest.mark.parametrize("ending", ["npz", "mat"])
@pytest.mark.parametrize("n", [1, 2])
def test_problems_and_solutions_come_back_from_files(ending, n):
    formulation = DownlinkLeastPower()
    problem = formulation.source(SMALL_SCENARIO).draw(n)
    solution = unfold.solver("unfolded", unfold.nn.Network(2, formulation=formulation))(problem)
    problem.save(f"in.{ending}")
    solution.save(f"out.{ending}")
    again = unfold.load_problem(f"in.{ending}", formulation=formulation)
    for name in formulation.axes:
        np.testing.assert_array_equal(getattr(again, name), getattr(problem, name), err_msg=name)
    np.testing.assert_equal(unfold.load_solution(f"out.{ending}").arrays(), solution.arrays())


def test_the_convention_and_the_names_apply():
    links = downlinks()
    columns = {name: links[name].conj().swapaxes(1, 2) for name in ("H_d", "H_r")}
    np.savez("a.npz", **columns, F=links["G"], G=gaussian(3, 5, 4), **LIMITS)
    assert_holds(read(DownlinkSumRate(), convention="hermitian", names={"G": "F"}), **links)
    with pytest.raises(unfold.InputError, match="would fit with convention=hermitian"):
        read(DownlinkSumRate())
    with pytest.raises(unfold.InputError, match="convention=hermitian does not describe"):
        read(own(F="M N"), convention="hermitian")


@pytest.mark.parametrize("kind", ["uplink", "downlink", "cascade"])
@pytest.mark.parametrize(("path", "n"), [("a.npz", 1), ("a.mat", 3)])
def test_a_problems_file_gives_its_downlink(kind, path, n, caplog):
    problem = drawn(n, M=5, K=3, link="uplink" if kind == "uplink" else "downlink")
    (problem.replace(cascade=problem.cascade) if kind == "cascade" else problem).save(path)
    found = read(DownlinkSumRate(), path)
    if kind == "uplink":
        assert_holds(found, H_d=problem.h_BU.mT, H_r=problem.h_RU.mT, G=problem.G_r.conj())
    else:
        np.testing.assert_allclose(found.H_r[..., None] * found.G[:, None], problem.cascade)
    assert_holds(found, P=1, noise_power=1e-12, weights=1)
    assert len(found) == n and "warning" not in caplog.text


def test_a_problems_draws_do_not_pass_for_subcarriers():
    problem, formulation = drawn(4, M=4, link="downlink"), unfold.formulations.Subcarriers()
    problem.save("a.npz")
    for make in (formulation.problem, lambda _: read(formulation)):
        with pytest.raises(unfold.InputError, match="but a problem's has 2 axes per instance"):
            make(problem)
    DownlinkSumRate().problem(problem).save("a.npz")
    with pytest.raises(unfold.InputError, match="needs .* but a problem's has 2 axes"):
        read(formulation)
    with pytest.raises(unfold.InputError, match="LeastPower takes an uplink"):
        read(LeastPower())


def test_a_budget_counts_under_any_of_its_names(cli, refused):
    cli("generate", "formulation=downlink_sum_rate", "output=a.npz", "draws=2", "scenario.M=4")
    for given in ({"P_BS_dBm": 0}, {"P_BS": "1mW"}, {"P_dBm": 0}, {"P": 1e-3}):
        assert_holds(read(DownlinkSumRate(), **given), P=1e-3)
    solve = ("solve", "formulation=downlink_sum_rate", "input=a.npz", "output=b.npz")
    assert "both P_BS_dBm and P" in refused(*solve, "P_BS_dBm=0", "data.P=1")
    assert "does not model Gamma_r_dB" in refused(*solve, "Gamma_r_dB=10")
    np.savez("a.npz", **np.load("a.npz"), P_BS_dBm=0)
    assert "P and P_BS_dBm are given, and they disagree" in refused(*solve)


def test_a_sweep_changes_the_instances():
    DownlinkSumRate().source(SMALL_SCENARIO).draw(2).save("a.npz")
    for words, key, name, values in (
        (("formulation=downlink_sum_rate", "input=a.npz"), "P_BS_dBm", "P", {0: 1e-3, 20: 0.1}),
        (("formulation=most_radar", "draws=1"), "min_rate", "min_rate", {0: 0, 2: 2}),
    ):
        settings = typed_settings(EvaluateSettings, "evaluate", *words)
        for value, expected in values.items():
            assert_holds(settings.at(key, value).instances([])[0], **{name: expected})


@pytest.mark.parametrize(
    ("name", "value", "idle"),
    [
        ("P_total", 0.1, np.inf),
        ("min_rate", 1, 0),
        ("phase_bits", 2, 0),
        ("weights", [1, 2, 3, 4], 1),
        ("csi_nmse_dB", -20, -np.inf),
        ("Gamma_r", 3, 0),
    ],
)
def test_a_limit_that_the_formulation_lacks_is_refused(name, value, idle):
    formulation, linear = unfold.formulations.BeyondDiagonal(), name.removesuffix("_dB")
    np.savez("a.npz", **downlinks(), **LIMITS, **{name: value})
    with pytest.raises(unfold.InputError, match=f"does not model {linear}.*names.{linear}=null"):
        read(formulation)
    assert len(read(formulation, names={linear: None})) == len(read(formulation, **{name: idle}))
    np.savez("a.npz", **downlinks(), **LIMITS, **{name: idle})
    assert len(read(formulation)) == 3
    with pytest.raises(unfold.InputError, match=f"does not model {name}"):
        read(formulation, **{name: value})


def test_any_data_may_be_in_decibels(caplog):
    np.savez("a.npz", **downlinks(), **LIMITS, gamma_dB=20, most_gain_dB=20, P_RIS_dBm=20)
    assert_holds(read(DownlinkLeastPower()), gamma=100)
    assert_holds(read(DownlinkLeastPower(), gamma_dB=0), gamma=1)
    assert_holds(read(unfold.formulations.ActiveSurface()), most_gain=10, P_RIS=0.1)
    assert_holds(DownlinkLeastPower().source(SMALL_SCENARIO, gamma_dB=20).draw(1), gamma=100)
    np.savez("a.npz", **downlinks(), **LIMITS, gammas=100)
    read(DownlinkLeastPower())
    assert "names.gamma=gammas" in caplog.text


@pytest.mark.parametrize("path", ["a.npz", "a.mat"])
def test_a_floor_of_0_counts_where_it_was_set(path):
    unset, formulation = drawn(2, M=3), LeastPower()
    for problem, floor in (
        (unset, 0.5),
        (unset.replace(min_rate=0), 0),
        (drawn(2, M=3, min_rate=0), 0),
    ):
        problem.replace(P_U=1)[:1].save(path)
        assert_holds(formulation.problem(problem), min_rate=floor)
        assert_holds(read(formulation, path), min_rate=floor)
        assert_holds(formulation.problem(unfold.load_problem(path)), min_rate=floor)
        assert_holds(read(formulation, path, min_rate=0), min_rate=0)
    formulation.problem(unset, min_rate=0).save(path)
    assert_holds(read(formulation, path), min_rate=0)
    np.savez("a.npz", **variables(unset))
    assert_holds(read(formulation), min_rate=0)


H = gaussian(20, 3, 8)
LAYOUTS = {
    "draws first": (save_v7, {"H": H}, {"instance_axis": "first"}),
    "draws last": (save_npz, {"H": as_matlab(H)}, {"instance_axis": "last"}),
    "another name": (save_npz, {"x": H, "H": 0}, {"names": {"H": "x"}, "instance_axis": "first"}),
    "parts": (save_npz, {"H_re": H.real, "H_im": H.imag}, {"instance_axis": "first"}),
    "an axis of parts": (
        save_npz,
        {"H": np.stack([H.real, H.imag], -1)},
        {"complex_axis": "last", "instance_axis": "first"},
    ),
    "a struct": (save_v7, {"s": {"H": as_matlab(H)}}, {"instance_axis": "last"}),
    "cells": (save_v7, {"H": cells(list(H))}, {"cells": "draws"}),
    "cells with named axes": (save_v7, {"H": cells(list(H.mT))}, {"axes": {"H": "N K n"}}),
    "named axes": (save_v7, {"H": H.transpose(2, 0, 1)}, {"axes": {"H": "N×n×K"}}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_own_arrays_take_every_layout(layout, caplog):
    save, arrays, options = LAYOUTS[layout]
    save(path := "a.npz" if save is save_npz else "a.mat", arrays | {"shift": -1.5})
    assert_holds(read(own(H="K N", shift=""), path, **options), H=H, shift=-1.5)
    assert "warning" not in caplog.text


def test_an_open_order_of_own_arrays_is_not_passed_over():
    save_v7("a.mat", {"H": H})
    with pytest.raises(unfold.InputError, match=r"instance_axis=first \(draws: 20, H: 3×8\) fits"):
        read(own(H="K N"), "a.mat")
    save_v7("a.mat", {"H": as_matlab(H), "angles": np.arange(20.0)[None]})
    with pytest.raises(unfold.InputError, match="20 values for all instances, or one for each"):
        read(own(H="K N", angles="T"), "a.mat")
    np.savez("a.npz", H=H[0], angles=np.ones((20, 1)))
    assert read(own(H="K N", angles="T")).angles.shape == (20, 1)
    for order, shape in (("T", (20, 20)), ("T n", (20, 1))):
        assert read(own(H="K N", angles="T"), "a.mat", axes={"angles": order}).angles.shape == shape


@pytest.mark.parametrize(("path", "version"), [("a.npz", None), ("a.mat", "7"), ("a.mat", "7.3")])
@pytest.mark.parametrize("sizes", [(3, 1, 1), (3, 3, 3), (1, 3, 1), (1, 1, 3), (2, 1, 2)])
def test_any_data_comes_back_with_its_shape_and_type(path, version, sizes, caplog):
    n, T, K = sizes
    arrays = {
        "angles": gaussian(n, T).real,
        "h": gaussian(n, K),
        "taps": gaussian(n, 2, K, 1, K),
        "picks": np.arange(n * K).reshape(n, K),
        "on": np.arange(n) > 0,
        "whole": np.ones(n),
        "none": np.zeros((n, K, 0)),
    }
    axes = {
        "angles": "T",
        "h": "K",
        "taps": "m K n K",
        "picks": "K",
        "on": "",
        "whole": "",
        "none": "K J",
    }
    for names in (["angles"], ["h", "angles"], list(axes)):
        formulation = own(**{name: axes[name] for name in names})
        formulation.problem(**{name: arrays[name] for name in names}).save(path, version)
        again = read(formulation, path)
        for name in names:
            np.testing.assert_array_equal(getattr(again, name), arrays[name], name, strict=True)
    assert "warning" not in caplog.text


def test_a_downlink_needs_no_surface():
    kind, h = DownlinkSumRate, gaussian(2, 1, 4)
    np.savez("a.npz", H_d=h, **LIMITS)
    problems = [
        kind().problem(H_d=h, **LIMITS),
        kind().problem(unfold.Downlink(H_d=h, P_BS=2, noise_power=0.1)),
        read(kind(), instance_axis="first"),
    ]
    for problem in problems:
        assert_holds(problem, **{name: getattr(problems[0], name) for name in kind.axes})
    matched = np.log2(1 + 20 * (np.abs(h) ** 2).sum((1, 2)))
    np.testing.assert_allclose(SEARCH(problem).objective, matched, rtol=1e-4)


def test_a_cascade_of_a_higher_rank_gives_no_hops():
    problem = unfold.Downlink(cascade=gaussian(2, 3, 5, 4), P_BS=1, noise_power=1)
    problem.save("a.npz")
    for make in (DownlinkSumRate().problem, lambda _: read(DownlinkSumRate())):
        with pytest.raises(unfold.InputError, match="outside rank one, so no hops give it"):
            make(problem)
    assert len(read(DownlinkSumRate(), rank_one=True)) == 2
    assert_holds(own(cascade="K M N").problem(problem), cascade=problem.cascade)
