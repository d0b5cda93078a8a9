"""What the figures share: their settings, their draws, and the verdict on a claim."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unfold.data.named_scenarios import named_scenarios
from unfold.data.scenario import Scenario
from unfold.errors import require, require_counts
from unfold.evaluation.named_methods import NamedMethod, classical
from unfold.evaluation.sensing import check_false_alarm
from unfold.evaluation.statistics import Estimate, curve, mean
from unfold.io.charts import Chart, Curve, Style
from unfold.nn.model import COMPILED, SHIPPED, load_model
from unfold.nn.solving import trusted_model
from unfold.system.problem import Problem
from unfold.system.solution import Solution
from unfold.training.cache import Cache


@dataclass
class FigureSettings:
    """The keys of conf/figures.yaml."""

    output: str
    only: list[str] | None
    draws: int
    outage_draws: int
    seed: int
    model_file: str
    layer: str | None
    outage: float
    grids: dict[str, list[Any]]
    scenario: Scenario
    scenarios: list[str]
    style: Style
    cache: Cache
    false_alarm: float
    carrier_hz: float
    crowded_scenario: str
    hidden_scenario: str
    beam_scenarios: list[str]

    def __post_init__(self) -> None:
        check_false_alarm(self.false_alarm)
        require(self.carrier_hz > 0, f"carrier_hz is {self.carrier_hz}; expected above 0")
        require_counts(2, draws=self.draws, outage_draws=self.outage_draws)
        require_counts(0, seed=self.seed)
        s = self.scenario
        require(
            s.Gamma_r_dB is not None and not (np.any(s.min_rate) or s.phase_bits or s.csi_nmse),
            "the figures need a radar floor, and set min_rate, phase_bits and csi_nmse themselves",
        )
        for name, values in self.grids.items():
            numbers = all(isinstance(x, int | float) for x in values)
            require(
                numbers and len(values) > 1 and values == sorted(set(values)),
                f"grids.{name} is {values}; expected two or more rising numbers",
            )
        require(self.grids["speed"][0] > 0, "grids.speed must be above 0")

    def scenario_names(self) -> list[str]:
        """Return the named scenarios that the chosen studies use."""
        uses = {
            "scenarios": self.scenarios,
            "sensing": [self.crowded_scenario],
            "hidden_target": [self.hidden_scenario],
            "beams": self.beam_scenarios,
        }
        return [name for study in self.only or uses for name in uses.get(study, ())]


@dataclass
class Study:
    """Charts, and rows of (statement, verdict, measurement)."""

    charts: list[Chart]
    findings: list[list[str]] = field(default_factory=list)


class FigureContext:
    """Draws and solves instances for the figures. Every point of a curve has the same users.

    `network` is the chosen model, and `networks` adds `unfolded_fast` to it. `named` has the
    named scenarios that the studies use.
    """

    def __init__(self, settings: FigureSettings) -> None:
        self.settings, name = settings, settings.model_file
        self.named = named_scenarios(settings.scenario_names())
        self.model = trusted_model(name, settings.layer)
        style = name if name in SHIPPED else "unfolded"
        self.network = NamedMethod(
            style, "unfolded", style, {"outage": settings.outage}, self.model
        )
        fast = NamedMethod(COMPILED[1], "unfolded", COMPILED[1], model=load_model(COMPILED[1]))
        self.networks = [self.network, *[fast] * (style != fast.label)]

    def problem(self, draws: int | None = None, **changes: Any) -> Problem:
        """Return the test draws of the scenario with some settings changed."""
        s = self.settings
        return replace(s.scenario, **changes).draw(draws or s.draws, s.seed)

    def solve(self, method: str, problem: Problem) -> Solution:
        """Return a method's designs; "unfolded" is the chosen network."""
        named = self.network if method == "unfolded" else classical(method)
        return named.solve(problem, self.settings.cache)

    def rates(self, methods: Sequence[str], problems: Sequence[Problem]) -> dict[str, np.ndarray]:
        """Return each method's sum rates, shape (points, draws)."""
        return {m: np.array([self.solve(m, p).sum_rate for p in problems]) for m in methods}


def rate_curves(
    x: Sequence[float], rates: Mapping[str, np.ndarray], suffix: str = "", line: str = "-"
) -> list[Curve]:
    """Return a curve of mean rates for each method."""
    return [curve(m + suffix, x, map(mean, rows), m, line) for m, rows in rates.items()]


def verdict(gaps: np.ndarray) -> str:
    """Judge the claim that every row of paired differences (comparisons, draws) is above 0."""
    return _above_zero([mean(row) for row in gaps])


def at_most(estimates: Sequence[Estimate], limit: float) -> str:
    """Judge the claim that every estimate is below `limit`. Its whole interval must be."""
    mirrored = ((x.value, x.high, x.low) for x in estimates)
    gaps = ([None if end is None else limit - end for end in ends] for ends in mirrored)
    return _above_zero(list(map(Estimate._make, gaps)))


def _above_zero(estimates: Sequence[Estimate]) -> str:
    if any((x.high or 0) < 0 for x in estimates):
        return "does not hold"
    if all((x.low or 0) > 0 for x in estimates):
        return "holds"
    return "holds in the mean only" if all(x.value > 0 for x in estimates) else "not resolved"


def smallest(gaps: np.ndarray) -> str:
    """Return the smallest mean of rows of paired differences, with its interval."""
    return f"{min(map(mean, gaps)).text()} bit/s/Hz"
