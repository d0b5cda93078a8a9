"""`unfold benchmark`."""

from omegaconf import DictConfig

from unfold.cli.main import main
from unfold.evaluation.benchmark import BenchmarkSettings, benchmark
from unfold.settings.compose import checked, named_scenarios


def run(config: DictConfig, overrides: list[str]) -> int:
    """Measure speed and memory."""
    settings = checked(BenchmarkSettings, config)
    benchmark(settings, named_scenarios(settings.scenarios), main)
    return 0
