"""The error that every layer raises for bad input."""

import math
from numbers import Integral


class InputError(ValueError):
    """Bad input or configuration. The message names the cause and stands on its own."""


def require(condition: object, message: str) -> None:
    """Raise InputError with `message` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def require_counts(least: int, most: int | None = None, /, **counts: object) -> None:
    """Raise InputError unless each named value is a whole number from `least` to `most`."""
    expected = f"{least} or more" if most is None else f"{least} to {most}"
    highest = math.inf if most is None else most
    for name, count in counts.items():
        fits = isinstance(count, Integral) and least <= int(count) <= highest
        shown = repr(count) if isinstance(count, str) else count
        require(fits, f"{name} is {shown}; expected a whole number, {expected}")
