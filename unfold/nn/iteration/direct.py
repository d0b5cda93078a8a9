"""What the networks that give a formulation's variables directly share, and the black box."""

from collections.abc import Mapping

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfold.errors import require
from unfold.nn.black_box import OnePass
from unfold.nn.formulation.loss import StatedBatch
from unfold.nn.formulation.network import FormulationDesign, posed
from unfold.nn.iteration.designs import chunk_size, finished, losses, projected
from unfold.nn.minibatch import LossOptions
from unfold.nn.network import Network
from unfold.system.formulation.batch import (
    FormulationBatch,
    Tensors,
    errors_located,
    outside_inference,
)
from unfold.system.formulation.chunks import check_start, solved_in_chunks
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, as_tensors, check
from unfold.system.formulation.statement import Data
from unfold.system.protocols import Solver


class DirectNetwork(Network[FormulationProblem, FormulationSolution]):
    """A subclass gives `variables`. As a solver it runs in PyTorch, in evaluation mode."""

    def variables(self, batch: FormulationBatch) -> Tensors:
        """Return each row's variables, with their gradients. They may be outside their sets."""
        raise NotImplementedError

    def solved(self, batch: FormulationBatch, start: Tensors | None) -> FormulationSolution:
        """Return each row's checked design."""
        raise NotImplementedError

    @outside_inference()
    def forward(
        self, problem: FormulationProblem | None = None, **data: Tensor | ArrayLike
    ) -> FormulationDesign:
        """Return the designs for a problem, or for data by name: in their sets, but not repaired.

        Gradients reach the weights and the data's tensors.
        """
        batch = FormulationBatch(posed(self.formulation, problem, data), self.device)
        variables = projected(batch, self.variables(batch))
        objective = batch.evaluate(variables).objective * batch.sign
        verdicts = check(batch, variables, converged=torch.zeros(len(batch)))
        feasible = torch.from_numpy(verdicts.feasible).to(self.device)
        return FormulationDesign(variables, objective, feasible)

    def solver(
        self, device: torch.device | None = None, threads: int | None = None
    ) -> Solver[FormulationProblem, FormulationSolution]:
        return self.to(device or "cpu").eval()._solve

    @outside_inference()
    @torch.no_grad()
    def _solve(
        self, problem: FormulationProblem, start: FormulationSolution | None = None
    ) -> FormulationSolution:
        check_start(problem, start)

        def solved(places: range) -> FormulationSolution:
            batch = FormulationBatch(problem[places], self.device)
            given = (
                None if start is None else as_tensors(batch, start[places].variables, "the start")
            )
            return self.solved(batch, given)

        return solved_in_chunks(solved, len(problem), chunk_size(problem))


class StatedBlackBox(OnePass[FormulationProblem, FormulationSolution], DirectNetwork):
    """A module from data to a dict of variables. All arrays have a first axis of instances."""

    kind = "formulation_black_box"

    def variables(self, batch: FormulationBatch) -> Tensors:
        n = len(batch)
        data = {name: x.expand(n, *x.shape) for name, x in batch.shared.items()} | batch.own
        with errors_located(self.layer.forward):
            found = self.layer(Data(**{name: x.clone() for name, x in data.items()}))
            require(
                isinstance(found, Mapping) and found.keys() == batch.sets.keys(),
                f"expected a dict with the variables {', '.join(batch.sets)}",
            )
            for name, one in batch.sets.items():
                x, kind = found[name], "complex" if one.is_complex else "real"
                require(
                    x.shape == (n, *one.shape) and x.is_complex() == one.is_complex,
                    f"{name} is {x.dtype} of shape {tuple(x.shape)}; expected {kind} values of "
                    f"shape {(n, *one.shape)}",
                )
        return {name: found[name].to(one.dtype) for name, one in batch.sets.items()}

    def solved(self, batch: FormulationBatch, start: Tensors | None) -> FormulationSolution:
        require(start is None, "a black box takes no start; use unfolded or search")
        return finished(batch, self.variables(batch), torch.ones(len(batch), dtype=torch.long))

    def loss(self, minibatch: StatedBatch, options: LossOptions) -> Tensor:
        batch = FormulationBatch(minibatch.problem, self.device)
        inside = projected(batch, self.variables(batch))
        return losses(batch, inside, batch.evaluate(inside, splits=True), minibatch.teacher).mean()
