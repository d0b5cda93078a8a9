"""`unfold figures`."""

from omegaconf import DictConfig

from unfold.evaluation.figures import make_figures
from unfold.evaluation.studies import FigureSettings
from unfold.settings.compose import checked, named_scenarios


def run(config: DictConfig, overrides: list[str]) -> int:
    """Make the figures."""
    settings = checked(FigureSettings, config)
    make_figures(settings, named_scenarios(settings.scenarios))
    return 0
