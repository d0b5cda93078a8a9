"""The sounding of the users' channels, and what the BS has after it."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from unfold.errors import InputError, require, require_counts
from unfold.io.formats.containers import write_arrays
from unfold.io.schema import USER_BUDGETS
from unfold.io.values import as_numbers, from_decibels
from unfold.system.cascades import at_phases, in_columns, with_columns
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages
from unfold.system.instances import stored
from unfold.system.problem import Problem
from unfold.system.protocols import AnyProblem, BaseProblem, Claims, Index
from unfold.system.solution import BaseSolution

OF_USERS = ("h_BU", "h_RU", "cascade_SI", *Downlink.link.channels)  # the BS does not know these
_UNKNOWN = (*OF_USERS, "csi_nmse", "csi_nmse_dB")
_ROUNDING = 1e-3  # of an entry of given patterns


def _checked_patterns(patterns: ArrayLike) -> np.ndarray:
    """Return patterns as (T, M). They may have an instance axis, if all instances share them."""
    given = np.array(as_numbers("patterns", patterns), complex)
    if given.ndim == 3 and given.size and (given == given[0]).all():
        given = given[0]
    require(
        given.ndim == 2 and given.size,
        f"patterns has shape {given.shape}; expected T×M, the same for all instances",
    )
    for entry in given[~(abs(abs(given) - 1) < _ROUNDING)][:1]:
        raise InputError(f"patterns holds {entry:.3g}; expected modulus 1, as exp(j·phase) has")
    return given


def effective(problem: Problem | Downlink, phi: np.ndarray) -> np.ndarray:
    """Return each user's channel to the N antennas (n, K, N) at the phases (M) or (n, M)."""
    phi, K = np.broadcast_to(phi, (len(problem), problem.sizes.M)), problem.sizes.K
    D, a, b = in_columns(at_phases(problem, phi))
    return D[..., :K].mT + (b[..., :K].mT * phi[:, None]) @ a


def known_part(truth: Problem | Downlink) -> Problem | Downlink:
    """Return the instances with zeros for the channels that the BS does not know."""
    require(not truth.csi_nmse.any(), "pilots and csi_nmse both set errors; keep one")
    sizes = truth.sizes
    if isinstance(truth, Downlink):
        none = np.zeros((1, sizes.K, sizes.Nt), complex)
        x = truth.variables._replace(H_d=none, H_r=none[..., :0], G=none[:, :0])
        return truth.assembled(sizes._replace(M=0), x)
    require(
        truth.cascade_rest is None,
        "an uplink's BS must know G_r, and a cascade above rank one has none; set rank_one=true",
    )
    unknown = {name: np.zeros_like(getattr(truth, name)[:1]) for name in ("h_BU", "h_RU")}
    return truth.assembled(sizes, truth.variables._replace(**unknown))


def with_users(
    known: Problem | Downlink, direct: np.ndarray, a: np.ndarray, b: np.ndarray
) -> Problem | Downlink:
    """Return the instances in which user k has the channel direct_k + Σ_m φ_m b_km a_m.

    direct is (n, K, N), a (n, M, N) and b (n, K, M).
    """
    if isinstance(known, Downlink):
        variables = known.variables._replace(H_d=direct, G=a, H_r=b)
        return known.assembled(known.sizes._replace(M=a.shape[1]), variables)
    (D, _, own), K = in_columns(known), known.sizes.K
    D, b = np.dstack([direct.mT, D[..., K:]]), np.dstack([b.mT, own[..., K:]])
    return with_columns(known, D, a, b)


class Received(BaseProblem[BaseSolution]):
    """What the BS has for n instances: the pilots and the limits, and no channel of a user.

    Y (n, K, T, N), or (K, T, N) for one instance, is each user's channel under each pattern, with
    noise. The other keywords are those of a Downlink, without its channels. For an uplink they are
    those of a Problem, without h_BU and h_RU: there the BS knows its own links and the target's.

    `known` holds them, with zeros for the channels that are unknown. If the `patterns` (T, M) are
    given, a model for other patterns refuses these pilots.
    """

    kind = "pilot"
    known: Problem | Downlink

    def __init__(
        self, *, Y: ArrayLike, patterns: ArrayLike | None = None, **variables: ArrayLike
    ) -> None:
        self.patterns = None if patterns is None else _checked_patterns(patterns)
        pilots = np.array(as_numbers("Y", Y), complex)
        require(
            pilots.ndim in (3, 4) and pilots.size,
            f"Y has shape {pilots.shape}; expected (instances, users, patterns, antennas)",
        )
        require(np.isfinite(pilots).all(), "Y is not finite")
        for name in variables:
            require(name not in _UNKNOWN, f"Received takes no {name}: the channels come from Y")
        self.Y = pilots.reshape(-1, *pilots.shape[-3:])
        n, K, _, N = self.sizes = self.Y.shape
        if any(name.startswith(("G_r", *USER_BUDGETS)) for name in variables):
            shape = np.shape(variables.get("G_r", ()))
            require(shape[1:] and shape[-1] == N, f"an uplink's Received needs G_r (M, {N})")
            unknown = {"h_BU": np.zeros((n, N, K)), "h_RU": np.zeros((n, shape[-2], K))}
        else:
            unknown = {"H_d": np.zeros((n, K, N))}
        link = Downlink if "H_d" in unknown else Problem
        self.known = link(**dict[str, Any](unknown | variables))
        require(len(self.known) == n, f"Y has {n} instances, and the others {len(self.known)}")

    @classmethod
    def assembled(
        cls, Y: np.ndarray, known: Problem | Downlink, patterns: np.ndarray | None
    ) -> Self:
        """Return it around parts that are already checked."""
        received = object.__new__(cls)
        received.Y, received.sizes, received.known, received.patterns = Y, Y.shape, known, patterns
        return received

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, index: Index) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[index])
        return self.assembled(self.Y[rows], self.known[rows], self.patterns)

    def __repr__(self) -> str:
        n, K, T, N = self.Y.shape
        return f"Received({n=}, {K=}, {T=}, {N=}) for {self.known.kind}s"

    def named_arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        link, arrays = self.known.link, stored(self.known)
        known = {name: (link.axes[name], x) for name, x in arrays.items() if name not in _UNKNOWN}
        return {"Y": (("K", "T", link.antennas), self.Y), **known}

    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        arrays = {name: x for name, (_, x) in self.named_arrays().items()}
        shared = {} if self.patterns is None else {"patterns": self.patterns[None]}
        write_arrays(path, arrays | shared, mat_version)

    def scored(
        self, variables: Mapping[str, ArrayLike], claims: Claims, outages: Outages
    ) -> NoReturn:
        self.rescored(None)

    def rescored(self, solution: object, role: str = "the solution") -> NoReturn:
        raise InputError("Received has no channels to score designs on; pass the true instances")


@dataclass(frozen=True, eq=False)
class Pilots:
    """The surface takes T patterns in turn, and under each the K users send K symbols at P_dBm.

    `patterns` is T, or an array (T, M) of modulus 1 that is used as it is. The pilots are
    orthogonal, so the BS gets each user's channel under each pattern, plus CN(0, σ² / (K P)) with
    σ² = `noise_power_dBm`. That takes K T symbols.
    """

    patterns: int | np.ndarray
    P_dBm: float
    noise_power_dBm: float

    def __post_init__(self) -> None:
        for name in ("P_dBm", "noise_power_dBm"):
            value = getattr(self, name)
            require(
                isinstance(value, Real) and abs(float(value)) < 300,
                f"pilots.{name} is {value!r}; expected a power in dBm",
            )
        if np.ndim(self.patterns) == 0:
            require_counts(1, **{"pilots.patterns": self.patterns})
        else:
            object.__setattr__(self, "patterns", _checked_patterns(self.patterns))

    @property
    def T(self) -> int:
        """The number of patterns."""
        return len(self.patterns) if isinstance(self.patterns, np.ndarray) else int(self.patterns)

    def has(self, patterns: int | np.ndarray) -> bool:
        """Return whether these are its patterns, but for rounding."""
        is_alike = np.shape(patterns) == np.shape(self.patterns)
        return is_alike and np.allclose(patterns, self.patterns, 0, 2 * _ROUNDING)

    def variance(self, K: int) -> float:
        """Return the noise variance of an entry of Y, with K users."""
        return float(from_decibels(self.noise_power_dBm - self.P_dBm)) / K

    def observe(self, truth: AnyProblem, seed: int = 0) -> Received:
        """Return what the BS has after sounding the true instances with the given patterns."""
        if not isinstance(truth, Problem | Downlink):
            raise InputError(f"truth is {type(truth).__name__}; expected a Problem or a Downlink")
        if not isinstance(self.patterns, np.ndarray):
            raise InputError("these patterns are yet to be learned; use a trained net.pilots")
        (_, M, K, _, _), elements = truth.sizes, self.patterns.shape[1]
        require(elements == M, f"the patterns are for {elements} elements, and not for M = {M}")
        Y = np.stack([effective(truth, pattern) for pattern in self.patterns], 2)
        noise = np.random.default_rng([seed, self.T]).standard_normal((*Y.shape, 2)) @ [1, 1j]
        Y += np.sqrt(self.variance(K) / 2) * noise
        return Received.assembled(Y, known_part(truth), self.patterns)
