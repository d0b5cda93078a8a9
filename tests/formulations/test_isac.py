import cvxpy as cp
import numpy as np
import pytest

import unfold
from unfold import formulations as shipped

from formulation_helpers import SEARCH, covariances, gaussian, without_surface


def test_the_crb_is_that_of_the_semidefinite_program():
    H, places = gaussian(2, 4, seed=1), np.pi * (np.arange(4) - 1.5)

    def echo(angle):
        a = np.exp(1j * places * np.sin(angle))
        return np.outer(a, a)

    A, slope = echo(0.5), (echo(0.5 + 1e-6) - echo(0.5 - 1e-6)) / 2e-6
    R, constraints = covariances(H, 4.0, 12.0)
    lit, moved, cross = (
        cp.trace(x.conj().T @ y @ R) for x, y in ((A, A), (slope, slope), (slope, A))
    )
    lost = cp.quad_over_lin(cp.hstack([cp.real(cross), cp.imag(cross)]), cp.real(lit))
    information = cp.Problem(cp.Maximize(cp.real(moved) - lost), constraints).solve()
    problem = without_surface(
        shipped.AngleCrb(), H, P=12.0, noise_power=1.0, gamma=4.0, echo_snr=50.0
    )
    assert SEARCH(problem).objective[0] == pytest.approx(1 / (100 * information), rel=2e-3)


def in_sight_of(place, **settings):
    """Return a scenario whose users stand at one place, and have only a line of sight."""
    return unfold.Scenario(M=4, user_box=[place, place], rician_users_dB=200.0, **settings)


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_a_beam_to_a_user_lights_a_target_at_the_users_angle(link):
    angle, N = np.arctan2(30, 40), 4
    channels = in_sight_of([40, 30, 4.5], K=1, link=link).draw(1)
    lit = shipped.Beampattern().problem(channels, angles=[angle])
    w = lit.H_d.conj().swapaxes(1, 2) / np.linalg.norm(lit.H_d)
    gain = unfold.score(lit, phi=np.ones(4), W=np.dstack([w, 0 * w])).attained
    assert gain == pytest.approx(N)
    # One beam along the response leaves the information N ‖∂a/∂θ‖².
    bound = unfold.score(shipped.AngleCrb().problem(channels, angle=angle), phi=np.ones(4), W=w)
    slope = (np.pi * np.cos(angle)) ** 2 * N * (N**2 - 1) / 12
    assert bound.attained == pytest.approx(1 / (2 * 100 * N * slope))


def test_a_downlink_user_behind_the_target_shares_its_channels():
    place = [40, 30, 4.5]
    scenario = in_sight_of(place, target_position=place, ris_echo=True)
    x = shipped.FullDuplex().source(scenario).draw(1)
    for user, target in ((x.H_d[0, 0], x.h_T[0].conj()), (x.H_r[0, 0], x.h_RT[0])):
        np.testing.assert_allclose(user / user[0], target / target[0], atol=1e-8)
    with pytest.raises(unfold.InputError, match="needs H_d and H_r"):
        shipped.FullDuplex().problem(scenario.draw(1))


@pytest.mark.parametrize("setting", [{"element_spacing": 0.25}, {"bs_rows": 2}], ids=str)
def test_an_array_that_the_angles_do_not_describe_is_refused(setting):
    with pytest.raises(unfold.InputError, match="λ/2 line array"):
        shipped.Beampattern().source(unfold.Scenario(M=4, **setting)).draw(1)


def test_the_phases_that_light_a_place_also_collect_from_it():
    place = [3, -13, 4]
    settings = {"ris_position": [10, -10, 2.5], "rician_bs_ris_dB": 200.0, "target_position": place}
    echo = in_sight_of(place, ris_echo=True, **settings).draw(1)
    users = shipped.FullDuplex().source(in_sight_of(place, **settings)).draw(1)
    for x, out, back in (
        (echo, echo.h_RT, echo.h_RT),
        (users, users.H_r[:, 0], users.h_RU[..., 0]),
    ):
        phi = np.exp(-1j * np.angle(out[0] * x.G_t[0, :, 0]))
        paths = x.G_r[0, :, 0].conj() * phi * back[0]
        assert abs(paths.sum()) == pytest.approx(abs(paths).sum())
