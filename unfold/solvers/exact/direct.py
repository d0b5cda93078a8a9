"""(P3), (P4) and (P14) by a search over their multipliers. Nothing M×M is formed."""

from typing import NamedTuple

import numpy as np

from unfold.runtime.algebra import add, energy, inner, power
from unfold.runtime.jit import compiled, jitable, leaf
from unfold.solvers.exact.pdd import PddSettings, make_pdd
from unfold.solvers.exact.surrogate import BeamProblem, PhaseProblem, PowerProblem

_HALVINGS = 48  # of a bracket on the logarithm of a multiplier


@leaf
def _least_multiplier(values: np.ndarray, cross: np.ndarray, a: float, c: float) -> float:
    """Return the least μ with Σ |cross|² n (n + 2μ) − 2μ a + c ≤ 0, for n = μ / (1 + μ values)."""
    low, high = 1e-20 / a, 1e20 / a
    for _ in range(_HALVINGS):
        mu = np.sqrt(low * high)
        excess = c - 2 * mu * a
        for i in range(len(values)):
            nulled = mu / (1 + mu * values[i])
            excess += power(cross[i]) * nulled * (nulled + 2 * mu)
        low, high = (mu, high) if excess > 0 else (low, mu)
    return high


@jitable
def _beam_at(gains: np.ndarray, g: np.ndarray, t: np.ndarray, c: float) -> np.ndarray:
    """Return w ∝ (diag(gains) + μ g^H g)⁻¹ t, with the least μ that meets the constraint."""
    spread = g * (1 / gains)
    values, vectors = np.linalg.eigh(spread @ np.conj(g).T)
    rows = np.conj(vectors).T @ spread
    cross, w = rows @ t, t * (1 / gains)
    mu = _least_multiplier(values, cross, np.vdot(t, w).real, c)
    for i in range(len(values)):
        for j in range(len(w)):
            w[j] -= rows[i, j].conjugate() * cross[i] * (mu / (1 + mu * max(values[i], 0.0)))
    return w * mu


@compiled
def _beam(gains: np.ndarray, g: np.ndarray, t: np.ndarray, c: float) -> np.ndarray:
    """Return the w of min Σ gains |w|² with ‖g w‖² − 2 Re(t^H w) + c ≤ 0 and ‖w‖ ≤ 1."""
    low = 1e-10 * gains.max() + 1e-30
    high, w = 1e24 * low, _beam_at(gains + low, g, t, c)
    if not energy(w) > 1:
        return w
    for _ in range(_HALVINGS):
        nu = np.sqrt(low * high)
        low, high = (nu, high) if energy(_beam_at(gains + nu, g, t, c)) > 1 else (low, nu)
    return _beam_at(gains + high, g, t, c)


@leaf
def _clipped(problem: PowerProblem, mu: float, nu: float, x: np.ndarray) -> tuple[float, float]:
    """Set x = clip(−b / 2(a + ν shares + μ d), 0, 1); return Σ d x² and Σ shares x²."""
    (a, b, d, _, shares), radar, spent = problem, 0.0, 0.0
    for k in range(len(a)):
        x[k] = min(-b[k] / (2 * (a[k] + nu * shares[k] + mu * d[k])), 1.0) if b[k] < 0 else 0.0
        radar, spent = radar + d[k] * x[k] ** 2, spent + shares[k] * x[k] ** 2
    return radar, spent


@leaf
def _within(problem: PowerProblem, nu: float, x: np.ndarray) -> float:
    """Set the `_clipped` x at the least μ with Σ d x² ≤ c, and return Σ shares x²."""
    radar, spent = _clipped(problem, 0.0, nu, x)
    if radar <= problem.c:
        return spent
    low, high = 1e-30, 1e30
    for _ in range(_HALVINGS):
        mu = np.sqrt(low * high)
        low, high = (mu, high) if _clipped(problem, mu, nu, x)[0] > problem.c else (low, mu)
    return _clipped(problem, high, nu, x)[1]


@compiled
def _amplitudes(problem: PowerProblem) -> np.ndarray:
    """Return the x of (P4): that of `_within`, with the least multiplier ν on the shared budget."""
    low, high, x = 1e-30, 1e30, np.empty(len(problem.a))
    if _within(problem, 0.0, x) <= 1:
        return x
    for _ in range(_HALVINGS):
        nu = np.sqrt(low * high)
        low, high = (nu, high) if _within(problem, nu, x) > 1 else (low, nu)
    _within(problem, high, x)
    return x


class _Factored(NamedTuple):
    """(P11) with the rows of A rotated to be orthogonal, and stacked on those of A_0.

    `conjugate` and `transposed` hold those rows, and `gains` their squared norms. `cross` is
    A_0 A^H and `own` is A_0 A_0^H. The last three fields cache, for one ρ, the eigenpairs of
    A_0 (A^H A + I/2ρ)⁻¹ A_0^H, with a row per vector.
    """

    conjugate: np.ndarray
    transposed: np.ndarray
    offsets: np.ndarray
    gains: np.ndarray
    cross: np.ndarray
    own: np.ndarray
    c: float
    rho: np.ndarray
    values: np.ndarray
    vectors: np.ndarray


def _factor(problem: PhaseProblem) -> _Factored:
    A, a, A_0, a_0, c = problem
    if len(A) <= A.shape[1]:
        gains, left = np.linalg.eigh(A @ A.conj().T)
    else:
        left, sizes, _ = np.linalg.svd(A, full_matrices=False)
        gains = sizes**2
    rotated = left.conj().T @ A
    rows, own = np.concatenate([rotated, A_0]), A_0 @ A_0.conj().T
    offsets = np.concatenate([left.conj().T @ a, a_0])
    cache = np.zeros(1), np.zeros(len(own)), np.zeros_like(own)
    both = np.ascontiguousarray(rows.conj()), np.ascontiguousarray(rows.T)
    cross = A_0 @ rotated.conj().T
    return _Factored(*both, offsets, np.maximum(gains, 0), cross, own, float(c), *cache)


@compiled
def _multiplier(values: np.ndarray, residual: np.ndarray, c: float) -> float:
    """Return the μ with Σ |residual / (1 + μ values)|² = c, by Newton's method on 1/√Σ."""
    mu = 0.0
    for _ in range(50):
        total, slope = 0.0, 0.0
        for i in range(len(values)):
            term = power(residual[i]) / (1 + mu * values[i]) ** 2
            total, slope = total + term, slope + term * values[i] / (1 + mu * values[i])
        if total <= c * (1 + 1e-12) or not mu * slope + (mu == 0) * slope > 1e-14 * total:
            break
        mu += total / slope * (np.sqrt(total / max(c, 1e-300)) - 1)
    return mu


@jitable
def _phases(data: _Factored, z: np.ndarray, rho: float) -> np.ndarray:
    """Return the φ of min ‖A φ + a‖² + ‖φ − z‖²/2ρ with ‖A_0 φ + a_0‖² ≤ c.

    It is z minus a combination of the rows of A and A_0, with the `weights` found here. At these
    sizes a call to BLAS costs more than its product, and makes threads wait.
    """
    r, shares = len(data.gains), 1 / (data.gains + 0.5 / rho)
    weights, phi, cross = np.empty_like(data.offsets), np.empty_like(z), data.cross
    residual, rotated = np.empty_like(weights[r:]), np.empty_like(weights[r:])
    for i in range(len(weights)):
        weights[i] = (inner(data.conjugate[i], z) + data.offsets[i]) * (shares[i] if i < r else 1.0)
    for i in range(len(residual)):
        residual[i], weights[r + i] = weights[r + i], 0j
        for j in range(r):
            residual[i] -= cross[i, j] * weights[j]
    if energy(residual) > data.c:
        if data.rho[0] != rho:
            reduced = data.own - (cross * shares) @ np.conj(cross).T
            values, vectors = np.linalg.eigh(reduced)
            data.rho[0] = rho
            for i in range(len(values)):
                data.values[i] = 2 * rho * max(values[i], 0.0)
                for j in range(len(values)):
                    data.vectors[i, j] = vectors[j, i]
        for i in range(len(rotated)):
            rotated[i] = inner(data.vectors[i], residual)
        mu = _multiplier(data.values, rotated, data.c)
        for i in range(len(rotated)):
            step = rotated[i] * (2 * rho * mu / (1 + mu * data.values[i]))
            add(weights[r:], step, data.vectors[i])
        for i in range(len(rotated)):
            for j in range(r):
                weights[j] -= cross[i, j].conjugate() * weights[r + i] * shares[j]
    for m in range(len(z)):
        phi[m] = z[m] - inner(data.transposed[m], weights)
    return phi


_pdd = compiled(make_pdd(_phases))


class DirectSolver:
    """The subproblems in closed form, up to one or two multipliers."""

    def beam(self, problem: BeamProblem, s: np.ndarray) -> np.ndarray:
        """Return the optimal W of (P3). It has rank one."""
        if not np.isfinite(s).all():
            return np.outer(problem.t, s)
        gains, basis = np.linalg.eigh(problem.F.conj().T @ problem.F)
        size, rotate = np.linalg.norm(s), basis.conj().T
        g, t = problem.g @ basis, rotate @ problem.t * size
        w = _beam(np.maximum(gains, 0), g, t, problem.c + size**2)
        return np.outer(basis @ w, s.conj() / size)

    def amplitudes(self, problem: PowerProblem) -> np.ndarray:
        """Return the optimal √q of (P4)."""
        return _amplitudes(problem)

    def pdd(
        self, problem: PhaseProblem, start: np.ndarray, bits: int, settings: PddSettings
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run Algorithm 1, compiled."""
        return _pdd(_factor(problem), start, bits, settings)
