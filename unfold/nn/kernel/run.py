"""The kernel's driver: it starts, runs and prunes the branches, and repairs the best design."""

import numpy as np

from unfold.io.schema import Variables
from unfold.nn.curvature import steps as spec
from unfold.nn.kernel import layer, lbfgs, starts, streams, surface
from unfold.nn.kernel import workspace as at
from unfold.nn.kernel.instance_features import adapt, dense, instance_features
from unfold.nn.kernel.pool import Pool, ThreadMemory, Weights
from unfold.nn.kernel.signs import signs
from unfold.nn.kernel.vectors import BLOCK, LANES, block
from unfold.nn.kernel.workspace import Workspace, copy_lane, lane_group
from unfold.runtime.algebra import copy
from unfold.runtime.jit import compiled, leaf
from unfold.solvers.finish import finish
from unfold.solvers.user_sets import ECHO_LEVEL, choose_starts, grams
from unfold.solvers.warm_start import take_snapshot, warm_candidate
from unfold.system.check import Designs
from unfold.system.scaling import at as row_of
from unfold.system.scaling import scale

_ENDED = -1  # the age of an instance whose branches have all stopped


@leaf
def _note_best(w: Workspace, pool: Pool, lane: int, branch: int, slot: int) -> None:
    """Keep a lane's trial if it is its instance's best so far. Ties go to the earlier start."""
    merit, best, rank = w.state[at.MERIT, 0, lane], pool.merits[slot], pool.ranks[branch]
    merit = merit if merit == merit else -np.inf
    if merit > best or (merit == best and rank < pool.leaders[slot]):
        pool.merits[slot], pool.leaders[slot] = merit, rank
        for m in range(w.blocks):
            w.phases[3 * len(pool.order) + slot, m] = w.phases[3 * branch + at.TRIAL, m]
        for k in range(w.K + 1):
            pool.powers[slot, k] = w.x_trial[k, 0, lane]
        for t in range(w.Nt):
            pool.beams[slot, t] = w.v_trial[t, 0, lane]
        rise = -np.inf
        for j in range(w.S):
            pool.duals[slot, j] = w.multipliers[j, 0, lane]
            rise = max(rise, w.rises[j, 0, lane]) if j >= w.K else rise
        pool.powers[slot, w.K] += min(rise, 1.0)  # a better guess saves the repair a step


@leaf
def _layer(w: Workspace, pool: Pool, first: int, used: int, weights: Weights) -> None:
    """Take a group, whose branches start at order[first], through `CurvatureLayer.forward`."""
    branches, slots, places, s = pool.group[0], pool.group[1], pool.group[2], w.state
    layer.move(w)
    s[at.RESIDUAL] = 0.0
    for lane in range(used):
        branches[lane] = branch = pool.order[first + lane]
        slots[lane] = slot = pool.slots[branch]
        places[lane] = pool.places[slot]
        row = weights.table[min(pool.ages[slot], len(weights.table) - 1)]
        for step in range(spec.STEPS):
            w.steps[step, 0, lane] = row[step]
        surface.reflect(w, lane, slot, branch)
        if s[at.STAGE, 0, lane] == spec.SPLIT:
            s[at.RESIDUAL, 0, lane] = surface.split_residual(w, branch, pool.bits[slot])
    streams.receive(w)
    layer.evaluate(w)
    for lane in range(used):
        if pool.ages[slots[lane]] == len(pool.widths):  # the last layer's step is only judged
            _note_best(w, pool, lane, branches[lane], slots[lane])
    layer.features(w)
    layer.control(w, weights.feedback)
    layer.update_duals(w, weights.dual[0])
    floors_cost = layer.stream_weights(w)
    streams.slopes(w)
    layer.tail_gradient(w)
    for lane in range(used):
        branch, slot, stage = branches[lane], slots[lane], s[at.STAGE, 0, lane]
        _note_best(w, pool, lane, branch, slot)
        lbfgs.write_tail(w, w.scratch, 3 * lane + at.NEW, lane, w.x_step, w.v_step)
        surface.slope(w, lane, slot, branch)
        if stage == spec.SPLIT:
            surface.add_split_penalty(w, lane, branch, pool.bits[slot], s[at.ACCEPTED, 0, lane] > 0)
        for m in range(w.blocks if stage == spec.FIXED else 0):
            w.scratch[3 * lane + at.NEW, m] = block(0.0)
    layer.accept(w, floors_cost)
    layer.tail_metric(w)
    lbfgs.newton_direction(w, branches, places, used)
    layer.propose(w)

    for lane in range(used):
        branch, slot = branches[lane], slots[lane]
        due = s[at.STAGE, 0, lane] == spec.SPLIT and (
            s[at.GAP, 0, lane] * (1 << 2 * pool.bits[slot]) < spec.FIXING_GAP * w.M
            or pool.ages[slot] >= spec.FIXING_SHARE * len(pool.widths) - 1
        )
        if due:
            layer.halt(w, lane)
        following = places[lane] + 1 if places[lane] + 1 < w.ring else 0
        row = lbfgs.store_step(w, lane, branch, following)
        surface.turn_phases(w, branch, row, s[at.ACCEPTED, 0, lane] > 0)
        if due:
            surface.fix_phases(w, branch, pool.bits[slot])
            s[at.STAGE, 0, lane] = spec.FIXED
        pool.predicted_rates[branch] = s[at.PREDICTED_RATE, 0, lane]
    s[at.AGE] += 1.0


@leaf
def _prune(pool: Pool, live: int, ring: int, limits: np.ndarray, out: Designs) -> int:
    """Count a layer, and keep the branches that may beat their instance's best; return how many.

    One more pass follows the last layer, to evaluate its step. That pass counts as no layer.
    """
    order, slots, predicted_rates, going = pool.order, pool.slots, pool.predicted_rates, pool.going
    for place in range(live):
        slot = slots[order[place]]
        if pool.ages[slot] < len(pool.widths):
            out.work[pool.indices[slot]] += 1
            going[slot] += predicted_rates[order[place]] > pool.merits[slot]
    for slot in range(len(going)):
        index, age = pool.indices[slot], pool.ages[slot] + 1
        if index < 0:
            continue
        width = pool.widths[min(age, len(pool.widths) - 1)]
        width = min(width, limits[row_of(limits, index)] - out.work[index])
        for _ in range(going[slot] - width):
            worst, least, rank = 0, np.inf, 0
            for place in range(live):
                branch = order[place]
                lower = predicted_rates[branch] < least or (
                    predicted_rates[branch] == least and pool.ranks[branch] >= rank
                )
                if slots[branch] == slot and predicted_rates[branch] > pool.merits[slot] and lower:
                    worst, least, rank = branch, predicted_rates[branch], pool.ranks[branch]
            predicted_rates[worst] = -np.inf
        if age <= len(pool.widths):
            out.iterations[index], out.converged[index] = age, not going[slot]
        pool.ages[slot] = age if going[slot] and width else _ENDED
        pool.places[slot] = pool.places[slot] + 1 if pool.places[slot] + 1 < ring else 0
        going[slot], pool.leaders[slot] = 0, -1
    for place in range(live - 1, -1, -1):
        branch = order[place]
        slot = slots[branch]
        if pool.ages[slot] == _ENDED or not predicted_rates[branch] > pool.merits[slot]:
            live -= 1
            order[place], order[live] = order[live], branch
            if place < live:
                last, gap = lane_group(pool.table[live // LANES]), pool.table[place // LANES]
                copy_lane(last, live % LANES, lane_group(gap), place % LANES)
    return live


@leaf
def _open(
    p: Variables,
    index: int,
    slot: int,
    live: int,
    weights: Weights,
    memory: ThreadMemory,
    start: Designs,
    limit: int,
    out: Designs,
) -> int:
    """Put an instance into a slot, and up to `limit` branches from order[live] on; count those."""
    pool, ranking, s = memory.pool, memory.ranking, memory.workspaces[slot].instance
    w, offsets = lane_group(pool.table[-1]), pool.offsets
    scale(p, index, s)
    grams(s, ranking, ECHO_LEVEL)
    instance_features(s, ranking, weights.by_distance[0], pool.features[slot])
    adapt(weights, pool.features[slot], offsets)
    given, tracks = len(start.faults) // len(out.faults), take_snapshot(p, index, s, start, out)
    count = min(given or choose_starts(s, ranking, offsets[spec.STEPS :]), limit)
    starts.load(w, memory, slot)
    for rank in range(count):
        place, branch = live + rank, pool.order[live + rank]
        row = index * given + rank
        if given:
            for step in range(spec.STEPS):
                change = weights.tracking[step] if tracks else spec.VARIED[rank, step]
                w.offsets[step] = offsets[step] + change
            warm_candidate(p, index, s, start, row, memory.workspaces[slot].candidate)
        starts.open_branch(w, memory, slot, branch, -1 if given else rank, start.duals, row)
        copy_lane(w, np.int64(0), lane_group(pool.table[place // LANES]), place % LANES)
        pool.slots[branch], pool.ranks[branch] = slot, rank
    pool.indices[slot], pool.bits[slot], pool.leaders[slot] = index, s.phase_bits[0], count
    pool.ages[slot], pool.places[slot], pool.merits[slot] = 0, 0, -np.inf
    return count


@leaf
def _close(
    p: Variables, slot: int, weights: Weights, memory: ThreadMemory, cold: bool, out: Designs
) -> None:
    """Repair and check a slot's best point, judge it if the starts were cold, and free the slot."""
    pool, d = memory.pool, memory.workspaces[slot].candidate
    w, index, phi = lane_group(pool.table[0]), pool.indices[slot], d.phi
    for m in range(w.M):
        phi[m] = w.phases[3 * len(pool.order) + slot, m // BLOCK, m % BLOCK]
    for k in range(w.K + 1):
        d.x[k] = np.exp(pool.powers[slot, k])
    copy(d.W[0], pool.beams[slot])
    copy(out.duals[index], pool.duals[slot])
    finish(p, index, memory.workspaces[slot], out)
    if cold and not out.faults[index]:
        inputs = pool.features[slot]
        signs(memory.workspaces[slot].instance, d, out, index, inputs[spec.INSTANCE_FEATURES :])
        dense(weights.judge, inputs, out.outlook[index])
    pool.indices[slot] = -1


@compiled
def solve(
    p: Variables,
    index: int,
    last: int,
    live: int,
    layers: int,
    weights: Weights,
    memory: ThreadMemory,
    start: Designs,
    limits: np.ndarray,
    out: Designs,
) -> tuple[int, int]:
    """Work on the `live` branches, and on the instances from `index` up to `last`.

    It pauses after about `layers` layers, since Python cannot act on Ctrl-C meanwhile, and returns
    the `index` and `live` to go on with. `start` has equally many rows for each instance, up to the
    most branches. With none, the instances take their cold starts. `limits` (n or 1) bound their
    work.
    """
    pool = memory.pool
    slots = len(pool.indices)
    while (live or index < last) and layers > 0:
        for slot in range(slots):
            if pool.indices[slot] < 0 and live < slots and index < last:
                limit = limits[row_of(limits, index)]
                live += _open(p, index, slot, live, weights, memory, start, limit, out)
                index += 1
        for place in range(0, live, LANES):
            w = lane_group(pool.table[place // LANES])
            _layer(w, pool, place, min(LANES, live - place), weights)
        layers -= live
        live = _prune(pool, live, lane_group(pool.table[0]).ring, limits, out)
        for slot in range(slots):
            if pool.indices[slot] >= 0 and pool.ages[slot] == _ENDED:
                _close(p, slot, weights, memory, not len(start.faults), out)
    return index, live
