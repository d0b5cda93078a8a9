"""A scenario's settings, their checks, and the geometry that follows from them."""

import math
import re
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from unfold.errors import require, require_counts
from unfold.io.conversion import not_in_downlink
from unfold.io.layout import MAX_SIZES, choice
from unfold.io.schema import DEFAULTS, LINKS
from unfold.io.values import from_decibels

_POINTS = ("scatter_positions", "user_places", "user_box")
_UPLINK_ONLY = r"Nr|P_U.*|P_total.*|Gamma.*|rcs|ris_echo|(.*_)?(si|target|scatter)(_.*)?"
_OPTIONAL = ("user_places", "user_box", "scatter_Gamma_dB", "P_U_dBm", "min_rate")  # of type Any
_PER_SCATTERER = ("scatter_rcs", "scatter_Gamma_dB", "scatter_blockage_dB")


@dataclass
class ScenarioSettings:
    """A scene in metres, dB and dBm. The defaults are the paper's setting.

    conf/scenario/paper.yaml explains each setting.
    """

    M: int = 100
    K: int = 4
    Nt: int = 4
    Nr: int = 4
    bs_position: list[float] = field(default_factory=lambda: [0.0, 0.0, 4.5])
    ris_position: list[float] = field(default_factory=lambda: [0.0, -100.0, 2.5])
    target_position: list[float] = field(default_factory=lambda: [0.0, 6.0, 12.5])
    user_radius: float = 10.0
    user_height: float = 1.5
    array_axis: list[float] = field(default_factory=lambda: [0.0, 1.0, 0.0])
    element_spacing: float = 0.5
    reference_gain_dB: float = -30.0
    exponent_bs_user: float = 3.6
    exponent_bs_ris: float = 2.7
    exponent_ris_user: float = 2.4
    exponent_bs_target: float = 2.2
    direct_blockage_dB: float = 0.0
    rician_bs_ris_dB: float | None = 4.0
    rician_si_dB: float | None = 5.0
    rician_users_dB: float | None = None
    si_dB: float = -110.0
    si_los_phase_step: float = 0.0
    P_BS_dBm: float = 30.0
    P_U_dBm: Any = 20.0
    noise_power_dBm: float = -90.0
    Gamma_r_dB: float | None = 5.0
    rcs: float = 1.0
    weights: Any = 1.0
    min_rate: Any = None
    phase_bits: int = 0
    csi_nmse: float = 0.0
    bs_ris_gain_dB: float = 0.0
    ris_user_gain_dB: float = 0.0
    user_correlation: float = 0.0
    target_alignment: float = 0.0
    rayleigh_target: bool = False
    target_blockage_dB: float = 0.0
    scatter_positions: Any = field(default_factory=list)
    scatter_rcs: Any = 1.0
    scatter_Gamma_dB: Any = None
    scatter_blockage_dB: Any = 0.0
    position_spread: float = 0.0
    ris_echo: bool = False
    exponent_ris_target: float = 2.2
    user_places: Any = None
    user_box: Any = None
    bs_rows: int = 1
    ris_rows: int = 1
    ris_axis: list[float] | None = None
    row_axis: list[float] = field(default_factory=lambda: [0.0, 0.0, 1.0])
    P_total_dBm: float | None = None
    link: str = "uplink"
    rayleigh_direct: bool = False

    def __post_init__(self) -> None:
        self.link = choice("scenario.link", str(self.link), LINKS) or ""
        for setting in (x for x in fields(self) if x.name != "link"):
            setattr(self, setting.name, value := _plain(getattr(self, setting.name)))
            self._check_numbers(setting.name, setting.type, value)
        for name in ("M", "K", "Nt", "Nr"):
            size = {f"scenario.{name}": getattr(self, name)}
            require_counts(int(name != "M"), MAX_SIZES[name], **size)
        for name in ("user_correlation", "target_alignment"):
            share = getattr(self, name)
            require(0 <= share <= 1, f"scenario.{name} is {share}; expected 0 to 1")
        self._check_places()
        self._check_arrays()
        if self.link == "downlink":
            self._check_downlink()

    def _check_downlink(self) -> None:
        """Refuse a setting that has been changed, but that a downlink would ignore."""
        for name, default in vars(ScenarioSettings()).items():
            value = getattr(self, name)
            if re.fullmatch(_UPLINK_ONLY, name) and value not in (default, None):
                why = "a downlink's BS has Nt antennas" if name == "Nr" else not_in_downlink(name)
                require(name == "Nr" and value == self.Nt, f"scenario.{name} is {value}, but {why}")

    @staticmethod
    def _check_numbers(name: str, kind: object, value: Any) -> None:
        typed_optional = kind not in (int, float, bool, list[float], Any)
        if value is None and (typed_optional or name in _OPTIONAL):
            return
        if name in _POINTS:
            rows = isinstance(value, list) and all(np.shape(x) == (3,) for x in value)
            require(rows, f"scenario.{name} is {value!r}; expected a list of [x,y,z]")
            value = [x for row in value for x in row]
        elif name.endswith(("_position", "_axis")):
            require(np.shape(value) == (3,), f"scenario.{name} must be [x,y,z]")
        listed = isinstance(value, list) and kind not in (float, int, float | None)
        entries = value if listed else [value]
        if name == "scatter_Gamma_dB":  # None marks clutter
            entries = [x for x in entries if x is not None]
        require(
            all(isinstance(x, int | float) and math.isfinite(x) for x in entries),
            f"scenario.{name} is {value!r}; expected finite numbers",
        )
        if name.startswith(("exponent", "user_radius", "element_spacing", "position_spread")):
            require(value >= 0, f"scenario.{name} is {value}; expected 0 or more")

    def _check_places(self) -> None:
        for name in ("ris_position", "target_position"):
            require(getattr(self, name) != self.bs_position, f"scenario.{name} is at the BS")
        require(self.bs_position not in self.scatter_positions, "a scatterer is at the BS")
        L, places, box = len(self.scatter_positions), self.user_places, self.user_box
        for name in _PER_SCATTERER:
            value = getattr(self, name)
            require(
                not isinstance(value, list) or len(value) == L,
                f"scenario.{name} is {value}, but there are {L} scatter_positions; expected one "
                "value, or one for each",
            )
        require(places is None or box is None, "scenario has user_places and user_box; keep one")
        require(
            places is None or len(places) == self.K,
            f"scenario.user_places has {len(places or ())} users, but scenario.K is {self.K}",
        )
        require(box is None or len(box) == 2, "scenario.user_box must be two corners")

    def _check_arrays(self) -> None:
        for name in ("array_axis", "ris_axis", "row_axis"):
            require(any(getattr(self, name) or [1]), f"scenario.{name} must not be [0,0,0]")
        for name, sizes, axis in (
            ("bs_rows", ("Nt", "Nr") if self.link == "uplink" else ("Nt",), self.array_axis),
            ("ris_rows", ("M",), self.ris_axis or self.array_axis),
        ):
            rows = getattr(self, name)
            is_count = isinstance(rows, int) and rows > 0
            require(
                is_count and not any(getattr(self, x) % rows for x in sizes),
                f"scenario.{name} is {rows}; expected a divisor of {' and '.join(sizes)}",
            )
            require(
                rows == 1 or np.cross(axis, self.row_axis).any(),
                f"scenario.row_axis lies along the array, so {name} makes no plane",
            )

    def limits(self) -> dict[str, Any]:
        """Return the problem variables that are not channels, and None for those not set."""
        names = ("P_BS_dBm", "P_U_dBm", "P_total_dBm", "noise_power_dBm", "min_rate")
        limits = {name: getattr(self, name) for name in names}
        for name in ("rcs", "weights", "phase_bits", "csi_nmse"):
            limits[name] = None if getattr(self, name) == DEFAULTS[name] else getattr(self, name)
        for name in ("Gamma_r_dB", "scatter_Gamma_dB"):
            limits[name] = np.nan_to_num(np.array(getattr(self, name), float), nan=-np.inf)
        limits["scatter_rcs"] = self.scatter_rcs
        return {k: v for k, v in limits.items() if self.scatter_positions or "scatter" not in k}

    def cosine(self, offset: np.ndarray, axis: list[float] | None = None) -> np.ndarray:
        """Return the cosine between offsets (..., 3) and an axis, by default the arrays'."""
        unit = np.array(axis or self.array_axis) / np.linalg.norm(axis or self.array_axis)
        return offset @ unit / np.maximum(np.linalg.norm(offset, axis=-1), 1e-12)

    def steering(self, elements: int, cosine: np.ndarray) -> np.ndarray:
        """Return exp(j 2π spacing · i · cosine) for elements i, shape (..., elements)."""
        return np.exp(2j * np.pi * self.element_spacing * cosine[..., None] * np.arange(elements))

    def _response(
        self, elements: int, rows: int, axis: list[float] | None, offset: np.ndarray
    ) -> np.ndarray:
        along = self.steering(elements // rows, self.cosine(offset, axis))
        across = self.steering(rows, self.cosine(offset, self.row_axis))
        return (along[..., None] * across[..., None, :]).reshape(*offset.shape[:-1], elements)

    def bs_response(self, antennas: int, offset: np.ndarray) -> np.ndarray:
        """Return a BS array's response (..., antennas) toward offsets, column by column."""
        return self._response(antennas, self.bs_rows, self.array_axis, offset)

    def ris_response(self, offset: np.ndarray) -> np.ndarray:
        """Return the surface's response (..., M) toward offsets, column by column."""
        return self._response(self.M, self.ris_rows, self.ris_axis, offset)

    def amplitude(self, offset: np.ndarray, exponent: float) -> np.ndarray:
        """Return √(reference gain · distance^-exponent), with distances of at least 1 m."""
        distance = np.maximum(np.linalg.norm(offset, axis=-1), 1.0)
        return np.sqrt(from_decibels(self.reference_gain_dB) * distance**-exponent)

    @property
    def user_coordinates(self) -> int:
        """How many uniform random numbers determine one user's position."""
        return 2 if self.user_box is None else 3

    def user_positions(self, uniform: np.ndarray) -> np.ndarray:
        """Map uniform numbers (..., K, coordinates) to the users' points (..., K, 3).

        They are `user_places`, or lie in `user_box`, or else on the half disc x ≥ x_RIS.
        """
        if self.user_places is not None:
            return np.broadcast_to(self.user_places, (*uniform.shape[:-1], 3)).astype(float)
        if self.user_box is not None:
            return self.user_box[0] + np.subtract(*self.user_box[::-1]) * uniform
        radius, angle = self.user_radius * np.sqrt(uniform[..., 0]), np.pi * (uniform[..., 1] - 0.5)
        x, y, _ = self.ris_position
        height = np.full_like(radius, self.user_height)
        return np.stack([x + radius * np.cos(angle), y + radius * np.sin(angle), height], -1)


def _plain(value: object) -> object:
    """Return NumPy's numbers and arrays, and tuples, as Python's numbers and lists."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value
