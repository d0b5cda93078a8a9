"""The settings of a network: its layer, depth and branches."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from operator import index
from typing import Any

from unfold.errors import require, require_counts

BUILT_IN_LAYER = "unfold.nn.CurvatureLayer"
_BRANCHES = 32
_LIMITS = {
    "layers": (1, 1000),
    "branches": (1, 1000),
    "most_layers": (1, 100_000),
    "most_work": (1, 2**60),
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
    only instances where they should pay get them, and twice as many once a round has gained. With
    `break_symmetry` even the first start is perturbed. `most_work` bounds an instance's layers,
    summed over all its branches and rounds.
    `extra` has the settings that only one kind of network knows; see `Kind`.
    """

    layers: int = 8
    branches: int | None = None
    prune: list[list[int]] | None = None
    dual: bool = True
    layer: str = BUILT_IN_LAYER
    most_layers: int = 500
    memory: int = 12
    rounds: int = 0
    break_symmetry: bool = True
    extra: dict[str, Any] = field(default_factory=dict)
    most_work: int | None = None

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            value = getattr(self, name)
            if value is not None or name not in ("branches", "most_work"):
                require_counts(least, most, **{f"model.{name}": value})
                setattr(self, name, int(value))
        if self.prune is not None:
            self.prune = checked_pairs("prune", self.prune)

    def widths(self) -> list[int]:
        """Return the most branches that run in each of the `most_layers` layers."""
        return pruned_widths(self.branches or _BRANCHES, self.prune or [], self.most_layers)


def checked_pairs(name: str, given: Iterable[Iterable[int]]) -> list[list[int]]:
    """Return the setting `name` as a list of [layer, kept] pairs, or refuse it."""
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
