"""Channels that training has not seen: the sweep, symmetric channels and further rounds."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import drawn
from plain import assert_honest

import unfold
from unfold.data.families import KINDS, OPTIONS, PAIRS, family
from unfold.nn.model import COMPILED, load_model


def test_the_families_cover_every_pair_of_options_with_every_kind():
    met = {(x.kind, x.options) for x in (family(number, 1) for number in range(305))}
    assert met == set(itertools.product(KINDS, PAIRS))
    assert set(itertools.chain(*PAIRS)) == set(OPTIONS)


def test_the_network_keeps_up_with_search_on_a_sample_of_the_sweep():
    shares = []
    for number in range(0, 305, 19):
        problem = family(number, 2, seed=2).problem
        ours, best = unfold.solver()(problem), unfold.solver("search", starts=8)(problem)
        assert_honest(problem, ours)
        assert_honest(problem, best)
        shares += list((ours.sum_rate / np.maximum(best.sum_rate, 1e-300))[best.feasible])
    assert len(shares) > 25 and min(shares) > 0.9 and np.minimum(shares, 1).mean() > 0.99


def test_the_command_lists_the_weakest_families(cli, refused):
    text = cli("families", "families=2", "draws=2", "listed=1", "output=out")
    assert text.count("weights + min_rate") == 2 and " of 2" in text
    assert "unfolded_fast" in Path("out/families.md").read_text()
    assert "draws is 0" in refused("families", "draws=0")


@pytest.mark.parametrize("turn", [1, np.exp(0.7j)], ids=["real", "turned"])
@pytest.mark.parametrize(
    ("method", "options"), [("unfolded", {}), ("unfolded_fast", {}), ("search", {"starts": 1})]
)
def test_real_channels_do_not_hold_the_phases_on_a_saddle(method, options, turn):
    random = np.random.default_rng(0)
    shapes = {"G_r": (24, 3), "h_BU": (3, 3), "h_RU": (24, 3)}
    links = {name: random.standard_normal((12, *shape)) for name, shape in shapes.items()}
    links["G_r"] = turn * links["G_r"]
    problem = unfold.Problem(**links, P_U=1, noise_power=1, Gamma_r=0)
    ours, best = unfold.solver(method, **options)(problem), unfold.solver("search")(problem)
    assert ours.sum_rate.mean() > 0.97 * best.sum_rate.mean()


@pytest.mark.parametrize("device", [None, "cpu"])
def test_further_rounds_only_add_rate_and_only_where_there_is_doubt(device):
    model = load_model("unfolded")
    model.architecture = replace(model.architecture, branches=4, most_layers=100, rounds=1)
    once = replace(model, architecture=replace(model.architecture, rounds=0))
    hard = unfold.named_scenario("iid_rayleigh", M=8, K=6, si_dB=20.0).draw(8)
    more, plain = (unfold.solver(model=x, device=device)(hard) for x in (model, once))
    assert_honest(hard, more)
    assert (more.sum_rate >= plain.sum_rate).all()
    assert more.sum_rate.mean() > 1.003 * plain.sum_rate.mean()
    more, plain = (unfold.solver(model=x, device=device)(drawn(4)) for x in (model, once))
    np.testing.assert_array_equal(more.designs.work, plain.designs.work)


@pytest.mark.parametrize("device", [None, "cpu"])
@pytest.mark.parametrize("name", COMPILED)
def test_no_weights_stop_an_instance_at_its_start(name, device):
    model = load_model(name)
    model.weights["layer.controller.constant.extrapolation"] -= 50
    model.weights["layer.controller.constant.tolerance"] += 50
    assert (unfold.solver(model=model, device=device)(drawn(4, M=8)).iterations >= 3).all()


def test_search_calls_a_design_converged_if_more_iterations_add_nothing():
    problem = drawn(4, M=300)
    usual, longer = (unfold.solver("search", starts=2, iterations=x)(problem) for x in (500, 5000))
    assert usual.converged.all() and (usual.sum_rate > 0.999 * longer.sum_rate).all()
    assert not unfold.solver("search", starts=2, iterations=10)(problem).converged.any()
