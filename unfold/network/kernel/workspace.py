"""The kernel's memory. Eight runs (branches of any instances) share the lanes of each vector."""

from typing import Any, NamedTuple

from unfold.network import steps as spec
from unfold.network.kernel.grids import complex_blocks, complex_lanes, real_blocks, real_lanes
from unfold.network.kernel.vectors import zip_high, zip_low
from unfold.runtime.jit import leaf

LANES, BLOCK = 8, 16
Lanes = Any  # a vector of 8 doubles, real or complex

# A run's single numbers in `state`, as in `Branches`. `save` keeps the first _KEPT.
AGE, RANK, COST, VALUE, LENGTH, REACH, PROMISED, PREDICTED = range(8)
SLACK, PROGRESS, FRESH, MARGIN, RHO_SPLIT, STAGE, SCALE, GAP = range(8, 16)
_KEPT = 16
# Those of its trial, as in `Trial`, then sums over the surface.
RATE, ACTIVITY, UNMET, FALL, DUAL_GAIN, ACCEPTED, MERIT, PROMISE = range(16, 24)
RESIDUAL, SHARE, SQUARES, SLOPE, SPLIT_PACE, SPLIT_GROWTH = range(24, 30)
_NUMBERS = 30

BASE, TRIAL, SPLIT_DUAL = range(3)  # a run's rows in `phases`
NEW, METRIC, DIRECTION = range(3)  # a lane's rows in `scratch`
TABLE_EIGHTS = (spec.STEPS + LANES - 1) // LANES


class Shape(NamedTuple):
    """A problem's sizes, with L reflectors; the memory's pairs; and how much there is room for."""

    M: int
    K: int
    L: int
    Nt: int
    Nr: int
    pairs: int
    depth: int
    slots: int
    runs: int


class Workspace(NamedTuple):
    """Sizes, then grids. S counts the streams; a vector z takes `blocks`, then its tail.

    `record` spans all that a run keeps between layers, from `x` into `state`, and `saved` has a
    row of it per run. `given` spans an instance's small arrays, from `direct` to `offsets`, and
    `loaded` has a row of it per slot. `links` has each slot's reflect, then incident rows, padded
    to an even count with zeros. `vectors` has each run's gradient, then a ring of steps and their
    changes.
    """

    M: int
    K: int
    S: int
    Nt: int
    Nr: int
    blocks: int
    z_blocks: int
    ring: int
    record_eights: int
    given_eights: int
    record: Any
    x: Any
    v: Any
    x_step: Any
    v_step: Any
    free: Any
    duals: Any
    rho: Any
    stiffness: Any
    state: Any
    given: Any
    direct: Any
    h_T: Any
    h_R: Any
    weights: Any
    floors: Any
    offsets: Any
    x_trial: Any
    v_trial: Any
    amplitudes: Any
    reflected: Any
    G: Any
    X: Any
    E: Any
    U: Any
    D: Any
    A: Any
    turn: Any
    pull: Any
    errors: Any
    shortfalls: Any
    slopes: Any
    prices: Any
    c: Any
    weighted: Any
    power_metric: Any
    features: Any
    steps: Any
    scratch: Any
    temporary: Any
    coefficients: Any
    table: Any
    saved: Any
    inverse_bends: Any
    shares: Any
    loaded: Any
    links: Any
    phases: Any
    vectors: Any


@leaf
def even(count: int) -> int:
    """Return the next even number. Passes take two rows at a time, which fill AVX2's registers."""
    return (count + 1) // 2 * 2


@leaf
def lay_out(start: int, shape: Shape) -> tuple:
    """Return the grids from address `start` on, the end of those to zero, and the end of all."""
    M, K, L, Nt, Nr, pairs, depth, slots, runs = shape
    S, blocks, rows, sources = K + L, (M + BLOCK - 1) // BLOCK, even(Nr), even(K + Nt)
    z_blocks, ring = blocks + (K + 2 * Nt + BLOCK) // BLOCK, pairs + 1
    record, _ = real_lanes(start, 1, 1)
    x, at = real_lanes(start, K + 1, 1)
    v, at = complex_lanes(at, Nt, 1)
    x_step, at = real_lanes(at, K + 1, 1)
    v_step, at = complex_lanes(at, Nt, 1)
    free, at = real_lanes(at, K + 1, 1)
    duals, at = real_lanes(at, S, 1)
    rho, at = real_lanes(at, S, 1)
    stiffness, at = real_lanes(at, S, 1)
    record_eights = ((at - start) // 64 + _KEPT + LANES - 1) // LANES
    state, first = real_lanes(at, _NUMBERS, 1)

    given, _ = real_lanes(first, 1, 1)
    direct, at = complex_lanes(first, Nr, K + Nt)
    h_T, at = complex_lanes(at, L, Nt)
    h_R, at = complex_lanes(at, L, Nr)
    weights, at = real_lanes(at, S, 1)
    floors, at = real_lanes(at, S, 1)
    offsets, at = real_lanes(at, spec.STEPS, 1)
    given_eights = ((at - first) // 64 + LANES - 1) // LANES

    x_trial, at = real_lanes(first + 64 * LANES * given_eights, K + 1, 1)
    v_trial, at = complex_lanes(at, Nt, 1)
    amplitudes, at = real_lanes(at, K + 1, 1)
    reflected, at = complex_lanes(at, Nr, sources)
    G, at = complex_lanes(at, Nr, Nt)
    X, at = complex_lanes(at, Nr, S + 1)
    E, at = complex_lanes(at, S + 1, S + 1)
    U, at = complex_lanes(at, Nr, S)
    D, at = complex_lanes(at, Nr, S + 1)
    A, at = complex_lanes(at, Nt, Nt)
    turn, at = complex_lanes(at, max(S + 1, Nt), 1)
    pull, at = complex_lanes(at, Nt, 1)
    errors, at = real_lanes(at, S, 1)
    shortfalls, at = real_lanes(at, S, 1)
    slopes, at = real_lanes(at, S, K + 1)
    prices, at = real_lanes(at, S, 1)
    c, at = real_lanes(at, S, 1)
    weighted, at = real_lanes(at, S, 1)
    power_metric, at = real_lanes(at, K + 1, 1)
    features, at = real_lanes(at, spec.FEATURES, 1)
    steps, at = real_lanes(at, LANES * TABLE_EIGHTS, 1)
    scratch, at = real_blocks(at, 3 * LANES, z_blocks)
    temporary, at = complex_blocks(at, blocks, 1)
    coefficients, at = complex_blocks(at, rows + 1, sources)
    table, zeroed = real_lanes(at, depth + 1, TABLE_EIGHTS)

    saved, at = real_lanes(zeroed, runs, record_eights)
    inverse_bends, at = real_blocks(at, runs, (ring + BLOCK - 1) // BLOCK)
    shares, at = real_blocks(at, LANES, (ring + BLOCK - 1) // BLOCK)
    loaded, at = real_lanes(at, slots, given_eights)
    links, at = complex_blocks(at, slots * (rows + sources), blocks)
    phases, at = complex_blocks(at, 3 * runs + slots, blocks)
    vectors, at = real_blocks(at, runs * (1 + 2 * ring), z_blocks)
    # fmt: off
    return Workspace(
        M, K, S, Nt, Nr, blocks, z_blocks, ring, record_eights, given_eights, record, x, v, x_step,
        v_step, free, duals, rho, stiffness, state, given, direct, h_T, h_R, weights, floors,
        offsets, x_trial, v_trial, amplitudes, reflected, G, X, E, U, D, A, turn, pull, errors,
        shortfalls, slopes, prices, c, weighted, power_metric, features, steps, scratch, temporary,
        coefficients, table, saved, inverse_bends, shares, loaded, links, phases, vectors,
    ), zeroed, at
    # fmt: on


@leaf
def _transposed(rows: tuple) -> tuple:
    """Return the columns of 8 vectors of 8 doubles."""
    a, b, c, d, e, f, g, h = rows
    for _ in range(3):
        low = zip_low(a, e), zip_low(b, f), zip_low(c, g), zip_low(d, h)
        b, d, f, h = zip_high(a, e), zip_high(b, f), zip_high(c, g), zip_high(d, h)
        a, c, e, g = low
    return a, b, c, d, e, f, g, h


@leaf
def gather(into: Any, s: Any, rows: Any, eights: int) -> None:
    """Put 8 rows of the grid s side by side, into the lanes of `into`."""
    a, b, c, d, e, f, g, h = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7]
    for i in range(eights):
        x = _transposed((s[a, i], s[b, i], s[c, i], s[d, i], s[e, i], s[f, i], s[g, i], s[h, i]))
        for j in range(LANES):
            into[LANES * i + j] = x[j]


@leaf
def scatter(into: Any, r: Any, rows: Any, eights: int, used: int) -> None:
    """Store the first `used` lanes of the grid r as rows of `into`."""
    for i in range(eights):
        j = LANES * i
        x = _transposed(
            (r[j], r[j + 1], r[j + 2], r[j + 3], r[j + 4], r[j + 5], r[j + 6], r[j + 7])
        )
        for lane in range(LANES):
            if lane < used:
                into[rows[lane], i] = x[lane]
