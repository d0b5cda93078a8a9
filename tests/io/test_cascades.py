import logging

import numpy as np
import pytest

import unfold
from unfold.data.drawing import complex_normal

from helpers import SOLVE, drawn, variables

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
    assert "does not fit rank one" in caplog.text and "warning" not in caplog.text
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
    problem = from_cascades(hops, cascade=noisy(truth, 0.01), cascade_SI=None)
    # Of the 16 complex numbers in a slice, 7 fix a matrix of rank one.
    np.testing.assert_allclose(error(problem.cascade, truth), 0.01 * 7 / 16, rtol=0.15)
    np.testing.assert_allclose(problem.cascade_misfit, 0.01 * 9 / 16, rtol=0.2)
    assert "warning" not in caplog.text and "leave out 0.5" in str(problem)


def test_a_noisy_user_does_not_spoil_the_others_or_the_si(caplog):
    hops = drawn(4, M=64)
    truth = cascades(hops)
    problem = from_cascades(
        hops, cascade=noisy(truth["cascade"], np.array([1e-4, 1e-4, 1e-4, 0.3]))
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


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c, other: {"cascade": noisy(c, 0.1), "csi_nmse": 0.01}, "than csi_nmse would"),
        (lambda c, other: {"cascade": noisy(c, 100), "cascade_SI": 0}, "than noise 7 dB down"),
        (lambda c, other: {"cascade": c + 0.1 * other, "cascade_SI": 0}, "has a low rank itself"),
        (lambda c, other: {"cascade": c.conj()}, "share the hop to the BS"),
        (lambda c, other: {"cascade": np.concatenate([c[:3], other[:1]])}, "share the hop"),
    ],
)
def test_what_noise_does_not_explain_brings_a_warning(caplog, change, cause):
    hops, other = (drawn(4, seed, M=32, rician_bs_ris_dB=None) for seed in (0, 1))
    from_cascades(hops, **change(hops.cascade, other.cascade))
    assert "warning" in caplog.text and cause in caplog.text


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
