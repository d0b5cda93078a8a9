"""The network for any formulation as a solver, and the search that runs it at length."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.errors import require, require_counts
from unfold.nn.architecture import FORMULATION_LAYER, Architecture
from unfold.nn.formulation.scales import Rows, prepare
from unfold.nn.formulation.stack import FormulationStack, better_of
from unfold.nn.formulation.state import FormulationSteps
from unfold.nn.outcome import Outcome
from unfold.runtime.progress import progress
from unfold.system.formulation.batch import FormulationBatch
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, as_tensors, check, joined

_CHUNK = 2**24  # numbers in the memory and the data of a chunk's branches
# Added to the ln of these steps in the last run of the search.
_POLISH = {"margin": -4, "tolerance": -5, "rho": 1, "level_delay": -9, "column_delay": -9}


def checked(rows: Rows, outcome: Outcome) -> FormulationSolution:
    """Return an outcome's designs with their float64 verdicts."""
    variables = rows.decode(outcome.point.detach())
    return check(
        rows.batch,
        variables,
        iterations=outcome.layers,
        work=outcome.work,
        converged=outcome.converged,
    )


class FormulationSolver:
    """Runs a network on `device`, a chunk of instances at a time."""

    general = True

    def __init__(
        self, network: FormulationStack, device: torch.device | str = "cpu", seed: int = 0
    ) -> None:
        self.device, self.network, self.seed = device, network.to(device), seed

    def _chunks(self, problem: FormulationProblem) -> Iterator[tuple[range, Rows]]:
        require(
            isinstance(problem, FormulationProblem),
            f"this model solves formulations, and the problem is {type(problem).__name__}; "
            "pass formulation.problem(...), or on the command line formulation=NAME",
        )
        require(len(problem), "the problem has no instances")
        spec, sets = self.network.architecture, FormulationBatch(problem[0]).sets.values()
        numbers = sum(x.size for x in sets) * (4 * spec.memory + 20)
        numbers += sum(4 * x[0].numel() for x in problem.tensors.values() if len(x) > 1)
        size = max(_CHUNK // (numbers * spec.widths()[0]), 1)
        with progress("solving", len(problem)) as bar:
            for first in range(0, len(problem), size):
                places = range(len(problem))[first : first + size]
                yield places, prepare(FormulationBatch(problem[places], self.device), first)
                bar.update(len(places))

    @torch.no_grad()
    def __call__(
        self, problem: FormulationProblem, start: FormulationSolution | None = None
    ) -> FormulationSolution:
        require(
            start is None
            or (isinstance(start, FormulationSolution) and len(start) == len(problem)),
            f"start is {start!r}; expected this formulation's designs for the same {len(problem)} "
            "instances",
        )
        parts = []
        for places, rows in self._chunks(problem):
            warm = None
            if start is not None:
                given = as_tensors(rows.batch, start[places].variables, "the start")
                warm = rows.encode(given).nan_to_num()
            parts.append(checked(rows, self.solve(rows, warm)))
        return joined(parts)

    def solve(self, rows: Rows, warm: Tensor | None) -> Outcome:
        """Return the outcome of one chunk."""
        return self.network.run(rows, warm, seed=self.seed)

    @torch.no_grad()
    def by_layer(self, problem: FormulationProblem, depths: list[int]) -> list[FormulationSolution]:
        """Return the repaired designs after each of these numbers of layers."""
        parts = [
            [checked(rows, outcome) for outcome in self.network.by_layer(rows, depths)]
            for _, rows in self._chunks(problem)
        ]
        return [joined(chunks) for chunks in zip(*parts, strict=True)]


class FormulationSearch(FormulationSolver):
    """The untrained layers from many starts, rounds that vary the best design, and a long run."""

    def __init__(
        self, starts: int = 64, iterations: int = 400, rounds: int = 10, seed: int = 0
    ) -> None:
        require_counts(1, starts=starts, iterations=iterations)
        require_counts(0, rounds=rounds, seed=seed)
        # No pruning: under constraints, the highest predicted merit is often not the best.
        spec = Architecture(
            1, starts, layer=FORMULATION_LAYER, most_layers=iterations, memory=24, rounds=rounds
        )
        super().__init__(FormulationStack(spec), seed=seed)

    def solve(self, rows: Rows, warm: Tensor | None) -> Outcome:
        best, network = super().solve(rows, warm), self.network
        offsets = network.offsets(rows)
        for name, change in _POLISH.items():
            offsets[:, FormulationSteps._fields.index(name)] = change
        longer = [1] * (4 * network.architecture.most_layers)
        last = network.settle(rows, best.point[:, None], offsets, longer, best.duals)
        return better_of(best, last)._replace(converged=last.converged)
