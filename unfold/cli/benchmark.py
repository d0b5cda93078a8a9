"""`unfold benchmark`."""

from omegaconf import DictConfig

from unfold.cli.main import main
from unfold.data.named_scenarios import named_scenarios
from unfold.io.settings import checked
from unfold.studies.benchmark import BenchmarkSettings, benchmark


def run(config: DictConfig, overrides: list[str]) -> int:
    """Measure speed and memory."""
    settings = checked(BenchmarkSettings, config)
    wanted = not settings.only or "scenarios" in settings.only
    benchmark(settings, named_scenarios(settings.scenarios if wanted else []), main)
    return 0
