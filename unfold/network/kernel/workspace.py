"""The kernel's memory. Eight runs (branches of any instances) share the lanes of each vector."""

from typing import Any, NamedTuple

import numpy as np

from unfold.network import architecture as spec
from unfold.network.kernel.grids import complex_blocks, complex_lanes, real_lanes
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

    `record` spans the `fields` vectors from `direct` to `H`: all that a run keeps between
    stages. `links` has each instance's reflect, then incident rows, padded to fours with zeros.
    """

    M: int
    K: int
    Nt: int
    Nr: int
    blocks: int
    fields: int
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
    rates: Any
    power_steps: Any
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
    direct, at = complex_lanes(start, Nr, K + Nt)
    h_T, at = complex_lanes(at, Nt, 1)
    h_R, at = complex_lanes(at, Nr, 1)
    weights, at = real_lanes(at, streams, 1)
    floors, at = real_lanes(at, streams, 1)
    log_q, at = real_lanes(at, streams, 1)
    log_q_move, at = real_lanes(at, streams, 1)
    v, at = complex_lanes(at, Nt, 1)
    v_move, at = complex_lanes(at, Nt, 1)
    prices, at = real_lanes(at, streams, 1)
    c, at = real_lanes(at, streams, 1)
    merit, at = real_lanes(at, 1, 1)
    H, at = complex_lanes(at, rows, sources)
    fields = (at - start) // 64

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
    rates, at = real_lanes(at, streams, 1)
    power_steps, at = real_lanes(at, streams, 2)
    own, at = real_lanes(at, streams, 1)
    leak, at = real_lanes(at, streams, streams)
    harm, at = real_lanes(at, streams, 1)
    need, at = real_lanes(at, streams, 1)
    shortfall, at = real_lanes(at, streams, 1)
    gate, at = real_lanes(at, streams, 1)
    features, at = real_lanes(at, max(spec.SHARED_FEATURES, spec.STREAM_FEATURES), 1)
    hidden, at = real_lanes(at, spec.HIDDEN, 1)
    steps, at = real_lanes(at, 8, 1)
    sums, at = real_lanes(at, 4, 1)
    links, at = complex_blocks(at, instances * (rows + sources), blocks)
    phases, at = complex_blocks(at, runs * 4, blocks)
    temporary, at = complex_blocks(at, blocks, 1)
    coefficients, at = complex_blocks(at, rows + 1, sources)
    # fmt: off
    return Workspace(
        M, K, Nt, Nr, blocks, fields, record, direct, h_T, h_R, weights, floors, log_q, log_q_move,
        v, v_move, prices, c, merit, H, X, E, U, D, A, turn, pull, lit, descent, amplitude,
        errors, rates, power_steps, own, leak, harm, need, shortfall, gate, features, hidden,
        steps, sums, links, phases, temporary, coefficients,
    ), at
    # fmt: on
