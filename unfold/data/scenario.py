"""A scenario as a source of instances and of trajectories."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from unfold.data.drawing import MOTION, Fading, draw, generator, numbers
from unfold.data.scenario_settings import ScenarioSettings
from unfold.errors import require, require_counts


def slot_correlation(doppler_hz: float, slot_seconds: float) -> float:
    """Return J₀(2π f_D T): how Clarke's fading at a Doppler shift f_D correlates over a time T."""
    from scipy.special import j0  # slow to import

    return float(j0(2 * np.pi * doppler_hz * slot_seconds))


@dataclass
class Scenario(ScenarioSettings):
    """A scene in metres, dB and dBm, from which instances are drawn.

    The defaults are the paper's setting, and conf/scenario/paper.yaml explains each one.
    """

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> Any:
        """Return `count` random instances, as a Problem or a Downlink; see `Source`."""
        return draw(self, numbers(count, seed, split, batch), seed, split)

    def trajectory(
        self,
        count: int,
        slots: int,
        correlation: float | None = None,
        *,
        doppler_hz: float | None = None,
        slot_seconds: float | None = None,
        seed: int = 0,
        split: str = "test",
        batch: int = 0,
    ) -> Iterator[Any]:
        """Return an iterator over `slots` problems, each `count` instances one slot later.

        The first is `draw(count, seed, split, batch)`. The users' fading has the `correlation` from
        slot to slot, or that of a Doppler shift and a slot's length; all else stays.
        """
        timed = doppler_hz is not None and slot_seconds is not None
        require(
            (doppler_hz, slot_seconds) == (None, None) if correlation is not None else timed,
            "a trajectory needs either correlation, or both doppler_hz and slot_seconds",
        )
        if correlation is None:
            correlation = slot_correlation(doppler_hz or 0, slot_seconds or 0)
        require(-1 <= correlation <= 1, f"correlation is {correlation}; expected -1 to 1")
        require_counts(1, slots=slots)
        indices = numbers(count, seed, split, batch)
        fading = Fading(self, indices, seed, split)
        randoms = [generator(seed, split, index, MOTION) for index in indices]

        def problems() -> Iterator[Any]:
            for _ in range(slots):
                yield fading.problem()
                fading.age(correlation, randoms)

        return problems()
