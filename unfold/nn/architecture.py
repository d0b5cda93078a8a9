"""The settings of a network: its layer, depth and branches."""

from dataclasses import dataclass, field
from operator import index
from typing import Any

from unfold.compat import FORMER_LAYERS
from unfold.errors import require, require_counts

BUILT_IN_LAYER, FORMULATION_LAYER = "unfold.nn.CurvatureLayer", "unfold.nn.FormulationLayer"
PDD_LAYER, GNN = "unfold.nn.PddLayer", "unfold.nn.Gnn"
FIRST_ORDER_LAYER = "unfold.nn.first_order.layer.FirstOrderLayer"
# A model file may name these.
OWN_LAYERS = (BUILT_IN_LAYER, FIRST_ORDER_LAYER, PDD_LAYER, GNN, FORMULATION_LAYER)
_OTHER_NAMES = FORMER_LAYERS | {
    "unfold.nn.curvature.layer.CurvatureLayer": BUILT_IN_LAYER,
    "unfold.nn.formulation.layer.FormulationLayer": FORMULATION_LAYER,
    "unfold.nn.pdd.layer.PddLayer": PDD_LAYER,
    "unfold.nn.gnn.Gnn": GNN,
}
_BRANCHES = 32
_LIMITS = {
    "layers": (1, 1000),
    "branches": (1, 1000),
    "constrained_layers": (1, 1000),
    "most_layers": (1, 100_000),
    "memory": (0, 100),
    "rounds": (0, 1000),
}


@dataclass
class Architecture:
    """Depth and branching. A branch is the run of the layers from one start.

    The first `layers` layers have learned steps of their own, and later ones share theirs. An
    instance stops once it has converged, or after `most_layers`. It has up to `branches` branches,
    by default 32. `prune` holds [layer, kept] pairs: after that many layers, at most `kept`
    branches go on. `memory` is the number of L-BFGS pairs. Without `dual`, the dual variables stay
    0. Up to `rounds` restart rounds run from variations of the best design. For the paper's problem
    only hard or infeasible instances get them, and twice as many once a round has gained. With
    `break_symmetry` even the first start is perturbed; models from before format version 4 lack it.

    `unfold.nn.PddLayer` has no memory and always runs `most_layers`, by default on one branch.

    The first-order layer runs exactly `layers` layers, or for minimum rates, few-bit phases and
    tight radar floors `constrained_layers` with `constrained_prune`. By default it starts 4
    branches, and keeps 2 after three layers and 1 after five.
    """

    layers: int = 8
    branches: int | None = None
    prune: list[list[int]] | None = None
    constrained_layers: int = 24
    constrained_prune: list[list[int]] = field(default_factory=lambda: [[12, 2]])
    dual: bool = True
    layer: str = BUILT_IN_LAYER
    most_layers: int = 500
    memory: int = 12
    rounds: int = 0
    break_symmetry: bool = True

    def __post_init__(self) -> None:
        self.layer = _OTHER_NAMES.get(self.layer, self.layer)
        for name, (least, most) in _LIMITS.items():
            value = getattr(self, name)
            if value is not None or name != "branches":
                require_counts(least, most, **{f"model.{name}": value})
                setattr(self, name, int(value))
        if self.prune is not None:
            self.prune = _pairs("prune", self.prune)
        self.constrained_prune = _pairs("constrained_prune", self.constrained_prune or [])

    def widths(self) -> list[int]:
        """Return the most branches that run in each of the `most_layers` layers."""
        return pruned_widths(self.branches or _BRANCHES, self.prune or [], self.most_layers)


def layer_name(layer: object) -> str:
    """Return the name by which a layer's class is imported."""
    return f"{type(layer).__module__}.{type(layer).__qualname__}"


def architecture_for(
    layer: object, layers: int, settings: dict[str, Any], allowed: tuple[str, ...]
) -> Architecture:
    """Return the architecture of a new `Network`, which runs `layers` layers unless told more."""
    require(not hasattr(layer, "architecture"), "this layer is in another network; make a new one")
    for name in settings:
        require(name in allowed, f"Network has no setting {name}; it has {', '.join(allowed)}")
    settings.setdefault("most_layers", layers)
    return Architecture(layers, layer=layer_name(layer), **settings)


def _pairs(name: str, given: Any) -> list[list[int]]:
    try:
        pairs = [[index(layer), index(kept)] for layer, kept in given]
    except (TypeError, ValueError):
        pairs = [[0]]
    require(
        all(min(pair) >= 1 for pair in pairs),
        f"model.{name} is {given}; expected pairs [layer,kept] of whole numbers from 1",
    )
    return pairs


def pruned_widths(width: int, prune: list[list[int]], depth: int) -> list[int]:
    """Return the most branches in each of `depth` layers, from `width` at the start."""
    widths = [width] * depth
    for after, kept in sorted(prune):
        width = min(width, kept)
        widths[after:] = [width] * (depth - after)
    return widths
