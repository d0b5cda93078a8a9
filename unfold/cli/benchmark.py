"""`unfold benchmark`."""

from omegaconf import DictConfig

from unfold.cli.config import checked
from unfold.cli.main import main
from unfold.evaluation.benchmark import BenchmarkSettings, benchmark


def run(config: DictConfig, overrides: list[str]) -> int:
    """Measure speed and memory."""
    benchmark(checked(BenchmarkSettings, config), main)
    return 0
