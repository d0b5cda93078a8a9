"""Checkpoints that are written atomically and hold only tensors and plain containers."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import CheckpointIO

from unfold.errors import InputError
from unfold.io.formats.containers import FORMAT_VERSION, check_version
from unfold.runtime.atomic import atomic_path

BEST, LAST = "best.ckpt", "last.ckpt"


class SafeCheckpoints(CheckpointIO):
    """Lightning's checkpoint plugin, with a format version and `weights_only` loading."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        stream = io.BytesIO()  # torch.save would report a full disk as a RuntimeError
        torch.save({**checkpoint, "format_version": FORMAT_VERSION}, stream)
        with atomic_path(path) as partial:
            partial.write_bytes(stream.getvalue())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            version = checkpoint["format_version"]
        except Exception:
            raise InputError(
                f"{path} is damaged, or holds more than tensors; it is not loaded"
            ) from None
        check_version(path, version)
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def saved_step(folder: Path) -> int | None:
    """Return the step from which the run in a folder resumes, or None without a checkpoint."""
    path = folder / LAST
    return int(SafeCheckpoints().load_checkpoint(path)["global_step"]) if path.exists() else None
