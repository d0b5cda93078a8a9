"""The part of a layer that grows with M: one run at a time, 16 elements per vector, float32."""

import numpy as np

from unfold.network.architecture import TINY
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
from unfold.network.kernel.workspace import DUAL, MOVE, PSI, SLOPE, Workspace, fours
from unfold.system.jit import leaf
from unfold.system.variables import MAX_PHASE_BITS

_TURNS = np.exp(2j * np.pi / 2.0 ** np.arange(MAX_PHASE_BITS + 2))


@leaf
def reflect(w: Workspace, lane: int, links: int, phases: int) -> None:
    """Set the lane's H to G_r^H diag(ψ) [h_RU, G_t]. `links` and `phases` are first rows."""
    incident = links + fours(w.Nr)
    for r in range(w.Nr):
        for m in range(w.blocks):
            w.temporary[m] = w.links[links + r, m] * w.phases[phases + PSI, m]
        for group in range(fours(w.K + w.Nt) // 4):
            j = 4 * group
            a = b = c = d = block(0j)
            for m in range(w.blocks):
                x = w.temporary[m]
                a = mul_add(a, x, w.links[incident + j, m])
                b = mul_add(b, x, w.links[incident + j + 1, m])
                c = mul_add(c, x, w.links[incident + j + 2, m])
                d = mul_add(d, x, w.links[incident + j + 3, m])
            sums = totals(a, b, c, d)
            w.H[r, j, lane], w.H[r, j + 1, lane] = sums[0], sums[1]
            w.H[r, j + 2, lane], w.H[r, j + 3, lane] = sums[2], sums[3]


@leaf
def slope(w: Workspace, lane: int, links: int, phases: int) -> None:
    """Carry the gradient D back to ψ*, and sum what the controller wants to know of it."""
    K, rows = w.K, fours(w.Nr)
    incident = links + rows
    for r in range(w.Nr):
        for j in range(K + 1):
            w.coefficients[r, j, 0] = w.D[r, j, lane]
    for t in range(w.Nt):
        w.coefficients[rows, t, 0] = w.v[t, 0, lane]
    size = turning = moving = agreeing = block(0.0)
    for m in range(w.blocks):
        back = beam = block(0j)
        for t in range(w.Nt):
            beam = mul_add(beam, w.links[incident + K + t, m], w.coefficients[rows, t, 0])
        for group in range(rows // 4):
            r = 4 * group
            a = b = c = d = block(0j)
            for j in range(K + 1):
                x = conj(w.links[incident + j, m] if j < K else beam)
                a = mul_add(a, x, w.coefficients[r, j, 0])
                b = mul_add(b, x, w.coefficients[r + 1, j, 0])
                c = mul_add(c, x, w.coefficients[r + 2, j, 0])
                d = mul_add(d, x, w.coefficients[r + 3, j, 0])
            a = mul_add(a * conj(w.links[links + r, m]), b, conj(w.links[links + r + 1, m]))
            c = mul_add(c * conj(w.links[links + r + 2, m]), d, conj(w.links[links + r + 3, m]))
            back += a + c
        w.phases[phases + SLOPE, m] = back
        facing = conj(w.phases[phases + PSI, m])
        turn, moved = imag(back * facing), imag(w.phases[phases + MOVE, m] * facing)
        size += power(back)
        turning += turn * turn
        moving += moved * moved
        agreeing += turn * moved
    w.sums[0, 0, lane], w.sums[1, 0, lane] = total(size), total(turning)
    w.sums[2, 0, lane], w.sums[3, 0, lane] = total(moving), total(agreeing)


@leaf
def _nearest(psi: complex, bits: int) -> complex:
    """Return the nearest multiples of 2π/2^bits, by bisection on the circle."""
    target, found = psi * _TURNS[bits + 1], block(1 + 0j)
    found = where_positive(-imag(target), -found, found)
    for level in range(2, bits + 1):
        trial = found * _TURNS[level]
        found = where_positive(-imag(target * conj(trial)), found, trial)
    return found


@leaf
def _unit(z: complex) -> complex:
    return z * (1.0 / sqrt(power(z) + TINY))


@leaf
def step_phases(w: Workspace, lane: int, phases: int, dual: bool) -> None:
    """The PDD step of `PddLayer.update_phases`."""
    rho, tau, kappa = w.steps[0, 0, lane], w.steps[1, 0, lane], w.steps[2, 0, lane]
    momentum, gain = block(w.steps[3, 0, lane]), block(rho * w.sums[0, 0, lane])
    penalty, shift, ascent = block(rho), block(kappa * rho), block(tau / rho if dual else 0.0)
    for m in range(w.blocks):
        before, price = w.phases[phases + PSI, m], w.phases[phases + DUAL, m]
        phi = before + gain * w.phases[phases + SLOPE, m] - penalty * price
        phi += momentum * w.phases[phases + MOVE, m]
        psi = _unit(phi + shift * price)
        w.phases[phases + PSI, m], w.phases[phases + MOVE, m] = psi, psi - before
        w.phases[phases + DUAL, m] = price + ascent * (phi - psi)


@leaf
def round_phases(w: Workspace, lane: int, phases: int, bits: int, step: float, carry: bool) -> None:
    """The step of `PddLayer.round_phases`."""
    gain = block(step * w.sums[0, 0, lane])
    for m in range(w.blocks):
        before = w.phases[phases + PSI, m]
        carried = w.phases[phases + DUAL, m] if carry else block(0j)
        phi = _unit(before + carried + gain * w.phases[phases + SLOPE, m])
        psi = _nearest(phi, bits)
        w.phases[phases + PSI, m], w.phases[phases + MOVE, m] = psi, psi - before
        w.phases[phases + DUAL, m] = phi - psi


@leaf
def add_direct(w: Workspace) -> None:
    """Complete every lane's H with the direct links."""
    for r in range(w.Nr):
        for j in range(w.K + w.Nt):
            w.H[r, j] += w.direct[r, j]
