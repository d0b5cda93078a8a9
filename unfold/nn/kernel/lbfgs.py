"""The compiled twin of `curvature.lbfgs`, in float32. Each lane has its own rows of `scratch`."""

from typing import Any

import numpy as np

from unfold.nn.curvature import steps as spec
from unfold.nn.kernel import workspace as at
from unfold.nn.kernel.grids import Table
from unfold.nn.kernel.streams import apply, clamp
from unfold.nn.kernel.vectors import Lanes, block, lanes, total, where_positive
from unfold.nn.kernel.workspace import Workspace
from unfold.runtime.jit import inlined, leaf
from unfold.system.physics.limits import TINY

_PHASE_METRIC, _PHASE_FLOOR, _MIN_CURVATURE = map(
    spec.Steps._fields.index, ("phase_metric", "phase_floor", "min_curvature")
)


@inlined
def gradient_row(w: Workspace, branch: int) -> int:
    """Return a branch's first row in `vectors`. Pair i follows at rows 1 + 2i and 2 + 2i."""
    return branch * (1 + 2 * w.ring)


@inlined
def write_tail(w: Workspace, grid: Table, row: int, lane: int, x: Table, v: Table) -> None:
    """Set the powers and the beam of a vector z from a lane."""
    for k in range(w.K + 1):
        grid[row, w.blocks, k] = x[k, 0, lane]
    for t in range(w.Nt):
        entry = v[t, 0, lane]
        grid[row, w.blocks, w.K + 1 + 2 * t] = entry.real
        grid[row, w.blocks, w.K + 2 + 2 * t] = entry.imag


@inlined
def _read_tail(w: Workspace, grid: Table, row: int, lane: int) -> None:
    """Set a lane of `x_step` and `v_step` from a vector z."""
    for k in range(w.K + 1):
        w.x_step[k, 0, lane] = grid[row, w.blocks, k]
    for t in range(w.Nt):
        i = w.K + 1 + 2 * t
        w.v_step[t, 0, lane] = complex(grid[row, w.blocks, i], grid[row, w.blocks, i + 1])


@leaf
def _apply_metric(w: Workspace, scale: Lanes) -> Lanes:
    """Apply the scaled metric to the tail, into `x_step` and `beam_slope`; return yᵀB y."""
    form = apply(w.A, w.v_step, w.Nt, w.beam_slope)
    for t in range(w.Nt):
        w.beam_slope[t] *= scale
    for k in range(w.K + 1):
        form += w.x_step[k] * w.x_step[k] * w.power_metric[k]
        w.x_step[k] *= w.power_metric[k] * scale
    return form


@inlined
def _remember(w: Workspace, lane: int, branch: int, place: int) -> None:
    """Store the damped change of gradient y, and the phases' metric. CURVATURE gets sᵀy or 0."""
    gradient, new, metric = gradient_row(w, branch), 3 * lane + at.NEW, 3 * lane + at.METRIC
    move, min_curvature = gradient + 1 + 2 * place, w.steps[_MIN_CURVATURE, 0, lane]
    slopes = curvatures = block(0.0)
    for m in range(w.z_blocks):
        slopes -= w.vectors[move, m] * w.vectors[gradient, m]
        curvatures += w.vectors[move, m] * (w.scratch[new, m] - w.vectors[gradient, m])
    curvature, least = total(curvatures), min_curvature * total(slopes)
    valid = least > spec.NOISE_CURVATURE
    kept = min(max(curvature / least, 0.0), 1.0) if valid else 0.0
    blended = (1 - kept * kept) * min_curvature if valid else 0.0
    w.state[at.CURVATURE, 0, lane] = curvature = max(curvature, least) if valid else 0.0
    for i in range(w.ring if w.state[at.FRESH, 0, lane] else 0):
        w.inverse_curvatures[branch, 0, i] = 0.0
    w.inverse_curvatures[branch, 0, place] = 1 / curvature if valid else 0.0

    floor, accepted = w.steps[_PHASE_FLOOR, 0, lane], w.state[at.ACCEPTED, 0, lane] > 0
    rms = floor * (w.state[at.SQUARES, 0, lane] / max(w.M, 1) + TINY) ** 0.5
    offset = block(rms + (1 + floor) * w.state[at.RHO_SPLIT, 0, lane] / 2)
    gain, form = block(w.steps[_PHASE_METRIC, 0, lane] * (1 + floor) / 2), block(0.0)
    for m in range(w.z_blocks):
        before, after = w.vectors[gradient, m], w.scratch[new, m]
        w.vectors[move + 1, m] = y = kept * (after - before) - blended * before
        at_base = after if accepted else before
        w.vectors[gradient, m] = w.scratch[3 * lane + at.DIRECTION, m] = at_base
        if m < w.blocks:
            w.scratch[metric, m] = weight = gain / (w.scratch[metric, m] + offset)
            form += y * weight * y
    w.state[at.SQUARES, 0, lane] = total(form)
    _read_tail(w, w.vectors, move + 1, lane)


@leaf
def _sweep(
    w: Workspace, branches: np.ndarray, places: np.ndarray, used: int, filled: int, second: int
) -> None:
    """Run one of the two loops of L-BFGS. A pass applies a pair and probes the next one.

    The lanes take turns, so that none waits for its own sum. The last product, which goes to
    DECREMENT, is that with the gradient.
    """
    for step in range(filled + 1):
        for lane in range(used):
            pairs, branch = min(int(w.state[at.AGE, 0, lane]), w.ring - 1), branches[lane]
            if step > pairs:
                continue
            gradient, row = gradient_row(w, branch), 3 * lane + at.DIRECTION
            back = pairs - 1 - step if second else step
            place = places[lane] - back + (w.ring if places[lane] < back else 0)
            before = places[lane] - back + 1 - 2 * second
            before += w.ring if before < 0 else 0
            applied = gradient + 2 + 2 * before - second if step else gradient
            probed = gradient + 1 + 2 * place + second if step < pairs else gradient
            factor, products = block(w.shares[lane, 0, w.ring] if step else 0.0), block(0.0)
            for m in range(w.z_blocks):
                w.scratch[row, m] = entry = w.scratch[row, m] - factor * w.vectors[applied, m]
                products += w.vectors[probed, m] * entry
            if step == pairs:
                w.state[at.DECREMENT, 0, lane] = total(products)
                continue
            share = total(products) * w.inverse_curvatures[branch, 0, place]
            share = share - w.shares[lane, 0, back] if second else share
            w.shares[lane, 0, back] = w.shares[lane, 0, w.ring] = share


@leaf
def newton_direction(w: Workspace, branches: np.ndarray, places: np.ndarray, used: int) -> None:
    """Remember each lane's last step, then set DIRECTION to the inverse Hessian times the gradient.

    Its tail goes to `x_step` and `v_step`, its angles' squares to SQUARES, and its product with
    the gradient to DECREMENT.
    """
    filled: Any = np.int64(0)  # a literal 0 compiles `_sweep` twice
    for lane in range(used):
        _remember(w, lane, branches[lane], places[lane])
        filled = max(filled, min(int(w.state[at.AGE, 0, lane]), w.ring - 1))
    form, curvature = w.state[at.SQUARES] + _apply_metric(w, lanes(1.0)), w.state[at.CURVATURE]
    fitted = clamp(curvature / (form + TINY), spec.SCALES[0], spec.SCALES[1])
    w.state[at.SCALE] = where_positive(curvature, fitted, w.state[at.SCALE])

    _sweep(w, branches, places, used, filled, np.int64(0))
    for lane in range(used):
        _read_tail(w, w.scratch, 3 * lane + at.DIRECTION, lane)
    _apply_metric(w, w.state[at.SCALE])
    for lane in range(used):
        row, scale = 3 * lane + at.DIRECTION, block(w.state[at.SCALE, 0, lane])
        write_tail(w, w.scratch, row, lane, w.x_step, w.beam_slope)
        for m in range(w.blocks):
            w.scratch[row, m] *= w.scratch[3 * lane + at.METRIC, m] * scale
    _sweep(w, branches, places, used, filled, np.int64(1))

    for lane in range(used):
        row, squares = 3 * lane + at.DIRECTION, block(0.0)
        for m in range(w.blocks):
            squares += w.scratch[row, m] * w.scratch[row, m]
        w.state[at.SQUARES, 0, lane] = total(squares)
        _read_tail(w, w.scratch, row, lane)


@inlined
def store_step(w: Workspace, lane: int, branch: int, place: int) -> int:
    """Store the lane's next step in a place of its ring, and return that row."""
    row, share = gradient_row(w, branch) + 1 + 2 * place, block(-w.state[at.SHARE, 0, lane])
    for m in range(w.z_blocks):
        w.vectors[row, m] = share * w.scratch[3 * lane + at.DIRECTION, m]
    for k in range(w.K + 1):
        w.vectors[row, w.blocks, k] = w.x_step[k, 0, lane]
    return row
