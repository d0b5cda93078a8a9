"""Settings that were typed as text, such as `20 dBm`, as the numbers that a verb expects."""

from dataclasses import is_dataclass
from typing import Any, get_type_hints

from unfold.errors import require
from unfold.io.schema import NAMES
from unfold.io.typed import numbers_from_text

_WHOLE = (int, int | None)
_SINGLE = (*_WHOLE, float, float | None)
_LISTS = (list[int], list[float], list[float] | None)


def with_numbers(schema: Any, settings: Any, prefix: str = "") -> dict[str, Any]:
    """Return nested settings with numbers wherever the dataclass `schema` has numbers."""
    hints = get_type_hints(schema)
    return {k: _value(f"{prefix}{k}", hints.get(k), v) for k, v in settings.items()}


def _value(key: str, hint: Any, value: Any) -> Any:
    name = key.rpartition(".")[2]
    if is_dataclass(hint) and isinstance(value, dict):
        return with_numbers(hint, value, f"{key}.")
    if key.startswith("sweep") and isinstance(value, dict):
        return {k: _value(f"{key}.{k}", Any, v) for k, v in value.items()}
    if not (hint in (*_SINGLE, *_LISTS) or name in NAMES or key.startswith("sweep.")):
        return value
    number = numbers_from_text(key, value)
    if value is None:
        require(hint not in (int, float), f"{key} has no value; expected a number")
    elif hint in _LISTS:
        require(isinstance(number, list), f"{key} is {value}; expected a list such as [1,2,3]")
    elif hint in _SINGLE:
        require(isinstance(number, int | float), f"{key} is {value}; expected one number")
        if hint in _WHOLE:
            require(number % 1 == 0, f"{key} is {value}; expected a whole number")
            return int(number)
    return number
