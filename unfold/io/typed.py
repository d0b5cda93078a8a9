"""Numbers as people type them: with a unit, a typeset minus, or spaces between them."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any, get_type_hints

from unfold.errors import InputError, require
from unfold.io.schema import DECIBEL_NAMES, NAMES
from unfold.io.values import from_decibels, to_decibels

_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{GREEK SMALL LETTER MU}", "---u")
# Each unit's level in dB over 1 W, or over a ratio of 1. Those that start with dB are logarithmic.
_POWER_UNITS = {"W": 0, "kW": 30, "mW": -30, "uW": -60, "nW": -90, "pW": -120, "dBW": 0, "dBm": -30}
_RATIO_UNITS = {"": 0, "dB": 0, "dBsm": 0}
_NUMBER = r"([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[iI]nf))\s*([a-zA-Z]*)"
_WHOLE = (int, int | None)
_SINGLE = (*_WHOLE, float, float | None)
_LISTS = (list[int], list[float], list[float] | None)


def plain_signs(text: str) -> str:
    """Return text with ASCII in place of typeset minus signs, spaces and the micro sign."""
    # NFKC would turn a superscript into a plain digit, and 10² into 102.
    kept = (
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
    )
    return "".join(kept).translate(_SIGNS)


def numbers_from_text(key: str, value: object) -> Any:
    """Return text, or lists of text, as numbers in the unit of the setting `key`."""
    require(not isinstance(value, bool), f"{key} is {str(value).lower()}; expected a number")
    return _parsed(key, value)


def _parsed(key: str, value: object) -> object:
    if isinstance(value, list | tuple):
        if len(value) == 1 and isinstance(value[0], str):  # what YAML and Hydra make of [1 2]
            return _parsed(key, f"[{value[0]}]")
        return [_parsed(key, item) for item in value]
    if not isinstance(value, str):
        return value
    text = plain_signs(value).strip()
    if not (text.startswith("[") and text.endswith("]")):
        return _number(key, value, text)
    words = re.split(r"\s*,\s*|\s+(?=[-+.\d])", text[1:-1].strip())
    return [_number(key, value, word) for word in words]


def _number(key: str, typed: str, word: str) -> float:
    own, units = _units(key.rpartition(".")[2])
    parsed = re.fullmatch(_NUMBER, word)
    unit = parsed and (parsed[2] or own)
    # Units match in any case, except that MW is not taken for mW.
    unit = next((x for x in units if unit != "MW" and x.lower() == str(unit).lower()), None)
    if parsed is None or unit is None:
        others = ", ".join(x for x in units if x not in ("", own))
        raise InputError(
            f"{key} is {typed!r}; expected a number such as 0.5 or 1e-3"
            + f", in {own}" * bool(own)
            + f", or one followed by {others}" * bool(others)
        )
    number = float(parsed[1])
    if unit == own:
        return int(parsed[1]) if parsed[1].lstrip("+-").isdigit() else number
    if not unit.startswith("dB"):
        require(number >= 0, f"{key} is {typed!r}; expected 0 {unit} or more")
        number = float(to_decibels(number))
    level = number + units[unit] - units[own]
    require(level < 3000 or math.isinf(level), f"{key} is {typed!r}, which is out of range")
    return level if own.startswith("dB") else float(from_decibels(level))


def _units(name: str) -> tuple[str, Mapping[str, int]]:
    """Return the unit in which a setting is stored, and all units in which it can be typed."""
    decibel = DECIBEL_NAMES.get(name, name)
    if decibel.endswith("_dBm"):
        return "dBm" if name == decibel else "W", _POWER_UNITS
    if decibel.endswith("_dB"):
        return "dB" if name == decibel else "", _RATIO_UNITS
    return "", {"": 0}


def typed_variables(values: Mapping[str, object]) -> dict[str, Any]:
    """Return the variables that a user has set, with text as numbers."""
    given = {k: numbers_from_text(k, v) for k, v in values.items() if v is not None}
    for linear, decibel in DECIBEL_NAMES.items():
        require(
            linear not in given or decibel not in given,
            f"both {linear} and {decibel} are given; keep one",
        )
    return given


def with_numbers(schema: object, settings: Any, prefix: str = "") -> dict[str, object]:
    """Return nested settings with numbers wherever the dataclass `schema` has numbers."""
    hints = get_type_hints(schema)
    return {k: _setting(f"{prefix}{k}", hints.get(k), v) for k, v in settings.items()}


def _setting(key: str, hint: object, value: object) -> object:
    name = key.rpartition(".")[2]
    if is_dataclass(hint) and isinstance(value, dict):
        return with_numbers(hint, value, f"{key}.")
    if key.startswith("sweep") and isinstance(value, dict):
        return {k: _setting(f"{key}.{k}", None, v) for k, v in value.items()}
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
