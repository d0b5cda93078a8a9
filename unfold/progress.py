"""Progress bars that stay readable in a log file."""

import sys
from typing import Any

from tqdm import tqdm


def progress(description: str, total: int, unit: str = "instance", done: int = 0) -> Any:
    """Return a bar on stderr. It appears once the work has taken a second."""
    interval = 0.2 if sys.stderr.isatty() else 15.0
    return tqdm(
        desc=description, total=total, unit=unit, initial=done, mininterval=interval, delay=1.0
    )
