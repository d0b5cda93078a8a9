"""`unfold train`."""

import logging
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from unfold.cli.config import checked, new_folder
from unfold.errors import InputError, require
from unfold.network.architecture import OWN_LAYERS
from unfold.network.weights import load_model
from unfold.storage.atomic import write_text
from unfold.storage.containers import FORMAT_VERSION, refuse_newer
from unfold.training.settings import TrainSettings

log = logging.getLogger(__name__)
_MAY_CHANGE = ("resume", "device", "trainer.", "cache.", "model.layer")


def run(config: DictConfig, overrides: list[str]) -> int:
    """Train a new run, or resume one."""
    if config.resume is not None:
        config = _resumed(config, overrides)
    settings = checked(TrainSettings, config)
    folder = Path(settings.resume or settings.output or new_folder("train"))
    require(
        settings.resume or settings.trainer.nodes > 1 or not (folder / "config.yaml").exists(),
        f"{folder} already holds a run; go on with resume={folder}, or choose another output",
    )
    require(
        settings.trainer.nodes == 1 or settings.resume or settings.output,
        "trainer.nodes above 1 needs output=FOLDER on a shared disk",
    )
    from unfold.training.run import Run  # Lightning is slow to import; bad settings fail first

    job = Run(settings)
    if settings.cache.shard is not None:
        settings.cache.fill(job.lessons.validation + job.lessons.taught, settings.teacher)
        return 0
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        if settings.trainer.nodes == 1:
            lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"another process is training in {folder}") from None
    try:
        stored = f"format_version: {FORMAT_VERSION}\n{OmegaConf.to_yaml(config, resolve=True)}"
        write_text(folder / "config.yaml", stored)
        log.info("training into %s; watch with: tensorboard --logdir %s", folder, folder.parent)
        job.fit(folder)
    finally:
        lock.release()
    step = load_model(folder).trained_with["step"]
    print(f"saved {folder / 'model.npz'} (step {step}, the best on validation)")
    return 0


def _resumed(config: DictConfig, overrides: list[str]) -> Any:
    """Return the run's stored configuration, with the few overrides that may change."""
    path = Path(config.resume, "config.yaml")
    require(path.is_file(), f"resume={config.resume}: expected a run's folder, with config.yaml")
    try:
        values = yaml.safe_load(path.read_bytes())
        require("format_version" in (values or ()), "it has no format_version")
        version = int(values.pop("format_version"))
        stored = OmegaConf.merge(config, values)
        layer = stored.model.layer
    except Exception as error:
        raise InputError(f"{path} is damaged ({' '.join(str(error).split())})") from None
    refuse_newer(path, version)
    require(
        layer in (config.model.layer, *OWN_LAYERS),
        f"{config.resume} uses the layer {layer}; to import and run it, add model.layer={layer}",
    )
    for override in overrides:
        key = override.partition("=")[0].lstrip("+")
        require(
            key.startswith(_MAY_CHANGE) and key != "model.layers",
            f"{key} cannot change on resume; to go on under other settings, use init=",
        )
        OmegaConf.update(stored, key, OmegaConf.select(config, key))
    return stored
