"""A downlink's designs: precoders from those of its dual uplink, and their float64 check."""

from collections.abc import Mapping

import numpy as np

from unfold.errors import InputError
from unfold.io.layout import Sizes
from unfold.io.schema import DownlinkVariables
from unfold.runtime.algebra import copy, copy_column, energy, fill, inner, inners, power, times
from unfold.runtime.jit import compiled, leaf
from unfold.system.cascades import at_phases
from unfold.system.check import BUDGET, MIN_RATE, NOT_FINITE, PHASES, TOLERANCE, Designs, allocate
from unfold.system.downlink import Downlink
from unfold.system.problem import Dimensions
from unfold.system.scaling import at, project
from unfold.system.solution import BaseSolution, Solution, UplinkSolver

_ENTRIES_PER_CALL = 2**26  # of the cascades in one compiled call, which Ctrl-C cannot interrupt


class DownlinkSolution(BaseSolution):
    """The designs for a Downlink, as NumPy arrays with the instance axis first.

    phi (n, M), the precoders W (n, Nt, K) in √W with a column per user, and rates (n, K) and the
    weighted sum_rate (n) in bit/s/Hz. `feasible`, `status`, `iterations` and `converged` are as
    in a Solution. Its `designs` keep the dual's powers and filters, for a warm start.
    """

    fields = ("phi", "W", "rates", "sum_rate", "feasible", "iterations", "converged", "status")

    @property
    def sizes(self) -> Sizes:
        """The numbers of instances, RIS elements, users and antennas; a user has one antenna."""
        n, Nt, K = self.designs.W.shape
        return Sizes(n, self.designs.phi.shape[1], K, Nt, 1)

    @classmethod
    def blank(cls, arrays: Mapping[str, np.ndarray]) -> "DownlinkSolution":
        return cls(with_precoders(arrays["phi"], arrays["W"]))


def with_precoders(phi: np.ndarray, W: np.ndarray) -> Designs:
    """Return copies of phases (n, M) and precoders (n, Nt, K) as designs that are not checked."""
    n, Nt, K = W.shape
    out = allocate(n, Dimensions(phi.shape[1], K, 1, Nt, 1, 0))
    out = out._replace(W=np.array(W, complex, order="C"))
    out.phi[:], out.filters[:], out.echo_sinrs[:] = phi, 0, 0
    out.q[:] = (np.abs(W) ** 2).sum(1)  # near enough to the dual's powers for a start
    return out


@leaf
def _equal_sinr_powers(leaks: np.ndarray, sums: np.ndarray, p: np.ndarray) -> None:
    """Turn the dual's powers p = q into the downlink's, given leaks B_kj = q_k |h_k u_j|² / σ_k².

    Equal SINRs mean p_k (1 + Σ_j≠k B_jk) − Σ_j≠k B_kj p_j = q_k. Each column of that matrix sums
    to 1, so elimination can carry those `sums` along and never subtract (Grassmann, Taksar and
    Heyman). That keeps it exact at any SNR, and a user without power keeps none.
    """
    K = len(p)
    fill(sums, 1.0)
    for i in range(K):
        pivot = sums[i]
        for k in range(i + 1, K):
            pivot += leaks[k, i]
        p[i] /= pivot
        for j in range(i + 1, K):
            leaks[i, j] /= pivot
            sums[j] += sums[i] * leaks[i, j]
        for k in range(i + 1, K):
            p[k] += leaks[k, i] * p[i]
            for j in range(i + 1, K):
                leaks[k, j] += leaks[k, i] * leaks[i, j]
    for step in range(K):
        i = K - 1 - step
        for j in range(i + 1, K):
            p[i] += leaks[i, j] * p[j]


@leaf
def _precode(
    H: np.ndarray, noise: np.ndarray, index: int, out: Designs, buffer: np.ndarray
) -> None:
    """Set w_k = √p_k conj(u_k), from the dual's filters u_k. `buffer` is (K + 2, K)."""
    (K, Nt), u = H.shape, out.filters[index]
    p = buffer[K + 1]
    for k in range(K):
        p[k] = out.q[index, k]
        for j in range(K):
            buffer[k, j] = p[k] * power(inner(u[j], H[k])) / noise[k]
    _equal_sinr_powers(buffer, buffer[K], p)
    for k in range(K):
        for t in range(Nt):
            out.W[index, t, k] = times(u[k, t].conjugate(), np.sqrt(p[k]))


@leaf
def _record(
    x: DownlinkVariables, index: int, H: np.ndarray, nearest: np.ndarray, out: Designs
) -> None:
    """Fill a design's rates and add its faults, from its precoders and phases alone."""
    (K, Nt), W, phi, sum_rate = H.shape, out.W[index], out.phi[index], 0.0
    faults = out.faults[index] | BUDGET * (energy(W) > x.P_BS[at(x.P_BS, index)] * (1 + TOLERANCE))
    copy(nearest, phi)
    project(nearest, np.int64(x.phase_bits[at(x.phase_bits, index)]))
    for m in range(len(phi)):
        faults |= PHASES * (power(phi[m] - nearest[m]) > TOLERANCE**2)
    for k in range(K):
        wanted, disturbance = 0.0, x.noise_power[at(x.noise_power, index), k]
        for j in range(K):
            amplitude = 0j
            for t in range(Nt):
                amplitude += H[k, t] * W[t, j]
            if j == k:
                wanted = power(amplitude)
            else:
                disturbance += power(amplitude)
        finite = wanted / disturbance + disturbance < np.inf
        out.rates[index, k] = rate = np.log1p(wanted / disturbance) / np.log(2.0) if finite else 0.0
        missed = MIN_RATE * (rate < x.min_rate[at(x.min_rate, index), k] * (1 - TOLERANCE))
        out.misses[index, k] = missed
        faults |= missed if finite else NOT_FINITE
        sum_rate += x.weights[at(x.weights, index), k] * rate
    out.sum_rate[index], out.faults[index] = 0.0 if faults else sum_rate, faults


@compiled
def _check(x: DownlinkVariables, first: int, last: int, from_dual: bool, out: Designs) -> None:
    """Check designs on H = H_d + H_r Φ G, after making their precoders if they are `from_dual`."""
    (_, Nt, K), M = out.W.shape, out.phi.shape[1]
    reflected, H = np.empty((Nt, M), np.complex128), np.empty((K, Nt), np.complex128)
    product, buffer = np.empty((Nt, K), np.complex128), np.empty((K + 2, K))
    for index in range(first, last):
        phi = out.phi[index]
        for t in range(Nt):
            row = reflected[t]
            copy_column(x.G[at(x.G, index)], t, 1.0, -1.0, row)
            for m in range(M):
                row[m] *= phi[m].conjugate()
        inners(reflected, x.H_r[at(x.H_r, index)], product)
        for k in range(K):
            for t in range(Nt):
                H[k, t] = x.H_d[at(x.H_d, index), k, t] + product[t, k]
        if from_dual:
            _precode(H, x.noise_power[at(x.noise_power, index)], index, out, buffer)
        _record(x, index, H, reflected[0], out)


def checked(problem: Downlink, out: Designs, from_dual: bool = False) -> Designs:
    """Fill in the rates and verdicts of designs that fit the problem, and return them."""
    (n, M, K, Nt, _), problem = problem.sizes, at_phases(problem, out.phi)
    step = _ENTRIES_PER_CALL // ((M + K) * K * Nt) + 1
    for first in range(0, n, step):
        _check.unchecked(problem.variables, first, min(first + step, n), from_dual, out)
    return out


def check_precoders(problem: Downlink, solution: object, role: str) -> Designs:
    """Return the designs of a solution of the downlink's sizes. `role` names it in a refusal."""
    if not isinstance(solution, DownlinkSolution):
        raise InputError(f"{role} is {type(solution).__name__}; expected a Downlink's solution")
    if solution.sizes != problem.sizes:
        n, M, K, Nt, _ = solution.sizes
        raise InputError(f"{role} does not fit: it has {n=}, {M=}, {K=}, {Nt=}, for a {problem!r}")
    return solution.designs


def through_uplink(solve: UplinkSolver, problem: Downlink, start: object) -> DownlinkSolution:
    """Return the designs that a method finds for the dual uplink, as precoders."""
    n, _, K, Nt, _ = problem.sizes
    warm = None
    if start is not None:
        no_beam = np.zeros((n, 1, 1), complex)
        warm = Solution(check_precoders(problem, start, "start")._replace(W=no_beam))
    try:
        dual = solve(problem.uplink, warm)
    except InputError as error:
        raise InputError(f"{error} (a Downlink is solved as an uplink with P_total)") from None
    out = dual.designs._replace(W=np.empty((n, Nt, K), complex))
    return DownlinkSolution(checked(problem, out, True), dual.history)
