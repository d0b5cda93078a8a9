"""A formulation's function as a tape, for as many designs of its instances as are wanted."""

import threading
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from unfold.nn.formulation.tape.machine import Program, evaluate_all
from unfold.runtime.threads import run_each
from unfold.system.formulation.batch import Values
from unfold.system.formulation.trials import MOST_NUMBERS

_WORTH_A_THREAD = 2**22  # operands, over the designs of a call


@dataclass(frozen=True)
class Compiled:
    """A program from z and the softness to the objective, the values and the bounds.

    `data` has a row of real numbers for each instance.
    """

    program: Program
    data: np.ndarray
    threads: int
    _memory: threading.local = field(default_factory=threading.local)

    def registers(self) -> np.ndarray:
        """Return the registers of the thread that asks."""
        own = vars(self._memory)
        if not own:
            own["registers"] = self.program.registers()
        return np.asarray(own["registers"])

    def __getitem__(self, rows: Tensor) -> "Compiled":
        return replace(self, data=self.data[rows.numpy()])

    def run(
        self, owners: np.ndarray, z: np.ndarray, softness: np.ndarray, seeds: np.ndarray
    ) -> tuple[Values, np.ndarray]:
        """Return the values, and the slopes in z if the seeds have columns."""
        (n, size), C = z.shape, len(self.program.outputs) // 2
        outputs, slopes = np.empty((n, 1 + 2 * C)), np.empty((n, size * bool(seeds.size)))
        count = min(1 + n * len(self.program.pairs) // _WORTH_A_THREAD, self.threads)

        def fill(part: int) -> None:
            rows = slice(n * part // count, n * (part + 1) // count)
            arrays = (x[rows] for x in (owners, z, softness, outputs, seeds, slopes))
            evaluate_all(self.program, self.registers(), self.data, *arrays)

        run_each(fill, range(count), count)
        parts = outputs[:, 0], outputs[:, 1 : 1 + C], outputs[:, 1 + C :]
        return Values(*map(torch.from_numpy, parts)), slopes

    def __call__(self, owners: Tensor, z: Tensor, softness: Tensor | None = None) -> Values:
        """Return the values of designs z of the instances `owners`, best in runs of one owner."""
        soft = np.zeros(len(z)) if softness is None else softness.numpy().copy()
        numbers, inputs = (np.ascontiguousarray(x.numpy(force=True)) for x in (owners, z))
        return self.run(numbers, inputs, soft, np.empty((len(z), 0)))[0]

    def gradients(self, z: Tensor) -> Tensor:
        """Return the gradients (n, 1 + C, z) of the objective and of each value less its bound."""
        n, terms = len(z), 1 + len(self.program.outputs) // 2
        seeds = np.concatenate([eye := np.eye(terms), -eye[:, 1:]], 1)
        size, rows = max(MOST_NUMBERS // seeds.shape[1], 1), np.arange(n * terms)
        slopes = np.empty((n * terms, z.shape[1]))
        for part in (rows[first : first + size] for first in rows[::size]):
            owners, own = np.divmod(part, terms)
            _, slopes[part] = self.run(owners, z.numpy()[owners], np.zeros(len(part)), seeds[own])
        return torch.from_numpy(slopes).view(n, terms, -1).nan_to_num(0, 0, 0)
