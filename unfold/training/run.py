"""One training run, from its settings to `model.npz`."""

import logging
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch.multiprocessing import ProcessRaisedException

from unfold.errors import InputError, require
from unfold.methods import trusted_model
from unfold.network.architecture import OWN_LAYERS, Architecture
from unfold.network.eager import AnyNetwork, build_network, check_device, to_network
from unfold.training.checkpoints import SafeCheckpoints
from unfold.training.lessons import Lessons
from unfold.training.module import Unfolding
from unfold.training.monitor import Monitor
from unfold.training.settings import TrainSettings

_PLACES = ("output", "resume", "cache", "input", "init")  # paths stay out of a model file


class Run:
    """Building one checks the settings and reads the data; `fit` is the first to write."""

    def __init__(self, settings: TrainSettings) -> None:
        self.settings, self.device = settings, check_device(settings.device)
        self.lessons = Lessons(settings)
        network, seen_files = _first_network(settings)
        self.module = Unfolding(network, self.lessons)
        recorded = asdict(replace(settings, model=network.architecture))
        self.trained_with = {
            "settings": {k: v for k, v in recorded.items() if k not in _PLACES and v is not None},
            "files": sorted({*seen_files, *self.lessons.source.files}),
        }

    def fit(self, folder: Path) -> None:
        """Train into `folder`, from its last checkpoint if it has one."""
        self.lessons.ask_teacher()  # before the ranks start, so that it happens once
        last = folder / "last.ckpt"
        if last.exists():
            SafeCheckpoints().load_checkpoint(last)
        threads = torch.get_num_threads()
        try:
            with warnings.catch_warnings():
                _quieten()
                self._trainer(folder).fit(self.module, ckpt_path=last if last.exists() else None)
        except ProcessRaisedException as error:
            _, found, message = str(error).rpartition("InputError: ")
            raise InputError(message.strip()) if found else error from None
        finally:
            torch.set_num_threads(threads)

    def _trainer(self, folder: Path) -> lightning.Trainer:
        options, index = self.settings.trainer, self.device.index
        strategy: Any = "auto"
        if options.devices * options.nodes > 1:
            # Discrete choices and unused stacks get no gradient from autograd.
            start: Any = "popen" if options.nodes > 1 else "spawn"
            strategy = DDPStrategy(start_method=start, find_unused_parameters=True)
        # On one node, a Slurm job is one run of a sweep and not one rank of many.
        alone = [LightningEnvironment()] if options.nodes == 1 else []
        return lightning.Trainer(
            accelerator=self.device.type,
            devices=[index] if index and options.devices == 1 else options.devices,
            num_nodes=options.nodes,
            strategy=strategy,
            max_steps=options.steps,
            max_epochs=-1,
            logger=TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False),
            callbacks=[_RankSetup(options.threads), Monitor(folder, self.trained_with)],
            plugins=[SafeCheckpoints(), *alone],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )


class _RankSetup(lightning.Callback):
    """Applies the settings of a process to each rank."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def setup(self, trainer: Any, module: Any, stage: str) -> None:
        _quieten()
        torch.set_num_threads(self.threads)


def _quieten() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (".*resuming from a checkpoint that ended", ".*LeafSpec", ".*find_unused"):
        warnings.filterwarnings("ignore", message)


def _first_network(settings: TrainSettings) -> tuple[AnyNetwork, list[str]]:
    """Return the network to start from, and the hashes of the files that it has trained on."""
    if settings.init is None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            return build_network(settings.model), []
    layer = settings.model.layer
    model = trusted_model(settings.init, None if layer in OWN_LAYERS else layer)
    require(
        settings.model in (Architecture(layer=layer), model.architecture)
        and (layer in OWN_LAYERS or layer == model.architecture.layer),
        f"init={settings.init} fixes the architecture; leave out the model settings",
    )
    return to_network(model), model.trained_with.get("files", [])
