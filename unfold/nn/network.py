"""The interface of every kind of network, and the ways between a network and its model."""

import copy
import pkgutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, ClassVar, Generic, Self, cast

import torch
from torch import Tensor, nn

from unfold.errors import InputError, require
from unfold.nn.architecture import Architecture
from unfold.nn.kinds import KINDS, OWN_LAYERS, has_fixed_depth, kind_of, layer_name
from unfold.nn.migrations import Stored
from unfold.nn.minibatch import LossOptions, Minibatch, P, S
from unfold.nn.model import GENERAL, Model, load_model
from unfold.nn.schedule import Schedule
from unfold.system.formulation.base import Formulation
from unfold.system.protocols import Solver


class Network(nn.Module, Generic[P, S]):
    """The unfolded optimizer as a `torch.nn.Module`, for channels of any size.

    It runs at most `layers` layers, each with steps of its own. A larger `most_layers` lets
    instances that have not converged go on. `layer` is a `CurvatureLayer`, a `PddLayer`, or an
    object of your subclass of either. The other settings are those of conf/model/default.yaml.
    With a `formulation` the network solves that, and its layer is a `FormulationLayer` or an
    `Iteration`.

    The layer decides the kind of network, and the object is of that kind's subclass.
    """

    kind: ClassVar[str]  # its row of `KINDS`
    layer_type: ClassVar[type[nn.Module]]
    settings: ClassVar[tuple[str, ...]] = ()  # those of `Architecture` that it obeys
    takes_any_scene: ClassVar[bool] = True  # several reflectors, and shared budgets

    def __new__(
        cls,
        layers: int | Architecture = Architecture.layers,
        *,
        layer: nn.Module | None = None,
        formulation: Formulation | None = None,
        **settings: object,
    ) -> Self:
        if cls is not Network:
            return super().__new__(cls)
        if layer is None:
            kind = KINDS["curvature" if formulation is None else "formulation"]
            return super().__new__(pkgutil.resolve_name(kind.network))
        require(
            isinstance(layer, nn.Module),
            f"layer is {layer!r}; expected an object of a layer's class, as in MyLayer()",
        )
        return super().__new__(
            cast(type[Self], network_class(type(layer), formulation is not None))
        )

    def __init__(
        self,
        layers: int | Architecture = Architecture.layers,
        *,
        layer: nn.Module | None = None,
        formulation: Formulation | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        require(
            isinstance(formulation, Formulation | None),
            f"formulation is {formulation!r}; expected an object of your Formulation, as in "
            "MyProblem()",
        )
        for name in settings.keys() - self.settings:
            raise InputError(f"Network has no setting {name}; it has {', '.join(self.settings)}")
        layer = self.layer_type() if layer is None else layer
        if not isinstance(layers, Architecture):
            layers = Architecture(layers, most_layers=layers)
        self.architecture = replace(layers, layer=layer_name(layer), **settings)
        self.formulation = formulation
        self.trained_with: Stored = {}
        self.assemble(layer)
        self.initial = copy.deepcopy(self.state_dict())

    def __repr__(self) -> str:
        spec, weights = self.architecture, sum(x.numel() for x in self.parameters())
        parts = [f"layers={spec.layers}", f"layer={spec.layer.rpartition('.')[2]}()"]
        if self.formulation is not None:
            parts.append(f"formulation={type(self.formulation).__name__}()")
        parts += [f"{name}={getattr(spec, name)}" for name in self.settings]
        return f"Network({', '.join(parts)}) with {weights} weights"

    @staticmethod
    def load(
        name: str | PathLike[str] = "unfolded",
        *,
        layer: nn.Module | None = None,
        formulation: Formulation | None = None,
        **settings: object,
    ) -> "Network":
        """Return a shipped model by name, or one from a file or a run's folder.

        A model of a custom layer needs a new object of it. `settings` replace the stored ones.
        """
        require("layers" not in settings, "a model keeps its layers; to run fewer, set most_layers")
        model = load_model(GENERAL if formulation is not None and name == "unfolded" else name)
        stored = model.architecture.layer
        if kind_of(model).for_formulations:
            require(formulation, f"{name} is a model for formulations; pass formulation=")
        else:
            require(
                formulation is None,
                f"{name} is a model for the paper's problem; leave out formulation=",
            )
        require(
            layer is not None or stored in OWN_LAYERS,
            f"{name} uses the custom layer {stored}; pass an object of it as layer=",
        )
        kind: type[Network] = pkgutil.resolve_name(kind_of(model).network)
        if layer is None:
            layer = kind.new_layer(imported_layer(stored), model.architecture)
        network: Network = Network(
            model.architecture, layer=layer, formulation=formulation, **settings
        )
        return _with_weights(network, model)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a `.npz` model file, which `load`, `unfold.solver` and the commands read."""
        require(str(path).lower().endswith(".npz"), f"{path}: expected a name that ends in .npz")
        to_model(self, self.trained_with).save(path)

    def baselines(self) -> dict[str, "Network"]:
        """Return the networks that show what training has gained, by name, for `unfold.evaluate`.

        `untrained` has the initial weights. `best constants` takes the same steps in every layer.
        """
        found = {"untrained": copy.deepcopy(self)}
        found["untrained"].load_state_dict(self.initial)
        for name, module in self.named_modules():
            if isinstance(module, Schedule) and module.has_best_constants:
                found["best constants"] = constants = copy.deepcopy(self)
                constants.get_submodule(name).load_state_dict(module.best_constants())
        return dict(found)

    @property
    def device(self) -> torch.device:
        """Where its weights are."""
        return next((weight.device for weight in self.parameters()), torch.device("cpu"))

    # What a kind of network defines.

    @classmethod
    def takes(cls, layer: type[nn.Module]) -> bool:
        """Return whether a class of layer belongs to this kind."""
        return issubclass(layer, cls.layer_type)

    @classmethod
    def new_layer(cls, layer: type[nn.Module], architecture: Architecture) -> nn.Module:
        """Return an object of a layer's class, for a network of this architecture."""
        return layer()

    def assemble(self, layer: Any) -> None:
        """Take the layer, and make the weights."""
        require(
            not hasattr(layer, "architecture"), "this layer is in another network; make a new one"
        )
        self.layer = layer
        layer.attach(self.architecture)

    def restore(self, weights: Mapping[str, Tensor]) -> None:
        """Take stored weights."""
        self.load_state_dict(weights)

    def solver(
        self, device: torch.device | None = None, threads: int | None = None
    ) -> Solver[P, S]:
        """Return the network as a solver, in PyTorch on `device`, or else at its fastest."""
        raise NotImplementedError

    def validation_solver(self, device: torch.device | None) -> Solver[P, S]:
        """Return the solver by which training judges the weights."""
        return self.solver(device, 1)

    def refusal(self, problem: P) -> str | None:
        """Return why it cannot take a problem, if it cannot."""
        return None

    def by_layer(self, problem: P, depths: Sequence[int]) -> list[S]:
        """Return its designs when it is cut after each of these numbers of layers."""
        raise NotImplementedError

    def objectives(self, problem: P) -> Iterator[Tensor]:
        """Yield the objectives of its branches layer by layer, with their gradients."""
        return iter(())

    def inputs(self, problem: P) -> object:
        """Return what `forward` takes for a problem."""
        return problem

    def loss(self, minibatch: Minibatch[P, S], options: LossOptions) -> Tensor:
        """Return what training minimises."""
        raise NotImplementedError

    def conclude(self, minibatches: Iterable[Minibatch[P, S]], options: LossOptions) -> None:
        """Learn, from further minibatches, whatever depends on the fully trained layers."""

    def gradients(self, device: torch.device) -> tuple[str, ...]:
        """Return the ways in which `loss` can find its gradient there, the default first."""
        return ("autograd",)

    def lr_share(self, name: str) -> float | None:
        """Return the factor on the learning rate of a weight, or None if it must not learn."""
        return 1.0

    @property
    def depth(self) -> int:
        """The most layers that it runs."""
        return self.architecture.most_layers

    @property
    def branches(self) -> int:
        """The most starts that an instance gets."""
        return self.architecture.branches or 1

    def limited(self, branches: int, layers: int) -> Architecture:
        """Return its architecture with so many branches and layers, and no pruning."""
        spec = self.architecture
        return replace(spec, branches=branches, prune=[], layers=layers, most_layers=layers)

    def depth_in_words(self) -> str:
        """Return how many layers it runs."""
        if has_fixed_depth(self):
            return f"a fixed depth of {self.depth} layers"
        layers = self.architecture.layers
        return (
            f"up to {self.depth} layers, until an instance has converged; the first {layers} have "
            f"steps of their own. For a fixed depth, set depth={layers}"
        )


def network_class(layer: type[nn.Module], for_formulations: bool) -> type[Network]:
    """Return the kind of network that a class of layer, or another module's class, belongs to."""
    for kind in KINDS.values():
        if kind.for_formulations == for_formulations:
            network: type[Network] = pkgutil.resolve_name(kind.network)
            if network.takes(layer):
                return network
    if for_formulations:
        expected = "an Iteration, a FormulationLayer or a module from data to variables"
    else:
        expected = (
            "a CurvatureLayer, a PddLayer or a module from Channels to a Design; the layers for "
            "a formulation need formulation="
        )
    raise InputError(f"layer is {layer.__name__}; expected {expected}")


def imported_layer(name: str) -> type[nn.Module]:
    """Return the class of module with this name."""
    try:
        layer = pkgutil.resolve_name(":".join(name.rsplit(".", 1)))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"layer {name} cannot be imported ({error})") from None
    is_module = isinstance(layer, type) and issubclass(layer, nn.Module)
    require(is_module, f"layer {name} is not a subclass of torch.nn.Module")
    return layer


def build_network(architecture: Architecture, for_formulations: bool = False) -> Network:
    """Return the untrained network around the layer that an architecture names."""
    layer = imported_layer(architecture.layer)
    kind = network_class(layer, for_formulations)
    network = kind(architecture, layer=kind.new_layer(layer, architecture))
    network.architecture.layer = architecture.layer  # as the user named it
    return network


def as_network(module: nn.Module, for_formulations: bool = False) -> Network:
    """Return a network as it is, and any other module as a black box."""
    if isinstance(module, Network):
        return module
    return network_class(type(module), for_formulations)(1, layer=module)


def to_network(model: Model | Network) -> Network:
    """Return the PyTorch module of a model, or a copy of a module."""
    if isinstance(model, Network):
        return copy.deepcopy(model)
    return _with_weights(build_network(model.architecture, kind_of(model).for_formulations), model)


def _with_weights(network: Network, model: Model) -> Network:
    try:
        network.restore({k: torch.tensor(v) for k, v in model.weights.items()})
    except RuntimeError as error:
        detail = " ".join(str(error).split())[:300]
        raise InputError(f"the model's weights do not fit its architecture: {detail}") from None
    network.trained_with = model.trained_with
    return network


def to_model(network: Network, trained_with: Stored | None = None) -> Model:
    """Return a network's present weights as a model."""
    weights = {k: v.numpy(force=True).copy() for k, v in network.state_dict().items()}
    return Model(network.kind, network.architecture, weights, trained_with or {})


def check_device(name: str) -> torch.device:
    """Return a device that this machine has."""
    try:
        return torch.zeros(1, dtype=torch.complex128, device=name).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device {name} cannot be used: {str(error).splitlines()[0]}") from None
