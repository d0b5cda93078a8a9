"""Channels from a Sionna RT scene. Sionna has no RIS, so each hop is traced on its own."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from unfold.data.drawing import EXTRA_FADING, complex_normal, generator, numbers, self_interference
from unfold.data.reciprocity import LIGHT_SPEED, from_downlinks, target_gain
from unfold.data.scenario import Scenario
from unfold.errors import InputError, require
from unfold.io.values import as_numbers, from_decibels
from unfold.runtime.progress import progress
from unfold.system.problem import Problem

log = logging.getLogger(__name__)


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
    scatter_positions: Any = field(default_factory=list)
    scatter_area: Any = 1.0
    scatter_Gamma_dB: Any = None
    ris_echo: bool = False
    bs_rows: int = 1

    def __post_init__(self) -> None:
        for name in ("frequency", "draws", "rays", "target_area"):
            require(getattr(self, name) > 0, f"{name} is {getattr(self, name)}; expected above 0")
        require(self.max_depth >= 0, f"max_depth is {self.max_depth}; expected 0 or more")
        require(0 <= self.seed < 2**32, f"seed is {self.seed}; expected 0 to {2**32 - 1}")
        require(
            len(self.ris_shape) == 2 and min(self.ris_shape) > 0, "ris_shape must be [rows,columns]"
        )
        require(
            list(map(len, self.user_box)) == [3, 3],
            "user_box must be two corners [[x,y,z],[x,y,z]]",
        )
        self.scenario()

    def scenario(self) -> Scenario:
        """Return the part that is not traced: sizes, limits and the SI model."""
        shared = {k: v for k, v in vars(self).items() if k in Scenario.__dataclass_fields__}
        areas = as_numbers("scatter_area", self.scatter_area)
        require(np.all(areas > 0), f"scatter_area is {self.scatter_area}; expected above 0")
        for name, area in (("rcs", self.target_area), ("scatter_rcs", areas)):
            shared[name] = target_gain(area, self.frequency)
        try:
            return Scenario(M=self.ris_shape[0] * self.ris_shape[1], **shared)
        except InputError as error:
            raise InputError(
                str(error).removeprefix("scenario.").replace("_rcs", "_area")
            ) from None

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> Problem:
        """Trace `count` instances, with users drawn in `user_box`; see `Source`."""
        require(self.users is None, "a site with given users has no draws; set users=None")
        return trace(replace(self, seed=seed), numbers(count, seed, split, batch), split)

    def user_positions(self, draws: range, split: str) -> np.ndarray:
        """Return the users of each instance, shape (n, K, 3)."""
        if self.users is None:
            randoms = (generator(self.seed, split, i, EXTRA_FADING) for i in draws)
            uniform = np.array([random.random((self.K, 3)) for random in randoms])
            return self.scenario().user_positions(uniform)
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
        antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
        self.scene.tx_array = self.scene.rx_array = antenna
        self.solver = rt.PathSolver()

    def gains(
        self, elements: np.ndarray, points: np.ndarray, normal: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the narrowband gains from an array's elements (N, 3) to points (P, 3), as (P, N).

        Paths are found from the array's centre. Flat surfaces mirror a point to an image, which
        lies along the path's first leg at its full length. Each element's gain follows from its
        own distance to that image, so the wavefront is spherical.

        Elements are isotropic, unless they tile a surface with a `normal`. Each is then an aperture
        of A = (λ/2)², with the power gain 4π A cos θ / λ² = π cos θ in front, and none behind.
        """
        centre, wavelength = elements.mean(0), LIGHT_SPEED / self.site.frequency
        distinct, rows = np.unique(points, axis=0, return_inverse=True)
        gains = np.empty((len(distinct), len(elements)), complex)
        with progress("tracing", len(distinct), "position") as bar:
            for row, point in enumerate(distinct):
                amplitudes, images = self._paths(centre, point)
                lengths = np.linalg.norm(images - (elements - centre)[:, None], axis=-1)
                spread = np.linalg.norm(images, axis=-1) / lengths
                if normal is not None:
                    spread *= np.sqrt(np.pi * (images @ normal).clip(0) / lengths)
                gains[row] = (spread * np.exp(-2j * np.pi * lengths / wavelength)) @ amplitudes
                bar.update()
        return gains[rows.ravel()]

    def _paths(self, source: np.ndarray, sink: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each path's amplitude without its delay, and the sink's image from the source.

        Each sink is traced alone: Sionna's sinks share a hash table, whose collisions drop paths.
        """
        rt, scene = self.rt, self.scene
        for name in [*scene.transmitters, *scene.receivers]:
            scene.remove(name)
        scene.add([rt.Transmitter("source", source.tolist()), rt.Receiver("sink", sink.tolist())])
        paths = self.solver(
            scene, self.site.max_depth, samples_per_src=self.site.rays, seed=self.site.seed
        )
        valid = np.array(paths.valid, bool).ravel()
        real, imaginary, delay, zenith, azimuth = (
            np.array(part, float).ravel()[valid]
            for part in (*paths.a, paths.tau, paths.theta_t, paths.phi_t)
        )
        across = np.sin(zenith)
        first_leg = np.stack(
            [across * np.cos(azimuth), across * np.sin(azimuth), np.cos(zenith)], 1
        )
        return real + 1j * imaginary, first_leg * (LIGHT_SPEED * delay)[:, None]


def _horizontal(azimuth: float) -> np.ndarray:
    """Return the unit vector at `azimuth` degrees from the x axis."""
    return np.array([np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth)), 0])


def _elements(shape: list[int], centre: list[float], azimuth: float, spacing: float) -> np.ndarray:
    """Return the positions (rows · columns, 3) of an upright grid that faces `azimuth` degrees.

    As in Sionna, they go column by column, and each from the top.
    """
    rows, columns = (spacing * (np.arange(count) - (count - 1) / 2) for count in shape)
    sideways = _horizontal(azimuth + 90)
    offsets = columns[:, None, None] * sideways - rows[:, None] * np.array([0, 0, 1])
    return np.add(centre, offsets).reshape(-1, 3)


def trace(site: Site, draws: range | None = None, split: str = "generate") -> Problem:
    """Return the traced problem. Uplinks follow by reciprocity; only the SI is drawn at random.

    The BS is one array of isotropic antennas, with the columns of Nt transmit antennas first. All
    elements are vertically polarised and half a wavelength apart.
    """
    draws = range(site.draws) if draws is None else draws
    scenario, users, Nt = site.scenario(), site.user_positions(draws, split), site.Nt
    tracer, (n, K, _), spacing = _Tracer(site), users.shape, LIGHT_SPEED / site.frequency / 2
    bs_shape = [site.bs_rows, (Nt + site.Nr) // site.bs_rows]
    bs = _elements(bs_shape, site.bs_position, site.bs_azimuth, spacing)
    ris = _elements(site.ris_shape, site.ris_position, site.ris_azimuth, spacing)
    front = _horizontal(site.ris_azimuth)
    if np.subtract(site.bs_position, site.ris_position) @ front <= 0:
        log.warning("the BS is behind the surface, which has no back; check ris_azimuth")
    bs_users = tracer.gains(bs, users.reshape(-1, 3)).reshape(n, K, -1)
    bs_users *= np.sqrt(from_decibels(-site.direct_blockage_dB))
    ris_users = tracer.gains(ris, users.reshape(-1, 3), front).reshape(n, K, -1)
    reflectors = np.array([site.target_position, *site.scatter_positions])
    bs_echoes = tracer.gains(bs, reflectors)
    ris_echoes = tracer.gains(ris, reflectors, front) if site.ris_echo else None
    bs_ris = tracer.gains(ris, bs, front).T
    channels: dict[str, Any] = from_downlinks(
        Nt, bs_ris, bs_users, ris_users, bs_echoes, ris_echoes
    )
    scattered = [
        complex_normal(generator(site.seed, split, draws.start + i), (Nt, site.Nr))
        for i in range(n)
    ]
    H_s = self_interference(scenario, np.array(scattered))
    return Problem(**channels, H_s=H_s, **scenario.limits())
