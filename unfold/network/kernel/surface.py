"""The part of a layer that grows with M: one run at a time, 16 elements per vector, float32."""

from typing import Any

import numpy as np

from unfold.network.kernel.vectors import (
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
from unfold.network.kernel.workspace import (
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
    even,
)
from unfold.physics.limits import TINY
from unfold.runtime.jit import inlined, leaf
from unfold.system.variables import MAX_PHASE_BITS

_TURNS = np.exp(2j * np.pi / 2.0 ** np.arange(MAX_PHASE_BITS + 2))


@inlined
def first_link(w: Workspace, slot: int) -> int:
    """Return a slot's first row in `links`."""
    return slot * (even(w.Nr) + even(w.K + w.Nt))


@inlined
def reflect(w: Workspace, lane: int, slot: int, run: int) -> None:
    """Set the lane's `reflected` to G_r^H diag(φ) [h_RU, G_t] at the run's trial."""
    links = first_link(w, slot)
    incident = links + even(w.Nr)
    for r in range(w.Nr):
        for m in range(w.blocks):
            w.temporary[m] = w.links[links + r, m] * w.phases[3 * run + TRIAL, m]
        for pair in range(even(w.K + w.Nt) // 2):
            j, a, b = 2 * pair, block(0j), block(0j)
            for m in range(w.blocks):
                x = w.temporary[m]
                a = mul_add(a, x, w.links[incident + j, m])
                b = mul_add(b, x, w.links[incident + j + 1, m])
            w.reflected[r, j, lane], w.reflected[r, j + 1, lane] = totals(a, b)


@inlined
def carry_back(w: Workspace, slot: int, m: int, beam: Any) -> Any:
    """Return Σ_rj conj(reflect_r incident_j) coefficients_rj at block m; source K is `beam`."""
    links, rows, back = first_link(w, slot), even(w.Nr), block(0j)
    for pair in range(rows // 2):
        r = 2 * pair
        a, b = conj(beam) * w.coefficients[r, w.K, 0], conj(beam) * w.coefficients[r + 1, w.K, 0]
        for k in range(w.K):
            x = conj(w.links[links + rows + k, m])
            a = mul_add(a, x, w.coefficients[r, k, 0])
            b = mul_add(b, x, w.coefficients[r + 1, k, 0])
        back += mul_add(a * conj(w.links[links + r, m]), b, conj(w.links[links + r + 1, m]))
    return back


@inlined
def slope(w: Workspace, lane: int, slot: int, run: int) -> None:
    """Carry D back to the angles' gradient in NEW, with each element's pull in METRIC."""
    K, rows = w.K, even(w.Nr)
    antennas = first_link(w, slot) + rows + K
    for r in range(w.Nr):
        for j in range(K + 1):
            w.coefficients[r, j, 0] = w.D[r, j if j < K else w.S, lane]
    for t in range(w.Nt):
        w.coefficients[rows, t, 0] = w.v_trial[t, 0, lane]
    squares = block(0.0)
    for m in range(w.blocks):
        beam = block(0j)
        for t in range(w.Nt):
            beam = mul_add(beam, w.links[antennas + t, m], w.coefficients[rows, t, 0])
        back = carry_back(w, slot, m, beam)
        w.scratch[3 * lane + NEW, m] = -2.0 * imag(back * conj(w.phases[3 * run + TRIAL, m]))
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
