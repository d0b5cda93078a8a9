"""What a formulation's methods get and return: the data, an objective and named constraints."""

from typing import NamedTuple

from numpy.typing import ArrayLike
from torch import Tensor

from unfold.errors import require


class Data:
    """One instance's arrays, as attributes."""

    def __init__(self, **arrays: Tensor) -> None:
        vars(self).update(arrays)

    def __getattr__(self, name: str) -> Tensor:
        raise AttributeError(f"the data has no {name}; axes lists {', '.join(vars(self))}")


class Constraint(NamedTuple):
    """sign · value ≥ sign · bound, entry by entry."""

    value: Tensor
    bound: Tensor | ArrayLike
    sign: int


class Statement(NamedTuple):
    """Maximise sign · objective under the constraints."""

    objective: Tensor
    sign: int
    constraints: dict[str, Constraint]


def at_least(value: Tensor, bound: Tensor | ArrayLike) -> Constraint:
    """Return the constraint value ≥ bound. It may have any shape, and holds to 1e-6 of |bound|."""
    return Constraint(value, bound, 1)


def at_most(value: Tensor, bound: Tensor | ArrayLike) -> Constraint:
    """Return the constraint value ≤ bound. It may have any shape, and holds to 1e-6 of |bound|."""
    return Constraint(value, bound, -1)


def _statement(objective: Tensor, sign: int, constraints: dict[str, Constraint]) -> Statement:
    for name, constraint in constraints.items():
        require(
            isinstance(constraint, Constraint),
            f"the constraint {name} is {type(constraint).__name__}; expected "
            "unfold.at_least(value, bound) or unfold.at_most(value, bound)",
        )
    return Statement(objective, sign, constraints)


def maximize(objective: Tensor, /, **constraints: Constraint) -> Statement:
    """Return the statement: maximise one real number under the named constraints."""
    return _statement(objective, 1, constraints)


def minimize(objective: Tensor, /, **constraints: Constraint) -> Statement:
    """Return the statement: minimise one real number under the named constraints."""
    return _statement(objective, -1, constraints)
