"""What `CurvatureLayer` learns, and the constants that PyTorch and the kernel share."""

from typing import Any, NamedTuple

import numpy as np


class Steps(NamedTuple):
    """The numbers that a layer learns, with their untrained values.

    All are positive, and learned as logarithms. docs/network.md has the equations.
    """

    dual_step: Any = 0.3  # how far the dual variables λ move toward the multipliers π
    patience: Any = 1.0  # the larger, the further the design converges before λ and ρ change
    rho_user: Any = 3.0  # the penalty parameter ρ of a user's floor, per unit of `Trial.activity`
    rho_radar: Any = 0.4  # the same for a target's floor
    rho_growth: Any = 0.5  # the largest rise of ln ρ in one layer while a floor is violated
    margin: Any = 2e-3  # how far above its floor a stream aims, in ln SINR
    rho_split_growth: Any = 0.3  # few-bit phases: the largest relative rise of the penalty on φ − ψ
    split_step: Any = 0.05  # few-bit phases: the step of the dual variable of φ = ψ
    phase_metric: Any = 2.0  # the factor on the phases' inverse curvature
    phase_floor: Any = 0.5  # how far each phase's curvature is blended with the RMS of all
    power_metric: Any = 2.0  # the factor on the powers' inverse curvature
    power_floor: Any = 1e-3  # added to each power's curvature, per unit of `Trial.activity`
    curvature: Any = 0.5  # the weight of the quadratic form of (P3) in the beam's curvature
    damping: Any = 1.0  # the weight of the identity matrix in the beam's curvature
    min_curvature: Any = 0.1  # L-BFGS damps a pair whose sᵀy is below this share of −sᵀ gradient
    step: Any = 1.0  # the largest multiple of the quasi-Newton direction that a step takes
    radius: Any = 1.0  # the largest length of a step, whatever the trust radius
    shrink: Any = 1.5  # a rejected step's length times shrink / (1 + shrink) is the trust radius
    slack: Any = 0.01  # a step may raise the cost by this share of its predicted fall
    extrapolation: Any = 2.0  # the factor from the present progress to all the gain still to come
    tolerance: Any = 5e-4  # the share of its rate by which a branch must expect to beat the best


class StartSettings(NamedTuple):
    """The learned numbers by which `choose_starts` picks sets of served users, as for `Steps`."""

    window: float = 0.2  # a set gets a start if its estimated rate is within this share of the best
    round_cost: float = 0.6  # the share of that window that a set loses with each start it gets
    ris_share: float = 0.7  # the share of the RIS's coherent gain that the estimates count on
    overload_cost: float = 2.0  # nats taken off a set with more users than the antennas separate


NAMES = Steps._fields + StartSettings._fields
STEPS, START_SETTINGS = len(Steps._fields), len(StartSettings._fields)
FEATURES = 16  # branch features, the inputs of `Controller`
INSTANCE_FEATURES, HIDDEN = 16, 16  # the inputs of `Adapter`, and its hidden units
SIGNS, JUDGE_HIDDEN = 16, 32  # what a first run shows, and the hidden units of `Judge`
JUDGED = INSTANCE_FEATURES + SIGNS  # the inputs of `Judge`
# Untrained, `Judge` asks for restart rounds after more work than this, or if an echo passes the
# RIS: the starts steer the surface for the users, so all of them can miss what that echo needs.
HARD_WORK, WORK_SIGN, ECHO_SIGN = 64, 0, 1
CONTROLLER_SHARE = 0.25  # scales the sums over features, in which many weights move one step
MAX_EXPONENT = 14.0  # bounds every learned logarithm, whatever the weights


def untrained_judge() -> dict[str, np.ndarray]:
    """Return the weights with which `Judge` follows `HARD_WORK`, and always asks for refining."""
    out = np.zeros((3, JUDGED + JUDGE_HIDDEN))
    out[0, INSTANCE_FEATURES + WORK_SIGN], out[0, INSTANCE_FEATURES + ECHO_SIGN] = 1.0, 3.0
    return {"w_in": np.zeros((JUDGE_HIDDEN, JUDGED)), "bias": np.zeros(JUDGE_HIDDEN), "out": out}


def _log_factors(**factors: float) -> np.ndarray:
    """Return the offsets to the ln of all `Steps` that multiply some of them by these factors."""
    return np.log([factors.get(name, 1.0) for name in Steps._fields])


# The offsets for tracking: a warm start under unchanged limits, which is near its optimum. It may
# stop early, since the next time slot continues from it. A step that is flagged in `REPLACED` takes
# the value in place of the model's constant, and not as a factor on it.
TRACKING = _log_factors(tolerance=0.01, extrapolation=3.0, phase_metric=0.45, margin=5.0)
TRACKING += _log_factors(dual_step=2.0, rho_user=2.0, rho_radar=2.0)
REPLACED = np.array([float(name == "tolerance") for name in Steps._fields])
# The offsets for any other given start, by its place among the `variations`. All run much longer
# before they stop, since a model that is thrifty in its first run may have stopped too early. Those
# that cancel the SI need short steps in the phases. Two of them also take short steps in the
# powers, or a user would be switched off before the phases have made room for it. The first four
# keep a small ρ, which finds better optima, and the last four take a large one, which meets
# difficult floors.
_LONGER = {"extrapolation": 30.0, "tolerance": 0.25}
_CANCELLING = _LONGER | {"extrapolation": 60.0, "phase_metric": 0.15}
_SLOW_POWERS, _LARGE_RHO = {"power_metric": 0.01}, {"rho_radar": 5.0}
_KINDS = _LONGER, _CANCELLING | _SLOW_POWERS, _LONGER | _LARGE_RHO, _CANCELLING | _LARGE_RHO
VARIED = np.array([_log_factors(**kind) for kind in _KINDS]).repeat(2, 0)

# A branch's stage. Few-bit phases φ are first penalised for their distance from the nearest allowed
# phases ψ (SPLIT), and then set to ψ (FIXED).
CONTINUOUS, SPLIT, FIXED = 0.0, 1.0, 2.0
FIRST_RHO_SPLIT = 1e-3  # the first penalty parameter of φ = ψ, in units of activity / M
FIXING_GAP = 0.05  # mean |φ − ψ|² times 4^bits, below which the phases are fixed
FIXING_SHARE = 0.7  # the share of `most_layers` after which they are fixed in any case
SLOW_PROGRESS = 0.01  # progress / activity at which that penalty grows at half its largest rate

LEAST_ACTIVITY = 0.1  # added to the activity in ρ, which would be 0 while every user is off
SOFT_SHORTFALL = 0.02  # the shortfall at which ln ρ grows at half its largest rate
MOST_STIFFNESS = 9.0  # a branch stops if a floor is still violated once ln ρ has grown by this
MOST_MULTIPLIER = 2.0  # in units of activity; caps π in the estimate of what a shortfall costs
PROBING_COST = 1.0  # the merit is rate / (1 + this × the rise of ln p that the targets still need)

LEAST_STEPS = 2  # the branch from an instance's first cold start takes at least so many steps
LEAST_RATE = 1e-11  # nats; below it no weighted user reaches the BS, so there is nothing to gain
FIRST_PROGRESS = 0.1  # the progress that is assumed at a start, in units of activity
FORGETTING = 0.3  # the weight of the last layer in the running mean `progress`
SCALES = (1e-6, 3.0)  # bounds on the factor by which L-BFGS rescales the metric
TRUST_GROWTH, FIRST_TRUST_RADIUS = 2.5, 10.0  # the first is a multiple of an accepted step's length
POWER_LENGTH, BEAM_LENGTH = 0.25, 2.0  # their weights in a step's squared length; phases have 1
NOISE_CURVATURE = 1e-14  # nats; an L-BFGS pair with a smaller sᵀy is rounding noise
