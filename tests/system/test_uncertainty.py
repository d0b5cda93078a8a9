import numpy as np
from scipy.optimize import minimize
from scipy.special import exp1

import unfold
from unfold.data.drawing import complex_normal
from unfold.system.uncertainty import Leak, receive

from helpers import drawn


def test_no_other_radar_filter_needs_less_probing_power():
    seen = drawn(2, M=16, csi_nmse=0.003)
    design = unfold.solver()(seen)
    for index in range(2):
        one = design[index].designs
        reception, floor = receive(seen[index], one), seen.Gamma_r[:1]

        def shortfall(parts, reception=reception, floor=floor):
            u = parts.view(complex)[None] / np.linalg.norm(parts)
            return reception.link(seen.sizes.K, u, floor, 0.05).shortfall[0]

        start = design.u_0[index].view(float)
        assert minimize(shortfall, start).fun > 0.999 * shortfall(start)


def test_the_means_are_those_of_rayleigh_fading():
    snrs = np.array([1e-2, 1, 1e3, 1e12])
    leak = Leak(np.zeros((4, 2)), np.multiply.outer(3 * snrs, [[1, 0], [0, 0]]))
    nats, sinrs = leak.means(0, np.full(4, 3.0))
    np.testing.assert_allclose(nats, np.exp(1 / snrs) * exp1(1 / snrs), rtol=1e-6)
    np.testing.assert_allclose(sinrs, snrs, rtol=1e-6)


def test_the_means_allow_for_errors_that_sources_share():
    random = np.random.default_rng(0)
    mean, mixing = 2 * complex_normal(random, (3,)), 3 * complex_normal(random, (3, 2))
    powers = abs(mean + complex_normal(random, (200_000, 2)) @ mixing.T) ** 2
    sinrs = powers[:, 1] / (0.5 + powers[:, 0] + powers[:, 2])
    means = Leak(mean[None], (mixing @ mixing.conj().T)[None]).means(1, np.array([0.5]))
    np.testing.assert_allclose(np.ravel(means), [np.log1p(sinrs).mean(), sinrs.mean()], rtol=0.01)
