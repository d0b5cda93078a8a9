"""Warnings and errors for unused variables that suggest a misspelt name or another system model."""

import re
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from unfold.errors import InputError, require
from unfold.io.conversion import FLOORS, is_in_use, not_in_downlink, senses
from unfold.io.formats.lazy import LazyArray, LazyArrays
from unfold.io.layout import Layout, place
from unfold.io.reading.axes import shapes_of
from unfold.io.reading.names import listed, match, of_radar, plain, resembles
from unfold.io.schema import (
    DEFAULTS,
    DOWNLINK,
    EXTENSIONS,
    SET_LIMITS,
    SOLUTION_FIELDS,
    UPLINK,
    Link,
)
from unfold.io.values import checked_values

_CONSTRAINTS = ("min_rate", "phase_bits", "csi_nmse", "P_total")  # without them, rates only rise


def unused_variables(entries: LazyArrays, used: Iterable[str]) -> LazyArrays:
    """Return the variables that are not read, besides those of a solution."""
    skipped = {*used, *SOLUTION_FIELDS, SET_LIMITS, "format_version"}
    return {name: entry for name, entry in entries.items() if name not in skipped and entry.size}


def _is_array(entry: LazyArray) -> bool:
    """Return whether a variable could be a channel: one real number in each cell is not."""
    return entry.kind != "other" and (entry.total if entry.kind == "complex" else entry.size) > 1


def _long_axes(entry: LazyArray) -> int:
    return sum(size > 1 for size in entry.shape + entry.cells)


def refuse_other_systems(chosen: LazyArrays, unused: LazyArrays, link: Link) -> None:
    """Refuse a file that has several surfaces, or a cascaded channel under another name."""
    arrays = {name: entry for name, entry in unused.items() if _is_array(entry)}

    def versions(ours: str) -> list[str]:
        stems = {name: re.sub(r"_?((ris|irs)_?)?\d+", "", name, flags=re.I) for name in arrays}
        numbered = [x for x, stem in stems.items() if stem != x and resembles(stem, ours)]
        return [ours] * (ours in chosen) + numbered

    at_bs, at_users = versions(link.bs_hop), versions(link.user_hop)
    if min(len(at_bs), len(at_users)) > max(len(versions(link.direct)), 1):
        raise InputError(
            f"{listed(at_bs + at_users)} look like several surfaces, and the model has one; join "
            f"their elements along M, or choose one with names.{link.bs_hop}={at_bs[0]} "
            f"names.{link.user_hop}={at_users[0]}"
        )
    has_surface = "cascade" in chosen or {link.bs_hop, link.user_hop} <= chosen.keys()
    if link.cascades and not has_surface:
        for name, entry in arrays.items():
            by_shape = _long_axes(entry) == 4 and link.direct in chosen
            if entry.kind == "complex" and (by_shape or resembles(name, "cascade")):
                raise InputError(
                    f"{name} looks like a cascaded channel; to read it as "
                    f"{'×'.join(link.axes['cascade'])}, add names.cascade={name}, and to solve "
                    f"without the surface, names.{link.bs_hop}=null"
                )


def downlink_hint(entries: LazyArrays) -> str:
    """Return the end of a refusal, for a file whose channels have the names of a downlink's."""
    found = match(entries, {}, (), DOWNLINK).keys()
    lone_cascade = (
        "cascade" in found and not {"h_BU", "P_U"} & match(entries, {}, (), UPLINK).keys()
    )
    if "H_d" in found or {"H_r", "G"} <= found or lone_cascade:
        return ". If it is a downlink, whose users receive (H_d + H_r Theta G) W, add link=downlink"
    return ""


def _lookalikes(name: str, unused: LazyArrays, link: Link) -> list[str]:
    """Return the unused variables with a name like `name`, and a shape that it could have."""

    def could_be(entry: LazyArray) -> bool:
        if name in link.channels:
            return entry.total > 1 or entry.kind == "other" or name in (link.direct, "H_s")
        if name in link.data:
            return entry.kind != "other" and _long_axes(entry) <= 1 + len(link.axes[name])
        return entry.kind == "real" and _long_axes(entry) <= 1 + len(link.axes[name])

    return [x for x, entry in unused.items() if could_be(entry) and resembles(x, name)]


def _option(name: str, stored: str, link: Link) -> str:
    unit = re.search(r"db(m|sm)?$", plain(stored))
    own = f"{name}_dB{'m' * plain(stored).endswith('dbm')}" if name in link.data else name
    return f"names.{link.decibel_names.get(name, own) if unit else name}={stored}"


def naming_hint(missing: Iterable[str], unused: LazyArrays, link: Link) -> str:
    """Return the end of a message about a missing variable, with the options that may help."""
    options = [_option(k, x, link) for k in missing for x in _lookalikes(k, unused, link)[:1]]
    name = "G_t" if link is UPLINK else link.bs_hop or next(iter(link.axes))
    example = f"; map other names as in names.{name}=F"
    return f"; perhaps {' '.join(options)}" if options else example


def unused_warnings(
    chosen: LazyArrays,
    unused: LazyArrays,
    decided: Collection[str],
    arrays: Mapping[str, np.ndarray],
    layout: Layout,
) -> list[str]:
    """Return a warning for each unused variable that may be meant as one of ours.

    The variables in `decided` get none, since the user has named, replaced or zeroed them. One
    that could be an absent limit or channel is refused, since the rates would be wrong without it.
    """
    link = layout.link
    needless = () if senses(arrays, link) else (*of_radar(link), "scatter_Gamma")
    open_names = [x for x in link.axes if x not in decided and x not in needless]
    warnings = []
    if link is DOWNLINK:
        _refuse_uplink_limits(unused, decided)
    for name in open_names:
        is_channel = name in link.channels
        if is_channel and name not in chosen and name not in EXTENSIONS:
            continue
        found = _lookalikes(name, unused, link)
        if name in arrays and (
            name not in link.limits or np.any(arrays[name] != DEFAULTS.get(name, 0))
        ):
            # It has a value, so warn only of a plural or numbered copy of its name.
            found = [x for x in found if re.fullmatch(rf"{plain(name)}(s|\d+)?", plain(x))]
            found = [x for x in found if not is_channel or _is_array(unused[x])]
        if found:
            lost = [x for x in found if _is_lost(name, x, unused[x], chosen, layout)]
            warnings.append(
                f"{listed(lost or found)} looks like {name} but is unused; to read it, add "
                f"{_option(name, (lost or found)[0], link)}, and to go without, "
                f"names.{name}={name if name in chosen else 'null'}"
            )
            require(not lost, warnings[-1])
    return warnings + _missing_link_warnings(chosen, unused, open_names, link)


def _is_lost(name: str, stored: str, entry: LazyArray, chosen: LazyArrays, layout: Layout) -> bool:
    """Return whether a variable would change the problem if it were read as the limit `name`.

    Under another word than ours, it must also have a shape and values that the limit can have.
    """
    if name not in DEFAULTS or name in chosen or (name == "weights" and entry.total == 1):
        return False
    link, values = layout.link, np.atleast_1d(entry.read())
    spelt = link.decibel_names.get(name, name) if re.search(r"db(m|sm)?$", plain(stored)) else name
    if name not in _CONSTRAINTS or plain(name).removesuffix("s") not in plain(stored):
        try:
            place(shapes_of(chosen | {name: entry}), layout)
            checked_values(spelt, values, link)
        except InputError:
            return False
    return is_in_use(spelt, values)


def _refuse_uplink_limits(unused: LazyArrays, decided: Collection[str]) -> None:
    """Refuse a radar floor in a file that is read as a downlink."""
    for name, (stored, *_) in match(unused, {}, decided, UPLINK).items():
        linear, entry = UPLINK.linear(name), unused[stored]
        matters = linear in FLOORS and entry.kind == "real"
        require(
            not matters or not is_in_use(name, entry.read()),
            f"it has {stored}, but {not_in_downlink(name)}; to go without, add names.{linear}=null",
        )


def _missing_link_warnings(
    chosen: LazyArrays, unused: LazyArrays, open_names: list[str], link: Link
) -> list[str]:
    """Warn where the problem lacks a channel, and the file has unused arrays that could be it.

    Complex arrays under a usual name of that channel are refused.
    """
    all_real = all(entry.kind == "real" for name, entry in chosen.items() if name in link.channels)
    channels = [
        name
        for name, entry in unused.items()
        if _is_array(entry) and (entry.kind == "complex" or (all_real and _long_axes(entry) > 1))
    ]
    absences: dict[str, tuple[str, ...]] = {
        "no direct link": (link.direct,),
        "no self-interference": ("H_s",),
    }
    if "cascade" not in chosen:
        surface = "no surface"
        surface += " (for a cascaded channel, add names.cascade=NAME)" * bool(link.cascades)
        absences = {surface: (link.bs_hop, link.user_hop)} | absences
    warnings = []
    for absence, links in absences.items():
        if all(x in open_names and x in link.channels and x not in chosen for x in links):
            alike = {name: _lookalikes(name, unused, link) for name in links}
            found = dict.fromkeys([x for names in alike.values() for x in names] + channels)
            options = " ".join(f"names.{x}={next(iter(alike[x]), 'NAME')}" for x in links)
            if found:
                warnings.append(
                    f"the problem has {absence}, but the file has {listed(found)} unused; to read "
                    f"{' and '.join(links)}, add {options}, and to go without, "
                    f"names.{links[0]}=null"
                )
                lost = all(any(unused[x].kind == "complex" for x in alike[k]) for k in links)
                require(not lost, warnings[-1])
    return warnings
