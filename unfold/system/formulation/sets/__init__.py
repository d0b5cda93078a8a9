"""The sets that a formulation's variables lie in."""

from unfold.system.formulation.sets.base import Set
from unfold.system.formulation.sets.budgets import Ball, Covariance, Simplex
from unfold.system.formulation.sets.entries import Interval, Phases, Unbounded
from unfold.system.formulation.sets.unitary import Unitary

__all__ = ["Ball", "Covariance", "Interval", "Phases", "Set", "Simplex", "Unbounded", "Unitary"]
