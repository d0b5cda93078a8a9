"""The SINRs and constraints in SI units, written without any code of the package."""

from types import SimpleNamespace

import numpy as np

KNOWN = "h_T h_R h_RT rcs scatter_T scatter_R scatter_RIS scatter_rcs noise_power"


def reflectors(p):
    """Return h_T, h_R, h_RT and rcs, with the target and the scatterers along the last axis."""
    pairs = ("h_T", "T"), ("h_R", "R"), ("h_RT", "RIS"), ("rcs", "rcs")
    return [
        np.concatenate([getattr(p, target)[..., None], getattr(p, f"scatter_{others}")], -1)
        for target, others in pairs
    ]


def sinrs(problem, solution):
    """Return the users' SINRs (n, K) and the reflectors' (n, 1 + L)."""
    p, s = problem, solution
    reflect = p.G_r.conj().swapaxes(1, 2) * s.phi[:, None]
    users = (p.h_BU + reflect @ p.h_RU) * np.sqrt(s.q)[:, None]
    si = (p.H_s.conj().swapaxes(1, 2) + reflect @ p.G_t) @ s.W
    h_T, h_R, h_RT, rcs = reflectors(p)
    lit = (h_T.conj().swapaxes(1, 2) + h_RT.swapaxes(1, 2) * s.phi[:, None] @ p.G_t) @ s.W
    echoes = (h_R + reflect @ h_RT) * np.sqrt(rcs * (np.abs(lit) ** 2).sum(2))[:, None]
    filters = np.concatenate([s.U, s.u_0[..., None], s.scatter_u], 2).conj().swapaxes(1, 2)

    def heard(signals):
        return np.abs(filters @ signals) ** 2

    streams = np.concatenate([heard(users), heard(echoes)], 2)
    others = (streams * (1 - np.eye(streams.shape[1]))).sum(2)
    noise = p.noise_power[:, None] * (np.abs(filters) ** 2).sum(2)
    ratios = np.einsum("nii->ni", streams) / (others + heard(si).sum(2) + noise + 1e-300)
    return np.split(ratios, [s.q.shape[1]], 1)


def simulated_sinrs(problem, solution, index, trials):
    """Return one design's SINRs (trials, K + 1 + L) on true channels around the estimates."""
    p, random = problem[index], np.random.default_rng(index)
    truth = {name: getattr(p, name) for name in KNOWN.split()}
    for name in ("G_t", "G_r", "H_s", "h_BU", "h_RU"):
        link = getattr(p, name)
        power = (abs(link) ** 2).mean(1 if name[0] == "h" else None) if link.size else 0
        errors = random.normal(size=(trials, *link.shape[1:], 2)) @ [1, 1j]
        truth[name] = link + np.sqrt(p.csi_nmse * power / 2) * errors
    return np.hstack(sinrs(SimpleNamespace(**truth), solution[index]))


def accepted(problem, solution, tolerance=1e-6):
    """Return which designs meet every constraint."""
    p, s = problem, solution
    users, radar = sinrs(p, s)
    turns = s.phi ** (2.0 ** p.phase_bits[:, None])
    on_alphabet = (np.abs(turns - 1) < 1e-9).all(1) | (p.phase_bits == 0)
    return (
        (radar >= np.column_stack([p.Gamma_r, p.scatter_Gamma]) * (1 - tolerance)).all(1)
        & (np.log1p(users) / np.log(2) >= p.min_rate * (1 - tolerance)).all(1)
        & ((np.abs(s.W) ** 2).sum((1, 2)) <= p.P_BS * (1 + tolerance))
        & ((s.q >= 0) & (s.q <= p.P_U * (1 + tolerance))).all(1)
        & (s.q.sum(1) <= p.P_total * (1 + tolerance))
        & (np.abs(np.abs(s.phi) - 1) <= tolerance).all(1)
        & on_alphabet
    )


def assert_honest(problem, solution):
    """Nothing is NaN, designs marked feasible are, and the stated rates are the real ones.

    With `csi_nmse`, those are the simulated means, to 1% and five standard errors.
    """
    for name in ("phi", "W", "q", "U", "u_0", "rates", "sum_rate", "radar_sinr", "scatter_sinr"):
        assert np.isfinite(getattr(solution, name)).all(), name
    ok = solution.feasible
    assert accepted(problem, solution)[ok].all()
    rates = (problem.weights * np.log1p(sinrs(problem, solution)[0])).sum(1) / np.log(2)
    for index in np.flatnonzero(ok & (problem.csi_nmse > 0)):
        users = simulated_sinrs(problem, solution, int(index), 200)[:, : problem.sizes.K]
        true, rates[index] = np.log2(1 + users) @ problem.weights[index], solution.sum_rate[index]
        assert abs(rates[index] - true.mean()) <= 0.01 * true.mean() + 0.35 * true.std() + 1e-9
    np.testing.assert_allclose(solution.sum_rate, np.where(ok, rates, 0), rtol=1e-6, atol=1e-9)
    assert ((solution.status == "ok") == ok).all()


def assert_feasible(problem, solution):
    assert solution.feasible.all(), set(solution.status)
    assert_honest(problem, solution)


def downlink_channel(problem, phi):
    return problem.H_d + (problem.H_r * phi[:, None]) @ problem.G


def downlink_rates(problem, phi, W):
    heard = np.abs(downlink_channel(problem, phi) @ W) ** 2
    others = (heard * (1 - np.eye(heard.shape[1]))).sum(2)
    return np.log2(1 + np.einsum("nkk->nk", heard) / (others + problem.noise_power))


def assert_right_precoders(problem, solution):
    rates = downlink_rates(problem, solution.phi, solution.W)
    np.testing.assert_allclose(solution.rates, rates, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(solution.sum_rate, (problem.weights * rates).sum(1), rtol=1e-7)
    assert solution.feasible.all() and (rates >= problem.min_rate * (1 - 1e-6)).all()
    assert ((np.abs(solution.W) ** 2).sum((1, 2)) <= problem.P_BS * (1 + 1e-6)).all()
    np.testing.assert_allclose(np.abs(solution.phi), 1)
