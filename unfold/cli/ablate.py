"""`unfold ablate`."""

from omegaconf import DictConfig

from unfold.data.named_scenarios import named_scenarios
from unfold.io.settings import checked, compose
from unfold.studies.ablation import AblateSettings, ablate
from unfold.training.settings import TrainSettings, train_settings


def run(config: DictConfig, overrides: list[str]) -> int:
    """Compose each variant as `unfold train` would, then train and compare them."""
    settings = checked(AblateSettings, config)

    def training(changes: list[str], seed: int) -> TrainSettings:
        composed = compose("train", [*settings.base, *changes, f"seed={seed}"])
        composed.cache = config.cache
        return train_settings(composed)

    runs = {
        name: [training(settings.variants[name], seed) for seed in settings.seeds]
        for name in settings.only or settings.variants
    }
    ablate(settings, runs, named_scenarios(settings.scenarios))
    return 0
