"""`unfold families`."""

from omegaconf import DictConfig

from unfold.io.settings import checked
from unfold.studies.families import FamilySettings, sweep


def run(config: DictConfig, overrides: list[str]) -> int:
    """Compare the networks with `search` on random families."""
    sweep(checked(FamilySettings, config))
    return 0
