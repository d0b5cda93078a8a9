"""What a stack of layers may be given, and what it gives back."""

from typing import Any, NamedTuple

from torch import Tensor

from unfold.system.physics.streams import Point


class Warm(NamedTuple):
    """Given starts with their duals (S), equally many in a row for each instance.

    One that `tracks` is near its optimum. They run `alone`, or one each beside the usual starts.
    """

    point: Point
    duals: Tensor
    tracks: Tensor
    alone: bool


class Outcome(NamedTuple):
    """Each instance's best point so far with its merit, and the layers that it has run.

    `work` counts the layers of all its branches. It has `converged` once none goes on. `duals`
    are the prices at the best point.
    """

    point: Any
    merit: Tensor
    layers: Tensor
    work: Tensor
    converged: Tensor
    duals: Tensor
