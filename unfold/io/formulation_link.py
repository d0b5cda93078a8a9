"""A formulation's `axes` as a Link, so that its files are read like any other."""

from collections.abc import Collection, Mapping
from typing import ClassVar, Protocol

from unfold.errors import require
from unfold.io.cascades import Fit
from unfold.io.schema import (
    DECIBEL_NAMES,
    DEFAULTS,
    DOWNLINK,
    OF_REFLECTORS,
    RECIPROCAL,
    UPLINK,
    Channel,
    Data,
    Limit,
    Link,
    Spelling,
)


class Stated(Protocol):
    """What a `Formulation` says about its data."""

    axes: ClassVar[Mapping[str, str]]
    defaults: ClassVar[Mapping[str, object]]
    amplitudes: ClassVar[tuple[str, ...]]


def spellings(formulation: Stated) -> dict[str, Spelling]:
    """Return the other names of a formulation's data: in decibels, and P_BS for its budget P."""
    axes, owner = formulation.axes, type(formulation).__name__
    require(
        isinstance(axes, Mapping) and all(isinstance(x, str) for x in (*axes, *axes.values())),
        f'{owner}.axes is {axes!r}; expected texts by name, as in {{"H": "K N", "P": ""}}',
    )
    found: dict[str, Spelling] = {}
    for name in (x for x in axes if not x.endswith(("_dB", "_dBm"))):
        per_decade = 20 if name in formulation.amplitudes else 10
        found |= {f"{name}_dB": Spelling(name, per_decade), f"{name}_dBm": Spelling(name, 10, 30)}
        if name in (*UPLINK.axes, *DOWNLINK.axes):  # ours have one unit at most
            for other in {f"{name}_dB", f"{name}_dBm"} - {DECIBEL_NAMES.get(name)}:
                del found[other]
    if axes.get("P") == "" and "P_BS" not in axes:
        found |= {"P_BS": Spelling("P"), "P_BS_dBm": Spelling("P", 10, 30)}
    return {name: spelling for name, spelling in found.items() if name not in axes}


def own_base(names: Collection[str]) -> Link | None:
    """Return the link whose direct channel or whose two hops are among the names, if any."""
    links = (UPLINK, DOWNLINK)
    return next((x for x in links if x.direct in names or {x.bs_hop, x.user_hop} <= {*names}), None)


def link_of(
    formulation: Stated,
    base: Link | None = None,
    per_user: Collection[str] = (),
    given: Collection[str] = (),
) -> Link:
    """Return the variables that a file holds for a formulation.

    Channels and limits that have the names of the `base` link's are read as its. If that is the
    uplink, its channels stand for their reciprocals H_d, H_r and G. The limits in `per_user` have
    a value per user in the file, though the formulation has one. Those in `given` may be absent.
    """
    other_names, axes, optional = spellings(formulation), dict(formulation.axes), {*given}
    if base is UPLINK:
        for down, up in RECIPROCAL.items():
            if down in axes and up in axes:
                optional.add(down)
            elif len(letters := axes.get(down, "").split()) == 2:
                axes[up] = axes.pop(down) if down == "G" else " ".join(letters[::-1])
                axes.pop(down, None)
    base = base if base and own_base(axes) is base else own_base(axes)
    axes |= dict.fromkeys(per_user, "K")
    kinds: dict[str, Channel | Limit | Data] = {}
    roles = ("", "", "")
    if base:
        hops = (base.bs_hop, base.user_hop) if {base.bs_hop, base.user_hop} <= axes.keys() else ()
        roles = (base.direct * (base.direct in axes), *(hops or ("", "")))
        own = base.cascades if hops else (*base.cascades, *base.hops)
        channels = {k: axes[k] for k in base.channels if k in axes and k not in own}
        cascades = _cascades(axes, base) if hops else {}
        kinds |= {k: Channel(x) for k in base.channels if (x := (channels | cascades).get(k))}
    limits = UPLINK.limits | {"P": Limit(unit="dBm")}
    is_limit = {k for k in axes if k in limits and (base or (k != "P" and limits[k].unit == "dBm"))}
    for name in sorted(axes, key=lambda name: (name in is_limit, -len(axes[name].split()))):
        kind = limits[name]._replace(axes=axes[name]) if name in is_limit else Data(axes[name])
        kinds.setdefault(name, kind)
    optional |= formulation.defaults.keys()
    owner = type(formulation).__name__
    return Link(base.name if base else "", kinds, roles, other_names, owner, optional)


def _cascades(axes: Mapping[str, str], base: Link) -> dict[str, str]:
    """Return the axes of the cascades that may replace the hops, if these are as the link's."""
    at_bs, at_users = axes[base.bs_hop].split(), axes[base.user_hop].split()
    if base is DOWNLINK:
        at_users = at_users[::-1]
    if "cascade" in axes or (len(at_bs), len(at_users)) != (2, 2) or at_bs[0] != at_users[0]:
        return {}
    (M, antennas), (_, K) = at_bs, at_users
    if base is DOWNLINK:
        return {"cascade": f"{K} {M} {antennas}"}
    si = {"cascade_SI": f"{antennas} {axes['G_t']}"} if "G_t" in axes else {}
    return {"cascade": f"{antennas} {M} {K}"} | si


def unmodelled(formulation: Stated) -> list[str]:
    """Return the optional variables of a problem that would change what a formulation states."""
    of_echoes = ("rcs", *OF_REFLECTORS)
    names = [x for x in DEFAULTS if x not in of_echoes] + [*of_echoes] * ("h_T" in formulation.axes)
    return [name for name in names if name not in formulation.axes]


def refuse_other_axes(formulation: Stated, name: str, count: int) -> None:
    """Refuse a problem's channel with `count` axes, whose draws would pass for a further one."""
    axes = formulation.axes.get(name, "").split()
    require(
        len(axes) in (0, count),
        f"{type(formulation).__name__} needs {name} as {'×'.join(axes)}, but a problem's has "
        f"{count} axes per instance; give an array of your own",
    )


def refuse_rest(formulation: Stated, fit: Fit | None) -> None:
    """Refuse to give a formulation hops that are not the cascade that they come from."""
    hops = [name for name in (*UPLINK.hops, *DOWNLINK.hops) if name in formulation.axes]
    if hops and fit is not None and fit.rest is not None:
        require(
            "cascade" in formulation.axes,
            f"{100 * fit.misfit.mean():.3g}% of the cascade's power is outside rank one, so no "
            f"hops give it; {type(formulation).__name__} needs {', '.join(hops)}. Give those, set "
            "rank_one=true if the rest is noise, or state a formulation with cascade in its axes",
        )
