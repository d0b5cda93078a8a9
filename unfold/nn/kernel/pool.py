"""What Python hands to the kernel: a model's weights, and one thread's memory."""

from typing import NamedTuple

import numpy as np

from unfold.errors import require
from unfold.nn.architecture import Architecture
from unfold.nn.curvature import steps as spec
from unfold.nn.kernel.vectors import LANES
from unfold.nn.kernel.workspace import Capacity, lay_out
from unfold.nn.model import Model
from unfold.runtime.borrowed import borrowed
from unfold.solvers.finish import RepairWorkspace, blank_workspace
from unfold.solvers.user_sets import Ranking, blank_ranking
from unfold.system.problem import Dimensions
from unfold.system.scaling import blank_instance

_POOL = 2 * LANES  # branches that keep the lanes full and still fit the cache
_POOL_ELEMENTS = 2**13  # branches × RIS elements, past which full lanes no longer matter


@borrowed
class Dense(NamedTuple):
    """The weights of `Adapter` or `Judge`. The matrices have a row per output."""

    w_in: np.ndarray
    bias: np.ndarray
    out: np.ndarray


@borrowed
class Weights(NamedTuple):
    """A model's weights. `table` (depth+1, steps) holds the constants too.

    `dual` has one entry, 0 to go without duals, and `by_distance` has that of `Adapter`.
    """

    table: np.ndarray
    feedback: np.ndarray
    start_settings: np.ndarray
    adapter: Dense
    judge: Dense
    tracking: np.ndarray
    dual: np.ndarray
    by_distance: np.ndarray


def weight_shapes(architecture: Architecture) -> dict[str, tuple[int, ...]]:
    """Return the name and shape of each weight of the layers and starts, in the order of `pack`."""

    def each(group: str, names: tuple[str, ...], *shape: int) -> dict[str, tuple[int, ...]]:
        return {f"{group}.{name}": shape for name in names}

    return {
        **each("layer.controller.constant", spec.Steps._fields),
        **each("start_selector.constant", spec.StartSettings._fields),
        **each("layer.controller.table", spec.Steps._fields, architecture.layers),
        **each("layer.controller.feedback", spec.Steps._fields, spec.FEATURES),
        "adapter.w_in": (spec.HIDDEN, spec.INSTANCE_FEATURES),
        "adapter.bias": (spec.HIDDEN,),
        **each("adapter.out", spec.NAMES, spec.INSTANCE_FEATURES + spec.HIDDEN),
    }


def _weight(model: Model, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = model.weights.get(name, np.zeros(0))
    require(array.shape == shape, f"the model has no weight {name} of shape {shape}")
    return np.array(array.real, float, order="C")


def pack(model: Model) -> np.ndarray:
    """Return the weights of a model's layers and starts as one array."""
    shapes = weight_shapes(model.architecture)
    return np.concatenate([_weight(model, name, shape).ravel() for name, shape in shapes.items()])


def unpack(packed: np.ndarray, model: Model) -> Weights:
    """Return packed weights, with the rest of the model, as the kernel reads them."""
    steps, depth = spec.STEPS, model.architecture.layers
    sizes = steps, spec.START_SETTINGS, steps * depth, steps * spec.FEATURES
    ends = np.cumsum([*sizes, spec.HIDDEN * spec.INSTANCE_FEATURES, spec.HIDDEN])
    constant, start_settings, table, feedback, w_in, bias, out = np.split(packed, ends)
    rows = np.tile(constant, (depth + 1, 1))
    rows[:depth] += table.reshape(steps, depth).T
    return Weights(
        rows,
        feedback.reshape(steps, -1),
        start_settings,
        Dense(w_in.reshape(spec.HIDDEN, -1), bias, out.reshape(len(spec.NAMES), -1)),
        Dense(*(_weight(model, f"judge.{k}", x.shape) for k, x in spec.untrained_judge().items())),
        spec.TRACKING - spec.REPLACED * constant,
        np.array([float(model.architecture.dual)]),
        _weight(model, "adapter.by_distance", (1,)),
    )


@borrowed
class Pool(NamedTuple):
    """The running branches, and the instances in their slots."""

    table: np.ndarray  # this and `memory` come from `lay_out`
    memory: np.ndarray
    widths: np.ndarray  # the most branches of an instance in each layer
    order: np.ndarray  # the running branches lane by lane, and then the free ones
    slots: np.ndarray  # this and the next two have an entry per branch
    ranks: np.ndarray
    predicted_rates: np.ndarray
    indices: np.ndarray  # from here to `duals`, per slot: its instance in the problem, or −1
    bits: np.ndarray
    ages: np.ndarray  # the layers so far
    places: np.ndarray  # the newest place in the buffer of L-BFGS pairs
    going: np.ndarray  # how many branches continue
    leaders: np.ndarray  # the rank of the branch with the best design so far
    merits: np.ndarray  # this and the next three describe that design; its phases are in `memory`
    powers: np.ndarray
    beams: np.ndarray
    duals: np.ndarray
    group: np.ndarray  # the branch, slot and place of each lane
    features: np.ndarray  # per slot: the instance features, and room for all else that is judged
    offsets: np.ndarray  # this and the next two are working space for a new instance
    users: np.ndarray
    first_beam: np.ndarray
    break_symmetry: np.ndarray


@borrowed
class ThreadMemory(NamedTuple):
    """All the memory of one thread. Once no branch is running, it is ready for other instances.

    Each slot has a workspace with its own instance. The workspaces share all their other arrays.
    """

    workspaces: tuple[RepairWorkspace, ...]
    ranking: Ranking
    pool: Pool


def thread_memory(dimensions: Dimensions, architecture: Architecture) -> ThreadMemory:
    """Return the memory for any number of instances of these dimensions."""
    widths, slots = np.array(architecture.widths()), _POOL_ELEMENTS // max(dimensions.M, 1)
    slots = max(min(_POOL, slots), 1)
    branches, K, Nt, zeros = int(widths[0]) + slots - 1, dimensions.K, dimensions.Nt, np.zeros
    memory, table = lay_out(dimensions, Capacity(architecture.memory, slots, branches))
    per_branch = [np.arange(branches), *zeros((2, branches), np.int64), zeros(branches)]
    per_slot = [np.full(slots, -1), *zeros((5, slots), np.int64), zeros(slots)]
    best = (
        zeros((slots, K + 1)),
        zeros((slots, Nt), complex),
        zeros((slots, K + dimensions.reflectors)),
    )
    buffers = (
        zeros((slots, spec.JUDGED + spec.JUDGE_HIDDEN)),
        zeros(len(spec.NAMES)),
        zeros((2, K)),
    )
    rest = [zeros((3, LANES), np.int64), *buffers, zeros(Nt, complex)]
    rest.append(np.array([architecture.break_symmetry], bool))
    pool = Pool._make([table, memory, widths, *per_branch, *per_slot, *best, *rest])
    workspace = blank_workspace(dimensions)
    workspaces = tuple(
        workspace._replace(instance=blank_instance(dimensions)) for _ in range(slots)
    )
    return ThreadMemory(workspaces, blank_ranking(dimensions, widths[0]), pool)
