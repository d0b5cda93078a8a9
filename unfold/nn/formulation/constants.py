"""What `FormulationLayer` learns, and the constants that PyTorch and the kernel share."""

from typing import Any, NamedTuple


class FormulationSteps(NamedTuple):
    """The numbers that a layer learns, untrained. Those that `Steps` has too mean the same."""

    dual_step: Any = 0.5
    patience: Any = 1.0
    rho: Any = 1.5
    rho_growth: Any = 0.5
    margin: Any = 1e-3
    angle_metric: Any = 1.0  # this and the next five scale the steps of each `Kind` of coordinate
    direction_metric: Any = 1.0
    matrix_metric: Any = 1.0
    level_metric: Any = 1.0
    column_metric: Any = 1.0
    power_metric: Any = 1.0
    level_delay: Any = 30.0  # this and the next: the layers for which that kind moves slowly
    column_delay: Any = 30.0
    adaptation: Any = 1.0  # how far a group's metric may differ from that of all groups
    pooling: Any = 0.3  # the weight of its block in a group's metric
    forgetting: Any = 0.5  # the weight of the last step in that metric's running means
    min_curvature: Any = 0.25
    step: Any = 1.0
    radius: Any = 1.0
    shrink: Any = 1.0
    slack: Any = 0.01
    extrapolation: Any = 40.0
    tolerance: Any = 1e-3
    first_level: Any = 1.0  # this and the next shift the starts' logits of that kind
    first_power: Any = 1.0


FEATURES = 11  # the inputs of the controller
LARGEST, SMALLEST, STEEPEST = 1e150, 1e-150, 1e15  # bounds on values, scales and slopes
ABOVE_ZERO = 1000.0  # keeps a feasible design's merit positive, whatever its objective
SHORTEST = 1e-13  # a shorter step changes nothing
FIRST_PROGRESS = 0.3  # the progress that is assumed at the beginning of a stage
MOST_STIFFNESS = 25.0  # a branch stops if a constraint is still violated once ln ρ has grown so
FIRST_PAIRS, LAYERS_PER_PAIR = 16, 10  # L-BFGS's memory grows from the first by one in so many

CLIMB = 2.3  # the rise of the ln of the held powers from one stage to the next: 10 dB
CLIMBING_SHARE = 0.4  # the share of its layers after which a branch climbs all the rest at once
CLIMBING_RHO = 1e-6  # the factor on the ρ of an equality in a climb, whose way it could bar
SOFTNESS, SHARPENING = 0.1, 5.0  # of a minimum after the climb, and its divisor at each stage
SOFT_LOSS = 4.0  # the ln of an objective may gain this many times the softness by sharpening
ROUNDING_STAGES = 3  # few-bit phases are rounded in this many stages
