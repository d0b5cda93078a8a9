"""What `CurvatureLayer` learns, and the constants that PyTorch and the kernel share."""

from typing import Any, NamedTuple

import numpy as np

from unfold.compat import with_former_fields


@with_former_fields
class Steps(NamedTuple):
    """A layer's steps with their untrained values. All are positive, and learned as logarithms.

    docs/network.md has the equations that they stand in.
    """

    dual_step: Any = 0.3
    patience: Any = 1.0
    rho_user: Any = 3.0
    rho_radar: Any = 0.4
    rho_growth: Any = 0.5
    margin: Any = 2e-3
    rho_split_growth: Any = 0.3
    split_step: Any = 0.05
    phase_metric: Any = 2.0
    phase_floor: Any = 0.5
    power_metric: Any = 2.0
    power_floor: Any = 1e-3
    curvature: Any = 0.5
    damping: Any = 1.0
    min_curvature: Any = 0.1
    step: Any = 1.0
    radius: Any = 1.0
    shrink: Any = 1.5
    slack: Any = 0.01
    extrapolation: Any = 2.0
    tolerance: Any = 5e-4


class StartSettings(NamedTuple):
    """What decides an instance's starts, with the untrained values; see `choose_starts`."""

    window: float = 0.2
    round_cost: float = 0.6
    ris_share: float = 0.7
    overload_cost: float = 2.0


NAMES = Steps._fields + StartSettings._fields
STEPS, START_SETTINGS = len(Steps._fields), len(StartSettings._fields)
FEATURES = 16  # of a branch, which the controller sees
INSTANCE_FEATURES, HIDDEN = 16, 16  # of an instance, which the adapter sees, and its hidden units
FIRST_STEPS, FIRST_START_SETTINGS = np.log(Steps()), np.log(StartSettings())
# A warm start under the same limits has its steps multiplied by these. It is near its optimum, and
# the next slot goes on where it stops. The tolerance takes the place of the model's own constant.
_TRACKING = {"tolerance": 0.01, "extrapolation": 3.0, "phase_metric": 0.45, "margin": 5.0}
_TRACKING |= dict.fromkeys(("dual_step", "rho_user", "rho_radar"), 2.0)
TRACKING = np.log([_TRACKING.get(name, 1.0) for name in Steps._fields])
# Any other given start is there because a design is in doubt, so it waits longer before it stops.
# Its factors follow its place among the `variations`. Those that cancel the SI lie in a narrow
# valley of the phases. A soft penalty finds better optima, and a stiff one meets difficult floors.
_PATIENT = {"extrapolation": 3.0, "tolerance": 0.25}
_NARROW, _STIFF = _PATIENT | {"extrapolation": 6.0, "phase_metric": 0.15}, {"rho_radar": 5.0}
_BY_PLACE = [x | y for y in ({}, _STIFF) for x in (_PATIENT, _PATIENT, _NARROW, _NARROW)]
VARIED = np.log([[factors.get(name, 1.0) for name in Steps._fields] for factors in _BY_PLACE])
REPLACED = np.array([float(name == "tolerance") for name in Steps._fields])
CONTROLLER_SHARE = 0.25  # many weights add up in one step, so each moves it less
MAX_EXPONENT = 14.0  # bounds every learned logarithm, whatever the weights

# A branch's stage. Few-bit phases are first drawn to their alphabet, then fixed on it.
CONTINUOUS, SPLIT, FIXED = 0.0, 1.0, 2.0
FIRST_RHO_SPLIT = 1e-3  # times the activity per element
FIXING_GAP = 0.05  # mean |φ − ψ|² times 4^bits, below which the phases are fixed
FIXING_SHARE = 0.7  # of `most_layers`, after which they are fixed in any case
CALM = 0.01  # relative progress at which the split's penalty grows at half its pace

LEAST_ACTIVITY = 0.1  # keeps the penalty up while every user is off
SOFT_SHORTFALL = 0.02  # a floor missed by this much stiffens at half the pace
MOST_STIFFNESS = 9.0  # ln of the growth of a penalty at which its branch gives up
MOST_PRICE = 2.0  # times the activity: what a shortfall is taken to cost, at the most
TRIM_COST = 1.0  # share of the rate charged per unit of radar shortfall that power can mend

LEAST_STEPS = 2  # that the first of an instance's own starts takes, whatever the weights
LEAST_RATE = 1e-11  # nats; with less, no user that counts is heard, and there is nothing to gain
FIRST_PROGRESS = 0.1  # times the activity
FORGETTING = 0.3  # weight of the last layer in the running progress
SCALES = (1e-6, 3.0)  # bounds on the metric's fitted scale
TRUST_GROWTH, FIRST_TRUST_RADIUS = 2.5, 10.0
POWER_LENGTH, BEAM_LENGTH = 0.25, 2.0  # their weights in a step's squared length; phases have 1
NOISE_CURVATURE = 1e-14  # nats; a pair with less is rounding noise
