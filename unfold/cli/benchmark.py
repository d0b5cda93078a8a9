"""`unfold benchmark`."""

from omegaconf import DictConfig

from unfold.cli.config import checked, named_scenarios
from unfold.cli.main import main
from unfold.evaluation.benchmark import BenchmarkSettings, benchmark


def run(config: DictConfig, overrides: list[str]) -> int:
    """Measure speed and memory."""
    settings = checked(BenchmarkSettings, config)
    benchmark(settings, named_scenarios(settings.scenarios), main)
    return 0
