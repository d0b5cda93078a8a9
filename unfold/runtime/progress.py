"""Progress: a bar on a terminal, and a line now and then in a log file."""

import sys

from tqdm import tqdm

_LINE_INTERVAL = 15.0  # seconds


class _Lines:
    """Turns each redrawing of a bar into a line of stderr."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)


def progress(description: str, total: int, unit: str = "instance", done: int = 0) -> tqdm:
    """Return a bar on stderr. It appears once the work has taken a while."""
    style: dict[str, object] = {"mininterval": 0.2, "delay": 1.0}
    if not sys.stderr.isatty():
        style = dict.fromkeys(("mininterval", "delay"), _LINE_INTERVAL)
        text = "{desc}: {n_fmt} of {total_fmt} in {elapsed}, {remaining} to go"
        style |= {"file": _Lines(), "bar_format": text, "miniters": 1, "position": 0}
    return tqdm(desc=description, total=total, unit=unit, initial=done, **style)
