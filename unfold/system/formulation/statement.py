"""What a formulation's `evaluate` returns: an objective with its sense, and named constraints."""

from typing import Any, NamedTuple

from unfold.errors import require


class Constraint(NamedTuple):
    """sign · value ≥ sign · bound, entry by entry."""

    value: Any
    bound: Any
    sign: int


class Statement(NamedTuple):
    """Maximise sign · objective under the constraints."""

    objective: Any
    sign: int
    constraints: dict[str, Constraint]


def at_least(value: Any, bound: Any) -> Constraint:
    """Return the constraint value ≥ bound. It may have any shape, and holds to 1e-6 of |bound|."""
    return Constraint(value, bound, 1)


def at_most(value: Any, bound: Any) -> Constraint:
    """Return the constraint value ≤ bound. It may have any shape, and holds to 1e-6 of |bound|."""
    return Constraint(value, bound, -1)


def _statement(objective: Any, sign: int, constraints: dict[str, Any]) -> Statement:
    for name, constraint in constraints.items():
        require(
            isinstance(constraint, Constraint),
            f"the constraint {name} is {type(constraint).__name__}; expected "
            "unfold.at_least(value, bound) or unfold.at_most(value, bound)",
        )
    return Statement(objective, sign, constraints)


def maximize(objective: Any, /, **constraints: Constraint) -> Statement:
    """Return the statement: maximise one real number under the named constraints."""
    return _statement(objective, 1, constraints)


def minimize(objective: Any, /, **constraints: Constraint) -> Statement:
    """Return the statement: minimise one real number under the named constraints."""
    return _statement(objective, -1, constraints)
