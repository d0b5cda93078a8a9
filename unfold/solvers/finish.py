"""From any method's phases, powers and beam to a repaired and checked design."""

from typing import NamedTuple

import numpy as np

from unfold.io.schema import Variables
from unfold.runtime.borrowed import borrowed
from unfold.runtime.jit import compiled
from unfold.solvers.repair import RepairBuffers, blank_buffers, meet_floors
from unfold.system.check import Designs, record
from unfold.system.problem import Dimensions, Problem
from unfold.system.scaling import Instance, blank_instance, project, scale
from unfold.system.sinr import Candidate, blank_candidate, effective_channels


@borrowed
class RepairWorkspace(NamedTuple):
    """The arrays with which one thread repairs and checks one instance at a time."""

    instance: Instance
    candidate: Candidate
    buffers: RepairBuffers


def blank_workspace(dimensions: Dimensions) -> RepairWorkspace:
    """Return a workspace for any problem of these dimensions."""
    candidate = blank_candidate(dimensions)
    return RepairWorkspace(blank_instance(dimensions), candidate, blank_buffers(dimensions))


def workspace_with(problem: Problem, index: int) -> RepairWorkspace:
    """Return a workspace that holds one instance of a problem."""
    workspace = blank_workspace(problem.dimensions)
    scale(problem.variables, index, workspace.instance)
    return workspace


@compiled
def finish(p: Variables, index: int, workspace: RepairWorkspace, out: Designs) -> None:
    """Project the candidate's phases, repair its powers and beam, and `record` the design."""
    s, d = workspace.instance, workspace.candidate
    project(d.phi, s.phase_bits[0])
    effective_channels(s, d)
    meet_floors(s, d, workspace.buffers)
    record(p, index, s, d, out)


def complete(
    problem: Problem, rows: np.ndarray | range, points: tuple[np.ndarray, ...], out: Designs
) -> None:
    """Finish phases (rows, M), powers (rows, K+1) and beams (rows, Nt) into `rows` of `out`."""
    workspace = blank_workspace(problem.dimensions)
    for row, phi, x, v in zip(rows, *points, strict=True):
        scale(problem.variables, int(row), workspace.instance)
        workspace.candidate.phi[:], workspace.candidate.x[:], workspace.candidate.W[0] = phi, x, v
        finish(problem.variables, int(row), workspace, out)
