"""What to ask the reader for received pilots, and reading a file of patterns."""

from os import PathLike

import numpy as np

from unfold.errors import require
from unfold.io.formats.containers import instances_first, open_arrays
from unfold.io.formats.lazy import LazyArrays
from unfold.io.reading.names import Names, join_parts, listed, match
from unfold.io.reading.reader import Reading
from unfold.io.schema import DOWNLINK, LINKS, UPLINK, Channel, Data, Limit, Link
from unfold.io.values import as_numbers
from unfold.system.pilots import OF_USERS, Received


def _for_pilots(base: Link) -> Link:
    """Return a link with Y and the patterns in place of what the BS does not know."""
    kinds: dict[str, Channel | Limit | Data] = {"Y": Data(f"K T {base.antennas}")}
    kinds |= {k: Channel(" ".join(x)) for k, x in base.channels.items() if k not in OF_USERS}
    kinds |= {"patterns": Data("T M")} | {k: x for k, x in base.limits.items() if k != "csi_nmse"}
    roles = ("", "G_r" * (base is UPLINK), "")
    return Link(base.name, kinds, roles, owner="Received", optional=["patterns"])


def pilots_link(entries: LazyArrays, names: Names, link: str | None) -> Link | None:
    """Return the variables to read if a file is one of pilots: it has Y, and no user's channel.

    `names.Y` settles it either way. It is an uplink's if `link` says so, or if it has G_r.
    """
    is_uplink = "G_r" in (*match(entries, {}, (), UPLINK), *names)
    base = LINKS[link] if link else UPLINK if is_uplink else DOWNLINK
    pilots = _for_pilots(base)
    found = {*match(entries, {}, (), base), *match(entries, {}, (), pilots), *names}
    by_default = "Y" in found and not found & {base.direct, base.user_hop, "cascade"}
    return pilots if names.get("Y", by_default) else None


def received(reading: Reading) -> Received:
    """Return the pilots that have been read."""
    sizes, arrays, _ = reading.variables()
    Y = arrays.pop("Y")
    return Received(Y=np.broadcast_to(Y, (sizes.n, *Y.shape[1:])), **arrays)


def load_patterns(path: str | PathLike[str]) -> np.ndarray:
    """Return the variable `patterns` of a file."""
    with open_arrays(path) as views:
        entries = join_parts(views[0].entries, {})
        found = match(entries, {}, (), _for_pilots(DOWNLINK)).get("patterns", [])
        require(len(found) == 1, f"{path} has {listed(entries)}; expected `patterns` (T×M)")
        patterns = as_numbers("patterns", entries[found[0]].read())
    return instances_first(patterns, 2) if views[0].matlab else patterns
