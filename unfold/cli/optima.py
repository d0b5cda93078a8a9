"""`unfold optima`."""

from omegaconf import DictConfig

from unfold.io.settings import checked
from unfold.studies.optima.sweep import OptimaSettings, sweep


def run(config: DictConfig, overrides: list[str]) -> int:
    """Compare a method for formulations with known optima."""
    sweep(checked(OptimaSettings, config))
    return 0
