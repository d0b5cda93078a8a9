"""The paper's SINRs and constraints in SI units, written without any code of the package."""

import numpy as np


def sinrs(problem, solution):
    """Return the users' SINRs (n, K) and the radar's (n)."""
    p, s = problem, solution
    reflect = p.G_r.conj().swapaxes(1, 2) * s.phi[:, None]
    users = (p.h_BU + reflect @ p.h_RU) * np.sqrt(s.q)[:, None]
    si = (p.H_s.conj().swapaxes(1, 2) + reflect @ p.G_t) @ s.W
    echo = np.sqrt(p.rcs)[:, None, None] * p.h_R[..., None] * (p.h_T.conj()[:, None] @ s.W)
    filters = np.concatenate([s.U, s.u_0[..., None]], 2).conj().swapaxes(1, 2)

    def heard(signals):
        return np.abs(filters @ signals) ** 2

    streams = np.concatenate([heard(users), heard(echo).sum(2, keepdims=True)], 2)
    others = (streams * (1 - np.eye(streams.shape[1]))).sum(2)
    noise = p.noise_power[:, None] * (np.abs(filters) ** 2).sum(2)
    ratios = np.einsum("nii->ni", streams) / (others + heard(si).sum(2) + noise + 1e-300)
    return ratios[:, :-1], ratios[:, -1]


def accepted(problem, solution, tolerance=1e-6):
    """Return which designs meet every constraint."""
    p, s = problem, solution
    users, radar = sinrs(p, s)
    turns = s.phi ** (2.0 ** p.phase_bits[:, None])
    on_alphabet = (np.abs(turns - 1) < 1e-9).all(1) | (p.phase_bits == 0)
    return (
        (radar >= p.Gamma_r * (1 - tolerance))
        & (np.log1p(users) / np.log(2) >= p.min_rate * (1 - tolerance)).all(1)
        & ((np.abs(s.W) ** 2).sum((1, 2)) <= p.P_BS * (1 + tolerance))
        & ((s.q >= 0) & (s.q <= p.P_U * (1 + tolerance))).all(1)
        & (np.abs(np.abs(s.phi) - 1) <= tolerance).all(1)
        & on_alphabet
    )


def assert_honest(problem, solution):
    """Nothing is NaN, designs marked feasible are, and the stated rates are the real ones."""
    for name in ("phi", "W", "q", "U", "u_0", "rates", "sum_rate", "radar_sinr"):
        assert np.isfinite(getattr(solution, name)).all(), name
    ok = solution.feasible
    assert accepted(problem, solution)[ok].all()
    rates = (problem.weights * np.log1p(sinrs(problem, solution)[0])).sum(1) / np.log(2)
    np.testing.assert_allclose(solution.sum_rate, np.where(ok, rates, 0), rtol=1e-6, atol=1e-9)
    assert ((solution.status == "ok") == ok).all()


def assert_feasible(problem, solution):
    assert solution.feasible.all(), set(solution.status)
    assert_honest(problem, solution)
