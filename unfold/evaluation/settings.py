"""The settings of an evaluation, and the instances that they select."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any

from unfold.data.scenario import Scenario
from unfold.data.sources import SourceSettings, unseen_rows
from unfold.errors import require, require_counts
from unfold.io.charts import Style
from unfold.io.schema import ANY_CHANNEL, DECIBEL_NAMES, DEFAULTS, LINEAR_NAMES, NAMES
from unfold.methods.method import Method
from unfold.methods.table import methods_for
from unfold.nn.model import Model
from unfold.system.protocols import AnyProblem
from unfold.training.cache import Cache
from unfold.training.pilot_settings import PilotSettings


@dataclass(kw_only=True)
class EvaluateSettings(SourceSettings):
    """The keys of conf/evaluate.yaml."""

    model_file: Any
    layer: str | None
    device: str | None
    draws: int
    timed_draws: int
    baselines: list[str] | None
    budgets: bool
    false_alarm: float
    outage: float
    min_rate_outage: float | None = None
    sweep: dict[str, Any]
    output: str | None
    style: Style
    cache: Cache
    labels: list[str] | None = None
    pilots: PilotSettings = field(default_factory=PilotSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_counts(1, draws=self.draws, timed_draws=self.timed_draws)
        own = {f"data.{key}": values for key, values in self.sweep.pop("data", {}).items()}
        self.sweep = self.sweep.pop("scenario", {}) | self.sweep | own
        for key, values in self.sweep.items():
            require(
                isinstance(values, list) and values,
                f"sweep.{key} is {values}; expected a list such as [16,32,64]",
            )

    def baseline_rows(self, kind: str) -> list[Method]:
        """Return the user's baselines, or else the usual ones for this kind of problem."""
        rows = methods_for(kind)
        if self.baselines is None:
            return [row for row in rows.values() if kind in row.baseline_for]
        for name in self.baselines:
            require(name in rows, f"baselines has {name}; for {kind}s, expected {', '.join(rows)}")
        return [rows[name] for name in dict.fromkeys(self.baselines)]

    def in_papers_setting(self) -> bool:
        """Return whether the instances are draws of the paper's setting, with no limit changed."""
        return self.input is None and self.is_default_scenario()

    def at(self, key: str, value: Any) -> "EvaluateSettings":
        """Return the settings at one point of a sweep."""
        point = functools.partial(replace, self, sweep={}, budgets=False)
        if key.startswith("data."):
            return point(data=self.data | {key.removeprefix("data."): value})
        # The swept value replaces a limit that the user has set, in linear units or in dB.
        twin = DECIBEL_NAMES.get(key) or LINEAR_NAMES.get(key, key)
        cleared: dict[str, Any] = {name: None for name in (key, twin) if name in NAMES}
        require(key not in ANY_CHANNEL, f"sweep.{key}: a channel cannot be swept")
        # A formulation cannot tell a scenario's phase_bits=0 from none, and would take its default.
        drawn = self.input is None and not (self.formulation and key in DEFAULTS)
        if drawn and key in (setting.name for setting in fields(Scenario)):
            return point(scenario=replace(self.scenario, **{key: value}), **cleared)
        require(key in NAMES, f"sweep.{key}: expected a limit, or without input a scenario setting")
        return point(**cleared | {key: value})

    def instances(self, models: Iterable[Model]) -> tuple[AnyProblem, str]:
        """Return the test instances, and in words where they come from."""
        if self.input is None:
            return self.draw(self.draws, self.seed), f"{self.draws} test draws of the scenario"
        problem = self.read()
        rows, kind = unseen_rows(problem, models)
        text = f"{min(self.draws, len(rows))} of the {len(rows)} {kind}instances of {self.input}"
        return problem[rows[: self.draws]], text
