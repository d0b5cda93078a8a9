"""Which instances train, validate and test, decided from their content.

A *mark* is a hash of one user's channels. Instances that share a mark stay on one side, and a model
records the marks that it has seen. So neither order nor a partial copy can bring one into a test.
"""

import base64
import hashlib
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from unfold.errors import require
from unfold.system.protocols import AnyProblem

log = logging.getLogger(__name__)
Marks = list[list[bytes]]  # of each instance
SIDES = ("test", "validation", "train")
_MARK_BYTES, _RECORD = 6, "marks:"
_FEWEST = 10
_MOST_BLOCKED = 0.2  # of a group that is cut: the share that a held-out side may take from training


def _hashes(arrays: list[np.ndarray], n: int, K: int) -> Marks:
    """Return the hashes of the entries other than 0 in each row of some arrays (n, K, ...).

    They are taken in single precision, so that a copy which was saved in it has the same.
    """
    marks: Marks = []
    for i in range(n if arrays else 0):
        rows = np.concatenate([x[i].reshape(K, -1) for x in arrays], 1).astype(np.complex64) + 0
        used = (row[row != 0].tobytes() for row in rows if row.any())
        marks.append([hashlib.blake2b(x, digest_size=_MARK_BYTES).digest() for x in used])
    return marks or [[] for _ in range(n)]


def _levels(problem: AnyProblem) -> Iterator[Marks]:
    """Yield the marks of each user's channels, then of all channels, and then of all data."""
    data, n = problem.named_arrays().values(), len(problem)
    channels = [(axes, x) for axes, x in data if x.ndim > 2 or np.iscomplexobj(x)]
    users = [np.moveaxis(x, 1 + axes.index("K"), 1) for axes, x in channels if "K" in axes]
    yield _hashes(users, n, users[0].shape[1] if users else 0)
    for level in (channels, data):
        yield _hashes([x for _, x in level], n, 1)


def marks_of(problem: AnyProblem) -> Marks:
    """Return each instance's marks, at the first level that tells it from the others.

    What all instances have, such as a user who stays in place, belongs to the site.
    """
    marks: Marks = [[] for _ in range(len(problem))]
    for level in _levels(problem):
        common = set.intersection(*map(set, level))
        marks = [own or sorted(set(new) - common) for own, new in zip(marks, level, strict=True)]
        if all(marks):
            break
    return marks


def _groups(marks: Marks) -> list[list[int]]:
    """Return the sets of instances that shared marks connect, all in the order of their marks."""
    holders, groups, found = defaultdict(list), [], set[int]()
    for row, own in enumerate(marks):
        for mark in own:
            holders[mark].append(row)
    for first in sorted(range(len(marks)), key=marks.__getitem__):
        group = [first] * (first not in found)
        found.update(group)
        for row in group:  # which grows
            near = {x for mark in marks[row] for x in holders.pop(mark, ())} - found
            found |= near
            group += near
        groups += [sorted(group, key=marks.__getitem__)] * bool(group)
    return groups


def _cut(group: list[int], marks: Marks, wanted: int) -> tuple[list[int], list[int]]:
    """Return up to `wanted` instances of a group, and those that share no mark with them.

    Instances with rare users go first, since they take the fewest others from training.
    """
    holders = defaultdict(set)
    for row in group:
        for mark in marks[row]:
            holders[mark].add(row)
    held, blocked = set[bytes](), set[int]()
    by_rarity = sorted(group, key=lambda row: sum(len(holders[mark]) for mark in marks[row]))
    for taken, row in enumerate(by_rarity):
        if taken and (taken >= wanted or len(blocked) > _MOST_BLOCKED * len(group)):
            break
        held.update(marks[row])
        blocked.update(*(holders[mark] for mark in marks[row]))
    return [x for x in group if held.issuperset(marks[x])], [x for x in group if x not in blocked]


def content_split(marks: Marks) -> dict[str, np.ndarray]:
    """Return the rows of each side: about a tenth each for test and validation.

    A group's side follows from its least mark. A group with over a third of the instances is cut
    instead, and loses those that would connect two sides. The split ignores the seed, so that no
    run trains on another's test rows.
    """
    n, sides = len(marks), dict[str, list[list[int]]]({side: [] for side in SIDES})
    require(
        n >= _FEWEST,
        f"the file has {n} instances; training needs {_FEWEST} or more, "
        "to hold some out for validation and test",
    )
    require(all(marks), "the instances are all alike, so none can be held out from training")
    for group in _groups(marks):
        side = SIDES[min(int.from_bytes(marks[group[0]][0]) % 10, 2)]
        if len(group) > n / 3:
            test, rest = _cut(group, marks, len(group) // 10)
            validation, rest = _cut(rest, marks, len(group) // 10)
            side = "train"
            if len(rest) > len(group) / 4:
                sides["test"].append(test)
                sides["validation"].append(validation)
                group = rest
        sides[side].append(group)
    for empty in (side for side in SIDES[::-1] if not sides[side]):  # by chance, with few groups
        richest = max(sides.values(), key=len)
        require(
            len(richest) > 1,
            "the instances repeat so few users' channels that none can be held out from training; "
            "give more users' positions, or draw their fading anew",
        )
        sides[empty].append(richest.pop())
    rows = {side: np.concatenate(groups) for side, groups in sides.items()}
    if lost := n - sum(map(len, rows.values())):
        log.warning(
            "warning: %d instances are for test, %d for validation and %d for training; the other "
            "%d are left out, since they repeat the channel of a held-out user",
            *(*map(len, rows.values()), lost),
        )
    return rows


def row_split(n: int) -> dict[str, np.ndarray]:
    """Return the split by row numbers, with which models up to format version 4 were trained."""
    order = np.random.RandomState(0).permutation(n)  # a stream that NumPy never changes
    return dict(zip(SIDES, np.split(order, [n // 10, 2 * (n // 10)]), strict=True))


def record(marks: Marks, rows: Iterable[int]) -> str:
    """Return the marks of some instances as the text that a model keeps."""
    seen = sorted({mark for row in rows for mark in marks[row]})
    return _RECORD + base64.b64encode(b"".join(seen)).decode()


def is_seen(problem: AnyProblem, records: Iterable[str]) -> np.ndarray:
    """Return which instances (n) have a mark that is in one of the records."""
    texts = (x.removeprefix(_RECORD) for x in records if x.startswith(_RECORD))
    joined, found = b"".join(map(base64.b64decode, texts)), np.zeros(len(problem), bool)
    seen = {joined[at : at + _MARK_BYTES] for at in range(0, len(joined), _MARK_BYTES)}
    for level in _levels(problem) if seen else ():
        found |= [not seen.isdisjoint(own) for own in level]
    return found
