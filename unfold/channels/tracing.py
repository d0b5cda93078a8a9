"""Channels from a Sionna RT scene. Sionna has no RIS, so each hop is traced on its own."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfold.channels.scenario import Scenario, complex_normal, generator, sensing_links
from unfold.errors import InputError, require
from unfold.progress import progress
from unfold.system.problem import Problem
from unfold.system.variables import as_numbers, from_decibels

log = logging.getLogger(__name__)
_LIGHT_SPEED = 299_792_458.0
_RECEIVERS_PER_CALL = 64


@dataclass(kw_only=True)
class Site:
    """A scene, what stands in it, and the limits. conf/trace.yaml explains each key."""

    scene: str
    frequency: float
    bs_position: list[float]
    ris_position: list[float]
    target_position: list[float]
    ris_shape: list[int]
    bs_azimuth: float
    ris_azimuth: float
    users: Any
    user_box: list[list[float]]
    draws: int
    seed: int
    K: int
    Nt: int
    Nr: int
    max_depth: int
    rays: int
    direct_blockage_dB: float
    target_area: float
    si_dB: float
    rician_si_dB: float
    P_BS_dBm: float
    P_U_dBm: Any
    noise_power_dBm: float
    Gamma_r_dB: float | None

    def __post_init__(self) -> None:
        for name in ("frequency", "draws", "rays", "target_area"):
            require(getattr(self, name) > 0, f"{name} is {getattr(self, name)}; expected above 0")
        require(min(self.max_depth, self.seed) >= 0, "max_depth and seed must be 0 or more")
        require(
            len(self.ris_shape) == 2 and min(self.ris_shape) > 0, "ris_shape must be [rows,columns]"
        )
        require(
            list(map(len, self.user_box)) == [3, 3],
            "user_box must be two corners [[x,y,z],[x,y,z]]",
        )
        self.scenario()

    def scenario(self) -> Scenario:
        """Return the part that is not traced: sizes, limits and the SI model.

        A target of cross section σ between two isotropic links has the gain 4πσ/λ².
        """
        shared = {k: v for k, v in vars(self).items() if k in Scenario.__dataclass_fields__}
        rcs = 4 * np.pi * self.target_area * (self.frequency / _LIGHT_SPEED) ** 2
        try:
            return Scenario(M=self.ris_shape[0] * self.ris_shape[1], rcs=rcs, **shared)
        except InputError as error:
            raise InputError(str(error).removeprefix("scenario.")) from None

    def user_positions(self) -> np.ndarray:
        """Return the users of each instance, shape (n, K, 3)."""
        if self.users is None:
            low, high = np.array(self.user_box)
            draws = (generator(self.seed, "generate", i, purpose=3) for i in range(self.draws))
            return low + (high - low) * np.array([random.random((self.K, 3)) for random in draws])
        users = as_numbers("users", self.users)
        require(
            users.ndim in (2, 3) and users.shape[-1] == 3 and np.isfinite(users).all(),
            "users must be a list of [x,y,z], or one such list per instance",
        )
        return users.reshape(-1, *users.shape[-2:]).astype(float)


class _Tracer:
    def __init__(self, site: Site) -> None:
        try:
            import sionna.rt as rt
        except ImportError as error:
            raise InputError(
                "tracing needs Sionna RT: install the raytracing extra, and for a CPU point "
                f"DRJIT_LIBLLVM_PATH at libLLVM ({str(error).splitlines()[0]})"
            ) from None
        self.rt, self.site = rt, site
        built_in = {k: v for k, v in vars(rt.scene).items() if str(v).endswith(".xml")}
        path = built_in.get(site.scene, site.scene)
        require(
            Path(path).is_file(),
            f"scene {site.scene} is no file, nor one of {', '.join(sorted(built_in))}",
        )
        try:
            self.scene = rt.load_scene(str(path))
            self.scene.frequency = site.frequency
        except (RuntimeError, ValueError, SyntaxError) as error:
            raise InputError(f"scene {site.scene} cannot be used: {error}") from None

    def gains(self, source: tuple, shape: list[int], places: np.ndarray, azimuth: float) -> Any:
        """Return the narrowband gains (places, their elements, the source's elements).

        `source` is (shape, position, azimuth). Arrays are half-wavelength grids of isotropic,
        vertically polarised elements, and face their azimuth.
        """
        rt, scene = self.rt, self.scene
        scene.tx_array, scene.rx_array = (
            rt.PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", polarization="V")
            for rows, columns in (source[0], shape)
        )
        for name in [*scene.transmitters, *scene.receivers]:
            scene.remove(name)
        scene.add(rt.Transmitter("source", source[1], [float(np.radians(source[2])), 0.0, 0.0]))
        for number, place in enumerate(places.tolist()):
            scene.add(rt.Receiver(f"sink-{number}", place, [float(np.radians(azimuth)), 0.0, 0.0]))
        paths = rt.PathSolver()(
            scene, self.site.max_depth, samples_per_src=self.site.rays, seed=self.site.seed
        )
        # Normalised delays would lose the phase between the direct and the reflected link.
        taps = paths.cir(normalize_delays=False, out_type="numpy")[0]
        return taps[:, :, 0, :, :, 0].astype(complex).sum(-1)

    def to_points(self, source: tuple, points: np.ndarray) -> np.ndarray:
        """Return the gains to single antennas, shape (points, the source's elements)."""
        parts = []
        with progress("tracing", len(points), "position") as bar:
            for at in range(0, len(points), _RECEIVERS_PER_CALL):
                chunk = points[at : at + _RECEIVERS_PER_CALL]
                parts.append(self.gains(source, [1, 1], chunk, 0.0)[:, 0])
                bar.update(len(chunk))
        return np.concatenate(parts)


def trace(site: Site) -> Problem:
    """Return the traced problem. Uplinks follow by reciprocity; only the SI is drawn at random.

    The BS is one line of Nt transmit antennas followed by Nr receive antennas.
    """
    scenario, users, Nt = site.scenario(), site.user_positions(), site.Nt
    tracer, (n, K, _) = _Tracer(site), users.shape
    bs = ([1, Nt + site.Nr], site.bs_position, site.bs_azimuth)
    ris = (site.ris_shape, site.ris_position, site.ris_azimuth)
    to_ris = tracer.gains(bs, site.ris_shape, np.array([site.ris_position]), site.ris_azimuth)[0]
    to_target = tracer.to_points(bs, np.array([site.target_position]))[0]
    h_BU, h_RU = (
        tracer.to_points(source, users.reshape(-1, 3)).reshape(n, K, -1).swapaxes(1, 2)
        for source in (bs, ris)
    )
    if unreached := int((~h_BU.any(1) & ~h_RU.any(1)).sum()):
        log.warning("no ray reaches %d of the %d user positions", unreached, n * K)
    scattered = [
        complex_normal(generator(site.seed, "generate", i), (Nt, site.Nr)) for i in range(n)
    ]
    return Problem(
        G_t=to_ris[:, :Nt],
        G_r=to_ris[:, Nt:].conj(),
        h_BU=h_BU[:, Nt:] * np.sqrt(from_decibels(-site.direct_blockage_dB)),
        h_RU=h_RU,
        h_T=to_target[:Nt].conj(),
        h_R=to_target[Nt:],
        H_s=sensing_links(scenario, np.array(scattered))["H_s"],
        **scenario.limits(),
    )
