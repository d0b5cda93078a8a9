"""The one list of a problem's variables. Files, settings and checks all follow from it."""

from collections.abc import Collection, Mapping
from typing import Annotated, NamedTuple

from numpy import inf, ndarray

from unfold.runtime.borrowed import borrowed

MAX_PHASE_BITS = 16
MAX_MIN_RATE = 100  # bit/s/Hz


class Channel(NamedTuple):
    """A complex channel, which is 0 if absent. `axes` are those of one instance."""

    axes: str


class Limit(NamedTuple):
    """Any variable that is not a channel, such as a budget or a floor. It is real and 0 or more.

    Without a `default` it must be given. A `unit` in decibels gives it a second name, as P_BS_dBm.
    """

    axes: str = ""
    default: float | None = None
    unit: str = ""


class Data(NamedTuple):
    """An array that only a formulation knows. It keeps its type, and may have any sign."""

    axes: str


class Spelling(NamedTuple):
    """A name for a variable, whose values x stand for 10^((x − offset) / per_decade) if in dB."""

    variable: str
    per_decade: int = 0  # 0 is linear
    offset: int = 0


@borrowed
class Variables(NamedTuple):
    """A problem's variables in SI units. The first axis is n, or 1 for a value that all share."""

    G_t: Annotated[ndarray, Channel("M Nt")]
    G_r: Annotated[ndarray, Channel("M Nr")]
    h_BU: Annotated[ndarray, Channel("Nr K")]
    h_RU: Annotated[ndarray, Channel("M K")]
    h_T: Annotated[ndarray, Channel("Nt")]
    h_R: Annotated[ndarray, Channel("Nr")]
    H_s: Annotated[ndarray, Channel("Nt Nr")]
    P_BS: Annotated[ndarray, Limit(unit="dBm")]
    P_U: Annotated[ndarray, Limit("K", unit="dBm")]
    noise_power: Annotated[ndarray, Limit(unit="dBm")]
    Gamma_r: Annotated[ndarray, Limit(unit="dB")]
    rcs: Annotated[ndarray, Limit(default=1.0, unit="dB")]
    weights: Annotated[ndarray, Limit("K", 1.0)]
    min_rate: Annotated[ndarray, Limit("K", 0.0, "bit/s/Hz")]
    phase_bits: Annotated[ndarray, Limit(default=0.0)]
    csi_nmse: Annotated[ndarray, Limit(default=0.0, unit="dB")]
    # The EXTENSIONS start here. Files and summaries leave them out while they are not in use.
    h_RT: Annotated[ndarray, Channel("M")]
    scatter_T: Annotated[ndarray, Channel("Nt L")]
    scatter_R: Annotated[ndarray, Channel("Nr L")]
    scatter_RIS: Annotated[ndarray, Channel("M L")]
    scatter_rcs: Annotated[ndarray, Limit("L", 1.0, "dB")]
    scatter_Gamma: Annotated[ndarray, Limit("L", 0.0, "dB")]
    P_total: Annotated[ndarray, Limit(default=inf, unit="dBm")]


@borrowed
class DownlinkVariables(NamedTuple):
    """A downlink's variables, stored like `Variables`. Each user has its own noise power."""

    H_d: Annotated[ndarray, Channel("K Nt")]
    H_r: Annotated[ndarray, Channel("K M")]
    G: Annotated[ndarray, Channel("M Nt")]
    P_BS: Annotated[ndarray, Limit(unit="dBm")]
    noise_power: Annotated[ndarray, Limit("K", unit="dBm")]
    weights: Annotated[ndarray, Limit("K", 1.0)]
    min_rate: Annotated[ndarray, Limit("K", 0.0, "bit/s/Hz")]
    phase_bits: Annotated[ndarray, Limit(default=0.0)]
    csi_nmse: Annotated[ndarray, Limit(default=0.0, unit="dB")]


class Link:
    """The variables that are read together: an uplink's, a downlink's or a formulation's.

    `kinds` lists them in the order of reading. Matrices come first, since their sizes tell how to
    read the vectors. `roles` names the direct channel, the hop between the BS and the surface, and
    the hop between the surface and the users, each "" if there is none. The `cascades` may be given
    in place of the `hops`. `spellings` has every name of each variable.

    A formulation is the `owner` of its link, and has defaults for the `optional` variables.
    """

    def __init__(
        self,
        name: str,
        kinds: Mapping[str, Channel | Limit | Data],
        roles: tuple[str, str, str],
        spellings: Mapping[str, Spelling] | None = None,
        owner: str = "",
        optional: Collection[str] = (),
    ) -> None:
        self.name, self.owner, self.optional = name, owner, optional
        self.axes = axes = {k: tuple(x.axes.split()) for k, x in kinds.items()}
        self.limits = {k: x for k, x in kinds.items() if isinstance(x, Limit)}
        self.channels = {k: axes[k] for k, x in kinds.items() if isinstance(x, Channel)}
        self.data = {k: axes[k] for k, x in kinds.items() if isinstance(x, Data)}
        self.matrices = (*self.channels, *(k for k, x in self.data.items() if len(x) > 1))
        self.decibel_names = {k: f"{k}_{x.unit}" for k, x in self.limits.items() if "dB" in x.unit}
        self.spellings = {k: Spelling(k) for k in kinds}
        for linear, decibel in self.decibel_names.items():
            self.spellings[decibel] = Spelling(linear, 10, 30 * decibel.endswith("dBm"))
        self.spellings |= spellings or {}
        self.names = tuple(self.spellings)
        self.direct, self.bs_hop, self.user_hop = roles
        hops = ("G_t", "G_r", "h_RU", "H_r", "G") if self.bs_hop else ()
        self.hops = tuple(k for k in hops if k in self.channels)
        self.cascades = tuple(k for k in ("cascade", "cascade_SI") if k in self.channels)
        self.user_links = tuple(k for k in self.matrices if _has_users_at_an_end(axes[k]))
        self.antennas = "Nr" if name == "uplink" else "Nt"
        # The letter of each of the `Sizes`. A formulation may use others, and n for its own ends.
        self.letters = {x: x for x in ("n", "M", "K", "Nt", "Nr")}
        if any("n" in x for x in axes.values()):
            self.letters["n"] = "draws"
        if name == "downlink" and self.channels:
            self.letters["Nt"] = axes[self.bs_hop or self.direct][-1]

    def linear(self, name: str) -> str:
        """Return the variable that a name stands for: P_BS for both P_BS_dBm and P_BS."""
        if name in self.spellings:
            return self.spellings[name].variable
        return LINEAR_NAMES.get(name, name)


def _has_users_at_an_end(axes: tuple[str, ...]) -> bool:
    return len(axes) < 4 and axes.count("K") == 1 and "K" in (axes[0], axes[-1])


def _link(name: str, variables: type, matrices: tuple[str, ...], cascades: dict[str, str]) -> Link:
    """Return the link of some variables. `matrices` begins with the three roles."""
    kinds = {k: hint.__metadata__[0] for k, hint in variables.__annotations__.items()}
    kinds |= {k: Channel(axes) for k, axes in cascades.items()}
    channels = [k for k, x in kinds.items() if isinstance(x, Channel)]
    ordered = {k: kinds[k] for k in (*matrices, *cascades, *channels, *kinds)}
    return Link(name, ordered, (matrices[0], matrices[1], matrices[2]))


ESTIMATED = ("h_BU", "G_r", "h_RU", "G_t", "H_s")  # the links that csi_nmse applies to
UPLINK = _link("uplink", Variables, ESTIMATED, {"cascade": "Nr M K", "cascade_SI": "Nr M Nt"})
DOWNLINK = _link("downlink", DownlinkVariables, ("H_d", "G", "H_r"), {"cascade": "K M Nt"})
LINKS = {link.name: link for link in (UPLINK, DOWNLINK)}
ANY_CHANNEL = {*UPLINK.channels, *DOWNLINK.channels}

# The tables below are those of the uplink, as a Problem holds it: with hops and no cascades.
AXES = {name: axes for name, axes in UPLINK.axes.items() if name not in UPLINK.cascades}
CHANNELS = {name: axes for name, axes in AXES.items() if name in UPLINK.channels}
DEFAULTS = {name: x.default for name, x in UPLINK.limits.items() if x.default is not None}
DECIBEL_NAMES = UPLINK.decibel_names
LINEAR_NAMES = {decibel: linear for linear, decibel in DECIBEL_NAMES.items()}
NAMES = (*AXES, *LINEAR_NAMES)
EXTENSIONS = Variables._fields[Variables._fields.index("h_RT") :]

RECIPROCAL = {"H_d": "h_BU", "H_r": "h_RU", "G": "G_r"}  # a downlink's channel, and its uplink's
# Our files list every optional limit. This text names those that the user set to their default.
SET_LIMITS = "limits_set"
ECHO_RIS_LINKS = ("h_RT", "scatter_RIS")
SENSING_LINKS = ("G_t", "h_T", "h_R", "H_s")
SCATTER = tuple(name for name, axes in AXES.items() if "L" in axes)
OF_REFLECTORS = ("h_RT", *SCATTER)
USER_BUDGETS = ("P_U", "P_total")  # either may be absent, which is stored as inf

# The variables of a solution's file. Format version 1 lacks the first two optional ones, and a
# file without scatterers the last two.
OPTIONAL_SOLUTION_FIELDS = ("iterations", "converged", "scatter_u", "scatter_sinr")
SOLUTION_FIELDS = (
    *("phi", "W", "q", "U", "u_0", "rates", "sum_rate", "radar_sinr", "feasible"),
    *OPTIONAL_SOLUTION_FIELDS,
    "status",
)
