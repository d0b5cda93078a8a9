"""The network for a formulation as a module from its data to its variables."""

from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfold.errors import require
from unfold.nn.architecture import architecture_for
from unfold.nn.eager import save_network
from unfold.nn.formulation.layer import FormulationLayer
from unfold.nn.formulation.scales import prepare
from unfold.nn.formulation.solver import checked
from unfold.nn.formulation.stack import FormulationStack
from unfold.runtime.threads import thread_count
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.batch import FormulationBatch, outside_inference
from unfold.system.formulation.problem import FormulationProblem

SETTINGS = ("most_layers", "branches", "prune", "memory", "dual", "rounds")


class FormulationDesign(NamedTuple):
    """A network's variables by name, their objective as computed (n), and the verdict (n)."""

    variables: dict[str, Tensor]
    objective: Tensor
    feasible: Tensor


class FormulationNetwork(FormulationStack):
    """What `Network(formulation=...)` gives. Its layer is a `FormulationLayer`."""

    def __init__(
        self, layers: int, formulation: Formulation, layer: Any, settings: dict[str, Any]
    ) -> None:
        require(
            isinstance(formulation, Formulation),
            f"formulation is {formulation!r}; expected an object of your Formulation, as in "
            "MyProblem()",
        )
        layer = FormulationLayer() if layer is None else layer
        require(
            isinstance(layer, FormulationLayer),
            f"layer is {type(layer).__name__}; expected a FormulationLayer or a subclass",
        )
        super().__init__(architecture_for(layer, layers, settings, SETTINGS), layer)
        self.formulation = formulation
        self.trained_with: dict[str, Any] = {}

    def __repr__(self) -> str:
        spec = self.architecture
        settings = ", ".join(f"{name}={getattr(spec, name)}" for name in SETTINGS)
        kind = type(self.formulation).__name__
        return f"Network(layers={spec.layers}, formulation={kind}(), {settings})"

    def save(self, path: str | PathLike[str]) -> None:
        """Write a `.npz` model file. It holds the steps, and nothing of the formulation's code."""
        save_network(self, path)

    @outside_inference()
    def forward(self, problem: FormulationProblem | None = None, **data: Any) -> FormulationDesign:
        """Return the designs for a problem, or for data by name.

        Gradients reach the weights and the data's tensors. They are exact between discrete choices.
        """
        require(
            isinstance(problem, FormulationProblem | None),
            f"the network got {type(problem).__name__}; expected formulation.problem(...), or data "
            "by name",
        )
        problem = self.formulation.problem(**data) if problem is None else problem.replace(**data)
        device = next(self.parameters()).device
        compiles = self.compiles and device.type == "cpu" and not torch.is_grad_enabled()
        rows = prepare(FormulationBatch(problem, device), 0, thread_count(None) * compiles)
        outcome = self.run(rows)
        variables = rows.decode(outcome.point)
        objective = rows.batch.sign * rows.batch.evaluate(variables).objective
        feasible = torch.from_numpy(checked(rows, outcome, True).feasible).to(objective.device)
        return FormulationDesign(variables, objective, feasible)
