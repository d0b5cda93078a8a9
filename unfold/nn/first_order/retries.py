"""More passes through the layers for instances that miss a minimum rate."""

from collections.abc import Callable

import numpy as np

from unfold.system.check import MIN_RATE, UNREACHABLE, Designs

# The layers tend to end just below a high floor, so further passes raise it by these factors.
OVERSHOOTS = (1.2, 1.6)


def retry_missed(run: Callable[[np.ndarray, float, Designs], None], out: Designs) -> None:
    """Replace the designs that miss a min_rate, where a pass that aims higher meets it.

    `run(rows, overshoot, into)` runs the constrained stack with the users' SINR floors times
    `overshoot`, and finishes for the true floors. A design that stays flagged is kept as it is.
    """
    for overshoot in OVERSHOOTS:
        rows = np.flatnonzero(out.faults & (MIN_RATE | UNREACHABLE) == MIN_RATE)
        if not len(rows):
            return
        again = Designs(*map(np.zeros_like, out))
        run(rows, overshoot, again)
        met = rows[again.faults[rows] == 0]
        out.put(met, again.take(met))
