import sys

import numpy as np
import pytest

import unfold
from unfold.data import tracing

from helpers import FREQUENCY
from plain import assert_feasible


def test_tracing_without_the_extra_says_what_to_install(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    monkeypatch.setitem(sys.modules, "sionna.rt", None)
    assert "raytracing extra" in refused("trace", "output=a.npz")


@pytest.fixture
def in_free_space(cli, monkeypatch):
    """Return a function that traces without Sionna, for a surface at the origin that faces x."""

    def line_of_sight(_, source, sink):
        turns = np.linalg.norm(sink - source) * FREQUENCY / 299_792_458
        return np.array([1 / (4 * np.pi * turns)]), (sink - source)[None]

    def trace(*options):
        job = ("ris_position=[0,0,0]", "ris_azimuth=0", "Nt=1", "Nr=1", "direct_blockage_dB=0")
        return cli("trace", "output=a.npz", *job, *options), unfold.load_problem("a.npz")

    monkeypatch.setattr(
        tracing._Tracer, "__init__", lambda self, site: vars(self).update(site=site)
    )
    monkeypatch.setattr(tracing._Tracer, "_paths", line_of_sight)
    return trace


def test_the_surface_has_no_back(in_free_space):
    places = ("users=[[3,1,0],[-3,1,0]]", "target_position=[-4,0,2]", "scatter_positions=[[4,0,2]]")
    text, problem = in_free_space("bs_position=[9,-5,3]", "ris_echo=true", *places)
    assert problem.G_t.all() and problem.G_r.all() and problem.h_BU.all() and "behind" not in text
    assert problem.h_RU[..., 0].all() and not problem.h_RU[..., 1].any()
    assert problem.scatter_RIS.all() and not problem.h_RT.any()
    text, problem = in_free_space("bs_position=[-9,-5,3]", *places)
    assert not problem.G_t.any() and not problem.G_r.any() and "BS is behind the surface" in text


@pytest.mark.parametrize("along", [0.2, 1.0, 1.5])
def test_a_large_surface_with_equal_phases_is_a_mirror(in_free_space, along):
    """The user's image is as far from the BS as the path is long. A taper hides the edges."""
    places = (f"bs_position=[1,{along},0]", f"users=[[1,{-along},0]]", "ris_shape=[200,200]")
    problem, edge = in_free_space(*places)[1], np.exp(-(np.linspace(-1.5, 1.5, 200) ** 6))
    reflected = np.outer(edge, edge).ravel() @ (problem.G_r.conj() * problem.h_RU).ravel()
    turns = 2 * np.hypot(1, along) * FREQUENCY / 299_792_458
    assert abs(reflected) == pytest.approx(1 / (4 * np.pi * turns), rel=0.02)


def test_traced_line_of_sight_is_free_space(cli):
    pytest.importorskip("sionna.rt", exc_type=ImportError)
    places = {"bs": [-35, 0, 10], "ris": [20, 7, 4], "user": [22, -2, 1.5]}
    options = ["max_depth=0", "direct_blockage_dB=0", "ris_shape=[1,1]", "Nt=1", "Nr=1"]
    cli("trace", "output=a.npz", f"users=[{places['user']}]", *options)
    problem, wavelength = unfold.load_problem("a.npz"), 299_792_458 / 3.5e9
    places["rx"] = np.add(places["bs"], [0, wavelength / 4, 0])
    places["tx"] = np.add(places["bs"], [0, -wavelength / 4, 0])
    places["target"] = [-22, 4, 16]
    for gain, a, b in (
        (problem.G_t, "tx", "ris"),
        (problem.G_r.conj(), "ris", "rx"),
        (problem.h_BU, "user", "rx"),
        (problem.h_RU, "user", "ris"),
        (problem.h_T.conj(), "tx", "target"),
        (problem.h_R, "target", "rx"),
    ):
        turns = np.linalg.norm(np.subtract(places[a], places[b])) / wavelength
        friis = np.exp(-2j * np.pi * turns) / (4 * np.pi * turns)
        if "ris" in (a, b):  # it faces −y
            friis *= np.sqrt(np.pi * abs(places[a][1] - places[b][1]) / (turns * wavelength))
        assert gain.item() == pytest.approx(friis, rel=0.02)


def test_a_traced_scene_can_be_solved(cli):
    pytest.importorskip("sionna.rt", exc_type=ImportError)
    reflectors = ["scatter_positions=[[-20,-3,12],[-15,2,2]]", "scatter_area=[2,5]"]
    reflectors += ["scatter_Gamma_dB=[0,null]", "ris_echo=true"]
    cli("trace", "output=a.mat", "draws=2", "rays=20000", "bs_rows=2", *reflectors)
    problem = unfold.load_problem("a.mat")
    assert problem.sizes == (2, 100, 4, 4, 4) and problem.scatter_RIS.all()
    np.testing.assert_allclose(problem.scatter_rcs / problem.rcs[0], [[2, 5]] * 2)
    assert_feasible(problem, unfold.solver()(problem))


def test_a_seed_that_sionna_cannot_take_is_refused(refused):
    assert "expected 0 to 4294967295" in refused("trace", "output=a.npz", f"seed={2**32}")


def traced_by_element(rt, sender, receiver):
    """Return Sionna's own gains (receiving, sending), with every element traced apart.

    Each end is (shape, position, azimuth, pattern).
    """

    def aperture(zenith, azimuth):
        import drjit as dr
        import mitsuba as mi

        return mi.Complex2f(dr.safe_sqrt(np.pi * dr.sin(zenith) * dr.cos(azimuth)), 0)

    rt.register_antenna_pattern(
        "aperture", lambda **options: rt.PolarizedAntennaPattern(v_pattern=aperture, **options)
    )
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = FREQUENCY
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=rows, num_cols=columns, pattern=pattern, polarization="V")
        for (rows, columns), _, _, pattern in (sender, receiver)
    )
    scene.add(rt.Transmitter("a", sender[1], [float(np.radians(sender[2])), 0, 0]))
    scene.add(rt.Receiver("b", receiver[1], [float(np.radians(receiver[2])), 0, 0]))
    paths = rt.PathSolver()(
        scene, 2, max_num_paths_per_src=20_000, samples_per_src=20_000, synthetic_array=False
    )
    return paths.cir(normalize_delays=False, out_type="numpy")[0][0, :, 0, :, :, 0].sum(-1)


def test_wavefronts_are_those_of_tracing_every_element(cli):
    """The user is 3 m from a surface 1 m wide, where plane waves are far off."""
    rt = pytest.importorskip("sionna.rt", exc_type=ImportError)
    user, bs = [21.0, 4.5, 2.5], ([1, 4], [-35.0, 0.0, 10.0], 20.0, "iso")
    ris = ([2, 24], [20.0, 7.0, 4.0], -100.0, "aperture")
    options = ["ris_shape=[2,24]", "ris_azimuth=-100", "bs_azimuth=20", "Nt=2", "Nr=2"]
    options += ["max_depth=2", "direct_blockage_dB=0", f"seed={2**32 - 1}"]
    cli("trace", "output=a.npz", f"users=[{user}]", *options)
    problem, point = unfold.load_problem("a.npz"), ([1, 1], user, 0.0, "iso")
    for ours, theirs in (
        (problem.h_RU[0].T, traced_by_element(rt, ris, point)),
        (problem.h_BU[0].T, traced_by_element(rt, bs, point)[:, 2:]),
        (np.hstack([problem.G_t[0], problem.G_r[0].conj()]), traced_by_element(rt, bs, ris)),
    ):
        assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)


def test_a_user_keeps_its_paths_among_many(cli):
    pytest.importorskip("sionna.rt", exc_type=ImportError)
    users = [35, 80, 1.5] + np.random.default_rng(0).random((64, 3)) * [20, 20, 0]
    job = ["trace", "scene=munich", "bs_position=[8.5,21,27]", "ris_position=[45,75,8]"]
    job += ["ris_shape=[1,1]", "Nt=1", "Nr=1", "Gamma_r_dB=null"]
    cli(*job, "output=all.npz", f"users={users.tolist()}")
    cli(*job, "output=few.npz", f"users={users[::4].tolist()}")
    many, few = unfold.load_problem("all.npz"), unfold.load_problem("few.npz")
    assert few.h_BU.all()
    np.testing.assert_allclose(many.h_BU[..., ::4], few.h_BU, rtol=1e-3)
    np.testing.assert_allclose(many.h_RU[..., ::4], few.h_RU, rtol=1e-3)
