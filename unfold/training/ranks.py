"""The ranks (parallel processes) of a run: where they run, and how they start and stop."""

import logging
import multiprocessing
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from unfold.errors import InputError
from unfold.training.checkpoints import save_checkpoint
from unfold.training.settings import TrainerSettings
from unfold.training.signals import (
    DEFAULT_HANDLERS,
    STOP_SIGNALS,
    Handler,
    Interrupted,
    StopRequest,
    set_handlers,
)


def placement(device: torch.device, options: TrainerSettings) -> dict[str, Any]:
    """Return the Trainer's arguments that place the ranks, on the devices from `device` on."""
    strategy: str | DDPStrategy = "auto"
    if options.devices * options.nodes > 1:
        # Discrete choices and unused stacks get no gradient from autograd.
        strategy = DDPStrategy(
            start_method="popen" if options.nodes > 1 else "spawn", find_unused_parameters=True
        )
    first = device.index
    return {
        "accelerator": device.type,
        "devices": list(range(first, first + options.devices)) if first else options.devices,
        "num_nodes": options.nodes,
        "strategy": strategy,
        # On one node, a Slurm job is one run of a sweep and not one rank of many.
        "plugins": [LightningEnvironment()] if options.nodes == 1 else [],
    }


def quieten() -> None:
    """Silence Lightning's notices, and its warnings about what a run does on purpose."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (".*resuming from a checkpoint that ended", ".*LeafSpec", ".*find_unused"):
        warnings.filterwarnings("ignore", message)


@contextmanager
def spawning(request: StopRequest) -> Iterator[None]:
    """Let the block spawn ranks. Their InputErrors are raised again, and none outlives it."""
    method, others = multiprocessing.get_start_method(True), multiprocessing.active_children()
    # A rank inherits the default start method, and would not know the one that joblib sets.
    multiprocessing.set_start_method("spawn", force=True)
    try:
        yield
    except (ProcessExitedException, ProcessRaisedException) as error:
        if request.number.value:
            raise Interrupted(request.number.value) from None
        _, found, message = str(error).rpartition("InputError: ")
        raise InputError(message.strip()) if found else error from None
    finally:
        multiprocessing.set_start_method(method, force=True)
        for rank in set(multiprocessing.active_children()) - set(others):
            rank.kill()


class RankControl(lightning.Callback):
    """Sets up each rank. After a signal to any of them, all save the same step and stop."""

    def __init__(self, threads: int, request: StopRequest, checkpoint: Path) -> None:
        self.threads, self.request, self.checkpoint = threads, request, checkpoint
        self.handlers: dict[signal.Signals, Handler] = {}

    def setup(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, stage: str
    ) -> None:
        quieten()
        torch.set_num_threads(self.threads)
        for number in STOP_SIGNALS:
            found = signal.getsignal(number)
            # A spawned rank lacks its parent's own handler, and leaves that signal to the parent.
            other = signal.SIG_IGN if found in (*DEFAULT_HANDLERS, None) else found
            self.handlers[number] = self.request if number in self.request.signals else other

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        set_handlers(self.handlers)  # replaces Lightning's, which exits without saving
        self.request.stepping.value = True

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: object) -> None:
        received = torch.tensor(self.request.number.value, device=trainer.strategy.root_device)
        if number := int(trainer.strategy.reduce(received, reduce_op="max")):
            self.request.number.value = number
            save_checkpoint(trainer, self.checkpoint)
            trainer.should_stop = True
