"""Cell arrays, struct arrays and lists as plain arrays. They run over the draws or the users."""

import itertools

import numpy as np

from unfold.errors import require
from unfold.files.axes import shapes_of
from unfold.storage.entry import Entries, Entry
from unfold.system.layout import AXES, CHANNELS, LINEAR_NAMES, USER_LINKS, Layout, fitted

ROLES = ("users", "draws")


def unpack(chosen: Entries, layout: Layout, stated: str | None) -> tuple[Entries, list[str]]:
    """Return the variables without cells, and a warning if the other role of the cells fits too.

    `stated` is the role that the user has given them.
    """
    settled, undecided = {}, {}
    for name, entry in chosen.items():
        if not entry.cells or not entry.size:
            settled[name] = entry._replace(cells=())
        elif "K" in _axes(name):
            undecided[name] = {role: _with_users(name, entry, layout, role) for role in ROLES}
        else:
            settled[name] = _per_draw(name, entry, layout)
    if not undecided:
        return settled, []
    likely, sure = (stated, True) if stated else _likely_role(chosen, settled, layout)
    readings = []
    for roles in itertools.product(ROLES, repeat=len(undecided)):
        picked = dict(zip(undecided, roles, strict=True))
        entries = settled | {name: undecided[name][role] for name, role in picked.items()}
        sizes = fitted(shapes_of(entries), layout)
        if sizes and not (stated and any(picked.get(x, stated) != stated for x in USER_LINKS)):
            unlikely = sum(role != likely for role in roles)
            readings.append(((0 if sure else sizes.K, unlikely), picked, entries, sizes))
    if not readings:  # the clash is reported when these are placed
        return settled | {name: roles[likely] for name, roles in undecided.items()}, []
    (_, picked, entries, sizes), *rivals = sorted(readings, key=lambda reading: reading[0])
    if sure or not rivals:
        return entries, []
    name = next(name for name in picked if picked[name] != rivals[0][1][name])
    return entries, [
        f"the cells of {name} could run over users or draws, and are read as {picked[name]} "
        f"(n = {sizes.n}, K = {sizes.K}); settle it with cells=users or cells=draws"
    ]


def _likely_role(chosen: Entries, settled: Entries, layout: Layout) -> tuple[str, bool]:
    """Return the role that the other variables suggest, and whether they leave no doubt."""
    undecided = {name: entry for name, entry in chosen.items() if name not in settled}
    counts = {_long(entry.cells) for entry in undecided.values()}
    if any(len(count) > 1 for count in counts):
        return "users", False
    for name in ("G_r", "G_t", "H_s", "h_T", "h_R"):
        if name in settled and chosen[name].cells and _long(chosen[name].cells) in counts:
            return "draws", True
        if name in settled and _draws({name: settled[name]}, layout) > 1:
            break
    draws = _draws(settled, layout)
    one_user_each = all(len(_long(x.shape)) <= (name in CHANNELS) for name, x in undecided.items())
    if one_user_each and (draws,) not in counts:
        return "users", True
    stacked = _draws({k: v for k, v in settled.items() if not chosen[k].cells}, layout) > 1
    return "users" if stacked else "draws", False


def _draws(entries: Entries, layout: Layout) -> int:
    sizes = fitted(shapes_of(entries), layout)
    return sizes.n if sizes else 1


def _axes(name: str) -> tuple[str, ...]:
    return AXES[LINEAR_NAMES.get(name, name)]


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _per_draw(name: str, entry: Entry, layout: Layout) -> Entry:
    outer, inner = _long(entry.cells) or (1,), entry.shape
    require(len(outer) == 1, f"{name} is a {entry.cells} cell array; expected one cell per draw")
    if len(inner) < 2 or (len(_axes(name)) < 2 and len(_long(inner)) < 2):
        inner = (1, entry.size) if layout.transposes(name) else (entry.size, 1)
    shape = inner + outer
    return _rearranged(entry, shape, list(range(len(shape))), True, layout)


def _with_users(name: str, entry: Entry, layout: Layout, role: str) -> Entry:
    """Return a variable that has a user axis. `role` is that of the first cell axis."""
    outer, inner = _long(entry.cells) or (1,), _long(entry.shape)
    is_link = name in CHANNELS
    if role == "draws" and len(outer) == 1:
        return _per_draw(name, entry, layout)
    if is_link:
        inner = inner or (1,)
    require(
        len(outer) == 1 or (len(outer) == 2 and len(inner) == is_link),
        f"{name} is a {entry.cells} cell array of {entry.shape} arrays; expected one cell per "
        "draw, per user, or per user and draw",
    )
    shape = inner + outer
    order = list(range(len(shape)))
    if len(inner) > is_link and not layout.matlab:  # each cell holds all draws, these first
        order = order[1:] + order[:1]
    elif len(inner) > is_link or role == "draws":
        order[-2:] = order[:-3:-1]
    if layout.transposes(name):
        order[:2] = order[1::-1]
    return _rearranged(entry, shape, order, len(shape) > len(_axes(name)), layout)


def _rearranged(
    entry: Entry, shape: tuple[int, ...], order: list[int], ends_in_draws: bool, layout: Layout
) -> Entry:
    """Return the entry in `shape`, with its axes in `order` and the draws where `layout` says."""
    if ends_in_draws and not layout.instance_last:
        order = order[-1:] + order[:-1]

    def read() -> np.ndarray:
        return entry.read().reshape(shape).transpose(order)

    return Entry(tuple(shape[axis] for axis in order), read, entry.kind)
