"""The network for a formulation as a module from its data to its variables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfold.errors import InputError
from unfold.nn.controller import lr_share
from unfold.nn.formulation.loss import StatedBatch, formulation_loss
from unfold.nn.formulation.scales import prepare
from unfold.nn.formulation.solver import FormulationSolver, checked
from unfold.nn.formulation.stack import FormulationStack
from unfold.nn.minibatch import LossOptions
from unfold.runtime.threads import thread_count
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.batch import FormulationBatch, outside_inference
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution
from unfold.system.protocols import Solver


class FormulationDesign(NamedTuple):
    """A network's variables by name, their objective as computed (n), and the verdict (n)."""

    variables: dict[str, Tensor]
    objective: Tensor
    feasible: Tensor


def posed(
    formulation: Formulation | None,
    problem: FormulationProblem | None,
    data: Mapping[str, Tensor | ArrayLike],
) -> FormulationProblem:
    """Return the instances that a network is called with: a problem, data by name, or both."""
    if isinstance(problem, FormulationProblem):
        return problem.replace(**data)
    if problem is None and formulation is not None:
        return formulation.problem(**data)
    raise InputError(
        f"the network got {type(problem).__name__}; expected formulation.problem(...), or data by "
        "name"
    )


class FormulationNetwork(FormulationStack):
    """What `Network(formulation=...)` gives. Its layer is a `FormulationLayer`."""

    def solver(self, device: torch.device | None = None, threads: int | None = None) -> Solver:
        return FormulationSolver(self, device, threads)

    def by_layer(
        self, problem: FormulationProblem, depths: Sequence[int]
    ) -> list[FormulationSolution]:
        return FormulationSolver(self, self.device).by_layer(problem, list(depths))

    def objectives(self, problem: FormulationProblem) -> Iterator[Tensor]:
        rows, spec = prepare(FormulationBatch(problem, self.device)), self.architecture
        offsets = self.offsets(rows)
        starts = self.starts(rows, offsets, range(1))
        for run in self.unroll(rows, starts, offsets, spec.widths(), spec.memory):
            yield rows.evaluate(run.kept).objective

    def gradients(self, device: torch.device) -> tuple[str, ...]:
        return "evolution", "autograd"

    def lr_share(self, name: str) -> float:
        return lr_share(name)

    def loss(self, minibatch: StatedBatch, options: LossOptions) -> Tensor:
        return formulation_loss(self, minibatch, options)

    @outside_inference()
    def forward(
        self, problem: FormulationProblem | None = None, **data: Tensor | ArrayLike
    ) -> FormulationDesign:
        """Return the designs for a problem, or for data by name.

        Gradients reach the weights and the data's tensors. They are exact between discrete choices.
        """
        problem = posed(self.formulation, problem, data)
        compiles = self.compiles and self.device.type == "cpu" and not torch.is_grad_enabled()
        rows = prepare(FormulationBatch(problem, self.device), 0, thread_count(None) * compiles)
        outcome = self.run(rows)
        variables = rows.decode(outcome.point)
        objective = rows.batch.sign * rows.batch.evaluate(variables).objective
        feasible = torch.from_numpy(checked(rows, outcome, True).feasible).to(objective.device)
        return FormulationDesign(variables, objective, feasible)
