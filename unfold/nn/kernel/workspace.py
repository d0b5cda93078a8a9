"""The kernel's memory.

Each entry of a SIMD vector, called a lane, belongs to one branch of any instance. The branches of
one vector form a group. A `Workspace` is a group's view of the memory: its own state, and the
working space that all groups share. An instance occupies a slot while its branches are running.
"""

from typing import NamedTuple, Protocol

import numpy as np
from llvmlite.ir import Value
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import Signature
from numba.extending import register_model

from unfold.nn.curvature import steps as spec
from unfold.nn.kernel.grids import Grid, Table
from unfold.nn.kernel.vectors import BLOCK, LANES, Vector
from unfold.runtime.algebra import CACHE_LINE, aligned
from unfold.runtime.borrowed import WORD, Reference, ReferenceModel, word
from unfold.runtime.jit import leaf
from unfold.runtime.llvm import Builder, Context, Typed, TypingContext, Values, intrinsic
from unfold.system.problem import Dimensions

# The rows of `state`. First come a branch's scalars, as in `Branches`; AGE counts its layers.
AGE, RANK, COST, VALUE, LENGTH, TRUST_RADIUS, DECREMENT, PREDICTED = range(8)
SLACK, PROGRESS, FRESH, MARGIN, RHO_SPLIT, STAGE, SCALE, GAP = range(8, 16)
# Then those of its trial, as in `Trial`, and sums over the RIS elements.
RATE, ACTIVITY, UNMET, FALL, DUAL_GAIN, ACCEPTED, MERIT, PREDICTED_RATE = range(16, 24)
RESIDUAL, SHARE, SQUARES, CURVATURE, SPLIT_STEP, SPLIT_GROWTH = range(24, 30)
BUDGET_BINDS, BUDGET_LEFT = range(30, 32)  # at the base; the second is left for the free users
_NUMBERS = 32

BASE, TRIAL, SPLIT_DUAL = range(3)  # a branch's rows in `phases`
NEW, METRIC, DIRECTION = range(3)  # a lane's rows in `scratch`
_REAL, _COMPLEX = Vector(64, 1), Vector(64, 2)
_REAL_BLOCKS, _COMPLEX_BLOCKS = Vector(32, 1), Vector(32, 2)


class Workspace(Protocol):
    """The sizes and the grids of `_contents`, as compiled code sees them."""

    M: int
    K: int
    S: int
    V: int
    Nt: int
    Nr: int
    blocks: int
    z_blocks: int
    ring: int
    sinks: int
    beam_row: int
    slot_rows: int
    own_rows: int

    def __getattr__(self, grid: str) -> Table: ...


class Capacity(NamedTuple):
    """The L-BFGS pairs of each branch, and how many instances and branches the memory holds."""

    pairs: int
    slots: int
    branches: int


def _contents(dimensions: Dimensions, capacity: Capacity) -> tuple[dict[str, int], dict, dict]:
    """Return the sizes, then the (vector, rows, columns) of a group's own and the shared grids.

    S counts the streams, and V the echoes that pass the RIS. A vector z takes `blocks` vectors for
    the phases, and then a tail with the powers and the beam. `vectors` has each branch's gradient,
    and then a circular buffer of `ring` L-BFGS pairs. `links` has `slot_rows` rows per instance,
    with these fields of `Instance`:

    - `reflect`, padded with zeros to an even number of rows, `sinks`, and then `outward`;
    - at `beam_row`, working space for what the beam sends to the RIS;
    - the users' rows of `incident`, then `inward`, and then the antennas' rows of `incident`.
    """
    (M, K, Nt, Nr, R, V), (pairs, slots, branches) = dimensions, capacity
    S, blocks, sinks, ring = K + R, -(-M // BLOCK), Nr + Nr % 2, pairs + 1
    z_blocks, sources = blocks + (K + 2 * Nt + BLOCK) // BLOCK, K + V + Nt
    beam_row = sinks + V
    slot_rows = beam_row + 1 + sources
    own = {
        **dict.fromkeys(("x", "x_step", "free"), (_REAL, K + 1, 1)),
        **dict.fromkeys(("v", "v_step"), (_COMPLEX, Nt, 1)),
        **dict.fromkeys(("duals", "rho", "stiffness"), (_REAL, S, 1)),
        "state": (_REAL, _NUMBERS, 1),
        **dict.fromkeys(("weights", "floors"), (_REAL, S, 1)),
        "budget_shares": (_REAL, K, 1),
        "offsets": (_REAL, spec.STEPS, 1),
        "direct": (_COMPLEX, Nr, K + Nt),
        "direct_T": (_COMPLEX, R, Nt),
        "direct_R": (_COMPLEX, R, Nr),
    }
    shared = {
        **dict.fromkeys(("x_trial", "amplitudes", "power_metric"), (_REAL, K + 1, 1)),
        **dict.fromkeys(("spending", "budget_costs"), (_REAL, K + 1, 1)),
        **dict.fromkeys(("v_trial", "beam_slope"), (_COMPLEX, Nt, 1)),
        **dict.fromkeys(("errors", "shortfalls", "rises"), (_REAL, S, 1)),
        **dict.fromkeys(("multipliers", "c", "weighted"), (_REAL, S, 1)),
        **dict.fromkeys(("X", "U", "D"), (_COMPLEX, Nr, S + 1)),
        **dict.fromkeys(("sent", "in_sent"), (_COMPLEX, R, 1)),
        "reflected": (_COMPLEX, Nr + V, sources + 1),
        "G": (_COMPLEX, Nr, Nt),
        "h_T": (_COMPLEX, R, Nt),
        "h_R": (_COMPLEX, R, Nr),
        "E": (_COMPLEX, S + 1, S + 1),
        "A": (_COMPLEX, Nt, Nt),
        "buffer": (_COMPLEX, max(S + 1, Nt), 1),
        "slopes": (_REAL, S, K + 1),
        "features": (_REAL, spec.FEATURES, 1),
        "steps": (_REAL, spec.STEPS, 1),
        "scratch": (_REAL_BLOCKS, 3 * LANES, z_blocks),
        "temporary": (_COMPLEX_BLOCKS, blocks, 1),
        "coefficients": (Vector(32, 2, 1), sinks + 1, sources),
        "shares": (_REAL_BLOCKS, LANES, ring // BLOCK + 1),
        "inverse_curvatures": (_REAL_BLOCKS, branches, -(-ring // BLOCK)),
        "links": (_COMPLEX_BLOCKS, slots * slot_rows + 1, blocks),  # rows are read in pairs
        "phases": (_COMPLEX_BLOCKS, 3 * branches + slots, blocks),
        "vectors": (_REAL_BLOCKS, branches * (1 + 2 * ring), z_blocks),
    }
    sizes = {"M": M, "K": K, "S": S, "V": V, "Nt": Nt, "Nr": Nr, "blocks": blocks, "ring": ring}
    sizes |= {"z_blocks": z_blocks, "sinks": sinks, "beam_row": beam_row, "slot_rows": slot_rows}
    sizes["own_rows"] = sum(kind.parts * rows * columns for kind, rows, columns in own.values())
    return sizes, own, shared


def lay_out(dimensions: Dimensions, capacity: Capacity) -> tuple[np.ndarray, np.ndarray]:
    """Return zeroed memory, and a table with each group's sizes and addresses in it.

    The last group is a spare one, in which new branches are set up.
    """
    sizes, own, shared = _contents(dimensions, capacity)

    def ends(grids: dict, unit: int) -> np.ndarray:
        lengths = [kind.bytes * rows * columns for kind, rows, columns in grids.values()]
        return np.cumsum([0, *(-(-length // unit) * unit for length in lengths)])

    groups = -(-capacity.branches // LANES) + 1
    own_ends, shared_ends = ends(own, 1), ends(shared, CACHE_LINE)
    memory = aligned((shared_ends[-1] + groups * own_ends[-1],), np.uint8)
    start = memory.ctypes.data
    table = np.empty((groups, len(sizes) + len(own) + len(shared), 2), np.int64)
    table[..., 1] = [*sizes.values(), *(columns for _, _, columns in (own | shared).values())]
    firsts = start + shared_ends[-1] + own_ends[-1] * np.arange(groups)
    table[:, len(sizes) : -len(shared), 0] = firsts[:, None] + own_ends[:-1]
    table[:, -len(shared) :, 0] = start + shared_ends[:-1]
    return memory, table


class _Group(Reference):
    def __init__(self) -> None:
        sizes, own, shared = _contents(Dimensions(1, 1, 1, 1, 1, 1), Capacity(1, 1, 1))
        grids = {name: Grid(kind) for name, (kind, _, _) in (own | shared).items()}
        super().__init__("Workspace", {**dict.fromkeys(sizes, types.int64), **grids})

    def load(self, context: Context, builder: Builder, address: Value, name: str) -> Value:
        place = 2 * list(self.fields).index(name)
        if not isinstance(self.fields[name], Grid):
            return word(builder, address, place + 1)
        return cgutils.pack_array(builder, [word(builder, address, place + i) for i in (0, 1)])


register_model(_Group)(ReferenceModel)


@intrinsic
def lane_group(_: TypingContext, row: types.Array) -> Typed:
    """Return the `Workspace` of a row of the table."""

    def generate(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
        return builder.ptrtoint(context.make_array(row)(context, builder, values[0]).data, WORD)

    return _Group()(row), generate


@leaf
def copy_lane(source: Workspace, lane: int, into: Workspace, place: int) -> None:
    """Copy a branch from one lane to another. A group's own grids follow each other from `x` on."""
    for row in range(source.own_rows):
        into.x[row, 0, place] = source.x[row, 0, lane]
