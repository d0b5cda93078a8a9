"""The shape of a network, and the constants that PyTorch and the kernel share."""

from dataclasses import dataclass, field

from unfold.errors import require

BUILT_IN_LAYER = "unfold.network.layer.PddLayer"

# The learned steps, with their untrained values. Rows marked True are learned as logarithms.
# A controller corrects the shared steps per instance; on the stream steps one gains nothing.
SHARED_STEPS = {
    "rho": (0.7, True),
    "tau": (0.3, False),
    "kappa": (1.0, False),
    "phase_momentum": (0.3, False),
    "curvature": (0.5, True),
    "damping": (0.1, True),
    "beam_momentum": (0.3, False),
}
STREAM_STEPS = {
    "power_step": (0.7, True),
    "power_momentum": (0.0, False),
    "price_step": (0.05, True),
    "margin": (0.02, False),
}
SHARED_FEATURES, HIDDEN = 10, 12

TINY = 1e-30
MAX_EXPONENT = 12.0  # bounds every learned logarithm, whatever the weights
LOWEST_SNR = 1e-3  # a user that is off stays this far below the noise, so it can come back
EXCESS_COST = 0.5  # merit lost per unit of ln(power / budget)
SHORTFALL_COST = 0.15  # merit lost per unit of ln(floor / SINR)
WARM_LAYERS = 3  # powers start slowly, or users are dropped before the phases can serve them
ROUNDING_STEP = 1.0  # a larger step flips so many few-bit phases that minimum rates suffer


def rounding_steps(depth: int) -> list[float]:
    """Return each layer's step for few-bit phases; it is negative while they are continuous.

    The last 3/8 of the layers round. Their step falls to 0 for the last two, in which powers
    and beam fit themselves to the final phases.
    """
    count = max(depth * 3 // 8, 1)
    falling = [ROUNDING_STEP * max(left - 2, 0) / max(count - 2, 1) for left in range(count, 0, -1)]
    return [-1.0] * (depth - count) + falling


@dataclass
class Architecture:
    """Depth and branching. A branch is a run of the layers from one choice of served users.

    `prune` holds [layer, kept] pairs: after that many layers, the best `kept` branches go on.
    Instances with minimum rates, few-bit phases or a tight radar floor take longer to settle, so
    they run a second stack with its own weights: `constrained_layers` and `constrained_prune`.
    """

    layers: int = 8
    branches: int = 4
    prune: list[list[int]] = field(default_factory=lambda: [[3, 2], [5, 1]])
    constrained_layers: int = 24
    constrained_prune: list[list[int]] = field(default_factory=lambda: [[12, 2]])
    dual: bool = True
    layer: str = BUILT_IN_LAYER

    def __post_init__(self) -> None:
        for name in ("layers", "constrained_layers", "branches"):
            value = getattr(self, name)
            require(
                isinstance(value, int) and 1 <= value <= 1000,
                f"model.{name} is {value}; expected 1 to 1000",
            )
        for name in ("prune", "constrained_prune"):
            require(
                all(len(pair) == 2 and min(pair) >= 1 for pair in getattr(self, name)),
                f"model.{name} is {getattr(self, name)}; expected pairs [layer,kept] of 1 or more",
            )

    def widths(self, K: int, Nr: int, constrained: bool) -> list[int]:
        """Return the most branches that run in each layer of a stack.

        More users than the Nr − 1 that fit beside the echo mean more choices. The branches
        grow with that surplus up to a cap, so the cost stays polynomial in K.
        """
        surplus = min(max(K - Nr + 1, 1), 4) if self.branches > 1 else 1
        prune = self.constrained_prune if constrained else self.prune
        width, widths = self.branches * surplus, []
        for layer in range(self.constrained_layers if constrained else self.layers):
            for after, kept in prune:
                if after == layer:
                    width = min(width, kept * surplus if kept > 1 else 1)
            widths.append(width)
        return widths
