"""The arrays that the kernel works in. Their fields are those of `FormulationState`."""

from typing import NamedTuple

import numpy as np

from unfold.nn.formulation.constants import FormulationSteps
from unfold.nn.kernel.vectors import LANES

_MOVE = "length trust_radius decrement predicted slack progress fresh scale"
_COURSE = "climb settled leaks reach softness sharpest dither stage steepest"
_TRIAL = "tried fall tried_progress dual_gain accepted merit value predicted_merit wants_less"


def _records(names: str) -> np.dtype:
    return np.dtype([(name, float) for name in names.split()], align=True)


BRANCH = _records(f"{_MOVE} {_COURSE} {_TRIAL} objective unit first_unit")
# `slope` and `bound_slope` take a shortfall's multiplier to the seeds of the value and the bound.
CONSTRAINT = _records("dual rho stiffness margin shortfall tried slope bound_slope")
SCALE = _records("unit origin is_equality room leeway")
_SPARE = [f"spare{i}" for i in range(-len(FormulationSteps._fields) % LANES)]
STEPS = _records(" ".join([*FormulationSteps._fields, *_SPARE]))
# A group ends before the coordinate `end`. `entry` is its span over its size.
GROUP = np.dtype(
    [("end", int), ("kind", int), ("block", int)]
    + [(name, float) for name in ("entry", "share_of_block")],
    align=True,
)
# A branch's `vectors`. NEW is the gradient at its trial, and CHANGE the difference to its base's.
Z, GRADIENT, STEP, FREE, NEW, CHANGE = range(6)
METRIC, DIRECTION = range(2)  # the `scratch` vectors


class Workspace(NamedTuple):
    """One instance with its branches. Vectors are padded with zeros to whole SIMD registers.

    `weights` (inputs, steps) has the controller's constants, feedback and table, and `changes`
    (branches, steps) what each branch adds. `pairs` (branches, places, 2, z) holds L-BFGS's s and
    y in a ring. `best` has the best point, its duals and the leader's kept point, in rows.
    """

    size: int
    waits: bool
    has_extremes: bool
    has_duals: bool
    groups: np.ndarray
    lengths: np.ndarray
    spacings: np.ndarray
    scales: np.ndarray
    weights: np.ndarray
    changes: np.ndarray
    widths: np.ndarray
    branches: np.ndarray
    constraints: np.ndarray
    vectors: np.ndarray
    squares: np.ndarray
    pairs: np.ndarray
    inverse_curvatures: np.ndarray
    steps: np.ndarray
    step_values: np.ndarray
    scratch: np.ndarray
    small: np.ndarray
    running: np.ndarray
    best: np.ndarray
