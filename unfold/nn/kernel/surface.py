"""The part of a layer that grows with M: one run at a time, 16 elements per vector, float32."""

from typing import Any

import numpy as np

from unfold.io.conversion import MAX_PHASE_BITS
from unfold.nn.kernel.vectors import (
    block,
    conj,
    imag,
    mul_add,
    power,
    sqrt,
    total,
    totals,
    where_positive,
)
from unfold.nn.kernel.workspace import (
    BASE,
    GAP,
    METRIC,
    NEW,
    RESIDUAL,
    RHO_SPLIT,
    SPLIT_DUAL,
    SPLIT_GROWTH,
    SPLIT_PACE,
    SQUARES,
    TRIAL,
    Workspace,
)
from unfold.runtime.jit import inlined, leaf
from unfold.system.physics.limits import TINY

_TURNS = np.exp(2j * np.pi / 2.0 ** np.arange(MAX_PHASE_BITS + 2))


@inlined
def reflect(w: Workspace, lane: int, slot: int, run: int) -> None:
    """Set the lane's `reflected` to the paths over the surface at the run's trial.

    The BS's rows take every source, and a reflector's row takes the antennas.
    """
    links, sources = slot * w.slot_rows, w.K + w.V + w.Nt
    incident = links + w.beam_row + 1
    for r in range(w.Nr + w.V):
        row, first = (r, 0) if r < w.Nr else (r - w.Nr + w.sinks, w.K + w.V)
        for m in range(w.blocks):
            w.temporary[m] = w.links[links + row, m] * w.phases[3 * run + TRIAL, m]
        for pair in range((sources - first + 1) >> 1):
            j, a, b = first + 2 * pair, block(0j), block(0j)
            for m in range(w.blocks):
                x = w.temporary[m]
                a = mul_add(a, x, w.links[incident + j, m])
                b = mul_add(b, x, w.links[incident + j + 1, m])
            w.reflected[r, j, lane], w.reflected[r, j + 1, lane] = totals(a, b)


@leaf
def carry_back(w: Workspace, slot: int, first: int, last: int) -> None:
    """Add Σ_rj reflect_r source_j coefficients_rj to `temporary`, for j from first up to last.

    Source 0 is the slot's beam.
    """
    links = slot * w.slot_rows
    sources = links + w.beam_row
    for pair in range(w.sinks >> 1):
        r = 2 * pair
        for m in range(w.blocks):
            a = b = block(0j)
            for j in range(first, last):
                x = w.links[sources + j, m]
                a = mul_add(a, x, w.coefficients[r, j, 0])
                b = mul_add(b, x, w.coefficients[r + 1, j, 0])
            back = mul_add(w.temporary[m], a, w.links[links + r, m])
            w.temporary[m] = mul_add(back, b, w.links[links + r + 1, m])


@inlined
def slope(w: Workspace, lane: int, slot: int, run: int) -> None:
    """Carry D back to the angles' gradient in NEW, with each element's pull in METRIC."""
    sources, outward = 1 + w.K + w.V, slot * w.slot_rows + w.sinks
    beam = slot * w.slot_rows + w.beam_row
    for r in range(w.Nr):
        for j in range(sources):
            w.coefficients[r, j, 0] = w.D[r, j - 1 if j else w.S, lane].conjugate()
    for t in range(w.Nt):
        w.coefficients[w.sinks, t, 0] = w.v_trial[t, 0, lane]
    for m in range(w.blocks):
        lit = block(0j)
        for t in range(w.Nt):
            lit = mul_add(lit, w.links[beam + sources + t, m], w.coefficients[w.sinks, t, 0])
        w.links[beam, m], w.temporary[m] = lit, block(0j)
    for echo in range(w.V):
        share = block(w.in_lit[echo, 0, lane].conjugate())
        for m in range(w.blocks):
            w.temporary[m] += w.links[outward + echo, m] * w.links[beam, m] * share
    carry_back(w, slot, np.int64(0), sources)
    squares = block(0.0)
    for m in range(w.blocks):
        back = w.temporary[m]
        w.scratch[3 * lane + NEW, m] = 2.0 * imag(back * w.phases[3 * run + TRIAL, m])
        w.scratch[3 * lane + METRIC, m] = sqrt(power(back) + TINY)
        squares += power(back)
    w.state[SQUARES, 0, lane] = total(squares)


@leaf
def _nearest(psi: Any, bits: int) -> Any:
    """Return the nearest multiples of 2π/2^bits, by bisection on the circle."""
    target, found = psi * _TURNS[bits + 1], block(1 + 0j)
    found = where_positive(-imag(target), -found, found)
    for level in range(2, bits + 1):
        trial = found * _TURNS[level]
        found = where_positive(-imag(target * conj(trial)), found, trial)
    return found


@leaf
def split_residual(w: Workspace, run: int, bits: int) -> float:
    """Return ‖φ − ψ + dual‖² at the run's trial."""
    squares = block(0.0)
    for m in range(w.blocks):
        shifted = w.phases[3 * run + TRIAL, m] + w.phases[3 * run + SPLIT_DUAL, m]
        squares += power(shifted - _nearest(shifted, bits))
    return total(squares)


@leaf
def draw_to_alphabet(w: Workspace, lane: int, run: int, bits: int, accepted: bool) -> None:
    """Step the split's dual, and add its penalty to the gradient. Update RESIDUAL and GAP."""
    pace, shrink = w.state[SPLIT_PACE, 0, lane], 1 / w.state[SPLIT_GROWTH, 0, lane]
    rho, squares, gaps = w.state[RHO_SPLIT, 0, lane], block(0.0), block(0.0)
    for m in range(w.blocks):
        phi, dual = w.phases[3 * run + TRIAL, m], w.phases[3 * run + SPLIT_DUAL, m]
        if accepted:
            dual = (dual + pace * (phi - _nearest(phi + dual, bits))) * shrink
            w.phases[3 * run + SPLIT_DUAL, m] = dual
        gap = phi - _nearest(phi + dual, bits)
        w.scratch[3 * lane + NEW, m] += rho * imag((gap + dual) * conj(phi))
        squares += power(gap + dual)
        gaps += power(gap)
    w.state[RESIDUAL, 0, lane] = total(squares)
    if accepted:
        w.state[GAP, 0, lane] = total(gaps)


@leaf
def fix_phases(w: Workspace, run: int, bits: int) -> None:
    """Put the run's base and trial on the alphabet."""
    for m in range(w.blocks):
        psi = _nearest(w.phases[3 * run + BASE, m] + w.phases[3 * run + SPLIT_DUAL, m], bits)
        w.phases[3 * run + BASE, m] = w.phases[3 * run + TRIAL, m] = psi


@inlined
def turn_phases(w: Workspace, run: int, step: int, accepted: bool) -> None:
    """Keep an accepted trial as the base, and turn that by row `step` into the next trial."""
    source = 3 * run + (TRIAL if accepted else BASE)
    for m in range(w.blocks):
        phi, angle = w.phases[source, m], w.vectors[step, m]
        shrink = 1.0 / (4.0 + angle * angle)
        turned = phi * (4.0 - angle * angle) + (phi * 4j) * angle
        w.phases[3 * run + BASE, m], w.phases[3 * run + TRIAL, m] = phi, turned * shrink
