"""The verbs that write a report. Each imports its own code, since that takes seconds.

A method's infeasible designs are results here, so they leave the exit status at 0.
"""

from pathlib import Path

from omegaconf import DictConfig

from unfold.io.settings import checked, compose, new_folder


def evaluate(config: DictConfig) -> None:
    """Compare networks with the exact optimizer and the baselines."""
    from unfold.evaluation.run import evaluate
    from unfold.evaluation.settings import EvaluateSettings

    settings = checked(EvaluateSettings, config)
    evaluate(settings, Path(settings.output or new_folder("evaluate")))


def figures(config: DictConfig) -> None:
    """Make the figures."""
    from unfold.studies.context import FigureSettings
    from unfold.studies.figures import make_figures

    make_figures(checked(FigureSettings, config))


def benchmark(config: DictConfig) -> None:
    """Measure speed and memory."""
    from unfold.cli.main import main
    from unfold.studies.benchmark import BenchmarkSettings, benchmark

    benchmark(checked(BenchmarkSettings, config), main)


def ablate(config: DictConfig) -> None:
    """Compose each variant as `unfold train` would, then train and compare them."""
    from unfold.studies.ablation import AblateSettings, ablate
    from unfold.training.settings import TrainSettings, train_settings

    settings = checked(AblateSettings, config)

    def training(changes: list[str], seed: int) -> TrainSettings:
        composed = compose("train", [*settings.base, *changes, f"seed={seed}"])
        composed.cache = config.cache
        return train_settings(composed)

    runs = {
        name: [training(settings.variants[name], seed) for seed in settings.seeds]
        for name in settings.only or settings.variants
    }
    ablate(settings, runs)


def families(config: DictConfig) -> None:
    """Compare the networks with `search` on random families."""
    from unfold.studies.families import FamilySettings, sweep

    sweep(checked(FamilySettings, config))


def optima(config: DictConfig) -> None:
    """Compare a method for formulations with known optima."""
    from unfold.studies.optima.sweep import OptimaSettings, sweep

    sweep(checked(OptimaSettings, config))
