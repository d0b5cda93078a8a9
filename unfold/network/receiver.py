"""The name under which subclasses of `PddLayer` import the type of their `view`."""

from unfold.network.first_order.receiver import View
from unfold.physics.links import inverse, power

__all__ = ["View", "inverse", "power"]
