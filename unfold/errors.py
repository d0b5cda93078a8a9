"""The error that every layer raises for bad input."""


class InputError(ValueError):
    """Bad input or configuration. The message names the cause and stands on its own."""


def require(condition: object, message: str) -> None:
    """Raise InputError with `message` unless `condition` holds."""
    if not condition:
        raise InputError(message)
