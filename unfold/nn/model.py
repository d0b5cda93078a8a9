"""A trained network as plain arrays, and its file. Nothing here needs PyTorch or pickle."""

import copy
import functools
import json
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np

from unfold.errors import InputError, require
from unfold.io.formats.containers import read_arrays, write_arrays
from unfold.nn.architecture import Architecture
from unfold.nn.kinds import KINDS
from unfold.nn.migrations import Stored, migrate_model

COMPILED = ("unfolded", "unfolded_fast")  # the shipped models that run in the kernel
SHIPPED = (*COMPILED, "wmmse_pdd", "gnn")
GENERAL = "unfolded_general"  # the model that `unfolded` takes for a formulation
_NOT_WEIGHTS = ("architecture", "trained_with", "format_version")


@dataclass
class Model:
    """A kind of network, its architecture, its weights by PyTorch name, and how it was trained."""

    kind: str
    architecture: Architecture
    weights: dict[str, np.ndarray]
    trained_with: Stored = field(default_factory=dict)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a `.npz` model file."""
        description = {"kind": self.kind, **asdict(self.architecture)}
        texts = {"architecture": description, "trained_with": self.trained_with}
        write_arrays(path, self.weights | {k: np.array(json.dumps(v)) for k, v in texts.items()})


def model_path(name: str | PathLike[str]) -> Path:
    """Return the file of a shipped model's name, a run's folder or a file's path."""
    if name in (*SHIPPED, GENERAL):
        return Path(__file__).parents[1] / "models" / f"{name}.npz"
    return Path(name) / "model.npz" if Path(name).is_dir() else Path(name)


def load_model(name: str | PathLike[str]) -> Model:
    """Read a model file, a run's `model.npz`, or a shipped model by name."""
    if name in (*SHIPPED, GENERAL):
        return copy.deepcopy(_shipped(str(name), model_path(name).read_bytes()))
    return _read(name)


@functools.cache
def _shipped(name: str, content: bytes) -> Model:
    """Parse a shipped model once per `content` of its file: that takes as long as 300 designs."""
    return _read(name)


def _read(name: str | PathLike[str]) -> Model:
    path = model_path(name)
    require(
        path.suffix.lower() == ".npz",
        f"model {name}: expected {', '.join(SHIPPED)}, a run's folder, or its model.npz",
    )
    arrays = read_arrays(path)
    require("architecture" in arrays, f"{path} is not a model: it has {', '.join(arrays)}")
    weights = {key: array for key, array in arrays.items() if key not in _NOT_WEIGHTS}
    for key, array in weights.items():
        require(
            array.dtype.kind in "biufc" and np.isfinite(array).all(),
            f"{path}: weight {key} is not finite",
        )
    try:
        description = dict(json.loads(str(arrays["architecture"])))
        description, weights = migrate_model(arrays["format_version"].item(), description, weights)
        kind = KINDS[description.pop("kind")].name
        trained_with = dict(json.loads(str(arrays.get("trained_with", "{}"))))
        return Model(kind, Architecture(**description), weights, trained_with)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} has a damaged description ({error})") from None
