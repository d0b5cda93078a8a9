"""The network as a module from channels to designs."""

from dataclasses import asdict
from os import PathLike
from typing import Any

from unfold.errors import require
from unfold.nn.architecture import (
    BUILT_IN_LAYER,
    FORMULATION_LAYER,
    GNN,
    PDD_LAYER,
    Architecture,
    architecture_for,
)
from unfold.nn.curvature.layer import CurvatureLayer
from unfold.nn.eager import finish_outcome, load_weights, prepare, save_network
from unfold.nn.finishing import with_gradient
from unfold.nn.fixed_depth import FixedDepthLayer
from unfold.nn.formulation.network import SETTINGS, FormulationNetwork
from unfold.nn.model import GENERAL, load_model
from unfold.nn.pdd.layer import PddLayer
from unfold.nn.stack import Stack
from unfold.solvers.warm_start import COLD, check_fit
from unfold.system.formulation.base import Formulation
from unfold.system.physics.channels import Channels, Design
from unfold.system.solution import Solution

Layer = CurvatureLayer | FixedDepthLayer
_SETTINGS = (*SETTINGS, "break_symmetry")
_NEED_STOPPING_RULE = ("memory", "rounds")  # a layer of fixed depth lacks these settings


class Network(Stack):
    """The unfolded optimizer as a `torch.nn.Module`, for channels of any size.

    It runs at most `layers` layers, each with steps of its own. A larger `most_layers` lets
    instances that have not converged go on. `layer` is a `CurvatureLayer`, a `PddLayer`, or an
    object of your subclass of either. The other settings are those of conf/model/default.yaml.

    With a `formulation` it is a `FormulationNetwork`, which solves that in place of the paper's
    problem.
    """

    def __new__(cls, layers: int = Architecture.layers, *_: Any, **settings: Any) -> Any:
        if (formulation := settings.pop("formulation", None)) is None:
            return super().__new__(cls)
        return FormulationNetwork(layers, formulation, settings.pop("layer", None), settings)

    def __init__(
        self,
        layers: int = Architecture.layers,
        *,
        layer: Any = None,
        formulation: Formulation | None = None,
        **settings: Any,
    ) -> None:
        layer = CurvatureLayer() if layer is None else layer
        require(
            isinstance(layer, Layer),
            f"layer is {layer!r}; expected an object of CurvatureLayer, PddLayer or a subclass, "
            "as in MyLayer()",
        )
        super().__init__(architecture_for(layer, layers, settings, _SETTINGS), layer)
        self.trained_with: dict[str, Any] = {}

    def __repr__(self) -> str:
        spec, weights = self.architecture, sum(x.numel() for x in self.parameters())
        settings = (
            f"{x}={getattr(spec, x)}"
            for x in _SETTINGS
            if self.settles or x not in _NEED_STOPPING_RULE
        )
        return (
            f"Network(layers={spec.layers}, layer={type(self.layer).__name__}(), "
            f"{', '.join(settings)}) with {weights} weights"
        )

    @classmethod
    def load(
        cls,
        name: str | PathLike[str] = "unfolded",
        *,
        layer: Any = None,
        formulation: Formulation | None = None,
        **settings: Any,
    ) -> "Network":
        """Return a shipped model by name, or one from a file or a run's folder.

        A model of a custom layer needs a new object of it. `settings` replace the stored ones.
        """
        require("layers" not in settings, "a model keeps its layers; to run fewer, set most_layers")
        model = load_model(GENERAL if formulation is not None and name == "unfolded" else name)
        require(
            model.general == (formulation is not None),
            f"{name} is a model for "
            + (
                "formulations; pass formulation="
                if model.general
                else "the paper's problem; leave out formulation="
            ),
        )
        stored = asdict(model.architecture)
        kind = "first-order model" * model.first_order or "black box" * (stored["layer"] == GNN)
        require(not kind, f"{name} is a {kind}; run it with unfold.solver(model=...)")
        layer = PddLayer() if layer is None and stored["layer"] == PDD_LAYER else layer
        require(
            layer is not None or stored["layer"] in (BUILT_IN_LAYER, FORMULATION_LAYER),
            f"{name} uses the custom layer {stored['layer']}; pass an object of it as layer=",
        )
        kept = {x: stored[x] for x in (SETTINGS if model.general else _SETTINGS)}
        network = cls(stored["layers"], layer=layer, formulation=formulation, **kept | settings)
        load_weights(network, model)
        network.trained_with = model.trained_with
        return network

    def save(self, path: str | PathLike[str]) -> None:
        """Write a `.npz` model file, which `load`, `unfold.solver` and the commands read."""
        save_network(self, path)

    def forward(self, channels: Channels, start: Solution | None = None) -> Design:
        """Return the layers' designs, checked in float64 on the host.

        `unfold.solver` gives the same, and adds the further `rounds` and `refine_phases`.

        Gradients reach the weights and the channels. They are exact between discrete choices,
        unless the check had to turn the beam to meet a floor. A `start` joins the usual ones.
        """
        require(
            isinstance(channels, Channels),
            f"channels is {type(channels).__name__}; expected Channels.from_problem(problem)",
        )
        problem, links = channels.to_problem(), channels.scaled()
        require(
            not problem.csi_nmse.any(),
            "a Network takes its channels as exact: set csi_nmse=0, or use unfold.solver",
        )
        given = COLD if start is None else check_fit(problem, start, "start")
        out, warm = prepare(problem, given, links.floors.device, alone=False)
        outcome = self.settle(links, warm)
        finish_outcome(problem, range(len(problem)), outcome, out)
        return with_gradient(channels, links, outcome.point, Solution(out))
