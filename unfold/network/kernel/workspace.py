"""The kernel's memory. Eight runs (branches of any instances) share the lanes of each vector."""

from typing import Any, NamedTuple

import numpy as np

from unfold.network import architecture as spec
from unfold.network.kernel.grids import complex_blocks, complex_lanes, real_lanes
from unfold.network.kernel.vectors import zip_high, zip_low
from unfold.system.jit import leaf

LANES, BLOCK = 8, 16
PSI, MOVE, DUAL, SLOPE = range(4)  # the rows of a run in `phases`


class Weights(NamedTuple):
    """One schedule's weights, as in `Schedule`; `table` is (layers, steps)."""

    table: np.ndarray
    w_in: np.ndarray
    bias: np.ndarray
    w_out: np.ndarray


class Workspace(NamedTuple):
    """Sizes, then grids.

    `record` spans 8 · `eights` vectors from `log_q` to `H`: all that a run keeps between stages.
    `saved` has a row of those numbers per run. `links` has each instance's reflect, then
    incident rows, padded to fours with zeros.
    """

    M: int
    K: int
    Nt: int
    Nr: int
    blocks: int
    eights: int
    saved: Any
    record: Any
    direct: Any
    h_T: Any
    h_R: Any
    weights: Any
    floors: Any
    log_q: Any
    log_q_move: Any
    v: Any
    v_move: Any
    prices: Any
    c: Any
    merit: Any
    H: Any
    X: Any
    E: Any
    U: Any
    D: Any
    A: Any
    turn: Any
    pull: Any
    lit: Any
    descent: Any
    amplitude: Any
    errors: Any
    own: Any
    leak: Any
    harm: Any
    need: Any
    shortfall: Any
    gate: Any
    features: Any
    hidden: Any
    steps: Any
    sums: Any
    links: Any
    phases: Any
    temporary: Any
    coefficients: Any


@leaf
def fours(count: int) -> int:
    """Return the next multiple of 4."""
    return (count + 3) // 4 * 4


@leaf
def lay_out(start: int, M: int, K: int, Nt: int, Nr: int, instances: int, runs: int) -> tuple:
    """Return the grids from address `start` on, and the first address past them."""
    blocks, streams, rows, sources = (M + BLOCK - 1) // BLOCK, K + 1, fours(Nr), fours(K + Nt)
    record, _ = real_lanes(start, 1, 1)
    log_q, at = real_lanes(start, streams, 1)
    v, at = complex_lanes(at, Nt, 1)
    direct, at = complex_lanes(at, Nr, K + Nt)
    h_T, at = complex_lanes(at, Nt, 1)
    h_R, at = complex_lanes(at, Nr, 1)
    weights, at = real_lanes(at, streams, 1)
    floors, at = real_lanes(at, streams, 1)
    log_q_move, at = real_lanes(at, streams, 1)
    v_move, at = complex_lanes(at, Nt, 1)
    prices, at = real_lanes(at, streams, 1)
    c, at = real_lanes(at, streams, 1)
    merit, at = real_lanes(at, 1, 1)
    H, at = complex_lanes(at, rows, sources)
    eights = (at - start + 511) // 512
    saved, at = real_lanes(start + 512 * eights, runs, eights)

    X, at = complex_lanes(at, Nr, K + 2)
    E, at = complex_lanes(at, K + 2, K + 2)
    U, at = complex_lanes(at, Nr, streams)
    D, at = complex_lanes(at, Nr, streams)
    A, at = complex_lanes(at, Nt, Nt)
    turn, at = complex_lanes(at, max(K + 2, Nt), 1)
    pull, at = complex_lanes(at, Nt, 1)
    lit, at = complex_lanes(at, Nt, 1)
    descent, at = complex_lanes(at, Nt, 1)
    amplitude, at = real_lanes(at, streams, 1)
    errors, at = real_lanes(at, streams, 1)
    own, at = real_lanes(at, streams, 1)
    leak, at = real_lanes(at, streams, streams)
    harm, at = real_lanes(at, streams, 1)
    need, at = real_lanes(at, streams, 1)
    shortfall, at = real_lanes(at, streams, 1)
    gate, at = real_lanes(at, streams, 1)
    features, at = real_lanes(at, spec.SHARED_FEATURES, 1)
    hidden, at = real_lanes(at, spec.HIDDEN, 1)
    steps, at = real_lanes(at, 8, 1)
    sums, at = real_lanes(at, 4, 1)
    links, at = complex_blocks(at, instances * (rows + sources), blocks)
    phases, at = complex_blocks(at, runs * 4, blocks)
    temporary, at = complex_blocks(at, blocks, 1)
    coefficients, at = complex_blocks(at, rows + 1, sources)
    # fmt: off
    return Workspace(
        M, K, Nt, Nr, blocks, eights, saved, record, direct, h_T, h_R, weights, floors, log_q,
        log_q_move, v, v_move, prices, c, merit, H, X, E, U, D, A, turn, pull, lit, descent,
        amplitude, errors, own, leak, harm, need, shortfall, gate, features, hidden, steps, sums,
        links, phases, temporary, coefficients,
    ), at
    # fmt: on


@leaf
def transposed(rows: tuple) -> tuple:
    """Return the columns of 8 vectors of 8 doubles."""
    a, b, c, d, e, f, g, h = rows
    for _ in range(3):
        low = zip_low(a, e), zip_low(b, f), zip_low(c, g), zip_low(d, h)
        b, d, f, h = zip_high(a, e), zip_high(b, f), zip_high(c, g), zip_high(d, h)
        a, c, e, g = low
    return a, b, c, d, e, f, g, h


@leaf
def restore(w: Workspace, runs: tuple) -> None:
    """Put the saved records of 8 runs into the lanes."""
    s, (a, b, c, d, e, f, g, h) = w.saved, runs
    for i in range(w.eights):
        x = transposed((s[a, i], s[b, i], s[c, i], s[d, i], s[e, i], s[f, i], s[g, i], s[h, i]))
        for j in range(LANES):
            w.record[LANES * i + j] = x[j]


@leaf
def save(w: Workspace, runs: tuple, used: int) -> None:
    """Save the first `used` lanes as the records of `runs`."""
    r = w.record
    for i in range(w.eights):
        j = LANES * i
        x = transposed((r[j], r[j + 1], r[j + 2], r[j + 3], r[j + 4], r[j + 5], r[j + 6], r[j + 7]))
        for lane in range(LANES):
            if lane < used:
                w.saved[runs[lane], i] = x[lane]
