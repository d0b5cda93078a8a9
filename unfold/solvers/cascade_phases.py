"""Better phases for an uplink on a cascade of any rank, by an augmented Lagrangian ascent.

The streams are the columns of X: the users, the echoes and the beams' self-interference, in unit
noise. With E = (I + X^H X)⁻¹, stream j has r_j = −ln E_jj nats under its MMSE filter, and the
gradient of Σ c_j r_j in X* is X E diag(c_j / E_jj) E.
"""

import numpy as np

from unfold.system.problem import Problem, target_floors, user_budgets

_STEPS, _DUAL_UPDATES, _LEAST_GAIN = 60, 6, 1e-6
_RHO = 10.0  # the penalty parameter of a floor of 1 nat or more, over the largest weight
_LOWEST, _TINY = -12.0, 1e-300  # the least ln of a power over its budget


class Ascent:
    """Moves the phases and the powers of n instances, at the directions of the beams W (n, Nt, B).

    `direct` (n, Nr, K + Nt) and `cascade` (n, M, Nr, K + Nt) end in the self-interference. A point
    z (n, M + K + 1) has the angles, and ln(power / budget) of each user and of the beams.
    """

    def __init__(self, p: Problem, direct: np.ndarray, cascade: np.ndarray, W: np.ndarray) -> None:
        self.problem, self.budgets = p, np.column_stack([user_budgets(p), p.P_BS]) + _TINY
        W = W * np.sqrt(p.P_BS / ((np.abs(W) ** 2).sum((1, 2)) + 1e-100))[:, None, None]
        h_T, h_R = np.dstack([p.h_T, p.scatter_T]), np.dstack([p.h_R, p.scatter_R])
        lit = np.sqrt(np.column_stack([p.rcs, p.scatter_rcs])) * np.linalg.norm(
            h_T.conj().mT @ W, axis=2
        )
        (n, M, K, _, _), R = p.sizes, lit.shape[1]
        mixing = np.zeros((n, direct.shape[2], K + R + W.shape[2]), complex)
        mixing[:, range(K), range(K)], mixing[:, K:, K + R :] = np.sqrt(self.budgets[:, :K]), W
        amplitude = np.sqrt(p.noise_power)[:, None, None]
        # At full powers, X = fixed + Σ_m φ_m turned_m.
        self.fixed = direct @ mixing / amplitude
        self.fixed[..., K : K + R] = h_R * lit[:, None] / amplitude
        self.turned = (cascade @ (mixing / amplitude)[:, None]).reshape(n, M, -1)
        self.owners = np.eye(K + 1)[np.minimum(np.arange(mixing.shape[2]), K)]  # of the columns
        self.weights = np.pad(p.weights / (p.weights.max(1)[:, None] + _TINY), [(0, 0), (0, R)])
        self.floors = np.column_stack([p.min_rate * np.log(2), np.log1p(target_floors(p))])
        self.duals, self.rho = np.zeros(self.floors.shape), _RHO / self.floors.clip(0.01, 1) ** 2

    def _lagrangian(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the value (n), the direction of a step in z, and the next multipliers (n, S)."""
        (_, M, K, _, _), total = self.problem.sizes, self.problem.P_total[:, None] + _TINY
        phi, levels = np.exp(1j * z[:, :M]), np.exp(z[:, M:])
        shares = (levels * self.budgets)[:, :K] / total
        excess = np.maximum(shares.sum(1, keepdims=True), 1)
        levels[:, :K] /= excess
        roots = np.sqrt(levels @ self.owners.T)[:, None]
        X = (self.fixed + (phi[:, None] @ self.turned).reshape(self.fixed.shape)) * roots
        E = np.linalg.inv(X.conj().mT @ X + np.eye(X.shape[2]))[:, : self.floors.shape[1]]
        errors = np.diagonal(E, 0, 1, 2).real.clip(_TINY, 1)
        pulls = (self.duals + self.rho * (self.floors + np.log(errors))).clip(0)
        value = (-self.weights * np.log(errors) - pulls**2 / (2 * self.rho)).sum(1)
        in_X = ((X @ E.conj().mT * ((self.weights + pulls) / errors)[:, None]) @ E).conj()
        in_levels = (in_X * X).real.sum(1) @ self.owners
        in_levels[:, :K] -= (excess > 1) * shares / excess * in_levels[:, :K].sum(1, keepdims=True)
        in_phi = phi * (self.turned @ (in_X * roots).reshape(len(z), -1, 1))[..., 0]
        curvatures = np.abs(in_phi) + np.abs(in_phi).mean(1, keepdims=True) + _TINY
        return value, np.column_stack([-in_phi.imag / curvatures, in_levels.clip(-1, 1)]), pulls

    def _ascended(self, z: np.ndarray) -> np.ndarray:
        """Return the point after gradient steps with momentum, at the present multipliers."""
        (value, direction, _), M = self._lagrangian(z), self.problem.sizes.M
        length, speed, pace = np.ones((len(z), 1)), np.zeros(z.shape), np.ones(len(z))
        for _ in range(_STEPS):
            trial = z + length * direction + 0.85 * speed
            trial[:, M:] = trial[:, M:].clip(_LOWEST, 0)
            found, next_direction, _pulls = self._lagrangian(trial)
            pace = np.where(pace > _LEAST_GAIN, (pace + np.abs(found - value)) / 2, 0)
            if not pace.any():
                break
            rises = ((found > value) & (pace > 0))[:, None]
            speed, direction = (trial - z) * rises, np.where(rises, next_direction, direction)
            z, value = z + speed, np.where(rises[:, 0], found, value)
            length *= np.where(rises, 1.2, 0.5)
        return z

    def _rounded(self, z: np.ndarray) -> np.ndarray:
        """Return the point with few-bit phases rounded, and turned singly while that gains."""
        bits, M = self.problem.phase_bits[:, None], self.problem.sizes.M
        spacing, z = 2 * np.pi / 2**bits, z.copy()
        z[:, :M] = np.where(bits > 0, spacing * np.round(z[:, :M] / spacing), z[:, :M])
        value, before = self._lagrangian(z)[0], np.full(len(z), -np.inf)
        while bits.any() and (value > before + _LEAST_GAIN).any():
            before = value
            for m, sign in np.ndindex(M, 2):
                trial = z + (-1) ** sign * spacing * (bits > 0) * (np.arange(z.shape[1]) == m)
                found = self._lagrangian(trial)[0]
                z, value = np.where((found > value)[:, None], trial, z), np.maximum(found, value)
        return z

    def phases(self, phi: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Return the phases (n, M) that are found from `phi` and `powers` (n, K + 1) in W."""
        levels = np.log(powers / self.budgets + _TINY).clip(_LOWEST, 0)
        z = np.column_stack([np.angle(phi), levels])
        for _ in range(_DUAL_UPDATES):
            z = self._ascended(z)
            self.duals = self._lagrangian(z)[2]
        return np.exp(1j * self._rounded(z)[:, : phi.shape[1]])
