"""What a file's unused variables say: a misspelt name, or a system outside the model."""

import re
from collections.abc import Collection, Iterable

import numpy as np

from unfold.errors import InputError
from unfold.files.names import OF_RADAR, listed, plain, resembles
from unfold.storage.lazy import LazyArray, LazyArrays
from unfold.system.catalogue import (
    AXES,
    CHANNELS,
    DECIBEL_NAMES,
    DEFAULTS,
    EXTENSIONS,
    Variables,
)
from unfold.system.solution import FIELDS

_OUR_OTHER_NAMES = (*FIELDS, "format_version")
_CASCADED = r".*casc.*|hcas|.*(bs|b)ris(user|ue|u)"


def unused_variables(entries: LazyArrays, used: Iterable[str]) -> LazyArrays:
    """Return the variables that are not read, besides those of a solution."""
    skipped = {*used, *_OUR_OTHER_NAMES}
    return {name: entry for name, entry in entries.items() if name not in skipped and entry.size}


def _is_array(entry: LazyArray) -> bool:
    """Return whether a variable could be a channel: one real number in each cell is not."""
    return entry.kind != "other" and (entry.total if entry.kind == "complex" else entry.size) > 1


def _long_axes(entry: LazyArray) -> int:
    return sum(size > 1 for size in entry.shape + entry.cells)


def refuse_other_systems(chosen: LazyArrays, unused: LazyArrays) -> None:
    """Refuse a file that has several surfaces, or the cascaded channel in place of its hops."""
    arrays = {name: entry for name, entry in unused.items() if _is_array(entry)}

    def versions(link: str) -> list[str]:
        stems = {name: re.sub(r"_?((ris|irs)_?)?\d+", "", name, flags=re.I) for name in arrays}
        numbered = [x for x, stem in stems.items() if stem != x and resembles(stem, link)]
        return [link] * (link in chosen) + numbered

    if min(len(versions("G_r")), len(versions("h_RU"))) > max(len(versions("h_BU")), 1):
        raise InputError(
            f"{listed(versions('G_r') + versions('h_RU'))} look like several surfaces, and the "
            "model has one; join their elements along M, or choose one with "
            f"names.G_r={versions('G_r')[0]} names.h_RU={versions('h_RU')[0]}"
        )
    if "G_r" not in chosen or "h_RU" not in chosen:
        for name, entry in arrays.items():
            by_shape = _long_axes(entry) == 4 and "h_BU" in chosen
            if entry.kind == "complex" and (by_shape or re.fullmatch(_CASCADED, plain(name))):
                raise InputError(
                    f"{name} looks like a cascaded channel, which is outside the model; give its "
                    "two hops G_r and h_RU, or solve without the surface with names.G_r=null"
                )


def _lookalikes(name: str, unused: LazyArrays) -> list[str]:
    """Return the unused variables with a name like `name`, and a shape that it could have."""

    def could_be(entry: LazyArray) -> bool:
        if name in CHANNELS:
            return entry.total > 1 or entry.kind == "other" or name in ("h_BU", "H_s")
        return entry.kind == "real" and _long_axes(entry) <= 1 + len(AXES[name])

    return [x for x, entry in unused.items() if could_be(entry) and resembles(x, name)]


def _option(name: str, stored: str) -> str:
    in_decibels = re.search(r"db(m|sm)?$", plain(stored))
    return f"names.{DECIBEL_NAMES.get(name, name) if in_decibels else name}={stored}"


def naming_hint(missing: Iterable[str], unused: LazyArrays) -> str:
    """Return the end of a message about a missing variable, with the options that may help."""
    options = [_option(name, x) for name in missing for x in _lookalikes(name, unused)[:1]]
    return f"; perhaps {' '.join(options)}" if options else "; map other names as in names.G_t=F"


def unused_warnings(
    chosen: LazyArrays, unused: LazyArrays, settled: Collection[str], arrays: Variables
) -> list[str]:
    """Return a warning for each unused variable that may be meant as one of ours.

    The user has spoken about the variables in `settled`.
    """
    senses = arrays.Gamma_r.any() or arrays.scatter_Gamma.any()
    of_radar = (*OF_RADAR, "scatter_Gamma")
    open_names = [x for x in AXES if x not in settled and (senses or x not in of_radar)]
    warnings = []
    for name in open_names:
        if name in CHANNELS and name not in chosen and name not in EXTENSIONS:
            continue
        found = _lookalikes(name, unused)
        if (
            name in chosen
            and name in CHANNELS
            or np.any(getattr(arrays, name) != DEFAULTS.get(name, 0))
        ):
            # It has a value, so only a second copy of its name casts doubt on that.
            found = [x for x in found if re.fullmatch(rf"{plain(name)}(s|\d+)?", plain(x))]
            found = [x for x in found if name not in CHANNELS or _is_array(unused[x])]
        if found:
            warnings.append(
                f"{listed(found)} looks like {name} but is unused; to read it, add "
                f"{_option(name, found[0])}, and to go without, "
                f"names.{name}={name if name in chosen else 'null'}"
            )
    return warnings + _missing_link_warnings(chosen, unused, open_names)


def _missing_link_warnings(
    chosen: LazyArrays, unused: LazyArrays, open_names: list[str]
) -> list[str]:
    all_real = all(entry.kind == "real" for name, entry in chosen.items() if name in CHANNELS)
    channels = [
        name
        for name, entry in unused.items()
        if _is_array(entry) and (entry.kind == "complex" or (all_real and _long_axes(entry) > 1))
    ]
    absences = {
        "no surface (cascaded channels and several surfaces are outside the model)": (
            "G_r",
            "h_RU",
        ),
        "no direct link": ("h_BU",),
        "no self-interference": ("H_s",),
    }
    warnings = []
    for absence, links in absences.items():
        if all(link in open_names and link not in chosen for link in links):
            alike = {link: _lookalikes(link, unused) for link in links}
            found = dict.fromkeys([x for names in alike.values() for x in names] + channels)
            options = " ".join(f"names.{x}={next(iter(alike[x]), 'NAME')}" for x in links)
            if found:
                warnings.append(
                    f"the problem has {absence}, but the file has {listed(found)} unused; to read "
                    f"{' and '.join(links)}, add {options}, and to go without, "
                    f"names.{links[0]}=null"
                )
    return warnings
