"""Seeded random instances over extreme ranges. `python tests/stress.py 100000` runs many."""

import sys

import numpy as np
from tqdm import trange

import unfold

from plain import assert_honest

BATCH = 50


def extreme_problem(seed, n=BATCH, extras=True, scene=False):
    """Amplitudes 1e-12 to 1e6, SNRs -30 to 70 dB, SI up to 60 dB, and degenerate links.

    A `scene` adds clutter, further targets and echoes through the surface.
    """
    random = np.random.default_rng(seed)
    M, K = random.choice([0, 1, 7, 16, 33, 100]), random.choice([1, 2, 3, 4, 6, 16])
    Nt, Nr = random.choice([1, 2, 4, 6]), random.choice([1, 2, 4, 8])

    def normal(*shape):
        return random.standard_normal((n, *shape, 2)).view(complex)[..., 0] / np.sqrt(2)

    def decibels(low, high, *shape):
        return 10 ** (random.uniform(low, high, (n, *shape)) / 20)

    def sometimes(chance=0.08):
        return random.random(n) < chance

    unit, split = decibels(-210, 50, 1, 1), decibels(-60, 60, 1, 1)
    users = unit * decibels(-30, 70, 1, 1) * decibels(-10, 0, 1, K)
    si, echo = unit * decibels(-30, 60, 1, 1), np.sqrt(unit * decibels(-5, 45, 1, 1))[:, 0]
    h_BU, h_RU = users * normal(Nr, K), users * decibels(-30, 0, 1, 1) * normal(M, K) / split
    G_r, G_t = split * normal(M, Nr), si * decibels(-50, -10, 1, 1) * normal(M, Nt) / split
    rank_one, silent, twins = sometimes(), sometimes(), sometimes()
    G_r[rank_one] = (G_r[:, :, :1] * normal(1, Nr))[rank_one]
    h_BU[sometimes()], G_r[sometimes()] = 0, 0
    h_BU[silent, :, 0] = h_RU[silent, :, 0] = 0
    h_BU[twins, :, -1], h_RU[twins, :, -1] = h_BU[twins, :, 0], h_RU[twins, :, 0]
    problem = unfold.Problem(
        G_t=G_t,
        G_r=G_r,
        h_BU=h_BU,
        h_RU=h_RU,
        h_T=echo * normal(Nt),
        h_R=echo * normal(Nr),
        H_s=si * normal(Nt, Nr),
        P_BS=1.0,
        P_U=(random.random((n, K)) > 0.05) * 1.0,
        noise_power=unit.ravel() ** 2,
        Gamma_r=decibels(-10, 25) ** 2 * ~sometimes(),
        weights=random.uniform(0, 2, (n, K)) * (random.random((n, K)) > 0.05),
        min_rate=random.uniform(0, 1, (n, K)) * sometimes(0.15 * extras)[:, None],
        phase_bits=random.integers(1, 4, n) * sometimes(0.15),
        # Estimated channels come together, since a batch with any of them takes much longer.
        csi_nmse=decibels(-40, -10) ** 2 * sometimes(0.25 * extras * (seed % 5 == 0)),
    )
    shared = np.random.default_rng([seed, 1]).uniform(0, 5 * K, n)
    problem = problem.replace(P_total=np.where(shared < K, shared, np.inf))
    if not scene:
        return problem
    L, bounce = random.choice([0, 1, 3, 9]), echo * decibels(-40, 0, 1) / split[:, 0]
    bounce, seen = bounce * sometimes(0.5)[:, None], ~sometimes(0.1)[:, None]
    return problem.replace(
        h_T=problem.h_T * seen,
        h_R=problem.h_R * seen,
        h_RT=bounce * normal(M),
        scatter_T=echo[..., None] * normal(Nt, L),
        scatter_R=echo[..., None] * normal(Nr, L),
        scatter_RIS=bounce[..., None] * normal(M, L),
        scatter_rcs=decibels(-20, 30, L) ** 2 * (random.random((n, L)) > 0.05),
        scatter_Gamma=decibels(-15, 5, L) ** 2 * (random.random((n, L)) < 0.15),
    )


def stress(method, instances, first_seed=0):
    """Check every design against the plain evaluation; return the share that is feasible."""
    solvers, feasible = [unfold.solver(method, min_rate_outage=x) for x in (None, 0.2)], []
    end = first_seed + instances // BATCH
    for seed in trange(first_seed, end, desc=method, delay=5, mininterval=5):
        problem = extreme_problem(seed, scene=seed % 3 == 2)
        solution = solvers[seed % 2](problem)
        assert_honest(problem, solution)
        feasible.append(solution.feasible)
    return np.mean(feasible)


if __name__ == "__main__":
    for name in ("unfolded", "unfolded_fast"):
        print(f"{name}: all honest, {stress(name, int(sys.argv[1])):.1%} feasible")
