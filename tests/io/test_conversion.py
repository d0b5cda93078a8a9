import numpy as np
import pytest

import unfold
from unfold.io.schema import SENSING_LINKS

from helpers import assert_same_problem, drawn
from plain import assert_feasible
from writers import LIMITS, NO_RADAR, WRITERS, assert_reads, channels, draws, matlab_links, records


@pytest.mark.parametrize("kind", [np.complex64, np.float32, np.float64, np.int32])
def test_other_number_types(kind):
    random = np.random.default_rng(0)
    links = {k: random.integers(-9, 9, v.shape) for k, v in channels(drawn(2, M=5)).items()}
    np.savez("a.npz", **{name: link.astype(kind) for name, link in links.items()}, **LIMITS)
    assert_same_problem(unfold.load_problem("a.npz"), unfold.Problem(**links, **LIMITS))


@pytest.mark.parametrize("link", ["h_BU", "H_s"])
@pytest.mark.parametrize("blank", [None, np.zeros((0, 0)), 0, 0j])
@pytest.mark.usefixtures("no_warning")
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


@pytest.mark.usefixtures("no_warning")
def test_limits_in_decibels_and_in_both_units(problem):
    linear = {"P_BS": 1, "P_U": [0.1] * 3, "noise_power": np.float32(1e-12), "Gamma_r": 10**0.5}
    np.savez("a.npz", **channels(problem), **LIMITS, **linear, rcs_dB=-10, csi_nmse_dB=-20)
    assert_reads("a.npz", problem.replace(rcs=0.1, csi_nmse=0.01), 1e-7)
    replaced = unfold.load_problem("a.npz", rcs=2, csi_nmse_dB=-30)
    assert_same_problem(replaced, problem.replace(rcs=2, csi_nmse=0.001), 1e-7)


@pytest.mark.parametrize("method", ["unfolded_fast", "search"])
@pytest.mark.usefixtures("no_warning")
def test_no_budget_at_the_bs_without_a_radar(problem, method):
    links = {k: v for k, v in channels(problem[:2]).items() if k not in SENSING_LINKS}
    np.savez("a.npz", **links, **NO_RADAR)
    loaded, solve = unfold.load_problem("a.npz"), unfold.solver(method)
    assert_feasible(loaded, solution := solve(loaded))
    np.testing.assert_allclose(solution.sum_rate, solve(loaded.replace(P_BS=1)).sum_rate, 1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"scatter_T": np.ones((4, 2))}, "scatter_R .* is missing"),
        ({"scatter_T": np.ones((4, 2)), "scatter_R": np.ones((4, 3))}, "scatter_[TR]"),
        ({"scatter_T": np.ones((4, 65)), "scatter_R": np.ones((4, 65))}, "64"),
        ({"scatter_Gamma": 2.0}, "scatter_T .* is missing"),
    ],
)
def test_reflectors_that_do_not_fit_are_refused(change, cause):
    with pytest.raises(unfold.InputError, match=cause):
        drawn(1, M=5).replace(**change)


def test_users_without_any_budget_are_refused():
    links = {"h_BU": np.eye(2), "noise_power": 1, "Gamma_r": 0}
    with pytest.raises(unfold.InputError, match="or P_total"):
        unfold.Problem(**links)
    with pytest.raises(unfold.InputError, match="no P_total limits that user"):
        unfold.Problem(**links, P_U=[1, np.inf])


def test_a_slot_keeps_nothing_of_the_one_before_it(problem):
    links = {name: x[0].copy() for name, x in channels(problem).items()}
    weights, sensing = np.ones(3), {name: links.pop(name) for name in SENSING_LINKS}
    first = unfold.Problem(**links, **NO_RADAR, weights=weights)
    weights[0], links["G_r"][0, 0] = 2, 7
    second = unfold.Problem(**links, **NO_RADAR, weights=weights)
    assert (first.weights[0, 0], second.weights[0, 0], second.G_r[0, 0, 0]) == (1, 2, 7)
    assert first.G_r[0, 0, 0] == problem.G_r[0, 0, 0]
    # The same names and shapes, with values that now ask for more or are wrong.
    with pytest.raises(unfold.InputError, match="is missing"):
        unfold.Problem(**links, **NO_RADAR | {"Gamma_r": 3}, weights=weights)
    with pytest.raises(unfold.InputError, match="weights holds -2"):
        unfold.Problem(**links, **NO_RADAR, weights=-weights)
    sensing["h_T"][-1] = np.nan
    with pytest.raises(unfold.InputError, match="h_T holds nan"):
        problem[0].replace(**sensing)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_replacing_all_channels_gives_what_building_does(link, count):
    old, new = (unfold.Scenario(M=5, link=link).draw(count, seed) for seed in (0, 1))
    names = [name for name in type(old.variables)._fields if name in old.link.channels]
    links = {name: getattr(new, name).copy() for name in names if getattr(new, name).any()}
    replaced = old.replace(**links)
    for array in links.values():
        array *= 0
    for ours, theirs in zip(replaced.uplink.variables, new.uplink.variables, strict=True):
        np.testing.assert_array_equal(*np.broadcast_arrays(ours, theirs))


def test_a_huge_finite_channel_is_not_taken_for_an_infinite_one(problem):
    assert problem.replace(h_T=1e200 * np.ones(problem.h_T.shape)).h_T[0, 0] == 1e200
