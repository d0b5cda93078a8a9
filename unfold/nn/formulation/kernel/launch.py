"""Handing each instance's starts to the kernel, on several threads."""

import functools

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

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
from unfold.system.formulation.sets.blocks import MOVES


def _padded(x: Tensor) -> np.ndarray:
    """Return an array with zeros that fill whole vectors along its last axis."""
    return pad(x, (0, -x.shape[-1] % LANES)).contiguous().numpy()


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
    padded, depths = -(-size // (2 * LANES)) * 2 * LANES, np.array(widths)
    branches, constraints = (
        np.zeros((n, count), layout.BRANCH),
        np.zeros((n, count, C), layout.CONSTRAINT),
    )
    for name in Course._fields[:-1]:
        branches[name] = getattr(starts.course, name)
    branches["unit"] = branches["first_unit"] = rows.unit[:, None]
    branches["length"] = branches["fresh"] = branches["scale"] = constraints["rho"] = 1
    constraints["dual"], constraints["stiffness"] = starts.duals.tensor_split(2, 2)
    scales = torch.stack(
        [rows.units, rows.origins, rows.equalities, rows.room, rows.leeway], 2
    ).numpy()
    z, free, best = starts.z.numpy(), starts.course.free.numpy(), np.zeros((n, 3, max(size, 2 * C)))
    changes, spacings, own_weights = map(_padded, (starts.changes, rows.spacings, weights.mT))
    lengths = pad(rows.layout.metric, (0, padded - size)).numpy()

    def solved(i: int) -> tuple[float, float, int, int, bool]:
        vectors, steps = aligned((count, 6, padded), float), np.zeros((LANES, changes.shape[2]))
        vectors[:, layout.Z, :size], vectors[:, layout.FREE, :size] = z[i], free[i]
        workspace = layout.Workspace(
            size,
            bool(groups["kind"].min() < MOVES.index("level")),
            rows.batch.has_extremes,
            has_duals,
            groups,
            lengths,
            spacings[i],
            scales[i].reshape(-1).view(layout.SCALE),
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
        return descend(workspace, compiled.program, compiled.program.registers(), compiled.data[i])

    results = zip(*run_each(solved, range(n), len(compiled.registers)), strict=True)
    merit, value, layers, work, stopped = (torch.from_numpy(np.array(x)) for x in results)
    found, reached = torch.from_numpy(best), torch.from_numpy(branches["value"].copy())
    outcome = Outcome(
        found[:, POINT, :size], merit, layers, work, stopped, found[:, DUALS, : 2 * C]
    )
    return Run(outcome, found[:, KEPT, :size], value, reached)
