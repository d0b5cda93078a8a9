"""A run's checkpoints, which hold only tensors and plain containers."""

from contextlib import nullcontext
from pathlib import Path

import lightning
import torch

from unfold.errors import InputError
from unfold.io.formats.containers import check_version
from unfold.nn.migrations import Stored
from unfold.runtime.atomic import atomic_path

BEST, LAST = "best.ckpt", "last.ckpt"


def save_checkpoint(trainer: lightning.Trainer, path: Path) -> None:
    """Save on all ranks together. Lightning alone may copy onto the file from another disk."""
    with atomic_path(path) if trainer.is_global_zero else nullcontext(path) as partial:
        trainer.save_checkpoint(partial, weights_only=False)


def load_checkpoint(path: Path) -> Stored:
    """Return a checkpoint of this release or an earlier one, without running any code in it."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["format_version"]
    except Exception:
        raise InputError(
            f"{path} is damaged, or holds more than tensors; it is not loaded"
        ) from None
    check_version(path, version)
    return checkpoint


def saved_step(folder: Path) -> int | None:
    """Return the step from which the run in a folder resumes, or None without a checkpoint."""
    path = folder / LAST
    return int(load_checkpoint(path)["global_step"]) if path.exists() else None
