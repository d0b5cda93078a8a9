"""The names of earlier releases: modules, classes, fields and weights that have since changed.

Nothing else in the package needs to know a former name.
"""

import functools
import importlib
import operator
import re
import sys
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from typing import Any, TypeVar

import numpy as np

Wrapped = TypeVar("Wrapped")

_MODULES = {  # a former module under `unfold`, and the modules that hold its names now
    "channels.deepmimo": "data.deepmimo",
    "channels.drawing": "data.drawing",
    "channels.mixture": "data.mixture",
    "channels.reciprocity": "data.reciprocity",
    "channels.scenario": "data.scenario data.drawing",
    "channels.tracing": "data.tracing",
    "charts": "io.charts",
    "datasets.cache": "training.cache",
    "datasets.inputs": "data.inputs",
    "datasets.sources": "data.sources",
    "evaluation.ablation": "studies.ablation",
    "evaluation.benchmark": "studies.benchmark",
    "evaluation.contenders": "evaluation.named_methods",
    "evaluation.figures": "studies.figures",
    "evaluation.lineup": "evaluation.participants",
    "evaluation.paper_figures": "studies.paper_figures",
    "evaluation.reference": "studies.references",
    "evaluation.studies": "studies.context",
    "evaluation.tradeoffs": "studies.tradeoffs",
    "evaluation.views": "evaluation.plots",
    "files.axes": "io.reading.axes",
    "files.cells": "io.reading.cells",
    "files.doubts": "io.reading.ambiguity",
    "files.names": "io.reading.names",
    "files.problems": "data.problem_files",
    "files.solutions": "data.solution_files",
    "files.typed": "io.typed",
    "files.unused": "io.reading.unused",
    "fingerprints": "runtime.hashes",
    "network.architecture": "nn.architecture",
    "network.controller": "nn.controller",
    "network.eager": "nn.eager",
    "network.first_order.eager": "nn.first_order.eager",
    "network.first_order.layer": "nn.first_order.layer",
    "network.first_order.model": "nn.first_order.model",
    "network.first_order.receiver": "nn.first_order.receiver",
    "network.first_order.retries": "nn.first_order.retries",
    "network.first_order.routing": "nn.first_order.routing",
    "network.first_order.schedule": "nn.first_order.schedule",
    "network.first_order.state": "nn.first_order.state",
    "network.first_order.steps": "nn.first_order.steps",
    "network.kernel.grids": "nn.kernel.grids",
    "network.kernel.memory": "nn.kernel.lbfgs",
    "network.kernel.pool": "nn.kernel.pool",
    "network.kernel.run": "nn.kernel.run",
    "network.kernel.solver": "nn.kernel.solver",
    "network.kernel.starts": "nn.kernel.starts",
    "network.kernel.steering": "nn.kernel.layer",
    "network.kernel.streams": "nn.kernel.streams",
    "network.kernel.surface": "nn.kernel.surface",
    "network.kernel.traits": "nn.kernel.instance_features",
    "network.kernel.vectors": "nn.kernel.vectors",
    "network.kernel.workspace": "nn.kernel.workspace",
    "network.layer": "nn.curvature.layer nn.first_order.layer",
    "network.memory": "nn.curvature.lbfgs",
    "network.model": "nn.model",
    "network.penalty": "nn.curvature.penalty",
    "network.receiver": "nn.first_order.receiver",
    "network.retries": "nn.first_order.retries",
    "network.routing": "nn.first_order.routing",
    "network.schedule": "nn.first_order.schedule",
    "network.stack": "nn.stack",
    "network.starts": "nn.starts",
    "network.state": "nn.curvature.state nn.first_order.state",
    "network.steps": "nn.curvature.steps",
    "network.traits": "nn.instance_features",
    "network.weights": "nn.model",
    "optimizers.cones": "solvers.exact.cones",
    "optimizers.direct": "solvers.exact.direct",
    "optimizers.exact": "solvers.exact.algorithm2",
    "optimizers.lbfgs": "solvers.search.lbfgs",
    "optimizers.openings": "solvers.user_sets",
    "optimizers.pdd": "solvers.exact.pdd",
    "optimizers.reduced": "solvers.search.reduced",
    "optimizers.robust": "solvers.robust",
    "optimizers.search": "solvers.search.multistart",
    "optimizers.starts": "solvers.starts",
    "optimizers.surrogate": "solvers.exact.surrogate",
    "optimizers.uncertainty": "system.uncertainty",
    "physics.channels": "system.physics.channels",
    "physics.limits": "system.physics.limits",
    "physics.links": "system.physics.links",
    "physics.streams": "system.physics.streams",
    "progress": "runtime.progress",
    "settings.compose": "io.settings data.named_scenarios",
    "settings.values": "io.typed",
    "solvers.uncertainty": "system.uncertainty",
    "storage.atomic": "runtime.atomic",
    "storage.containers": "io.formats.containers",
    "storage.hdf5": "io.formats.hdf5",
    "storage.lazy": "io.formats.lazy",
    "storage.locks": "runtime.locks",
    "storage.mat5": "io.formats.mat5 io.formats.matlab",
    "storage.matlab": "io.formats.matlab",
    "storage.npy": "io.formats.npy",
    "storage.tensors": "io.formats.tensors",
    "studies.bench": "studies.context",
    "studies.identity": "studies.result_keys",
    "studies.yardsticks": "studies.references",
    "system.catalogue": "io.schema",
    "system.designs": "system.check solvers.finish",
    "system.floors": "solvers.repair",
    "system.jit": "runtime.jit",
    "system.layout": "io.layout",
    "system.threads": "runtime.threads",
    "system.variables": "io.conversion",
    "system.warm": "solvers.warm_start",
}
FORMER_PACKAGES = {
    *["channels", "datasets", "files", "network", "optimizers", "physics", "settings", "storage"],
    *("network.first_order", "network.kernel"),
}
_NAMES = {  # of functions and classes
    "Bench": "FigureContext",
    "Desk": "RepairWorkspace",
    "Draft": "Candidate",
    "Extent": "Dimensions",
    "FIELDS": "SOLUTION_FIELDS",
    "Lineup": "Participants",
    "Link": "StreamPowers",
    "Opener": "StartSelector",
    "Opening": "StartSettings",
    "PddLayer": "FirstOrderLayer",
    "Penalty": "Lagrangian",
    "Room": "ThreadMemory",
    "Slopes": "Derivatives",
    "Spare": "RepairBuffers",
    "assemble": "Problem.assembled",
    "blank_desk": "blank_workspace",
    "blank_draft": "blank_candidate",
    "blank_slopes": "blank_derivatives",
    "blank_spare": "blank_buffers",
    "carry_back": "backpropagate",
    "desk_with": "workspace_with",
    "draw_to_alphabet": "add_split_penalty",
    "judge": "evaluate",
    "keep": "accept",
    "listen": "compute_sinrs",
    "make_room": "thread_memory",
    "note_sketch": "take_snapshot",
    "price": "set_multipliers",
    "prices": "floor_multipliers",
    "seats": "servable_users",
    "small_gradient": "tail_gradient",
    "small_metric": "tail_metric",
    "squash": "softsign",
    "traits": "instance_features",
    "warm_draft": "warm_candidate",
    "weigh": "stream_weights",
}
_FIELDS = {  # of attributes, keyword arguments and weights
    "extent": "dimensions",
    "hope": "extrapolation",
    "inverse_bends": "inverse_curvatures",
    "least_bend": "min_curvature",
    "opener": "start_selector",
    "promised": "decrement",
    "pulls": "phase_slopes",
    "reach": "trust_radius",
}
FORMER_LAYERS = {  # as model files and settings name them
    "unfold.network.layer.CurvatureLayer": "unfold.nn.CurvatureLayer",
    "unfold.network.layer.PddLayer": "unfold.nn.first_order.layer.FirstOrderLayer",
}
_BUILT_IN_WEIGHT = r"(.*\.)?(layer\.controller\.\w+|adapter\.out|(opener|start_selector)\.\w+)\.\w+"
_INSTANCE_FEATURES = {2: 12, 3: 14}  # by format version


def forwarding(module: str) -> Callable[[str], Any]:
    """Return the `__getattr__` by which a module gives its former names."""
    former = module.removeprefix("unfold.")

    def find(name: str) -> Any:
        if f"{former}.{name}" in {*_MODULES, *FORMER_PACKAGES}:
            return importlib.import_module(f"{module}.{name}")
        homes = [] if former in FORMER_PACKAGES else _MODULES.get(former, former).split()
        for present in () if name.startswith("__") else (name, _NAMES.get(name, name)):
            for home in homes:
                found = importlib.import_module(f"unfold.{home}")
                if present.partition(".")[0] in vars(found):
                    return operator.attrgetter(present)(found)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _FormerModules:
    """The last importer to be asked. It stands in for the modules that have no file any more."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        package, _dot, former = name.partition(".")
        if package != "unfold" or former not in {*_MODULES, *FORMER_PACKAGES}:
            return None
        return ModuleSpec(name, loader, is_package=former in FORMER_PACKAGES)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        module.__getattr__ = forwarding(module.__name__)


sys.meta_path.append(_FormerModules())


def former_attribute(name: str) -> Any:
    """Return a property that reads the attribute which once had this name."""
    return property(lambda self: getattr(self, _FIELDS[name]))


def with_former_keywords(function: Wrapped) -> Wrapped:
    """Let a function take its keyword arguments by their former names too."""
    plain: Any = function

    @functools.wraps(plain)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return plain(*arguments, **{_FIELDS.get(name, name): x for name, x in keywords.items()})

    wrapped: Any = call
    return wrapped


def with_former_fields(kind: Wrapped) -> Wrapped:
    """Let a named tuple be made, changed and read by its fields' former names too."""
    named: Any = kind
    named.__new__ = with_former_keywords(named.__new__)
    named._replace = with_former_keywords(named._replace)
    for former, present in _FIELDS.items():
        if present in named._fields:
            setattr(named, former, former_attribute(former))
    return kind


def _translated(weight: str, words: Mapping[str, str]) -> str:
    if not re.fullmatch(_BUILT_IN_WEIGHT, weight):
        return weight
    return ".".join(words.get(word, word) for word in weight.split("."))


def present_weight_name(weight: str) -> str:
    """Return today's name of a stored weight."""
    return _translated(weight, _FIELDS)


def former_weight_name(weight: str) -> str:
    """Return the name by which the settings of earlier releases select a weight."""
    return _translated(weight, {present: former for former, present in _FIELDS.items()})


def rename_weights(_module: Any, weights: dict[str, Any], *_: Any) -> None:
    """Give stored weights today's names, in place. This is a hook of `load_state_dict`."""
    for name in list(weights):
        weights[present_weight_name(name)] = weights.pop(name)


def widened(name: str, weight: np.ndarray, version: Any, features: int) -> np.ndarray:
    """Return a weight of some format version, with zeros for the instance features after it."""
    sees_features = re.search(r"^(network\.)?adapter\.(w_in|out\.)", name)
    known = _INSTANCE_FEATURES.get(version, features)
    fits, places = weight.ndim and weight.shape[-1] >= known, [known] * (features - known)
    return np.insert(weight, places, 0, -1) if sees_features and fits else weight
