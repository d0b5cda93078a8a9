"""The sets that a formulation's variables lie in."""

from enum import IntEnum

from unfold.system.formulation.sets.base import Set
from unfold.system.formulation.sets.blocks import MOVES
from unfold.system.formulation.sets.budgets import Ball
from unfold.system.formulation.sets.entries import Interval, Phases
from unfold.system.formulation.sets.unitary import Unitary

__all__ = ["Ball", "Interval", "Phases", "Set", "Unitary"]


class Kind(IntEnum):
    """The places in `MOVES` that the kernel reads."""

    LEVEL = MOVES.index("level")
    COLUMN = MOVES.index("column")
