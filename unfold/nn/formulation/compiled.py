"""A formulation's function as a tape, for as many designs of its instances as are wanted."""

import copy
import functools
import logging
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unfold.nn.formulation.tape.machine import Program, evaluate_all
from unfold.nn.formulation.tape.recording import Untraceable
from unfold.nn.formulation.tape.tracing import as_reals, record
from unfold.runtime.threads import run_each
from unfold.system.formulation.batch import FormulationBatch, Values, where
from unfold.system.formulation.coordinates import Coordinates

log = logging.getLogger(__name__)
_AGREEMENT = 1e-6  # of a tape with the user's function, relative to each value's largest size
_WORTH_A_THREAD = 2**23  # operands, over the designs of a call


@dataclass(frozen=True)
class Compiled:
    """A program from z and the softness to the objective, the values and the bounds.

    `data` has a row of real numbers for each instance. Each thread has its own `registers`.
    """

    program: Program
    data: np.ndarray
    registers: list[np.ndarray]

    def __getitem__(self, rows: Tensor) -> "Compiled":
        return replace(self, data=self.data[rows.numpy()])

    def __call__(self, owners: Tensor, z: Tensor, softness: Tensor | None = None) -> Values:
        """Return the values of designs z of the instances `owners`, best in runs of one owner."""
        inputs, numbers = (np.ascontiguousarray(x.numpy(force=True)) for x in (z, owners))
        soft = np.zeros(len(z)) if softness is None else softness.numpy().copy()
        outputs, C = np.empty((len(z), len(self.program.outputs))), len(self.program.outputs) // 2
        count = min(1 + len(z) * len(self.program.pairs) // _WORTH_A_THREAD, len(self.registers))

        def fill(part: int) -> None:
            rows = slice(len(z) * part // count, len(z) * (part + 1) // count)
            arrays = (x[rows] for x in (numbers, inputs, soft, outputs))
            evaluate_all(self.program, self.registers[part], self.data, *arrays)

        run_each(fill, range(count), count)
        parts = outputs[:, 0], outputs[:, 1 : 1 + C], outputs[:, 1 + C :]
        return Values(*map(torch.from_numpy, parts))


def _data(batch: FormulationBatch) -> list[Tensor]:
    return [*batch.own.values(), *(x for limits in batch.limits.values() for x in limits)]


def _recorded(batch: FormulationBatch, layout: Coordinates, z: Tensor) -> Program:
    """Return the program of the first instance. Data that all instances share are constants."""
    one, z, softness = copy.copy(batch[torch.tensor([0])]), z[None].clone(), z.new_ones(1)

    def outputs() -> Tensor:
        objective, values, bounds = one.evaluate(layout.decode(one, z), softness, splits=True)
        return torch.cat([objective, values[0], bounds[0]])

    with torch.no_grad():
        return record(outputs, _data(one), [z, softness])


def compiled_for(
    batch: FormulationBatch, layout: Coordinates, probes: Tensor, expected: Values, threads: int
) -> Compiled | None:
    """Return the batch's function as a tape, or None after a notice that says why there is none.

    The tape must give the `expected` values at each instance's `probes`.
    """
    n = len(batch)
    try:
        program, data = _recorded(batch, layout, probes[0]), as_reals(_data(batch), n)
        compiled = Compiled(program, data, [program.registers() for _ in range(threads)])
        found = compiled(torch.arange(n).repeat_interleave(len(probes)), probes.repeat(n, 1))
        for ours, theirs in zip(found.by_instance(n), expected.by_instance(n), strict=True):
            size = theirs.abs().nan_to_num(posinf=0).amax(1, keepdim=True)
            if not (((ours - theirs).abs() <= _AGREEMENT * size) | (ours == theirs)).all():
                raise Untraceable("a step whose rounding matters, such as a matrix's pivots")
    except Untraceable as reason:
        _tell_once(where(batch.formulation.evaluate), str(reason))
        return None
    return compiled


@functools.cache
def _tell_once(method: str, reason: str) -> None:
    log.warning("%s runs in PyTorch and not in compiled code, since it has %s", method, reason)
