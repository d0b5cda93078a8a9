"""What the layers work on: scaled instances as tensors, and the state of each branch."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.solvers.finish import workspace_with
from unfold.solvers.starts import start_beam, start_powers
from unfold.system.physics.links import Links
from unfold.system.problem import Problem


class Batch(NamedTuple):
    """The fields of `Instance` behind two axes (n, 1), the second for branches, and the starts.

    The starts are user powers (n, branches, K) and a unit beam (n, 1, Nt). The two flags say
    whether any instance has few-bit phases, or needs the constrained stack; they live on the host.
    """

    direct: Tensor
    incident: Tensor
    reflect: Tensor
    h_T: Tensor
    h_R: Tensor
    weights: Tensor
    floors: Tensor
    phase_bits: Tensor
    start_powers: Tensor
    start_beam: Tensor
    quantised: bool
    constrained: bool

    def to(self, device: torch.device | str) -> "Batch":
        """Return the batch on another device."""
        return Batch._make(x.to(device) if isinstance(x, Tensor) else x for x in self)

    @property
    def links(self) -> Links:
        """The same channels as the tensor functions of `unfold.system.physics` take them."""
        h_T, h_R, none = self.h_T[..., None, :], self.h_R[..., None, :], self.reflect[..., :0, :]
        limits = self.weights, self.floors, self.phase_bits
        return Links(self.direct, self.incident, self.reflect, h_T, h_R, *limits, none, none, none)


class State(NamedTuple):
    """The iterate of each branch. Every field starts with the axes (n, branches).

    psi, its last move and the PDD dual (M); ln of the user powers and its last move (K); the
    unit beam and its last move (Nt); each stream's budget multiplier and weight (K+1); last merit.
    """

    psi: Tensor
    psi_move: Tensor
    dual: Tensor
    log_q: Tensor
    log_q_move: Tensor
    v: Tensor
    v_move: Tensor
    prices: Tensor
    c: Tensor
    merit: Tensor


def make_batch(
    problem: Problem, branches: int, double: bool = False, constrained: bool = False
) -> Batch:
    """Return a problem in solver units. Arrays over M are single precision unless `double`."""
    workspaces = [workspace_with(problem, index) for index in range(len(problem))]
    starts = [
        start_powers(workspace.instance, problem.dimensions, branches) for workspace in workspaces
    ]
    for workspace in workspaces:
        start_beam(workspace)

    def stacked(arrays: Iterable[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack(list(arrays)))

    fields = {
        name: stacked(getattr(workspace.instance, name) for workspace in workspaces)
        for name in Batch._fields[: Batch._fields.index("start_powers")]
    }
    for name in ("direct", "incident", "reflect", "weights", "floors"):
        single = name in ("incident", "reflect") and not double
        fields[name] = (fields[name].to(torch.complex64) if single else fields[name])[:, None]
    places = np.arange(max(map(len, starts)))  # an instance with fewer choices repeats its last
    return Batch(
        **fields,
        start_powers=stacked(start[np.minimum(places, len(start) - 1)] for start in starts),
        start_beam=stacked(workspace.candidate.W for workspace in workspaces),
        quantised=bool(fields["phase_bits"].any()),
        constrained=constrained,
    )


def first_state(batch: Batch) -> State:
    """Return the start of every branch: all phases 0, no dual and no prices."""
    log_q = batch.start_powers.log()
    n, branches, _ = log_q.shape
    psi = batch.reflect.new_ones(n, branches, batch.reflect.shape[-1])
    v = batch.start_beam.expand(n, branches, -1)
    c = torch.nn.functional.pad(batch.weights, (0, 1)).expand(n, branches, -1)
    zeros = torch.zeros_like
    return State(
        psi, zeros(psi), zeros(psi), log_q, zeros(log_q), v, zeros(v), zeros(c), c, zeros(c[..., 0])
    )
