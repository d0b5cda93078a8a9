"""`unfold benchmark`."""

from omegaconf import DictConfig

from unfold.cli.main import main
from unfold.data.named_scenarios import named_scenarios
from unfold.io.settings import checked
from unfold.studies.benchmark import BenchmarkSettings, benchmark


def run(config: DictConfig, overrides: list[str]) -> int:
    """Measure speed and memory."""
    settings = checked(BenchmarkSettings, config)
    wanted = "scenarios" in (settings.only or ["scenarios"])
    benchmark(settings, named_scenarios(settings.scenarios * wanted), main)
    return 0
