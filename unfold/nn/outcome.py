"""What a stack of layers may be given, and what it gives back."""

from typing import Any, NamedTuple

from torch import Tensor

from unfold.system.physics.streams import Point


class Warm(NamedTuple):
    """Warm starts with their dual variables (S), equally many in consecutive rows per instance.

    `tracks` flags those whose instance has changed only in its channels. If `alone`, they replace
    the cold starts. Otherwise each instance has one, which runs beside them.
    """

    point: Point
    duals: Tensor
    tracks: Tensor
    alone: bool


class Outcome(NamedTuple):
    """Each instance's best point so far, with its merit and its multipliers `duals`.

    `layers` is the depth that the instance has reached, and `work` the layers summed over its
    branches. It has `converged` once no branch goes on.
    """

    point: Any
    merit: Tensor
    layers: Tensor
    work: Tensor
    converged: Tensor
    duals: Tensor
