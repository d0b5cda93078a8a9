"""The learned steps and constants of the first-order layer."""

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
