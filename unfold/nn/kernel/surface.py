"""The part of a layer that grows with M: in float32, one branch and 16 elements at a time."""

import numpy as np

from unfold.io.schema import MAX_PHASE_BITS
from unfold.nn.kernel import workspace as at
from unfold.nn.kernel.vectors import (
    Lanes,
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
from unfold.nn.kernel.workspace import Workspace
from unfold.runtime.jit import inlined, leaf
from unfold.system.physics.limits import TINY

_TURNS = np.exp(2j * np.pi / 2.0 ** np.arange(MAX_PHASE_BITS + 2))


@inlined
def reflect(w: Workspace, lane: int, slot: int, branch: int) -> None:
    """Set the lane's `reflected` to the channels through the RIS at the branch's trial phases.

    It has a row for each receive antenna, with every source, and one for each echo, with the
    transmit antennas alone.
    """
    links, sources = slot * w.slot_rows, w.K + w.V + w.Nt
    incident = links + w.beam_row + 1
    for r in range(w.Nr + w.V):
        row, first = (r, 0) if r < w.Nr else (r - w.Nr + w.sinks, w.K + w.V)
        for m in range(w.blocks):
            w.temporary[m] = w.links[links + row, m] * w.phases[3 * branch + at.TRIAL, m]
        for pair in range((sources - first + 1) >> 1):
            j, a, b = first + 2 * pair, block(0j), block(0j)
            for m in range(w.blocks):
                x = w.temporary[m]
                a = mul_add(a, x, w.links[incident + j, m])
                b = mul_add(b, x, w.links[incident + j + 1, m])
            w.reflected[r, j, lane], w.reflected[r, j + 1, lane] = totals(a, b)


@leaf
def backpropagate(w: Workspace, slot: int, first: int, last: int) -> None:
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
def slope(w: Workspace, lane: int, slot: int, branch: int) -> None:
    """From D, put the gradient in the angles into row NEW, and each |∂f/∂φ_m*| into METRIC."""
    sources, outward = 1 + w.K + w.V, slot * w.slot_rows + w.sinks
    beam = slot * w.slot_rows + w.beam_row
    for r in range(w.Nr):
        for j in range(sources):
            w.coefficients[r, j, 0] = w.D[r, j - 1 if j else w.S, lane].conjugate()
    for t in range(w.Nt):
        w.coefficients[w.sinks, t, 0] = w.v_trial[t, 0, lane]
    for m in range(w.blocks):
        sent = block(0j)
        for t in range(w.Nt):
            sent = mul_add(sent, w.links[beam + sources + t, m], w.coefficients[w.sinks, t, 0])
        w.links[beam, m], w.temporary[m] = sent, block(0j)
    for echo in range(w.V):
        share = block(w.in_sent[echo, 0, lane].conjugate())
        for m in range(w.blocks):
            w.temporary[m] += w.links[outward + echo, m] * w.links[beam, m] * share
    backpropagate(w, slot, np.int64(0), sources)
    squares = block(0.0)
    for m in range(w.blocks):
        back = w.temporary[m]
        w.scratch[3 * lane + at.NEW, m] = 2.0 * imag(back * w.phases[3 * branch + at.TRIAL, m])
        w.scratch[3 * lane + at.METRIC, m] = sqrt(power(back) + TINY)
        squares += power(back)
    w.state[at.SQUARES, 0, lane] = total(squares)


@leaf
def _nearest(psi: Lanes, bits: int) -> Lanes:
    """Return the nearest multiples of 2π/2^bits, by bisection on the circle."""
    target, found = psi * _TURNS[bits + 1], block(1 + 0j)
    found = where_positive(-imag(target), -found, found)
    for level in range(2, bits + 1):
        trial = found * _TURNS[level]
        found = where_positive(-imag(target * conj(trial)), found, trial)
    return found


@leaf
def split_residual(w: Workspace, branch: int, bits: int) -> float:
    """Return ‖φ − ψ + dual‖² at the branch's trial."""
    squares = block(0.0)
    for m in range(w.blocks):
        shifted = w.phases[3 * branch + at.TRIAL, m] + w.phases[3 * branch + at.SPLIT_DUAL, m]
        squares += power(shifted - _nearest(shifted, bits))
    return total(squares)


@leaf
def add_split_penalty(w: Workspace, lane: int, branch: int, bits: int, accepted: bool) -> None:
    """Update the dual variable of φ = ψ, RESIDUAL and GAP, and add the penalty's gradient."""
    dual_step, shrink = w.state[at.SPLIT_STEP, 0, lane], 1 / w.state[at.SPLIT_GROWTH, 0, lane]
    rho, squares, gaps = w.state[at.RHO_SPLIT, 0, lane], block(0.0), block(0.0)
    for m in range(w.blocks):
        phi, dual = w.phases[3 * branch + at.TRIAL, m], w.phases[3 * branch + at.SPLIT_DUAL, m]
        if accepted:
            dual = (dual + dual_step * (phi - _nearest(phi + dual, bits))) * shrink
            w.phases[3 * branch + at.SPLIT_DUAL, m] = dual
        gap = phi - _nearest(phi + dual, bits)
        w.scratch[3 * lane + at.NEW, m] += rho * imag((gap + dual) * conj(phi))
        squares += power(gap + dual)
        gaps += power(gap)
    w.state[at.RESIDUAL, 0, lane] = total(squares)
    if accepted:
        w.state[at.GAP, 0, lane] = total(gaps)


@leaf
def fix_phases(w: Workspace, branch: int, bits: int) -> None:
    """Round the branch's base and trial to the allowed phases."""
    for m in range(w.blocks):
        shifted = w.phases[3 * branch + at.BASE, m] + w.phases[3 * branch + at.SPLIT_DUAL, m]
        psi = _nearest(shifted, bits)
        w.phases[3 * branch + at.BASE, m] = w.phases[3 * branch + at.TRIAL, m] = psi


@inlined
def turn_phases(w: Workspace, branch: int, step: int, accepted: bool) -> None:
    """Make an accepted trial the base; rotate the base by row `step` to get the next trial."""
    source = 3 * branch + (at.TRIAL if accepted else at.BASE)
    for m in range(w.blocks):
        phi, angle = w.phases[source, m], w.vectors[step, m]
        shrink = 1.0 / (4.0 + angle * angle)
        turned = phi * (4.0 - angle * angle) + (phi * 4j) * angle
        w.phases[3 * branch + at.BASE, m], w.phases[3 * branch + at.TRIAL, m] = phi, turned * shrink
