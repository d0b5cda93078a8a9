"""`unfold evaluate`."""

from pathlib import Path

from omegaconf import DictConfig

from unfold.evaluation.run import evaluate
from unfold.evaluation.settings import EvaluateSettings
from unfold.io.settings import checked, new_folder


def run(config: DictConfig, overrides: list[str]) -> int:
    """Evaluate. A baseline's infeasible designs are results, so they leave the status at 0."""
    settings = checked(EvaluateSettings, config)
    evaluate(settings, Path(settings.output or new_folder("evaluate")))
    return 0
