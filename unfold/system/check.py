"""The final float64 check of every design, which also converts it back to SI units."""

from typing import NamedTuple

import numpy as np

from unfold.io.schema import Variables
from unfold.runtime.algebra import copy, energy, power, times
from unfold.runtime.borrowed import borrowed
from unfold.runtime.jit import compiled, leaf
from unfold.system.problem import Dimensions
from unfold.system.scaling import Instance, at, project, spent, user_budget
from unfold.system.sinr import Candidate, compute_sinrs, signatures

TOLERANCE = 5e-7  # half of the documented 1e-6, so that any other float64 check agrees
SNAPSHOT_ROWS, SNAPSHOT_WIDTH = 3, 8  # of `Designs.snapshot`, which also has a row per user

# Bits of a design's `faults`; 0 is feasible.
RADAR_FLOOR, UNREACHABLE, MIN_RATE, BUDGET, PHASES, NOT_FINITE, OUTAGE = (2**b for b in range(7))
GAVE_UP = 2**7  # beside OUTAGE, where a method found no design for the estimated channels
# The columns of `Designs.outlook`: restart rounds, and for few-bit phases a local search from the
# design itself, and further ones from roundings of the continuous design.
ROUNDS, REFINING, ROUNDINGS = range(3)


@borrowed
class Designs(NamedTuple):
    """The arrays of n designs, in SI units, for S streams: the users, then R reflectors.

    `filters` is (n, S, Nr) and `echo_sinrs` (n, R). `faults` (n) has a bit for each kind of broken
    constraint, and `misses` (n, S) has those of each stream. The method fills `iterations` and
    `converged`. A network adds its `work`, and for a later warm start the floors' multipliers
    `duals` (n, S) and a `snapshot` of the instance on which it last tried all starts. Its `outlook`
    (n, 3) is negative for each kind of further work that it does not expect to pay.
    """

    phi: np.ndarray
    W: np.ndarray
    q: np.ndarray
    filters: np.ndarray
    rates: np.ndarray
    sum_rate: np.ndarray
    echo_sinrs: np.ndarray
    faults: np.ndarray
    misses: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray
    work: np.ndarray
    duals: np.ndarray
    snapshot: np.ndarray
    outlook: np.ndarray

    def take(self, rows: int | np.ndarray) -> "Designs":
        """Return copies of some designs, or for an int a view of one without the first axis."""
        return Designs._make(array[rows] for array in self)

    def put(self, rows: int | np.ndarray | range, designs: "Designs") -> None:
        """Replace some designs."""
        for array, values in zip(self, designs, strict=True):
            array[rows] = values

    def with_statistics_of(self, other: "Designs") -> "Designs":
        """Return these designs with the fields that a method fills taken from `other`."""
        names = ("iterations", "converged", "work", "duals", "snapshot", "outlook")
        return self._replace(**{name: getattr(other, name) for name in names})


def allocate(n: int, dimensions: Dimensions) -> Designs:
    """Return arrays for `record` to fill."""
    (M, K, Nt, Nr, R, _), empty, zeros = dimensions, np.empty, np.zeros
    return Designs(
        empty((n, M), complex),
        empty((n, Nt, Nt), complex),
        empty((n, K)),
        empty((n, K + R, Nr), complex),
        empty((n, K)),
        empty(n),
        empty((n, R)),
        zeros(n, np.int64),
        zeros((n, K + R), np.int64),
        zeros(n, np.int64),
        zeros(n, bool),
        zeros(n, np.int64),
        zeros((n, K + R)),
        zeros((n, K + SNAPSHOT_ROWS, SNAPSHOT_WIDTH), np.complex64),
        zeros((n, 3)),
    )


@leaf
def _phases_hold(d: Candidate, bits: int) -> bool:
    phi, nearest, broken = d.phi, d.turned[0], 0
    copy(nearest, phi)
    for m in range(len(phi)):
        broken += abs(power(phi[m]) - 1) > TOLERANCE
    if bits:
        project(nearest, bits)
        for m in range(len(phi)):
            broken += power(phi[m] - nearest[m]) > TOLERANCE**2
    return broken == 0


@compiled
def record(p: Variables, index: int, s: Instance, d: Candidate, out: Designs) -> None:
    """Check a candidate against every constraint, and store it in row `index` of `out`.

    Its channels and filters must be filled. One that is not finite is stored with zero powers.
    """
    K, (S, Nr), (beams, Nt), x = len(s.weights), d.U.shape, d.W.shape, d.x
    signatures(d)
    compute_sinrs(d)
    total = energy(d.phi) + energy(d.W) + energy(d.U)
    for j in range(S):
        total += d.sinr[j] + x[min(j, K)]
    finite = abs(total) < np.inf

    faults, sum_rate = 0 if finite else NOT_FINITE, 0.0
    faults |= BUDGET * (max(x[K] * energy(d.W), spent(s, x)) > 1 + TOLERANCE)
    faults |= 0 if _phases_hold(d, s.phase_bits[0]) else PHASES
    for j in range(S):
        floor, sinr = s.floors[j] * (1 - TOLERANCE), d.sinr[j] if finite else 0.0
        misses = (MIN_RATE if j < K else RADAR_FLOOR) * (d.sinr[j] < floor)
        if j < K:
            misses |= BUDGET * (x[j] < 0 or x[j] > 1 + TOLERANCE)
            out.q[index, j] = x[j] * user_budget(p, index, j) if finite else 0.0
            out.rates[index, j] = rate = np.log1p(sinr) / np.log(2.0)
            sum_rate += p.weights[at(p.weights, index), j] * rate
        else:
            misses |= UNREACHABLE * (floor > s.bounds[j - K])
            out.echo_sinrs[index, j - K] = sinr
        out.misses[index, j], faults = misses, faults | misses
        for r in range(Nr):
            out.filters[index, j, r] = d.U[j, r] if finite else 0j

    phi, amplitude = out.phi[index], np.sqrt(x[K] * p.P_BS[at(p.P_BS, index)])
    for m in range(len(phi)):
        phi[m] = d.phi[m] if finite else 1 + 0j
    for t in range(Nt):
        for b in range(Nt):
            out.W[index, t, b] = times(d.W[b, t], amplitude) if finite and b < beams else 0j
    out.sum_rate[index], out.faults[index] = 0.0 if faults else sum_rate, faults
