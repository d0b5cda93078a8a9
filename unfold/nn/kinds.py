"""The table of the kinds of network. Nothing here needs PyTorch."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from unfold.nn.architecture import BUILT_IN_LAYER, Architecture

PILOTS = "pilots"  # the kind that designs from received pilots, and not from channels


@dataclass(frozen=True)
class Kind:
    """What the networks of one kind share. A model file stores the `name`.

    `network` is their subclass of `Network`, and `layers` are the layer classes that we ship, the
    default first. Layers that `settle` have a stopping rule. `kernel` is the solver that runs the
    default layer without PyTorch. `settings` are the keys that it reads from `Architecture.extra`.
    """

    name: str
    network: str
    layers: tuple[str, ...]
    for_formulations: bool = False
    settles: bool = False
    kernel: str | None = None
    settings: tuple[str, ...] = ()


_ROWS = (
    Kind(
        "curvature",
        "unfold.nn.curvature.network:CurvatureNetwork",
        (BUILT_IN_LAYER,),
        settles=True,
        kernel="unfold.nn.kernel.solver:KernelSolver",
    ),
    Kind(
        "pdd", "unfold.nn.pdd.network:PddNetwork", ("unfold.nn.PddLayer",), settings=("linearised",)
    ),
    Kind(
        "formulation",
        "unfold.nn.formulation.network:FormulationNetwork",
        ("unfold.nn.FormulationLayer",),
        for_formulations=True,
        settles=True,
    ),
    Kind(
        "first_order",
        "unfold.nn.first_order.network:TwoStacks",
        ("unfold.nn.first_order.layer.FirstOrderLayer",),
        settings=("constrained_layers", "constrained_prune"),
    ),
    Kind(
        "iteration",
        "unfold.nn.iteration.network:IterationNetwork",
        ("unfold.nn.ProjectedAscent", "unfold.nn.GradientWmmse", "unfold.nn.PowerWmmse"),
        for_formulations=True,
        settles=True,
    ),
    Kind(
        PILOTS,
        "unfold.nn.pilots.network:PilotNetwork",
        ("unfold.nn.LearnedPrior", "unfold.nn.Lmmse", "unfold.nn.LeastSquares"),
    ),
    Kind("black_box", "unfold.nn.black_box:BlackBox", ("unfold.nn.Gnn",)),
    Kind("formulation_black_box", "unfold.nn.iteration.direct:StatedBlackBox", (), True),
)
KINDS = {kind.name: kind for kind in _ROWS}
OWN_LAYERS = tuple(layer for kind in _ROWS for layer in kind.layers)  # a model file may name these
EXTRA_SETTINGS = tuple(name for kind in _ROWS for name in kind.settings)


@runtime_checkable
class Described(Protocol):
    """A `Model` or a `Network`."""

    @property
    def kind(self) -> str: ...

    @property
    def architecture(self) -> Architecture: ...


def kind_of(model: Described) -> Kind:
    """Return the row of a model or a network."""
    return KINDS[model.kind]


def has_fixed_depth(model: Described) -> bool:
    """Return whether a model is meant to stop after its layers, whether or not it has converged."""
    spec = model.architecture
    return not kind_of(model).settles or spec.most_layers <= spec.layers


def layer_name(layer: object) -> str:
    """Return the name by which the class of an object is imported; for ours, the public one."""
    module, name = type(layer).__module__, type(layer).__qualname__
    public = f"unfold.nn.{name}"
    return public if module.startswith("unfold.") and public in OWN_LAYERS else f"{module}.{name}"
