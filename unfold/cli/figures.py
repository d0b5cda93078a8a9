"""`unfold figures`."""

from omegaconf import DictConfig

from unfold.data.named_scenarios import named_scenarios
from unfold.io.settings import checked
from unfold.studies.context import FigureSettings
from unfold.studies.figures import make_figures


def run(config: DictConfig, overrides: list[str]) -> int:
    """Make the figures."""
    settings = checked(FigureSettings, config)
    make_figures(settings, named_scenarios(settings.scenario_names()))
    return 0
