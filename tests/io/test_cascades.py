import logging

import numpy as np
import pytest

import unfold
from unfold.data.drawing import complex_normal

from helpers import SOLVE, drawn, variables
from writers import as_matlab, save_npz, save_v7

HOPS = ("G_t", "G_r", "h_RU")


def cascades(problem):
    pairs = {"cascade": problem.h_RU, "cascade_SI": problem.G_t}
    return {k: np.einsum("nmr,nmj->nrmj", problem.G_r.conj(), x) for k, x in pairs.items()}


def from_cascades(problem, **changes):
    rest = {name: x for name, x in variables(problem).items() if name not in HOPS}
    return unfold.Problem(**rest | cascades(problem) | changes)


def noisy(cascade, nmse, seed=0):
    power = (np.abs(cascade) ** 2).mean((1, 2), keepdims=True)
    return cascade + np.sqrt(nmse * power) * complex_normal(
        np.random.default_rng(seed), cascade.shape
    )


def error(estimate, truth):
    """Return the NMSE of each user's cascade."""
    return (np.abs(estimate - truth) ** 2).sum((0, 1, 2)) / (np.abs(truth) ** 2).sum((0, 1, 2))


@pytest.mark.parametrize("name", ["paper", "strong_si", "blocked_direct", "downlink"])
def test_an_exact_cascade_gives_the_rate_of_its_hops(name, caplog):
    hops = unfold.named_scenario(name, M=32).draw(64)
    with caplog.at_level(logging.INFO, "unfold"):
        if name == "downlink":
            product = np.einsum("nkm,nmt->nkmt", hops.H_r, hops.G)
            problem = unfold.Downlink(H_d=hops.H_d, cascade=product, P_BS=1, noise_power=1e-12)
        else:
            problem = from_cascades(hops)
    assert not caplog.text
    assert problem.cascade_misfit.max() < 1e-20 and hops.cascade_misfit is None
    found = SOLVE(problem)
    design = {x: getattr(found, x) for x in ("phi", "W", "q") if x in found.fields}
    true = unfold.score(hops, **design)
    assert true.feasible.all()
    np.testing.assert_allclose(true.sum_rate, found.sum_rate, rtol=1e-6)
    assert true.sum_rate.mean() == pytest.approx(SOLVE(hops).sum_rate.mean(), rel=0.003)


def test_factoring_drops_the_noise_outside_rank_one(caplog):
    hops = drawn(8, M=64, Gamma_r_dB=None)
    truth = cascades(hops)["cascade"]
    problem = from_cascades(hops, cascade=noisy(truth, 0.01), cascade_SI=None, rank_one=True)
    # Of the 16 complex numbers in a slice, 7 fix a matrix of rank one.
    np.testing.assert_allclose(error(problem.cascade, truth), 0.01 * 7 / 16, rtol=0.15)
    np.testing.assert_allclose(problem.cascade_misfit, 0.01 * 9 / 16, rtol=0.2)
    assert "warning" not in caplog.text and "0 dB; 0.5" in str(problem)


def test_a_noisy_user_does_not_spoil_the_others_or_the_si(caplog):
    hops = drawn(4, M=64)
    truth = cascades(hops)
    problem = from_cascades(
        hops, cascade=noisy(truth["cascade"], np.array([1e-4, 1e-4, 1e-4, 0.3])), rank_one=True
    )
    assert error(problem.cascade, truth["cascade"])[:3].max() < 0.5e-4
    assert error(problem.cascade_SI, truth["cascade_SI"]).max() < 1e-8
    assert "warning" not in caplog.text


@pytest.mark.parametrize("sizes", [{"M": 4, "K": 2, "Nr": 2}, {"M": 16, "K": 3}, {"M": 100}])
@pytest.mark.parametrize(("nmse", "stated"), [(1e-3, 0), (0.1, 0), (0.01, 0.01), (0.9, 0.9)])
def test_noise_brings_no_warning(caplog, sizes, nmse, stated):
    hops = drawn(20, **sizes)
    given = {name: noisy(x, nmse, len(name)) for name, x in cascades(hops).items()}
    assert from_cascades(hops, **given, csi_nmse=stated).cascade_misfit.min() > 0
    assert "warning" not in caplog.text


@pytest.mark.parametrize("stated", [0.01, [0.1, 0, 0.1, 0.1]])
def test_a_rest_that_csi_nmse_does_not_explain_is_refused(stated):
    hops = drawn(4, M=32)
    problem = from_cascades(hops, cascade=noisy(hops.cascade, 0.1))
    with pytest.raises(unfold.InputError, match="csi_nmse does not explain"):
        problem.replace(csi_nmse=stated)


def test_lmmse_estimates_bring_no_warning(caplog):
    hops = unfold.named_scenario("downlink", M=16, rician_bs_ris_dB=10.0).draw(400)
    patterns = np.exp(2j * np.pi * np.random.default_rng(0).random((4, 16)))
    sounding, C = np.kron(patterns, np.eye(4)), hops.cascade.reshape(-1, 64)
    C = C / np.sqrt(np.mean(np.abs(C) ** 2))
    prior, heard = C.T @ C.conj() / len(C), C @ sounding.T
    heard += complex_normal(np.random.default_rng(1), heard.shape)
    gain = (
        prior @ sounding.conj().T @ np.linalg.inv(sounding @ prior @ sounding.conj().T + np.eye(16))
    )
    estimate = (heard @ gain.T).reshape(400, 4, 16, 4)[:8]
    for direct in (hops.H_d[:8], None):
        problem = unfold.Downlink(H_d=direct, cascade=estimate, P_BS=1, noise_power=1)
        np.testing.assert_allclose(problem.cascade, estimate)
    assert problem.cascade_misfit.min() > 0.01 and "warning" not in caplog.text


@pytest.mark.parametrize(("path", "stored"), [("a.mat", (2, 3, 1, 0)), ("a.npz", (0, 2, 3, 1))])
@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("nmse", [0, 0.05])
def test_a_cascade_in_another_order_is_refused_until_its_axes_are_named(path, stored, direct, nmse):
    hops = unfold.named_scenario("downlink", M=12, K=3).draw(5)
    cascade, limits = noisy(hops.cascade, nmse), {"link": "downlink", "P_BS": 1, "noise_power": 1}
    arrays = {"cascade": cascade.transpose(stored)}
    if direct:
        arrays["H_d"] = as_matlab(hops.H_d) if path == "a.mat" else hops.H_d
    (save_v7 if path == "a.mat" else save_npz)(path, arrays)
    order = " ".join(("n", "K", "M", "Nt")[axis] for axis in stored)
    with pytest.raises(unfold.InputError, match=f'"axes.cascade={order}"'):
        unfold.load_problem(path, **limits)
    read = unfold.load_problem(path, axes={"cascade": order}, **limits)
    np.testing.assert_allclose(read.cascade, cascade)


@pytest.mark.parametrize(("n", "nmse"), [(1, 1), (4, 10)])
def test_a_noisy_cascade_of_unequal_users_is_not_taken_for_another_order(n, nmse):
    random, hops = np.random.default_rng(0), unfold.named_scenario("downlink", M=32).draw(8 * n)
    cascade = hops.cascade * 10 ** random.uniform(-1, 1, (8 * n, 4, 1, 1))
    power = (np.abs(cascade) ** 2).mean((2, 3), keepdims=True)
    cascade = cascade + np.sqrt(nmse * power) * complex_normal(random, cascade.shape)
    for part in np.split(cascade, 8):
        np.testing.assert_allclose(
            unfold.Downlink(cascade=part, P_BS=1, noise_power=1).cascade, part
        )


def test_hops_of_unknown_scale_are_refused():
    hops = drawn(2, M=6)
    problem = from_cascades(hops)
    scatterer = {"scatter_RIS": np.ones((6, 1))}
    for mixed in ({"G_t": hops.G_t}, {"G_r": hops.G_r}, {"h_RT": np.ones(6)}, scatterer):
        for make in (problem.replace, problem[1:].replace(P_U=1).replace):
            with pytest.raises(unfold.InputError, match="cannot go with a cascade"):
                make(**mixed)
        with pytest.raises(unfold.InputError, match=f"{next(iter(mixed))} cannot go with"):
            from_cascades(hops, **mixed)
    assert problem.replace(**{x: getattr(hops, x) for x in HOPS}).cascade_misfit is None
    for name in ("cascade", "cascade_SI"):
        with pytest.raises(unfold.InputError, match=rf"{name} \(Nr×M×\w+\) is missing"):
            from_cascades(hops, **{name: None})


@pytest.mark.parametrize("path", ["a.npz", "a.mat"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_a_cascade_replaces_hops_and_is_saved_as_one(path, link, caplog):
    hops = drawn(3, M=6, link=link)
    hops.replace(cascade=2 * hops.cascade).save(path)
    problem = unfold.load_problem(path)
    np.testing.assert_allclose(problem.cascade, 2 * hops.cascade)
    assert problem.cascade_misfit.shape == (3,) and "warning" not in caplog.text
    if link == "uplink":
        np.testing.assert_allclose(problem.cascade_SI, hops.cascade_SI)


def test_dead_elements_users_and_shared_cascades():
    hops = drawn(3, M=6)
    dead = hops.replace(G_r=hops.G_r * (np.arange(6) > 0)[:, None], h_RU=hops.h_RU * [0, 1, 1, 1])
    np.testing.assert_allclose(from_cascades(dead).cascade, dead.cascade, atol=1e-25)
    shared = from_cascades(hops, **{name: x[0] for name, x in cascades(hops).items()})
    np.testing.assert_allclose(shared.cascade[2], hops.cascade[0])
    nothing = from_cascades(hops, cascade=0 * hops.cascade, cascade_SI=0)
    assert not nothing.cascade.any() and SOLVE(nothing).feasible.all()
