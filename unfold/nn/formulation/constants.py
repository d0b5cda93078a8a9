"""What `FormulationLayer` learns, and the constants that PyTorch and the kernel share."""

from typing import NamedTuple

import torch
from torch import Tensor


def _first(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)


class FormulationSteps(NamedTuple):
    """The numbers that a layer learns, untrained. Those that `Steps` has too mean the same."""

    dual_step: Tensor = _first(0.5)
    patience: Tensor = _first(1.0)
    rho: Tensor = _first(1.5)
    rho_growth: Tensor = _first(0.5)
    margin: Tensor = _first(1e-3)
    angle_metric: Tensor = _first(1.0)  # this and the next five: for each of the `MOVES`
    direction_metric: Tensor = _first(1.0)
    matrix_metric: Tensor = _first(1.0)
    level_metric: Tensor = _first(1.0)
    column_metric: Tensor = _first(1.0)
    power_metric: Tensor = _first(1.0)
    level_delay: Tensor = _first(30.0)  # this and the next: the layers in which those move slowly
    column_delay: Tensor = _first(30.0)
    adaptation: Tensor = _first(1.0)  # how far a group's metric may differ from the others'
    pooling: Tensor = _first(0.3)  # the weight of its block in a group's metric
    forgetting: Tensor = _first(0.5)  # the weight of the last step in that metric's means
    min_curvature: Tensor = _first(0.25)
    step: Tensor = _first(1.0)
    radius: Tensor = _first(1.0)
    shrink: Tensor = _first(1.0)
    slack: Tensor = _first(0.01)
    extrapolation: Tensor = _first(40.0)
    tolerance: Tensor = _first(1e-3)
    first_level: Tensor = _first(1.0)  # this and the next shift the starts' logits of that kind
    first_power: Tensor = _first(1.0)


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
