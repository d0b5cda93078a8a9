"""A solution as the start of another solve, and how far the instance has moved since."""

from collections.abc import Callable

import numpy as np

from unfold.errors import InputError
from unfold.runtime.algebra import energy, normalise, power, times
from unfold.runtime.jit import compiled, leaf
from unfold.system.catalogue import Variables
from unfold.system.designs import SKETCH_WIDTH, Designs, allocate
from unfold.system.problem import Extent, Problem
from unfold.system.scaling import Instance, at, hardest, project, user_budget
from unfold.system.sinr import Draft
from unfold.system.solution import Solution

DRIFT = 0.17  # distance of sketches past which another set of users may have become better
KEPT = 0.97  # of the start's rate; a start that ends below it has lost its optimum
COLD = allocate(0, Extent(0, 1, 1, 1, 1, 0))  # stands for no start
_HALF = SKETCH_WIDTH // 2


def check_fit(problem: Problem, solution: object, role: str) -> Designs:
    """Return the designs of a Solution of the problem's sizes. `role` names it in a refusal."""
    if not isinstance(solution, Solution):
        raise InputError(f"{role} is {type(solution).__name__}; expected a Solution")
    L, ours = solution.designs.echo_sinrs.shape[1] - 1, problem.extent.reflectors - 1
    if solution.sizes != problem.sizes or ours != L:
        raise InputError(
            f"{role} does not fit: it has {solution.sizes} and {L} scatterers, and the problem "
            f"{problem.sizes} and {ours}"
        )
    return solution.designs


def follow(
    run: Callable[[Problem, Designs], Designs], problem: Problem, start: Solution | None
) -> Solution:
    """Return a network's designs. Where a start has let it down, the cold design competes too.

    That is where the design is flagged, or where the start ran alone and lost rate. The sketch
    cannot foresee that: next to a deep null, a small move of the channel is enough.
    """
    if start is None:
        return Solution(run(problem, COLD))
    out = run(problem, warm := check_fit(problem, start, "start"))
    # Row by row, since there are few: indexing by arrays would take a tenth of a slot's time.
    rows = [
        row
        for row in (out.sum_rate <= KEPT * warm.sum_rate).nonzero()[0].tolist()  # 0 if flagged
        if out.faults[row] or out.sketch[row].tobytes() == warm.sketch[row].tobytes()
    ]
    cold = run(problem[rows], COLD) if rows else COLD
    for place, row in enumerate(rows):
        work = out.work[row] + cold.work[place]
        if out.faults[row] or cold.sum_rate[place] > out.sum_rate[row]:
            out.put(row, cold.take(place))
        out.sketch[row], out.work[row] = cold.sketch[place], work
    return Solution(out)


@compiled
def warm_draft(p: Variables, index: int, s: Instance, start: Designs, d: Draft) -> None:
    """Set a draft to a design, within the budgets.

    Its one unit beam is ∝ W W^H h_T, which lights a target as well as W does and leaks no more.
    """
    K, W, aim, beam = len(s.weights), start.W[index], s.h_T[hardest(s)], d.W[0]
    for m in range(len(d.phi)):
        d.phi[m] = start.phi[index, m]
    project(d.phi, np.int64(0))
    for i in range(K + 1):
        sent = start.q[index, i] if i < K else energy(W)
        budget = user_budget(p, index, i) if i < K else p.P_BS[at(p.P_BS, index)]
        d.x[i] = max(min(sent, budget), 0.0) / (budget + 1e-300)
    for t in range(len(beam)):
        beam[t] = aim[t] if d.x[K] == 0 else 0j
    for b in range(len(beam)):
        lit = 1e-30 + 0j  # a target that only the surface reaches leaves the beam as it is
        for t in range(len(beam)):
            lit += W[t, b].conjugate() * aim[t]
        for t in range(len(beam)):
            beam[t] += W[t, b] * lit
    normalise(beam)


@leaf
def _sample(s: Instance, sketch: np.ndarray) -> None:
    """Fill a sketch, which has a direct and a reflected half in each row.

    The rows are each user, the BS's own links, the reflectors and the limits.
    """
    K, (Nr, M), (R, Nt) = len(s.weights), s.reflect.shape, s.h_T.shape
    for j in range(_HALF):
        m, r, lit, heard = j * M // _HALF, min(j, Nr - 1), 0j, 0j
        for k in range(K):
            sketch[k, j] = s.direct[r, k]
            sketch[k, _HALF + j] = times(s.incident[k, m], np.sqrt(M)) if M else 0j
        sketch[K, j], sketch[K, _HALF + j] = s.direct[r, K], s.reflect[r, m] if M else 0j
        for echo in range(R):
            lit += times(s.h_T[echo, min(j, Nt - 1)], 1 / (np.sqrt(s.bounds[echo]) + 1e-30))
            heard += s.h_R[echo, r] + (times(s.inward[echo, m], M) if len(s.inward) else 0j)
        sketch[K + 1, j], sketch[K + 1, _HALF + j] = lit, heard
        sketch[K + 2, j] = sketch[K + 2, _HALF + j] = 0j
    for stream in range(K + R):
        other = s.weights[stream] if stream < K else s.phase_bits[0]
        sketch[K + 2, stream % SKETCH_WIDTH] += complex(s.floors[stream], other)


@compiled
def note_sketch(s: Instance, index: int, start: Designs, out: Designs) -> bool:
    """Return whether the instance is near the one on which its start was chosen among all starts.

    The design then inherits that sketch, and otherwise gets this instance's. The distance of two
    rows, ‖a − b‖² / (‖a‖² + ‖b‖²), is about 1 less their correlation. Few-bit phases are never
    near, since they hardly leave the point of their alphabet at which they start.
    """
    near = index < len(start.faults) and start.faults[index] == 0 and not s.phase_bits[0]
    sketch = out.sketch[index]
    _sample(s, sketch)
    for row in range(len(sketch) if near else 0):
        gap = size = 0.0
        for i in range(SKETCH_WIDTH):
            value, before = sketch[row, i] + 0j, start.sketch[index, row, i] + 0j
            gap, size = gap + power(value - before), size + power(value) + power(before)
        near = near and gap <= DRIFT * size
    for row in range(len(sketch) if near else 0):
        for i in range(SKETCH_WIDTH):
            sketch[row, i] = start.sketch[index, row, i]
    return near
