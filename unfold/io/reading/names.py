"""Matching the names in a file to the variables of a problem."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping

from unfold.errors import InputError, require
from unfold.io.formats.lazy import LazyArray, LazyArrays, refusal
from unfold.io.schema import ANY_CHANNEL, NAMES, OF_REFLECTORS, SENSING_LINKS, UPLINK, Link

Names = Mapping[str, str | None]

_OF_RADAR = (*SENSING_LINKS, "cascade_SI", "P_BS", "rcs", *OF_REFLECTORS)
INDEX = re.compile(r"[{(] *(\d+(?: *, *\d+)*) *[})]")  # as in H{1}, H{2,3} or trial(2).G
_MOST_LISTED = 12
_GAINS_AND_HEIGHTS = ("G_t", "G_r", "h_T", "h_R", "G")  # also common names of real scalars
# Ways to spell an imaginary part, each with the spellings of its real part.
_PARTS = (
    (r"(?P<base>.+?)[_.-]?(?P<part>imaginary|imag|im)", ("real", "re")),
    (r"(?P<head>(?:.*\.)?)(?P<part>imag|im)[_.-]?(?P<base>.+)", ("real", "re")),
    (r"(?P<base>.+)[_.](?P<part>i)", ("r",)),
    (r"(?P<base>.+)[_.](?P<part>q)", ("i",)),
)
# What other code calls our variables, in lower case and without underscores.
_ALIASES = {
    "h_BU": r"hd(all|k)?|hub|.*direct.*",
    "G_r": r"g|[gh](br|rb|bi|ib|bsris|risbs)",
    "h_RU": r"hr(all|k)?|h(ur|iu|ui|risuser|userris)",
    "H_d": r"hd(all|k)?|h(bu|ub)|.*direct.*",
    "G": r"gt|[fgh](br|rb|bi|ib|bsris|risbs)",
    "H_r": r"hr(all|k)?|h(ru|ur|iu|ui|risuser|userris)",
    "cascade": r"(?!.*si$).*casc.*|hcas|.*(bs|b)ris(user|ue|u)",
    "cascade_SI": r".*casc.*si|si.*casc.*",
    "H_s": r"[gh]?si|.*selfint.*|[gh]self",
    "P_BS": r"p(t|tx|b|max)|(bs|radar|tx)power",
    "P": r"p(t|tx|b|max)|(bs|tx)power",
    "P_U": r"pk|u(ser|e)powers?",
    "P_total": r"p(tot|sum)|(total|sum)power",
    "noise_power": r".*noise.*|sigma(sq)?[nr]?2?|n0",
    "Gamma_r": r"gamma(t|th|min|radar)?|(radar|sensing)(si?nr|floor|th).*|si?nr(min|th|radar).*",
    "rcs": r"sigma(sq)?2?t(sq)?2?|.*crosssection",
    "weights": r".*weights?|omega|wk|priorit(y|ies)",
    "min_rate": r"r(ates?)?k?(min|th|req|qos|target|floor).*|(min|req|target).*rates?|minr|qos.*",
    "phase_bits": r".*bits?|.*resolution",
    "csi_nmse": r".*nmse|csi(err|mse|var).*|(est|estimation|channel)err(or)?",
    "h_RT": r"[hg](tr|ristarget|targetris)",
    "scatter_T": r".*(clutter|scatterers?)(tx?)?",
    "scatter_R": r".*(clutter|scatterers?)rx?",
}


def of_radar(link: Link) -> set[str]:
    """Return the variables that a problem without a radar floor can do without."""
    return set(_OF_RADAR) - {"scatter_Gamma", *link.data} if link.name == UPLINK.name else set()


def listed(names: Collection[str]) -> str:
    """Return names for a message: the first few, and how many more there are."""
    shown = ", ".join(list(names)[:_MOST_LISTED]) or "no variables"
    return shown + f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)


def field(stored: str) -> str:
    """Return a stored name without the structs around it."""
    return stored.rpartition(".")[2]


def plain(stored: str) -> str:
    """Return a name in lower case, without underscores and without the structs around it."""
    return field(stored).replace("_", "").lower()


def resembles(stored: str, name: str) -> bool:
    """Return whether a stored name is a likely spelling of our variable `name`, in any unit."""
    theirs, ours = re.sub(r"(?<=.)(db(m|w|sm)?|lin(ear)?)$|\W", "", plain(stored)), plain(name)
    if theirs == ours or re.fullmatch(_ALIASES.get(name, ours), theirs):
        return True
    words = "[_ -]?".join(name.split("_"))
    if name.startswith("cascade") or len(name) == 1:  # too common a word, or a letter
        return False
    if re.search(rf"(^|[_ -]){words}(s|\d+)?($|[_ -])", field(stored), re.IGNORECASE):
        return True
    return (
        len(ours) > 4
        and "scatter" not in ours
        and difflib.SequenceMatcher(None, theirs, ours).ratio() > 0.8
    )


def join_parts(entries: LazyArrays, names: Names) -> LazyArrays:
    """Return the entries with each pair such as `G_t_re` and `G_t_im` as one complex `G_t`."""
    joined = dict(entries)
    for imaginary in entries:
        for base, real in _real_parts(imaginary):
            pair = [joined[x] for x in (real, imaginary) if x in joined and x not in names.values()]
            # Gamma_r is the radar floor, even beside a Gamma_i.
            is_limit = field(real) in NAMES and field(real) not in ANY_CHANNEL
            free = base == real or base not in joined
            if free and not is_limit and [part.kind for part in pair] == ["real", "real"]:
                del joined[real], joined[imaginary]
                joined[base] = _complex(f"{real} and {imaginary}", *pair)
                break
    return joined


def _real_parts(imaginary: str) -> Iterator[tuple[str, str]]:
    """Yield the names of the whole and of the real part, if this names an imaginary part."""
    for pattern, spellings in _PARTS:
        if found := re.fullmatch(pattern, imaginary, re.IGNORECASE):
            base = found.groupdict().get("head", "") + found["base"]
            before, after = imaginary[: found.start("part")], imaginary[found.end("part") :]
            for word in spellings:
                for cased in (word, word.title(), word.upper()):
                    yield base, before + cased + after
            if len(found["part"]) > 1:
                yield base, base


def _complex(both: str, real: LazyArray, imaginary: LazyArray) -> LazyArray:
    if (real.shape, real.cells) != (imaginary.shape, imaginary.cells):
        return refusal(f"{both} differ in shape: {real.shape} and {imaginary.shape}")
    return real._replace(
        read=lambda: real.read() + 1j * imaginary.read(),
        kind="complex",
        pick=lambda picks: _complex(both, real.picked(picks), imaginary.picked(picks)),
    )


def pick_cells(entries: LazyArrays, names: Names) -> LazyArrays:
    """Return the entries with the cells that `names` picks, as in H{1}, in place of the whole."""
    picked, wholes = {}, set()
    for name, wanted in names.items():
        if not wanted or not INDEX.search(wanted) or _called(wanted, entries):
            continue
        whole = INDEX.sub("", wanted)
        found = _called(whole, entries)
        require(found, f"names.{name} is {wanted}, but the file has {listed(entries)}")
        for stored in found:
            full = stored.removesuffix(whole) + wanted
            picks = [
                (full.count(".", 0, x.start()), tuple(map(int, x[1].split(","))))
                for x in INDEX.finditer(full)
            ]
            try:
                picked[full] = entries[stored].picked(picks)
            except InputError as error:
                raise InputError(f"names.{name} is {wanted}, but {error}") from None
        wholes |= set(found) - set(names.values())
    return {name: entry for name, entry in entries.items() if name not in wholes} | picked


def _called(wanted: str | None, entries: LazyArrays) -> list[str]:
    """Return the stored names that a user means."""
    exact = [x for x in entries if x == wanted]
    return exact or [x for x in entries if field(x) == wanted]


def may_be_no_channel(name: str, stored: str, entry: LazyArray) -> bool:
    """Return whether a channel's name may belong to a scalar, such as a gain or a height."""
    unsure = name in _GAINS_AND_HEIGHTS or (name in ANY_CHANNEL and field(stored) != name)
    return unsure and entry.kind == "real" and entry.size == 1


def match(
    entries: LazyArrays, names: Names, replaced: Collection[str], link: Link
) -> dict[str, list[str]]:
    """Return the stored names for each variable: as given, exact, or up to case and underscores.

    Variables whose linear name is in `replaced` are left out. So is a cascade beside both its
    hops, and so are the hops where the user has chosen the cascade.
    """
    named = {link.linear(name) for name in names}
    taken = set(names.values())
    free = [x for x in entries if not taken & {x, field(x)}]
    matches: dict[str, list[str]] = {}
    for name in link.names:
        linear = link.linear(name)
        if linear in replaced or (linear in named and names.get(name) is None):
            continue
        if name in names:
            found = _called(names[name], entries)
            require(found, f"names.{name} is {names[name]}, but the file has {listed(entries)}")
        else:
            # A formulation may have both H and h, or H_r beside the uplink's h_R.
            others = {*link.names, *NAMES} if linear in link.data else link.names
            alike = (x for x in free if plain(x) == plain(name))
            own = {x: entries[x] for x in alike if field(x) == name or field(x) not in others}
            # Decibels beside complex values are only their magnitudes.
            is_level = any(entries[x].kind == "complex" for x in matches.get(linear, ()))
            found = [] if is_level and linear in link.data else _likeliest(name, own)
        if found:
            matches[name] = found
    chosen = {*replaced, *(name for name in names if names[name])}
    unused: Collection[str] = ()
    if {link.bs_hop, link.user_hop} <= {*matches, *replaced}:
        unused = link.hops if "cascade" in chosen else link.cascades
    return {name: found for name, found in matches.items() if name in chosen or name not in unused}


def refuse_ties(matches: Mapping[str, list[str]], needless: Collection[str], link: Link) -> None:
    """Refuse a variable with several stored names, unless the problem can do without it."""
    for name, found in matches.items():
        remark = " (several surfaces are outside the model)" * (name in link.hops)
        require(
            len(found) < 2 or link.linear(name) in needless,
            f"{name} could be {listed(found).replace(', ', ' or ')}{remark}; "
            f"choose with names.{name}={found[0]}",
        )


def _likeliest(name: str, candidates: LazyArrays) -> list[str]:
    """Return the best of the variables that spell `name`: arrays first, then exact spellings."""

    def rank(stored: str) -> tuple[bool, bool, bool]:
        entry = candidates[stored]
        in_records = name not in ANY_CHANNEL and bool(entry.cells) and "." in stored
        return may_be_no_channel(name, stored, entry), field(stored) != name, in_records

    return [stored for stored in candidates if rank(stored) == min(map(rank, candidates))]
