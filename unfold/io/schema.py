"""The one list of a problem's variables. Files, settings and checks all follow from it."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from numpy import inf, ndarray

from unfold.runtime.borrowed import borrowed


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


class Link:
    """The uplink or the downlink: its variables, and the role of each channel.

    `matrices` lists the direct channel, the hop between the BS and the surface, the hop between
    the surface and the users, and then any others. A file is read in this order, since their sizes
    tell how to read the vectors. `cascades` gives the axes of the cascaded channels, which may be
    given in place of the `hops`.
    """

    def __init__(
        self, name: str, variables: Any, matrices: tuple[str, ...], cascades: Mapping[str, str]
    ) -> None:
        self.name, self.variables, self.cascades = name, variables, tuple(cascades)
        kinds = {k: hint.__metadata__[0] for k, hint in variables.__annotations__.items()}
        kinds |= {k: Channel(axes) for k, axes in cascades.items()}
        axes = {k: tuple(kinds[k].axes.split()) for k in (*matrices, *cascades, *kinds)}
        self.limits: dict[str, Limit] = {k: x for k, x in kinds.items() if isinstance(x, Limit)}
        self.channels = {k: x for k, x in axes.items() if k not in self.limits}
        self.axes = self.channels | axes
        self.decibel_names = {k: f"{k}_{x.unit}" for k, x in self.limits.items() if "dB" in x.unit}
        self.names = (*self.axes, *self.decibel_names.values())
        self.direct, self.bs_hop, self.user_hop = matrices[:3]
        self.antennas = axes[self.bs_hop][1]
        self.hops = tuple(k for k in variables._fields if k in matrices and "M" in axes[k])
        self.user_links = tuple(k for k, x in self.channels.items() if "K" in x)


ESTIMATED = ("h_BU", "G_r", "h_RU", "G_t", "H_s")  # the links that csi_nmse applies to
UPLINK = Link("uplink", Variables, ESTIMATED, {"cascade": "Nr M K", "cascade_SI": "Nr M Nt"})
DOWNLINK = Link("downlink", DownlinkVariables, ("H_d", "G", "H_r"), {"cascade": "K M Nt"})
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


def linear_name(name: str) -> str:
    """Return a variable's name without its decibel unit: P_BS for both P_BS_dBm and P_BS."""
    return LINEAR_NAMES.get(name, name)
