"""The downlink's classical methods: WMMSE and zero forcing, each with optimised phases."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from unfold.errors import InputError, require, require_counts
from unfold.runtime.threads import run_each, stop_if_abandoned, thread_count
from unfold.solvers.downlink_steps import (
    CHANNEL_GAIN,
    FIXED_PRECODERS,
    ZERO_FORCING,
    Precoding,
    improve,
    workspace,
)
from unfold.system.downlink import Downlink
from unfold.system.precoders import DownlinkSolution, check_precoders, checked, with_precoders

_ROUGH = 1e-3  # the relative gain at which the trial of a set of users stops
_FIRSTS = ("zero_forcing", "regularised")  # the starts of `wmmse`
_UNSERVED = 0.03  # the first amplitude of a user without power, since WMMSE never leaves 0
_WORK_PER_CALL = 2**22  # cascade entries × iterations in one call, which Ctrl-C cannot interrupt


class Found(NamedTuple):
    """A design at a unit budget, its rate in nats, and how its method ended."""

    value: float
    iterations: int
    converged: bool
    theta: np.ndarray
    W: np.ndarray
    served: np.ndarray


def refusal(problem: Downlink, method: str) -> str | None:
    """Return why one of these methods cannot take a problem, if it cannot."""
    return f"{method} does not support min_rate" if problem.min_rate.any() else None


def _improved(w: Precoding, kind: int, bits: int, iterations: int, tolerance: float) -> Found:
    """Run `improve` from the design in `w`, which with `bits` has its phases rounded first."""
    if bits:
        spacing = 2 * np.pi / 2**bits
        w.theta[:] = spacing * np.rint(w.theta / spacing)
    sweep = len(w.theta) if bits else 1
    most, done = _WORK_PER_CALL // (sweep * w.users.size * len(w.hop) + w.H.size) + 1, 0
    while True:
        stop_if_abandoned()
        count = int(min(most, iterations - done))
        value, taken, converged = improve.unchecked(w, kind, bits, count, float(tolerance))
        done += taken
        if converged or done >= iterations:
            return Found(value, done, converged, w.theta.copy(), w.W.copy(), w.served.copy())


def _zero_forced(
    w: Precoding, served: np.ndarray, theta: np.ndarray, iterations: int, tolerance: float
) -> Found:
    """Optimise the phases from `theta` for zero forcing among the `served` users (K)."""
    w.served[:], w.theta[:] = served, theta
    return _improved(w, ZERO_FORCING, 0, iterations, tolerance)


def _strongest(w: Precoding) -> np.ndarray:
    """Return flags (K) on the Nt users with the greatest weighted rates when served alone."""
    K, Nt = w.H.shape
    if Nt >= K:
        return np.ones(K, bool)
    _improved(w, CHANNEL_GAIN, 0, 0, 0.0)  # fills H
    rates = w.weights * np.log1p((np.abs(w.H) ** 2).sum(1))
    return (-rates).argsort().argsort() < Nt


@dataclass(frozen=True)
class _Method:
    iterations: int
    tolerance: float
    threads: int | None = None
    changes: int = 8
    name: ClassVar[str]

    def __post_init__(self) -> None:
        require_counts(1, iterations=self.iterations)
        require_counts(0, changes=self.changes)
        require(0 <= self.tolerance < 1, f"tolerance is {self.tolerance}; expected 0 to 1")

    def designs(self, w: Precoding, bits: int, warm: bool) -> Iterator[Found]:
        """Yield candidates for one instance. `w` holds the start, which may be a `warm` one."""
        raise NotImplementedError

    def __call__(
        self, problem: Downlink, start: DownlinkSolution | None = None
    ) -> DownlinkSolution:
        if reason := refusal(problem, self.name):
            raise InputError(reason)
        warm = None if start is None else check_precoders(problem, start, "start")
        n, M, K, Nt, _ = problem.sizes
        out = with_precoders(np.ones((n, M)), np.zeros((n, Nt, K)))
        H_d, H_r, G, weights = problem.H_d, problem.H_r, problem.G, problem.weights
        amplitudes, bits = np.sqrt(problem.P_BS), problem.phase_bits.astype(int).tolist()
        gains = (amplitudes[:, None] / np.sqrt(problem.noise_power))[..., None]
        # Real channels have a zero gradient at real phases.
        theta = np.random.default_rng(0).uniform(0, 2 * np.pi, M)

        def solve(i: int) -> None:
            w = workspace(gains[i] * H_d[i], gains[i] * H_r[i], G[i], weights[i])
            w.theta[:] = theta
            if warm is not None:
                w.theta[:], w.W[:] = np.angle(warm.phi[i]), warm.W[i].T
            best = max(self.designs(w, bits[i], warm is not None), key=lambda x: x.value)
            out.phi[i], out.iterations[i] = np.exp(1j * best.theta), best.iterations
            out.W[i] = best.W.T * (amplitudes[i] / (np.linalg.norm(best.W) or 1))
            out.converged[i] = best.converged

        run_each(solve, range(n), thread_count(self.threads))
        out.q[:] = (np.abs(out.W) ** 2).sum(1)
        return DownlinkSolution(checked(problem, out))


@dataclass(frozen=True)
class ZeroForcing(_Method):
    """Zero forcing with water-filling, at the phases that are best for it.

    It first serves the strongest users, one for each antenna. A local search then adds, drops or
    swaps one user at a time, from that set and from none. In each of its steps, the phases are
    optimised for the likeliest `changes`; with 0 there is no search. Few-bit phases are rounded,
    and then improved one at a time.
    """

    iterations: int = 2000
    tolerance: float = 1e-8
    name = "zero_forcing"

    def designs(self, w: Precoding, bits: int, warm: bool) -> Iterator[Found]:
        theta, powers = w.theta.copy(), (np.abs(w.W) ** 2).sum(1)
        given = powers > 1e-4 * powers.max()
        resumes = warm and 0 < given.sum() <= len(w.hop)
        served = given if resumes else _strongest(w)
        if self.changes:
            firsts = [served] if resumes else [served, np.zeros_like(served)]
            best = max((self._searched(w, x, theta) for x in firsts), key=lambda x: x.value)
            served, theta = best.served, best.theta
        best = _zero_forced(w, served, theta, self.iterations, self.tolerance)
        if bits:
            best = _improved(w, ZERO_FORCING, bits, self.iterations, self.tolerance)
        yield best

    def _searched(self, w: Precoding, served: np.ndarray, theta: np.ndarray) -> Found:
        """Return the design at which the local search from these users and phases ends."""
        (K, Nt), rough = w.H.shape, (self.iterations, max(self.tolerance, _ROUGH))
        best, toggles, stalled = _zero_forced(w, served, theta, *rough), np.eye(K, dtype=bool), 0
        while stalled < 2:
            pairs = itertools.product(toggles[best.served], toggles[~best.served])
            changes = [a | b for a, b in pairs] if stalled else toggles
            sets = [x for x in (best.served ^ change for change in changes) if x.sum() <= Nt]
            if len(sets) > self.changes:
                sets.sort(key=lambda x: -_zero_forced(w, x, best.theta, 0, 0.0).value)
            tried = [_zero_forced(w, x, best.theta, *rough) for x in sets[: self.changes]]
            found = max([best, *tried], key=lambda x: x.value)
            gains = found.value > best.value * (1 + _ROUGH)
            best, stalled = found, 0 if gains else stalled + 1
        return best


@dataclass(frozen=True)
class Wmmse(_Method):
    """WMMSE steps in the precoders, alternating with gradient steps of the rate in the phases.

    One start is the design of `zero_forcing` at the same `changes` and `tolerance`, since the
    alternation is slow at a high SNR. The other is regularised zero forcing for all users, at the
    phases of the greatest channel gains. `first` says which runs if only one does. A warm start
    runs before both, and counts as one. Few-bit phases are rounded, and then improved one at a
    time.
    """

    iterations: int = 20000
    tolerance: float = 1e-7
    starts: int = 2
    first: str = _FIRSTS[0]
    name = "wmmse"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.starts in (1, 2), f"starts is {self.starts}; expected 1 or 2")
        require(self.first in _FIRSTS, f"first is {self.first}; expected {' or '.join(_FIRSTS)}")

    def designs(self, w: Precoding, bits: int, warm: bool) -> Iterator[Found]:
        theta = w.theta.copy()
        if warm:
            _improved(w, CHANNEL_GAIN, 0, 0, 0.0)  # fills H
            yield self._alternated(w, bits, continuous=not bits)
        for start in sorted(_FIRSTS, key=lambda x: x != self.first)[: self.starts - warm]:
            w.theta[:] = theta
            if start == "zero_forcing":
                forcing = ZeroForcing(tolerance=self.tolerance, changes=self.changes)
                yield from forcing.designs(w, bits, False)
            else:
                _improved(w, CHANNEL_GAIN, 0, self.iterations, _ROUGH)
                w.W[:] = np.linalg.solve(w.H @ w.H.conj().T + len(w.H) * np.eye(len(w.H)), w.H)
            yield self._alternated(w, bits, continuous=not bits or start == "regularised")
            theta = w.theta.copy()

    def _alternated(self, w: Precoding, bits: int, continuous: bool) -> Found:
        """Alternate from the design in `w`, over `continuous` phases first if so told."""
        w.W[:] /= np.linalg.norm(w.W) or 1
        sizes = np.linalg.norm(w.H, axis=1, keepdims=True) + 1e-300
        w.W[:] += (np.linalg.norm(w.W, axis=1, keepdims=True) == 0) * _UNSERVED * (w.H / sizes)
        w.W[:] /= np.linalg.norm(w.W) or 1
        if continuous:
            found = _improved(w, FIXED_PRECODERS, 0, self.iterations, self.tolerance)
        if bits:
            found = _improved(w, FIXED_PRECODERS, bits, self.iterations, self.tolerance)
        return found
