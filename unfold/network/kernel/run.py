"""The kernel's driver: keep a pool of instances' branches running, prune them, and finish."""

from typing import NamedTuple

import numpy as np

from unfold.network import steps as spec
from unfold.network.kernel import memory, starts, steering, streams, surface
from unfold.network.kernel import workspace as at
from unfold.network.kernel.traits import Weights, adapt, traits
from unfold.network.kernel.vectors import block
from unfold.network.kernel.workspace import BLOCK, LANES, Shape, Workspace, gather, lay_out, scatter
from unfold.optimizers.openings import choose_starts, grams
from unfold.runtime.jit import compiled, inlined, internal, leaf
from unfold.system.designs import Designs, finish
from unfold.system.scaling import scale
from unfold.system.variables import Arrays
from unfold.system.warm import Warm

_POOL = 3 * LANES  # runs that keep the lanes full and still fit the cache
_POOL_ELEMENTS = 2**13  # runs × RIS elements, past which full lanes no longer matter


class Plan(NamedTuple):
    """The numbers of an `Architecture`. `widths` has an entry for each of its `most_layers`."""

    depth: int
    pairs: int
    dual: float
    widths: np.ndarray


class Pool(NamedTuple):
    """The runs, and the instances in their slots.

    `order` lists the live runs, those of one instance together, and then the free ones. Per run:
    `slots` and `promises`. Per slot: `indices` in the problem (−1 if free), `bits`, `ages`,
    `places` in the ring, and the best `merits` with their `powers` and `beams`; their phases follow
    the runs' in `phases`. `group` has the run, slot, table row and ring place of each lane.
    """

    order: np.ndarray
    slots: np.ndarray
    promises: np.ndarray
    indices: np.ndarray
    bits: np.ndarray
    ages: np.ndarray
    places: np.ndarray
    merits: np.ndarray
    powers: np.ndarray
    beams: np.ndarray
    group: np.ndarray


@internal
def _unpack(w: Workspace, packed: np.ndarray, depth: int) -> Weights:
    """Fill the table of steps, and return the other weights."""
    a = spec.STEPS + spec.OPENINGS
    for step in range(spec.STEPS):
        for layer in range(depth + 1):
            offset = packed[a + step * depth + layer] if layer < depth else 0.0
            w.table[layer, 0, step] = packed[step] + offset
    b = a + spec.STEPS * depth
    c = b + spec.STEPS * spec.FEATURES
    d = c + spec.HIDDEN * spec.TRAITS
    return Weights(
        packed[spec.STEPS : a],
        packed[c:d].reshape(spec.HIDDEN, spec.TRAITS),
        packed[d : d + spec.HIDDEN],
        packed[d + spec.HIDDEN :].reshape(a, spec.TRAITS + spec.HIDDEN),
        packed[b:c].reshape(spec.STEPS, spec.FEATURES),
    )


@inlined
def _note_best(w: Workspace, pool: Pool, lane: int, run: int, slot: int) -> None:
    """Keep a lane's trial if it is its instance's best so far, or its very first."""
    merit, first = w.state[at.MERIT, 0, lane], w.state[at.AGE, 0, lane] + w.state[at.RANK, 0, lane]
    if merit > pool.merits[slot] or first == 0:
        pool.merits[slot] = merit if merit == merit else -np.inf
        for m in range(w.blocks):
            w.phases[3 * len(pool.order) + slot, m] = w.phases[3 * run + at.TRIAL, m]
        for k in range(w.K + 1):
            pool.powers[slot, k] = w.x_trial[k, 0, lane]
        for t in range(w.Nt):
            pool.beams[slot, t] = w.v_trial[t, 0, lane]


@leaf
def _layer(
    w: Workspace, pool: Pool, first: int, used: int, plan: Plan, feedback: np.ndarray
) -> None:
    """Take `used` runs from order[first] on through a layer, as `CurvatureLayer.forward` does."""
    runs, slots, rows, places, s = (
        pool.group[0],
        pool.group[1],
        pool.group[2],
        pool.group[3],
        w.state,
    )
    for lane in range(LANES):  # spare lanes repeat the last run
        runs[lane] = pool.order[first + min(lane, used - 1)]
        slots[lane] = pool.slots[runs[lane]]
        rows[lane], places[lane] = min(pool.ages[slots[lane]], plan.depth), pool.places[slots[lane]]
    gather(w.record, w.saved, runs, w.record_eights)
    gather(w.given, w.loaded, slots, w.given_eights)
    gather(w.steps, w.table, rows, at.TABLE_EIGHTS)

    steering.move(w)
    s[at.RESIDUAL] = 0.0
    for lane in range(used):
        surface.reflect(w, lane, slots[lane], runs[lane])
        if s[at.STAGE, 0, lane] == spec.SPLIT:
            s[at.RESIDUAL, 0, lane] = surface.split_residual(w, runs[lane], pool.bits[slots[lane]])
    streams.receive(w)
    steering.judge(w)
    steering.features(w)
    steering.control(w, feedback)
    steering.update_duals(w, plan.dual)
    floors_cost = steering.weigh(w)
    streams.slopes(w)
    steering.small_gradient(w)
    for lane in range(used):
        run, slot, stage = runs[lane], slots[lane], s[at.STAGE, 0, lane]
        _note_best(w, pool, lane, run, slot)
        memory.write_tail(w, w.scratch, 3 * lane + at.NEW, lane, w.x_step, w.v_step)
        surface.slope(w, lane, slot, run)
        if stage == spec.SPLIT:
            surface.draw_to_alphabet(w, lane, run, pool.bits[slot], s[at.ACCEPTED, 0, lane] > 0)
        for m in range(w.blocks if stage == spec.FIXED else 0):
            w.scratch[3 * lane + at.NEW, m] = block(0.0)
    steering.keep(w, floors_cost)
    steering.small_metric(w)
    memory.newton_direction(w, runs, places, used)
    steering.propose(w)

    for lane in range(used):
        run, slot = runs[lane], slots[lane]
        due = s[at.STAGE, 0, lane] == spec.SPLIT and (
            s[at.GAP, 0, lane] * 4.0 ** pool.bits[slot] < spec.FIXING_GAP * w.M
            or pool.ages[slot] >= spec.FIXING_SHARE * len(plan.widths) - 1
        )
        if due:
            steering.halt(w, lane)
        row = memory.store_step(w, lane, run, places[lane] + 1 if places[lane] < plan.pairs else 0)
        surface.turn_phases(w, run, row, s[at.ACCEPTED, 0, lane] > 0)
        if due:
            surface.fix_phases(w, run, pool.bits[slot])
            s[at.STAGE, 0, lane] = spec.FIXED
        pool.promises[run] = s[at.PROMISE, 0, lane]
    s[at.AGE] += 1.0
    scatter(w.saved, w.record, runs, w.record_eights, used)


@leaf
def _prune(pool: Pool, live: int, plan: Plan, work: np.ndarray, out: Designs) -> int:
    """Age every instance, and keep the runs that promise more than it has; return their count.

    An instance that has none left, or has reached its last layer, gets a negative age.
    """
    order, promises, left, first = pool.order, pool.promises, 0, 0
    while first < live:
        slot, last = pool.slots[order[first]], first
        while last < live and pool.slots[order[last]] == slot:
            last += 1
        index, age = pool.indices[slot], pool.ages[slot] + 1
        width = plan.widths[min(age, len(plan.widths) - 1)]
        while True:
            going, worst = 0, -1
            for i in range(first, last):
                if promises[order[i]] > pool.merits[slot]:
                    going += 1
                    worst = (
                        order[i] if worst < 0 or promises[order[i]] <= promises[worst] else worst
                    )
            if going <= width:
                break
            promises[worst] = -np.inf
        work[index] += last - first
        out.iterations[index], out.converged[index] = age, not going
        ended = not going or age == len(plan.widths)
        pool.ages[slot] = -1 if ended else age
        pool.places[slot] = pool.places[slot] + 1 if pool.places[slot] < plan.pairs else 0
        for i in range(first, first if ended else last):
            if promises[order[i]] > pool.merits[slot]:
                order[left], order[i] = order[i], order[left]
                left += 1
        first = last
    return left


@compiled
def solve(
    arrays: Arrays,
    first: int,
    last: int,
    packed: np.ndarray,
    plan: Plan,
    warm: Warm,
    work: np.ndarray,
    out: Designs,
) -> int:
    """Solve the instances from `first` up to `last`, and add their branches' layers to `work`."""
    (_, Nr, K), (_, M, Nt), instance = arrays.h_BU.shape, arrays.G_t.shape, scale(arrays, first)
    full = max(min(_POOL, _POOL_ELEMENTS // max(M, 1)), 1)
    slots = min(last - first, full)
    runs = plan.widths[0] + (full - 1) * (slots > 1)
    shape = Shape(M, K, len(instance.floors) - K, Nt, Nr, plan.pairs, plan.depth, slots, runs)
    _, zeroed, size = lay_out(first - first, shape)  # a literal 0 would compile it twice
    space = np.empty(size + 64, np.uint8)
    for i in range(zeroed + 64):
        space[i] = 0
    w = lay_out((np.int64(space.ctypes.data) + 63) // 64 * 64, shape)[0]
    weights = _unpack(w, packed, plan.depth)
    whole, real = np.empty((6, max(runs, LANES)), np.int64), np.empty((2, max(runs, LANES)))
    powers, beams = np.empty((slots, K + 1)), np.empty((slots, Nt), np.complex128)
    order, group = whole[0, :runs], np.empty((4, LANES), np.int64)
    # fmt: off
    pool = Pool(
        order, whole[1], real[0], whole[2], whole[3], whole[4], whole[5], real[1], powers, beams,
        group,
    )
    # fmt: on
    instances, phi, live = [instance], np.empty(M, np.complex128), first - first
    for run in range(runs):
        order[run], pool.indices[run] = run, -1
    for _ in range(slots - 1):
        instances.append(instance)

    index = first
    while live or index < last:
        for slot in range(slots):
            if pool.indices[slot] < 0 and live < full and index < last:
                instances[slot] = new = instance if index == first else scale(arrays, index)
                gram = grams(new)
                adapted = adapt(weights, traits(new, gram))
                served, rounds = choose_starts(new, gram, adapted[spec.STEPS :], plan.widths[0])
                starts.load(w, new, adapted, slot)
                count = min(len(rounds) + (len(warm.v) > 0), plan.widths[0])
                opened = order[live : live + count]
                starts.open_runs(w, new, slot, served, rounds, warm, index, opened)
                pool.indices[slot], pool.bits[slot], index = index, new.phase_bits, index + 1
                pool.ages[slot], pool.places[slot], pool.merits[slot] = 0, 0, -np.inf
                for _ in range(count):
                    pool.slots[order[live]], live = slot, live + 1
        for group_start in range(0, live, LANES):
            _layer(w, pool, group_start, min(LANES, live - group_start), plan, weights.feedback)
        live = _prune(pool, live, plan, work, out)
        for slot in range(slots):
            if pool.indices[slot] >= 0 and pool.ages[slot] < 0:
                for m in range(M):
                    phi[m] = w.phases[3 * runs + slot, m // BLOCK, m % BLOCK]
                for k in range(K + 1):
                    powers[slot, k] = np.exp(powers[slot, k])
                done, pool.indices[slot] = pool.indices[slot], -1
                finish(arrays, done, instances[slot], phi, beams[slot], powers[slot], out)
    return space[0]  # the grids hold bare addresses: this use keeps their memory alive
