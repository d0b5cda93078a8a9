"""The one list of a problem's variables. Files, settings and checks all follow from it."""

from typing import Annotated, NamedTuple

from numpy import inf, ndarray

from unfold.runtime.borrowed import borrowed


class Channel(NamedTuple):
    """A complex link, which is 0 if absent. `axes` are those of one instance."""

    axes: str


class Limit(NamedTuple):
    """A real number of 0 or more. It has no `default` if it must be given.

    A `unit` in decibels also gives it a second name, such as P_BS_dBm.
    """

    axes: str = ""
    default: float | None = None
    unit: str = ""


@borrowed
class Variables(NamedTuple):
    """A problem's variables in SI units. The first axis is n, or 1 where all instances share."""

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
    # Those from here on are left out of files and summaries while they are not in use.
    h_RT: Annotated[ndarray, Channel("M")]
    scatter_T: Annotated[ndarray, Channel("Nt L")]
    scatter_R: Annotated[ndarray, Channel("Nr L")]
    scatter_RIS: Annotated[ndarray, Channel("M L")]
    scatter_rcs: Annotated[ndarray, Limit("L", 1.0, "dB")]
    scatter_Gamma: Annotated[ndarray, Limit("L", 0.0, "dB")]
    P_total: Annotated[ndarray, Limit(default=inf, unit="dBm")]


_KINDS = {name: hint.__metadata__[0] for name, hint in Variables.__annotations__.items()}
_FIRST = ("h_BU", "G_r", "h_RU", "G_t", "H_s")  # their sizes tell how to read the others
AXES = {name: tuple(_KINDS[name].axes.split()) for name in (*_FIRST, *_KINDS)}
AXES = dict(sorted(AXES.items(), key=lambda item: isinstance(_KINDS[item[0]], Limit)))
CHANNELS = {name: axes for name, axes in AXES.items() if isinstance(_KINDS[name], Channel)}
MATRICES = {name: axes for name, axes in CHANNELS.items() if len(axes) == 2}
LIMITS: dict[str, Limit] = {name: kind for name, kind in _KINDS.items() if name not in CHANNELS}
DEFAULTS = {name: x.default for name, x in LIMITS.items() if x.default is not None}
DECIBEL_NAMES = {name: f"{name}_{x.unit}" for name, x in LIMITS.items() if "dB" in x.unit}
LINEAR_NAMES = {decibel: linear for linear, decibel in DECIBEL_NAMES.items()}
NAMES = (*AXES, *LINEAR_NAMES)
EXTENSIONS = Variables._fields[Variables._fields.index("h_RT") :]

ESTIMATED = _FIRST  # the links that csi_nmse applies to
USER_LINKS = ("h_BU", "h_RU")
RIS_LINKS = ("G_t", "G_r", "h_RU")
ECHO_RIS_LINKS = ("h_RT", "scatter_RIS")
SENSING_LINKS = ("G_t", "h_T", "h_R", "H_s")
SCATTER = tuple(name for name, axes in AXES.items() if "L" in axes)
OF_REFLECTORS = ("h_RT", *SCATTER)
USER_BUDGETS = ("P_U", "P_total")  # either may be absent, which is stored as inf
