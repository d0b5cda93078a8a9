"""The branches of one instance, layer by layer: the twin of `run_branches`."""

import numpy as np

from unfold.nn.formulation import constants as spec
from unfold.nn.formulation.kernel import direction, layer
from unfold.nn.formulation.kernel.workspace import CHANGE, FREE, GRADIENT, NEW, STEP, Workspace, Z
from unfold.nn.formulation.tape.machine import Program, load, run
from unfold.nn.kernel.vectors import LANES, lanes, loaded, magnitude, store, total, where_positive
from unfold.runtime.jit import compiled, inlined

POINT, DUALS, KEPT = range(3)  # the rows of `Workspace.best`


@inlined
def _try(w: Workspace, program: Program, registers: np.ndarray, rows: np.ndarray) -> None:
    """Run the tape forward at the end of these branches' steps. Spare lanes repeat the last."""
    for lane in range(LANES):
        row, first = rows[min(lane, len(rows) - 1)], program.inputs * LANES + lane
        for i in range(w.size):
            registers[np.uint64(first + i * LANES)] = w.vectors[row, Z, i] + w.vectors[row, STEP, i]
        registers[first + w.size * LANES] = w.branches[row].softness
    run(program, registers, program.forward, program.backward, len(rows))


@inlined
def _keep_duals(w: Workspace, row: int) -> None:
    for i, c in enumerate(w.constraints[row]):
        w.best[DUALS, i], w.best[DUALS, len(w.scales) + i] = c.dual, c.stiffness


@inlined
def _keep_point(w: Workspace, into: int, row: int, share_of_step: float) -> None:
    for i in range(w.size):
        w.best[into, i] = w.vectors[row, Z, i] + share_of_step * w.vectors[row, STEP, i]


@inlined
def _gradients(w: Workspace, program: Program, registers: np.ndarray, rows: np.ndarray) -> None:
    """Run the tape backward, and fill these branches' vectors NEW and CHANGE."""
    for lane, row in enumerate(rows):
        layer.seed(w, program, registers, lane, row)
    run(program, registers, program.backward, len(program.runs) - 1, len(rows))
    for lane, row in enumerate(rows):
        vectors, held, first = w.vectors[row], lanes(0.0), np.uint64(lane)
        for i in range(w.size):
            vectors[NEW, i] = registers[program.slopes[i] + first]
        for i in range(0, vectors.shape[1], LANES):
            slope = loaded(vectors[NEW], i)
            slope = where_positive(spec.STEEPEST - magnitude(slope), slope, 0.0)
            free = slope * loaded(vectors[FREE], i)
            store(vectors[NEW], i, free)
            store(vectors[CHANGE], i, free - loaded(vectors[GRADIENT], i))
            held += slope - free
        w.branches[row].wants_less = total(held) >= 0


@inlined
def _step(w: Workspace, index: int, lane: int, row: int) -> None:
    """Finish the layer of the branch in a lane."""
    vectors = w.vectors[row]
    direction.metric(w, index, lane, row)
    if w.inverse_curvatures.shape[1]:
        direction.remember(w, index, lane, row)
    if w.branches[row].accepted:
        for i in range(0, vectors.shape[1], LANES):
            store(vectors[Z], i, loaded(vectors[Z], i) + loaded(vectors[STEP], i))
            store(vectors[GRADIENT], i, loaded(vectors[NEW], i))
    direction.newton_direction(w, index, row)
    direction.propose(w, lane, row)
    layer.predict(w, index, lane, row)
    layer.advance(w, index, lane, row)


@inlined
def _survivors(w: Workspace, count: int, merit: float, width: int) -> int:
    """Keep the `width` best of the branches that may beat the merit, and count them."""
    going = 0
    for place in range(count):
        own, ahead = w.branches[w.running[place]].predicted_merit, 0
        for other in range(count if count > width else 0):
            theirs = w.branches[w.running[other]].predicted_merit
            ahead += theirs > own or (theirs == own and other < place)
        w.small[0, place] = own > merit and ahead < width
    for place in range(count):
        w.running[going] = w.running[place]
        going += w.small[0, place] > 0
    return going


@compiled
def descend(
    w: Workspace, program: Program, registers: np.ndarray, data: np.ndarray
) -> tuple[float, float, int, int, bool]:
    """Return the best merit, the leader's value, the layers, the work, and whether all stopped."""
    load(program, registers, data)
    most_layers, count, merit, value, work = len(w.widths), len(w.running), -np.inf, -np.inf, 0
    _keep_point(w, POINT, 0, 0.0)
    for index in range(most_layers + 1):
        value, leader, is_last = -np.inf, -1, index == most_layers
        for first in range(0, count, LANES):
            rows = w.running[first : min(first + LANES, count)]
            _try(w, program, registers, rows)
            for lane, row in enumerate(rows):
                layer.evaluate(w, program, registers, lane, row)
                b = w.branches[row]
                if b.merit > merit:
                    merit, leader = b.merit, row
                    _keep_point(w, POINT, row, 1.0)
                if b.value >= value:
                    value = b.value
                    _keep_point(w, KEPT, row, b.accepted)
            if is_last:
                continue
            for lane, row in enumerate(rows):
                layer.control(w, index, lane, row)
                if w.branches[row].accepted:
                    layer.update_duals(w, lane, row)
            _gradients(w, program, registers, rows)
            for lane, row in enumerate(rows):
                _step(w, index, lane, row)
        if leader >= 0:
            _keep_duals(w, leader)
        if is_last:
            break
        width = w.widths[index + 1] if index + 1 < most_layers else count
        work += count
        count = _survivors(w, count, merit, width)
        if not count:
            return merit, value, index + 1, work, True
    return merit, value, most_layers, work, False
