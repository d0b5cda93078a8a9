"""Handing each instance's starts to the kernel, on several threads."""

import functools

import numpy as np
import torch
from torch import Tensor

from unfold.nn.formulation.compiled import Compiled
from unfold.nn.formulation.constants import FEATURES
from unfold.nn.formulation.kernel import workspace as layout
from unfold.nn.formulation.kernel.run import DUALS, KEPT, POINT, descend
from unfold.nn.formulation.rows import Rows
from unfold.nn.formulation.state import Course, Run, Starts
from unfold.nn.kernel.vectors import LANES
from unfold.nn.outcome import Outcome
from unfold.runtime.algebra import aligned
from unfold.runtime.threads import run_each
from unfold.system.formulation.coordinates import Coordinates


def _padded(x: Tensor, multiple: int = LANES) -> np.ndarray:
    """Return an array with zeros that fill whole vectors along its last axis."""
    *outer, size = x.shape
    whole = np.zeros((*outer, size + -size % multiple))
    whole[..., :size] = x.numpy()
    return whole


@functools.lru_cache(16)
def _groups(coordinates: Coordinates) -> np.ndarray:
    groups = np.zeros(len(coordinates.spans), layout.GROUP)
    groups["end"] = coordinates.group.bincount().cumsum(0)
    groups["kind"], groups["block"] = coordinates.kind_of_group, coordinates.block_of_group
    groups["entry"], groups["share_of_block"] = coordinates.units[1], coordinates.means.sum(1)
    return groups


def launch(
    compiled: Compiled,
    rows: Rows,
    starts: Starts,
    weights: Tensor,
    widths: list[int],
    pairs: int,
    has_duals: bool,
) -> Run:
    """Return the run of the layers, with each instance's own `weights` (n, steps, inputs)."""
    (n, count, size), C, groups = starts.z.shape, rows.units.shape[1], _groups(rows.layout)
    lengths, depths = _padded(rows.layout.metric, 2 * LANES), np.fromiter(widths, int, len(widths))
    branches = np.zeros((n, count), layout.BRANCH)
    constraints, scales = np.zeros((n, count, C), layout.CONSTRAINT), np.zeros((n, C), layout.SCALE)
    z, duals, *course, free = (x.numpy() for x in (starts.z, starts.duals, *starts.course))
    for name, x in zip(Course._fields, course, strict=False):
        branches[name] = x
    branches["unit"] = branches["first_unit"] = rows.unit.numpy()[:, None]
    branches["length"] = branches["fresh"] = branches["scale"] = constraints["rho"] = 1
    constraints["dual"], constraints["stiffness"] = duals[..., :C], duals[..., C:]
    scales["unit"], scales["origin"] = rows.units.numpy(), rows.origins.numpy()
    scales["room"], scales["leeway"] = rows.room.numpy(), rows.leeway.numpy()
    scales["is_equality"] = rows.equalities.numpy()
    changes, spacings, own_weights = map(_padded, (starts.changes, rows.spacings, weights.mT))
    best, padded = np.zeros((n, 3, max(size, 2 * C))), len(lengths)

    def solved(i: int) -> tuple[float, float, int, int, bool]:
        vectors, steps = aligned((count, 6, padded), float), np.zeros((LANES, changes.shape[2]))
        vectors[:, layout.Z, :size], vectors[:, layout.FREE, :size] = z[i], free[i]
        workspace = layout.Workspace(
            size,
            rows.layout.waits,
            rows.batch.has_extremes,
            has_duals,
            groups,
            lengths,
            spacings[i],
            scales[i],
            own_weights[i],
            changes[i],
            depths,
            branches[i],
            constraints[i],
            vectors,
            np.zeros((count, 2, len(groups))),
            aligned((count, max(pairs, 1), 2, padded), float),
            np.zeros((count, pairs)),
            steps.reshape(-1).view(layout.STEPS),
            steps,
            aligned((2, padded + LANES), float),
            np.ones((5, max(FEATURES, pairs, count, len(groups) + LANES))),
            np.arange(count),
            best[i],
        )
        return descend(workspace, compiled.program, compiled.registers(), compiled.data[i])

    results = zip(*run_each(solved, range(n), compiled.threads), strict=True)
    merit, value, layers, work, stopped = (torch.from_numpy(np.array(x)) for x in results)
    found = best[:, POINT, :size], best[:, DUALS, : 2 * C], best[:, KEPT, :size], branches["value"]
    point, multipliers, kept, reached = (torch.from_numpy(x.copy()) for x in found)
    return Run(Outcome(point, merit, layers, work, stopped, multipliers), kept, value, reached)
