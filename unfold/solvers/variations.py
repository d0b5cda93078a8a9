"""Further rounds for designs in doubt, each from variations of the best design so far."""

from collections.abc import Callable

import numpy as np

from unfold.system.check import UNREACHABLE, Designs
from unfold.system.problem import Problem, chunk_rows, target_floors, user_budgets

VARIATIONS = 8  # in a round
SAME_RATE = 3e-3  # relative; two runs that end this close have found the same optimum
_SERVED = 0.1  # of the best user's rate
_NEAR_PHASES, _NEAR_BEAM = 0.7, 0.5  # RMS changes of a variation that stays near, in rad and norms
_CANCELLING_STEPS = 8

Run = Callable[[Problem, Designs], Designs]


def _quiet_basis(problem: Problem) -> np.ndarray:
    """Return (I + L)^(-1/2) (n, Nt, Nt), where a unit beam v leaks v^H L v over the noise.

    L holds the direct SI, that through the surface at random phases, and the clutter.
    """
    p, hop = problem, np.linalg.norm(problem.G_r, axis=2, keepdims=True)
    heard = (p.scatter_rcs * (p.scatter_Gamma == 0)) ** 0.5 * np.linalg.norm(p.scatter_R, axis=1)
    paths = [p.H_s, (hop * p.G_t).conj().swapaxes(1, 2), p.scatter_T * heard[:, None]]
    leaks = np.concatenate(paths, 2) * np.sqrt(p.P_BS / p.noise_power)[:, None, None]
    gains, vectors = np.linalg.eigh(np.nan_to_num(leaks @ leaks.conj().swapaxes(1, 2)))
    return vectors / np.sqrt(1 + gains.clip(0))[:, None] @ vectors.conj().swapaxes(1, 2)


def _cancelling(problem: Problem, phi: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """Return phases (n, count, M) near phi, at which the surface cancels the SI of the beams.

    The SI is A φ + b, with A = G_r^H diag(G_t w) and b = H_s^H w. Gauss-Newton steps in the angles
    take it down to the noise. The rate's gradient seldom finds this null: while the filters remove
    the SI, a smaller one gains nothing.
    """
    w = beams / np.sqrt(problem.noise_power)[:, None, None]
    A = problem.G_r.conj().swapaxes(1, 2)[:, None] * (w @ problem.G_t.swapaxes(1, 2))[:, :, None]
    b = w @ problem.H_s.conj()
    for _ in range(_CANCELLING_STEPS):
        paths = A * phi[:, :, None]
        leak = paths.sum(3) + b
        J, leak = (
            np.concatenate(x, 2) for x in ((-paths.imag, paths.real), (leak.real, leak.imag))
        )
        gram = J @ J.swapaxes(2, 3)
        ridge = 1 + 1e-12 * np.trace(gram, axis1=2, axis2=3)[..., None, None]
        shares = np.linalg.solve(gram + ridge * np.eye(len(leak.T)), leak[..., None])
        phi = phi * np.exp(-1j * (shares * J).sum(2).clip(-1, 1))
    return phi


def variations(problem: Problem, best: Designs, number: int, count: int) -> Designs:
    """Return `count` starts in a row for each instance. Their random numbers follow from `number`.

    Those in even places are near the design: its phases and beam are shaken, and one more user
    sends. In round 0, or if the design has not converged, the first is the design itself. Those in
    odd places are anywhere: random phases, a random beam, and about as many users as fit. In every
    second pair, the beam's random part avoids the SI and the clutter, and the phases cancel the SI.
    """
    (n, M, K, Nt, Nr), random = problem.sizes, np.random.default_rng(number)
    starts, places = best.take(np.arange(n).repeat(count)), np.arange(count)
    goes_on = (places == 0) & ((number == 0) | ~best.converged[:, None])
    far, shaken = (places % 2 == 1)[:, None], ~goes_on[..., None]

    angles = np.where(far, 2 * np.pi, _NEAR_PHASES * shaken) * random.standard_normal((count, M))
    phases = starts.phi.reshape(n, count, M)
    phases *= np.exp(1j * angles)

    beams = starts.W.reshape(n, count, Nt, Nt)[..., 0]
    noise = random.standard_normal((count, Nt, 2)).view(complex)[..., 0]
    quiet = places // 2 % 2 == 1
    noise = np.where(quiet[:, None], noise @ _quiet_basis(problem).swapaxes(1, 2), noise)
    noise *= (np.linalg.norm(beams, axis=2) / np.linalg.norm(noise, axis=2))[..., None]
    beams[:] = np.where(far, noise, beams + _NEAR_BEAM * shaken * noise)

    if M and target_floors(problem).any():
        phases[:, quiet] = _cancelling(problem, phases[:, quiet], beams[:, quiet])

    served = best.rates > _SERVED * best.rates.max(1, keepdims=True)
    lots = random.random((count, K))
    unserved_lots = np.where(served[:, None], np.inf, lots)
    joins = shaken & (unserved_lots == unserved_lots.min(2, keepdims=True)) & ~served[:, None]
    fit = np.maximum(Nr - np.count_nonzero(target_floors(problem), 1), 1)[:, None, None]
    drawn = lots.argsort(1).argsort(1) < np.maximum(
        fit - (~quiet & (places > count // 2))[:, None], 1
    )
    powers = starts.q.reshape(n, count, K)
    powers[:] = np.where(np.where(far, drawn, joins), user_budgets(problem)[:, None], powers * ~far)
    starts.duals[:], starts.snapshot[:] = 0, 0
    return starts


def further_rounds(
    run: Run, problem: Problem, out: Designs, rows: np.ndarray, rounds: int, count: int
) -> None:
    """Improve `rows` of `out`, until a round ends at the rate that they had.

    `run` gives each instance's best design from its `count` starts. A design that the last round
    still improves counts as not converged, and one that nothing improves as converged.
    """
    rows = rows[out.faults[rows] & UNREACHABLE == 0]
    for chunk in chunk_rows(len(rows), problem.sizes.M * count):
        going = rows[chunk]
        for number in range(rounds):
            part, best = problem[going], out.take(going)
            again = run(part, variations(part, best, number, count))
            gain, alike = again.sum_rate - best.sum_rate, SAME_RATE * best.sum_rate
            better = (gain > 0) | ((again.faults == 0) & (best.faults != 0))
            again.snapshot[:] = best.snapshot
            out.put(going[better], again.take(better))
            settled = best.converged | ((gain <= alike / 10) & (best.faults == 0))
            leapt = (gain > alike) | (better & (best.faults != 0))
            out.converged[going] = np.where(leapt, again.converged & (number < rounds - 1), settled)
            out.work[going] = best.work + again.work
            going = going[(np.abs(gain) > alike) | (again.faults != 0)]
            if not len(going):
                break
