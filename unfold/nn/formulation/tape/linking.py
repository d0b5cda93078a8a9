"""Laying out recorded instructions as the program that runs them fastest."""

from typing import NamedTuple

import numpy as np

from unfold.nn.formulation.tape import machine as op
from unfold.nn.formulation.tape.machine import ROWS, Program
from unfold.nn.kernel.vectors import LANES

Registers = np.ndarray
ZERO, ONE, MINUS_ONE = (np.array(number) for number in range(3))
EARLY, FORWARD, BACKWARD = range(3)  # the stages; the first needs only the data


class Code(NamedTuple):
    """Instructions with the registers that they have `made`, and all their pairs by `owner`."""

    kinds: np.ndarray
    made: Registers
    owner: Registers
    a: Registers
    b: Registers


def _shortened(code: Code, varies: np.ndarray) -> tuple[Code, Registers]:
    """Return the code without its mere copies, and the register that stands for each one.

    A sum becomes WEIGHTED if each of its pairs has a factor that is the same in all lanes.
    """
    kinds, made, owner, a, b = code
    is_sum = np.zeros_like(varies)
    is_sum[made] = (kinds == op.SUM) & varies[made]
    a, b = np.where(is_sum[owner] & varies[a], (b, a), (a, b))
    copies = is_sum[owner] & (np.bincount(owner)[owner] == 1) & (a == ONE)
    same = np.arange(len(varies))
    same[owner[copies]] = b[copies]
    while (same[same] != same).any():
        same = same[same]
    is_sum[owner[varies[a]]] = False
    kinds, kept = np.where(is_sum[made], np.uint8(op.WEIGHTED), kinds), same[made] == made
    return Code(kinds[kept], made[kept], owner[~copies], same[a[~copies]], same[b[~copies]]), same


def _with_matrices(code: Code, count: int) -> Code:
    """Return the code with weighted sums of the same operands side by side, as MATRIX.

    They move up to the first of them, which already has all that they need.
    """
    kinds, made, owner, a, b = code
    # Equal sums of random marks mean equal operands. Any other instruction has a key of its own.
    marks = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
    operands = np.add.reduceat(marks[b], np.flatnonzero(np.diff(owner, prepend=-1)))
    keys = np.where(kinds == op.WEIGHTED, operands, marks[made] ^ marks[ZERO])
    _, firsts, groups, sizes = np.unique(keys, True, True, True)
    order = np.argsort(firsts[groups], kind="stable")
    groups = groups[order]
    ranks = np.arange(len(order)) - np.searchsorted(firsts[groups], firsts[groups])
    kinds = np.where(ranks < sizes[groups] // ROWS * ROWS, np.uint8(op.MATRIX), kinds[order])
    places, is_matrix = np.zeros(count, int), np.zeros(count, bool)
    places[made[order]], is_matrix[made[order]] = np.arange(len(made)), kinds == op.MATRIX
    pairs = np.argsort(places[owner] * count + b * is_matrix[owner], kind="stable")
    return Code(kinds, made[order], owner[pairs], a[pairs], b[pairs])


def program_for(
    code: Code,
    stages: np.ndarray,
    literals: np.ndarray,
    given: list[Registers],
    results: list[Registers],
) -> Program:
    """Return the program of some code, whose registers each have one of the `stages`.

    `given` are the literals, the data, the inputs and the seeds. `results` are the outputs and the
    slopes.
    """
    code, same = _shortened(code, stages > EARLY)
    kinds, made, owner, a, b = _with_matrices(code, len(stages))
    order, offset = np.concatenate([*given, made]), np.zeros(len(stages), np.uint32)
    offset[order] = LANES * np.arange(len(order))
    _, first_input, first_seed, first = np.cumsum([len(x) for x in given]).tolist()
    a, b, lengths = offset[a], offset[b], np.bincount(owner)[made]

    # The first row of a MATRIX has the pairs of all. Equal columns of weights are stored once.
    rows = np.where(kinds == op.MATRIX, ((kinds == op.MATRIX).cumsum() - 1) % ROWS, 0)
    kind, kept = kinds.repeat(lengths), (rows == 0).repeat(lengths)
    heads, alone = np.flatnonzero(kept & (kind == op.MATRIX)), kind == op.WEIGHTED
    columns = a[heads[:, None] + lengths.repeat(lengths)[heads, None] * np.arange(ROWS)]
    columns, places = np.unique(columns.view(f"V{ROWS * a.itemsize}")[:, 0], return_inverse=True)
    singles, others = np.unique(a[alone], return_inverse=True)
    a[heads] = LANES * len(order) + ROWS * places
    a[alone] = LANES * len(order) + ROWS * len(columns) + others

    alike = np.stack([stages[made], kinds, lengths])
    starts = np.flatnonzero(np.diff(alike, prepend=-1, append=-1).any(0))
    runs = np.zeros(len(starts), op.RUN)
    stage, runs["kind"][:-1], runs["length"][:-1] = alike[:, starts[:-1]]
    runs["pair"] = 2 * np.append(0, (lengths * (rows == 0)).cumsum())[starts]
    runs["out"] = first + starts
    outputs, slopes = (offset[same[x]] for x in results)
    return Program(
        runs,
        np.stack([a[kept], b[kept]], 1).ravel(),
        np.concatenate([columns.view(a.dtype), singles]),
        literals,
        outputs,
        slopes,
        first_input,
        first_seed,
        *np.searchsorted(stage, [FORWARD, BACKWARD]).tolist(),
    )
