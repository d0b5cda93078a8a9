"""The shape of a network, and the constants that PyTorch and the kernel share."""

from dataclasses import dataclass, field

from unfold.errors import require

BUILT_IN_LAYER = "unfold.network.layer.PddLayer"

# What each controller sets, with the untrained value. Rows marked True are logarithms.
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
SHARED_FEATURES, STREAM_FEATURES, HIDDEN = 10, 9, 12

TINY = 1e-30
MAX_EXPONENT = 12.0  # bounds every learned logarithm, whatever the weights
LOWEST_SNR = 1e-3  # a user that is off stays this far below the noise, so it can come back
SHORTFALL_COST = 0.3  # merit lost per unit of ln(floor / SINR)
SETTLING_LAYERS = 3  # the last layers keep few-bit phases fixed, and refit everything else


@dataclass
class Architecture:
    """Depth and branching. A branch is a run of the layers from one choice of served users.

    `extra_layers` run only on instances with minimum rates or few-bit phases. `prune` holds
    [layer, kept] pairs: after that many layers, only the best `kept` branches go on.
    """

    layers: int = 8
    extra_layers: int = 8
    branches: int = 4
    prune: list[list[int]] = field(default_factory=lambda: [[2, 2], [4, 1]])
    dual: bool = True
    layer: str = BUILT_IN_LAYER

    def __post_init__(self) -> None:
        for name, least in (("layers", 1), ("extra_layers", 0), ("branches", 1)):
            value = getattr(self, name)
            require(
                isinstance(value, int) and least <= value <= 1000,
                f"model.{name} is {value}; expected {least} to 1000",
            )
        require(
            all(len(pair) == 2 and min(pair) >= 1 for pair in self.prune),
            f"model.prune is {self.prune}; expected pairs [layer,kept] of 1 or more",
        )

    @property
    def depth(self) -> int:
        """The number of layers that have weights."""
        return self.layers + self.extra_layers

    def widths(self, K: int, Nr: int) -> list[int]:
        """Return the most branches that run in each layer.

        More users than the Nr − 1 that fit beside the echo mean more choices. The branches
        grow with that surplus up to a cap, so the cost stays polynomial in K.
        """
        surplus = min(max(K - Nr + 1, 1), 4) if self.branches > 1 else 1
        width, widths, kept = self.branches * surplus**2, [], {a: b for a, b in self.prune}  # noqa: C416
        for layer in range(self.depth):
            if layer in kept:
                width = min(width, kept[layer] * surplus if kept[layer] > 1 else 1)
            widths.append(width)
        return widths
