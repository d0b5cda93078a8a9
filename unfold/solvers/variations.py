"""Restart rounds: further runs that start from variations of the best design so far."""

from collections.abc import Callable

import numpy as np

from unfold.runtime.algebra import adjoint
from unfold.solvers.starts import beam_whitener
from unfold.system.check import UNREACHABLE, Designs
from unfold.system.problem import Problem, chunk_rows, target_floors, user_budgets

VARIATIONS = 8  # in a round
SAME_RATE = 3e-3  # relative; two runs that end this close have found the same optimum
_SERVED = 0.1  # a user counts as served above this share of the best user's rate
_NEAR_PHASES, _NEAR_BEAM = 0.7, 0.5  # RMS changes in a near variation: in rad, and relative
_CANCELLING_STEPS = 8
_CONFIRMATIONS = 3  # rounds that must find the same rate, once a round has improved the design

UNBOUNDED = np.array([2**62])  # as a limit on the work of every instance

Round = Callable[[Problem, Designs, np.ndarray], Designs]


def _leakage(problem: Problem) -> np.ndarray:
    """Return L (n, Nt, Nt), so that a unit beam v causes the interference v^H L v over the noise.

    L holds the direct SI, that through the surface at random phases, and the clutter.
    """
    p, hop = problem, np.linalg.norm(problem.G_r, axis=2, keepdims=True)
    clutter = (p.scatter_rcs * (p.scatter_Gamma == 0)) ** 0.5 * np.linalg.norm(p.scatter_R, axis=1)
    paths = [p.H_s, adjoint(hop * p.G_t), p.scatter_T * clutter[:, None]]
    leaks = np.concatenate(paths, 2) * np.sqrt(p.P_BS / p.noise_power)[:, None, None]
    return np.nan_to_num(leaks @ adjoint(leaks))


def _toward_targets(problem: Problem, turns: np.ndarray) -> np.ndarray:
    """Return Σ_l turns_l h_T,l / ‖h_T,l‖ (n, count, Nt) over the targets, for turns (count, R)."""
    h_T = np.concatenate([problem.h_T[:, None], problem.scatter_T.swapaxes(1, 2)], 1)
    lengths = np.linalg.norm(h_T, axis=2, keepdims=True)
    return turns @ (h_T * (target_floors(problem) > 0)[..., None] / np.where(lengths, lengths, 1))


def _cancelling(problem: Problem, phi: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """Return phases (n, count, M) near phi, at which the surface cancels the SI of the beams.

    The SI is A φ + b, with A = G_r^H diag(G_t w) and b = H_s^H w. Gauss-Newton steps in the angles
    take it down to the noise. The rate's gradient seldom finds this null: while the filters remove
    the SI, a smaller one gains nothing.
    """
    w = beams / np.sqrt(problem.noise_power)[:, None, None]
    A = adjoint(problem.G_r)[:, None] * (w @ problem.G_t.swapaxes(1, 2))[:, :, None]
    b = w @ problem.H_s.conj()
    for _ in range(_CANCELLING_STEPS):
        paths = A * phi[:, :, None]
        leak = paths.sum(3) + b
        J = np.concatenate([-paths.imag, paths.real], 2)
        leak = np.concatenate([leak.real, leak.imag], 2)
        gram = J @ J.swapaxes(2, 3)
        ridge = 1 + 1e-12 * np.trace(gram, axis1=2, axis2=3)[..., None, None]
        shares = np.linalg.solve(gram + ridge * np.eye(len(leak.T)), leak[..., None])
        phi = phi * np.exp(-1j * (shares * J).sum(2).clip(-1, 1))
    return phi


def variations(problem: Problem, best: Designs, number: int, count: int) -> Designs:
    """Return `count` consecutive starts for each instance, for the round `number`, their seed.

    Those in even places are near the design: its phases and beam are perturbed, and one more user
    sends. In round 0, or if the design has not converged, the first is the design itself. Those in
    odd places are far: random phases, a random beam, and about as many users as can be served. In
    every second pair, the beam's random part avoids the SI and the clutter, a far beam also aims at
    the targets, and the phases cancel the SI.
    """
    (n, M, K, Nt, Nr), random = problem.sizes, np.random.default_rng(number)
    starts, places = best.take(np.arange(n).repeat(count)), np.arange(count)
    unchanged = (places == 0) & ((number == 0) | ~best.converged[:, None])
    far, perturbed = (places % 2 == 1)[:, None], ~unchanged[..., None]

    angles = np.where(far, 2 * np.pi, _NEAR_PHASES * perturbed) * random.standard_normal((count, M))
    phases = starts.phi.reshape(n, count, M)
    phases *= np.exp(1j * angles)

    beams = starts.W.reshape(n, count, Nt, Nt)[..., 0]
    noise = random.standard_normal((count, Nt, 2)).view(complex)[..., 0]
    avoids_si = places // 2 % 2 == 1
    whitener = beam_whitener(_leakage(problem)).swapaxes(1, 2)
    turns = np.exp(2j * np.pi * random.random((count, problem.dimensions.reflectors)))
    aimed = _toward_targets(problem, turns) + _NEAR_BEAM * noise / np.sqrt(2 * Nt)
    noise = np.where(avoids_si[:, None], np.where(far, aimed @ whitener, noise) @ whitener, noise)
    noise *= (np.linalg.norm(beams, axis=2) / np.linalg.norm(noise, axis=2))[..., None]
    beams[:] = np.where(far, noise, beams + _NEAR_BEAM * perturbed * noise)

    if M and target_floors(problem).any():
        phases[:, avoids_si] = _cancelling(problem, phases[:, avoids_si], beams[:, avoids_si])

    served = best.rates > _SERVED * best.rates.max(1, keepdims=True)
    keys = random.random((count, K))
    unserved_keys = np.where(served[:, None], np.inf, keys)
    joins = perturbed & (unserved_keys == unserved_keys.min(2, keepdims=True)) & ~served[:, None]
    fit = np.maximum(Nr - np.count_nonzero(target_floors(problem), 1), 1)[:, None, None]
    one_fewer = (~avoids_si & (places > count // 2))[:, None]
    drawn = keys.argsort(1).argsort(1) < np.maximum(fit - one_fewer, 1)
    powers = starts.q.reshape(n, count, K)
    powers[:] = np.where(np.where(far, drawn, joins), user_budgets(problem)[:, None], powers * ~far)
    starts.duals[:], starts.snapshot[:] = 0, 0
    return starts


def further_rounds(
    run: Round,
    problem: Problem,
    out: Designs,
    rows: np.ndarray,
    rounds: int,
    count: int,
    most_work: np.ndarray = UNBOUNDED,
) -> None:
    """Improve `rows` of `out` by up to `rounds` restart rounds, until one finds the same rate.

    `run` takes some instances, `count` starts for each, and their rows, and gives their best
    designs. An improvement shows that the instance has several optima. It then needs three such
    confirmations, and may take twice as many rounds. A design that the last round still improves
    counts as not converged. One that a round does not improve counts as converged, unless that
    round was itself cut short. No round begins once an instance has had its `most_work`.
    """
    rows = rows[((out.faults & UNREACHABLE == 0) & (out.work < most_work))[rows]]
    needed, limits = np.ones(len(problem), int), np.full(len(problem), rounds)
    for chunk in chunk_rows(len(rows), problem.sizes.M * count):
        active = rows[chunk]
        for number in range(2 * rounds):
            part, best = problem[active], out.take(active)
            again = run(part, variations(part, best, number, count), active)
            gain, margin = again.sum_rate - best.sum_rate, SAME_RATE * best.sum_rate
            better = (gain > 0) | ((again.faults == 0) & (best.faults != 0))
            again.snapshot[:] = best.snapshot
            out.put(active[better], again.take(better))
            confirmed = again.converged & (gain <= margin / 10) & (best.faults == 0)
            improved = (gain > margin) | (better & (best.faults != 0))
            converged = again.converged & (number < 2 * rounds - 1)
            out.converged[active] = np.where(improved, converged, best.converged | confirmed)
            out.work[active] = best.work + again.work
            needed[active] -= (np.abs(gain) <= margin) & (again.faults == 0)
            needed[active[improved]], limits[active[improved]] = _CONFIRMATIONS, 2 * rounds
            active = active[((needed > 0) & (number + 1 < limits) & (out.work < most_work))[active]]
            if not len(active):
                break
