"""The keys of conf/pilots.yaml."""

from dataclasses import dataclass, field

import numpy as np

from unfold.data.pilot_files import load_patterns
from unfold.errors import require, require_counts
from unfold.io.values import to_decibels
from unfold.system.downlink import Downlink
from unfold.system.pilots import Pilots
from unfold.system.problem import Problem

_DOWNLINK_NOISE_DBM = -100.0  # a downlink's own noise is that of its users


@dataclass
class PilotSettings:
    """How the users sound their channels, and what training and reports make of that."""

    patterns: int | str | None = None
    P_dBm: float = 15.0
    noise_power_dBm: float | None = None
    draws: int | None = None
    compared: list[int] = field(default_factory=lambda: [2, 3, 5, 10])
    coherence: int = 200

    def __post_init__(self) -> None:
        counts = {"coherence": self.coherence, "compared": min(self.compared, default=1)}
        counts |= {
            x: getattr(self, x) for x in ("patterns", "draws") if isinstance(getattr(self, x), int)
        }
        require_counts(1, **{f"pilots.{name}": count for name, count in counts.items()})
        for name in self.powers():
            require(self.patterns is not None, f"pilots.{name} needs pilots.patterns")

    def powers(self) -> dict[str, float]:
        """Return the powers that the user has changed."""
        given = {name: getattr(self, name) for name in ("P_dBm", "noise_power_dBm")}
        return {name: x for name, x in given.items() if x != getattr(PilotSettings, name)}

    def sounding(self, problem: Problem | Downlink) -> Pilots:
        """Return the pilots for instances like these."""
        patterns: int | str | np.ndarray | None = self.patterns
        if isinstance(patterns, str):
            patterns = load_patterns(patterns)
        assert patterns is not None
        noise = self.noise_power_dBm
        if noise is None and isinstance(problem, Problem):
            noise = float(to_decibels(problem.noise_power.mean())) + 30
        return Pilots(patterns, self.P_dBm, _DOWNLINK_NOISE_DBM if noise is None else noise)
