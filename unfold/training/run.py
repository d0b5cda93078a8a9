"""One training run, from its settings to `model.npz`."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfold.data.sources import Source
from unfold.errors import InputError, require
from unfold.nn.architecture import Architecture
from unfold.nn.kinds import OWN_LAYERS, PILOTS, kind_of
from unfold.nn.model import GENERAL
from unfold.nn.network import Network, build_network, check_device, to_network
from unfold.nn.solving import trusted_model
from unfold.training.checkpoints import LAST, saved_step
from unfold.training.data import ALGORITHM, TrainingData
from unfold.training.module import OwnLoss, Unfolding
from unfold.training.monitor import Monitor
from unfold.training.ranks import RankControl, placement, quieten, spawning
from unfold.training.seeding import seeded
from unfold.training.settings import TrainSettings
from unfold.training.signals import StopRequest

# These settings may hold paths, which stay out of a model file.
_NOT_RECORDED = ("output", "resume", "cache", "input", "init", "data", "pilots")


class Run:
    """A training run. Building it checks the settings and reads the data; only `fit` writes.

    `network`, `source` and `loss` take the place of those that the settings name.
    """

    def __init__(
        self,
        settings: TrainSettings,
        network: Network | None = None,
        source: Source | None = None,
        loss: OwnLoss | None = None,
    ) -> None:
        self.settings, self.device = settings, check_device(settings.device)
        network = _initial_network(settings) if network is None else network
        require(network.kind != PILOTS, "this model designs from pilots; add pilots.patterns=")
        if kind_of(network).for_formulations:
            require(settings.formulation, "this model solves formulations; add formulation=")
        else:
            require(
                not settings.formulation,
                "a formulation needs its own layer; leave out model= and init=",
            )
        require(
            settings.teacher.method != ALGORITHM or ALGORITHM in network.baselines(),
            "teacher=algorithm needs an Iteration as layer=; the paper's is teacher=exact",
        )
        seen_files = network.trained_with.get("files", [])
        self.data = TrainingData(settings, source, network.takes_any_scene, seen_files)
        self.module = Unfolding(network, self.data, loss)
        values = asdict(replace(settings, model=network.architecture))
        recorded = {k: v for k, v in values.items() if k not in _NOT_RECORDED and v is not None}
        self.trained_with = {
            "settings": recorded,
            "files": sorted({*seen_files, *getattr(self.data.source, "files", ())}),
        }

    def is_first_rank(self) -> bool:
        """Return whether this process writes the run's files. On several nodes, only one does.

        Ranks that do not fit the devices or the Slurm job are refused.
        """
        return self._trainer(logger=False).is_global_zero

    def fit(self, folder: Path) -> None:
        """Train into `folder`, from its last checkpoint if it has one.

        SIGINT and SIGTERM raise `Interrupted`, once the present step is saved.
        """
        request, threads = StopRequest(), torch.get_num_threads()
        with request.listening(), seeded(self.settings.seed):
            self.data.ask_teacher(
                self.module.network
            )  # before the ranks start, so that it happens once
            last = None if saved_step(folder) is None else folder / LAST
            monitor = Monitor(folder, self.trained_with)
            trainer = self._trainer(
                default_root_dir=folder,  # on Slurm, Lightning resumes from any hpc_ckpt there
                logger=monitor.logger,
                callbacks=[
                    monitor,
                    RankControl(self.settings.trainer.threads, request, folder / LAST),
                ],
            )
            try:
                with warnings.catch_warnings(), spawning(request):
                    quieten()
                    trainer.fit(self.module, ckpt_path=last, weights_only=True)
            finally:
                torch.set_num_threads(threads)

    def _trainer(self, **outputs: Any) -> lightning.Trainer:
        options = self.settings.trainer
        ranks = placement(self.device, options)
        try:
            with warnings.catch_warnings():
                quieten()
                trainer = lightning.Trainer(
                    max_steps=options.steps,
                    max_epochs=-1,
                    enable_checkpointing=False,
                    enable_progress_bar=False,
                    enable_model_summary=False,
                    **ranks | outputs,
                )
            if cluster := getattr(trainer.strategy, "cluster_environment", None):
                cluster.validate_settings(options.devices, options.nodes)
        except (MisconfigurationException, RuntimeError, ValueError) as error:
            slurm = f"; on Slurm use --nodes={options.nodes} --ntasks-per-node={options.devices}"
            advice = slurm if options.nodes > 1 else ""
            raise InputError(
                f"device={self.device} trainer.devices={options.devices} "
                f"trainer.nodes={options.nodes} cannot run here{advice} "
                f"({' '.join(str(error).partition('HINT')[0].split())})"
            ) from None
        return trainer


def _initial_network(settings: TrainSettings) -> Network:
    """Return the network to start from."""
    layer, resumed = settings.model.layer, Path(settings.resume or "", "model.npz")
    custom = None if layer in OWN_LAYERS else layer
    if settings.resume and resumed.is_file():  # `init` may have changed or gone since
        model = trusted_model(resumed, custom)
    elif settings.init is None:
        with seeded(settings.seed):
            return build_network(settings.model, bool(settings.formulation))
    else:
        general = settings.formulation and settings.init == "unfolded"
        model = trusted_model(GENERAL if general else settings.init, custom)
        is_unchanged = settings.model in (Architecture(layer=layer), model.architecture)
        require(
            settings.resume or (is_unchanged and custom in (None, model.architecture.layer)),
            f"init={settings.init} fixes the architecture; leave out the model settings",
        )
    return to_network(model)
