"""Turns the models, checkpoints and run settings of every earlier format into today's.

No other module needs to know an earlier format. Channels and solutions need no migration.
"""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from unfold.nn.curvature.steps import INSTANCE_FEATURES, untrained_judge

Stored = dict[str, Any]  # as JSON, YAML or a checkpoint holds it

_LAYERS = {
    "unfold.network.layer.CurvatureLayer": "unfold.nn.CurvatureLayer",
    "unfold.network.layer.PddLayer": "unfold.nn.first_order.layer.FirstOrderLayer",
}
_WORDS = {"hope": "extrapolation", "least_bend": "min_curvature", "opener": "start_selector"}
_OUR_WEIGHT = r"(.*\.)?(layer\.controller\.\w+|adapter\.out|opener\.\w+)\.\w+"
_INSTANCE_FEATURES = {2: 12, 3: 14}  # by format version
_MARKS = {  # before a model stored its kind, only that kind had a weight whose name begins so
    "plain.": "first_order",
    "start_selector.": "curvature",
    "layer.controller.constant.angle_metric": "formulation",
    "layer.schedule.tied.rho": "pdd",
}


def _translated(name: str) -> str:
    return ".".join(_WORDS.get(word, word) for word in name.split("."))


def _renamed(name: str) -> str:
    return _translated(name) if re.fullmatch(_OUR_WEIGHT, name) else name


def _widened(name: str, weight: np.ndarray, version: int) -> np.ndarray:
    """Return a weight with zeros for the instance features that came after its version."""
    known = _INSTANCE_FEATURES.get(version, INSTANCE_FEATURES)
    sees_features = re.search(r"^(network\.)?adapter\.(w_in|out\.)", name)
    if not sees_features or not weight.ndim or weight.shape[-1] < known:
        return weight
    return np.insert(weight, [known] * (INSTANCE_FEATURES - known), 0, -1)


def _before_judge(weights: Collection[str], prefix: str = "") -> dict[str, np.ndarray]:
    """Return the weights under which a default network from before `Judge` acts as it did."""
    if f"{prefix}start_selector.constant.window" not in weights or f"{prefix}judge.out" in weights:
        return {}
    added = {f"judge.{name}": x for name, x in untrained_judge().items()}
    added["adapter.by_distance"] = np.ones(1)
    return {prefix + name: x.astype(np.float32) for name, x in added.items()}


def _kind(weights: Collection[str]) -> str:
    marked = (kind for mark, kind in _MARKS.items() for name in weights if name.startswith(mark))
    return next(marked, "black_box")


def migrate_model(
    version: int, description: Stored, weights: dict[str, np.ndarray]
) -> tuple[Stored, dict[str, np.ndarray]]:
    """Return a model file's description, which is its kind and architecture, and its weights."""
    if "kind" in description:
        return description, weights | _before_judge(weights)
    weights = {_renamed(name): _widened(name, x, version) for name, x in weights.items()}
    kind, layer = _kind(weights), description["layer"]
    depths = {x: description.pop(x) for x in list(description) if x.startswith("constrained_")}
    extra = depths if kind == "first_order" else {}
    if kind == "pdd" and "layer.schedule.constant.power_backoff" not in weights:
        extra = {"linearised": True}
    changes = {"kind": kind, "layer": _LAYERS.get(layer, layer), "extra": extra}
    return {"break_symmetry": version > 3} | description | changes, weights | _before_judge(weights)


def migrate_checkpoint(checkpoint: Stored, learned: Sequence[str]) -> None:
    """Update a checkpoint in place. `learned` names the weights of the optimizer, in its order."""
    weights = {_renamed(name): x for name, x in checkpoint["state_dict"].items()}
    places = [(weights, name, name) for name in weights]
    for index, moments in checkpoint["optimizer_states"][0]["state"].items():
        places += [(moments, key, learned[index]) for key in moments]
    for tensors, key, name in places:
        widened = _widened(name, tensors[key].numpy(force=True), checkpoint["format_version"])
        tensors[key] = tensors[key].new_tensor(widened)
    for name, x in _before_judge(weights, "network.").items():
        weights[name] = next(iter(weights.values())).new_tensor(x)
    checkpoint["state_dict"] = weights
    checkpoint.setdefault("before", [])
    for monitor in checkpoint["callbacks"].values():
        monitor.setdefault("first_objective", None)


def migrate_settings(version: int, settings: Stored) -> None:
    """Update a run's `config.yaml` in place. Settings that are newer than it stay absent."""
    model, optimizer, scenario = (settings[x] for x in ("model", "optimizer", "scenario"))
    model["layer"] = _LAYERS.get(model["layer"], model["layer"])
    if version < 5:
        for key in optimizer.keys() & {"learn", "freeze"}:
            optimizer[key] = [_translated(pattern) for pattern in optimizer[key]]
        if scenario.get("min_rate") == 0:  # which then stood for "not set"
            scenario["min_rate"] = None
