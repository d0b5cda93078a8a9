"""The scenarios of conf/scenario, by name."""

from dataclasses import replace
from typing import Any

from unfold.data.scenario import Scenario
from unfold.io.settings import checked, compose


def named_scenario(name: str, **settings: Any) -> Scenario:
    """Return the scenario of conf/scenario with this name, and with `settings` changed."""
    stored = compose("generate", [f"scenario={name}"]).scenario
    return replace(checked(Scenario, stored), **settings)


def named_scenarios(names: list[str]) -> dict[str, Scenario]:
    """Return the scenarios with these names."""
    return {name: named_scenario(name) for name in names}
