"""`unfold figures`."""

from omegaconf import DictConfig

from unfold.cli.config import checked
from unfold.evaluation.figures import make_figures
from unfold.evaluation.studies import FigureSettings


def run(config: DictConfig, overrides: list[str]) -> int:
    """Make the figures."""
    make_figures(checked(FigureSettings, config))
    return 0
