"""The downlink's sum rate by Pymanopt's conjugate gradients, as its best user would set it up.

Channels are scaled to unit noise and a unit budget, and rates are in nats. A gradient in a complex
z is 2 ∂f/∂z*.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, scored

Pair = tuple[np.ndarray, np.ndarray]
_DAMPING, _PHASE_METRIC = 2.0, 0.1  # of the preconditioner; chosen on validation draws


class Downlink(NamedTuple):
    """One instance: H_d (K, N), H_r (K, M) and G (M, N), with K ≤ N."""

    H_d: np.ndarray
    H_r: np.ndarray
    G: np.ndarray

    def channel(self, phi: np.ndarray) -> np.ndarray:
        """Return H = H_d + H_r diag(φ) G, shape (K, N)."""
        return self.H_d + (self.H_r * phi) @ self.G

    def to_phases(self, by_H: np.ndarray) -> np.ndarray:
        """Return the gradient in φ (M) from that in H (K, N)."""
        return ((self.H_r.T @ by_H.conj()) * self.G).sum(1).conj()


def received(H: np.ndarray, W: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return H W (K, K), and each user's total and unwanted power (K). f = Σ ln(total / rest)."""
    HW = H @ W
    powers = (HW * HW.conj()).real
    total = powers.sum(1) + 1
    return HW, total, total - powers.diagonal()


def rate_gradients(link: Downlink, phi: np.ndarray, W: np.ndarray) -> Pair:
    """Return the gradients of the sum rate in φ (M) and in W (N, K)."""
    H = link.channel(phi)
    HW, total, rest = received(H, W)
    by_HW = 2 * HW * (1 / total[:, None] - (1 - np.eye(len(H))) / rest[:, None])
    return link.to_phases(by_HW @ W.conj().T), H.conj().T @ by_HW


def water_filled(H: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return (H H^H)⁻¹, and zero forcing's SINRs γ_k = (ν / c_k − 1)⁺ with their level ν.

    An SINR of 1 costs user k the power c_k = (H H^H)⁻¹_kk.
    """
    inverse = np.linalg.inv(H @ H.conj().T)
    costs = inverse.diagonal().real
    level = ((1 + np.sort(costs).cumsum()) / np.arange(1, len(H) + 1)).min()
    return inverse, np.maximum(level / costs - 1, 0), level


def zero_forcing_gradient(link: Downlink, phi: np.ndarray) -> np.ndarray:
    """Return the gradient in φ (M) of Σ ln(1 + γ_k) under zero forcing."""
    H = link.channel(phi)
    inverse, sinrs, level = water_filled(H)
    return link.to_phases((inverse * (2 * sinrs / level)) @ inverse @ H)


def phases_alone(link: Downlink, **options: float) -> Pair:
    """Optimise φ on the circles, with W in closed form: zero forcing with water-filling."""
    import pymanopt

    circles = pymanopt.manifolds.ComplexCircle(len(link.G))
    function = pymanopt.function.numpy(circles)
    task = pymanopt.Problem(
        circles,
        function(lambda phi: -np.log1p(water_filled(link.channel(phi))[1]).sum()),
        euclidean_gradient=function(lambda phi: -zero_forcing_gradient(link, phi)),
    )
    optimizer = pymanopt.optimizers.ConjugateGradient(verbosity=0, **options)
    phi = optimizer.run(task, initial_point=np.ones(len(link.G), complex)).point
    H = link.channel(phi)
    inverse, sinrs, _ = water_filled(H)
    return phi, H.conj().T @ inverse * np.sqrt(sinrs)


def all_variables(link: Downlink, **options: float) -> Pair:
    """Optimise φ and W on the circles and the unit sphere, from regularised zero forcing.

    The preconditioner divides precoder j by the curvature of its interference,
    Σ_{k≠j} (1 / rest_k − 1 / total_k) h_k^H h_k + damping, and the phases by their mean slope.
    """
    import pymanopt
    from pymanopt.manifolds import ComplexCircle, Product, Sphere

    (K, N), M = link.H_d.shape, len(link.G)
    manifold, others = Product([ComplexCircle(M), Sphere(N, 2 * K)]), 1 - np.eye(K)
    function, slope = pymanopt.function.numpy(manifold), [1.0]

    def cost(phi: np.ndarray, parts: np.ndarray) -> float:
        _, total, rest = received(link.channel(phi), parts.view(complex))
        return np.log(rest / total).sum()

    def gradient(phi: np.ndarray, parts: np.ndarray) -> list[np.ndarray]:
        by_phi, by_W = rate_gradients(link, phi, parts.view(complex))
        slope[0] = abs(by_phi).mean()
        return [-by_phi, -by_W.view(float)]

    def preconditioner(point: Pair, tangent: Pair) -> object:
        H = link.channel(point[0])
        _, total, rest = received(H, point[1].view(complex))
        forms = (H.conj().T * (others * (1 / rest - 1 / total))[:, None]) @ H
        columns = tangent[1].view(complex).T[..., None]
        by_W = np.linalg.solve(2 * (forms + _DAMPING * K * np.eye(N)), columns)[..., 0].T
        by_phi = tangent[0] * (_PHASE_METRIC / slope[0])
        return manifold.projection(point, [by_phi, by_W.copy().view(float)])

    H = link.channel(np.ones(M))
    W = H.conj().T @ np.linalg.inv(H @ H.conj().T + K * np.eye(K))
    task = pymanopt.Problem(
        manifold,
        function(cost),
        euclidean_gradient=function(gradient),
        preconditioner=preconditioner,
    )
    optimizer = pymanopt.optimizers.ConjugateGradient(verbosity=0, **options)
    start = [np.ones(M, complex), W.view(float) / np.linalg.norm(W)]
    phi, parts = optimizer.run(task, initial_point=start).point
    return phi, parts.view(complex)


def by_pymanopt(
    problem: FormulationProblem, way: Callable[..., Pair], options: dict[str, float]
) -> FormulationSolution:
    """Solve instances of `downlink_sum_rate` one by one. `options` go to the optimizer."""
    amplitudes = np.sqrt(problem.P)[:, None, None]
    gains = amplitudes / np.sqrt(problem.noise_power)[:, None, None]
    links = map(Downlink, gains * problem.H_d, gains * problem.H_r, problem.G)
    phi, W = zip(*(way(link, **options) for link in links), strict=True)
    return scored(problem, {"phi": phi, "W": amplitudes * np.array(W)}, "Pymanopt")
