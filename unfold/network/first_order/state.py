"""What the layers work on: scaled instances as tensors, and the state of each branch."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.network.first_order.routing import stack_rows
from unfold.optimizers.starts import start_beam, start_powers
from unfold.system.problem import Problem
from unfold.system.scaling import Instance, scale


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
        moved: list[Any] = [x.to(device) if isinstance(x, Tensor) else x for x in self]
        return Batch(*moved)


class State(NamedTuple):
    """The iterate of each branch. Every field starts with the axes (n, branches).

    psi, its last move and the PDD dual (M); ln of the user powers and its last move (K); the
    unit beam and its last move (Nt); each stream's budget price and weight (K+1); last merit.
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


def make_batch(problem: Problem, branches: int, double: bool = False) -> Batch:
    """Return a problem in solver units. Arrays over M are single precision unless `double`."""
    instances = [scale(problem._arrays, index) for index in range(len(problem))]
    starts = [start_powers(instance, branches) for instance in instances]
    width = max(map(len, starts))
    fields = {
        name: torch.from_numpy(np.stack(values)[:, None])
        for name, values in zip(Instance._fields, zip(*instances, strict=True), strict=True)
    }
    for name in () if double else ("incident", "reflect"):
        fields[name] = fields[name].to(torch.complex64)
    # An instance with fewer choices repeats its last.
    padded = [start[np.minimum(np.arange(width), len(start) - 1)] for start in starts]
    return Batch(
        **fields,
        start_powers=torch.from_numpy(np.stack(padded)),
        start_beam=torch.from_numpy(np.stack([start_beam(i) for i in instances])[:, None]),
        quantised=bool(fields["phase_bits"].any()),
        constrained=True in stack_rows(problem),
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
