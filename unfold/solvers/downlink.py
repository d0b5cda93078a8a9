"""The downlink's classical methods: WMMSE and zero forcing, each with optimised phases."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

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

_TRIED = 8  # changes of the served users for which the phases are optimised
_ROUGH = 1e-3  # the relative gain at which such a trial stops
_UPDATES, _STEPS = 3, 2  # of the precoders and of the phases, in each iteration of `wmmse`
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


def refusal(problem: Any, method: str) -> str | None:
    """Return why one of these methods cannot take a problem, if it cannot."""
    if not isinstance(problem, Downlink):
        return f"{method} is for a Downlink, and the problem is {type(problem).__name__}"
    return f"{method} does not support min_rate" if problem.min_rate.any() else None


def _improved(w: Precoding, kind: int, bits: int, iterations: int, tolerance: float) -> Found:
    """Run `improve` from the design in `w`, until it converges or has had its iterations."""
    updates = _UPDATES * (kind == FIXED_PRECODERS)
    sweep = len(w.theta) if bits else 1
    most, done = _WORK_PER_CALL // (sweep * w.users.size * len(w.hop) + w.H.size) + 1, 0
    while True:
        stop_if_abandoned()
        count = min(most, iterations - done)
        steps, rounds = (_STEPS, count) if updates or bits else (count, 1)
        settings = kind, bits, updates, int(steps), int(rounds), float(tolerance)
        value, taken, converged = improve.unchecked(w, *settings)
        done += taken
        if converged or done >= iterations:
            return Found(value, done, converged, w.theta.copy(), w.W.copy(), w.served.copy())


def _round_phases(w: Precoding, bits: int) -> None:
    spacing = 2 * np.pi / 2**bits
    w.theta[:] = spacing * np.rint(w.theta / spacing)


@dataclass(frozen=True)
class _Method:
    iterations: int
    tolerance: float
    threads: int | None = None
    name: ClassVar[str]

    def __post_init__(self) -> None:
        require_counts(1, iterations=self.iterations)
        require(0 <= self.tolerance < 1, f"tolerance is {self.tolerance}; expected 0 to 1")

    def designs(self, w: Precoding, bits: int, warm: bool) -> Iterator[Found]:
        """Yield candidates for one instance. `w` holds the start, which may be a `warm` one."""
        raise NotImplementedError

    def __call__(self, problem: Downlink, start: Any = None) -> DownlinkSolution:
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

    The served users are found by local search from none: one is added, dropped or swapped at a
    time, and the phases are optimised for each of the likeliest changes. Few-bit phases are
    rounded, and then improved one at a time.
    """

    iterations: int = 2000
    tolerance: float = 1e-8
    name = "zero_forcing"

    def designs(self, w: Precoding, bits: int, warm: bool) -> Iterator[Found]:
        def at(served: np.ndarray, theta: np.ndarray, iterations: int, tolerance: float) -> Found:
            w.served[:], w.theta[:] = served, theta
            return _improved(w, ZERO_FORCING, 0, iterations, tolerance)

        (K, Nt), powers = w.H.shape, (np.abs(w.W) ** 2).sum(1)
        first = powers > 1e-4 * powers.max()  # nobody, unless the start is warm
        best = at(first * (first.sum() <= Nt), w.theta.copy(), self.iterations, _ROUGH)
        toggles, stalled = np.eye(K, dtype=bool), 0
        while stalled < 2:
            pairs = itertools.product(toggles[best.served], toggles[~best.served])
            changes = [a | b for a, b in pairs] if stalled else toggles
            sets = [x for x in (best.served ^ change for change in changes) if x.sum() <= Nt]
            if len(sets) > _TRIED:
                sets.sort(key=lambda served: -at(served, best.theta, 0, 0.0).value)
            tried = [at(served, best.theta, self.iterations, _ROUGH) for served in sets[:_TRIED]]
            found = max([best, *tried], key=lambda x: x.value)
            gains = found.value > best.value * (1 + _ROUGH)
            best, stalled = found, 0 if gains else stalled + 1
        best = at(best.served, best.theta, self.iterations, self.tolerance)
        if bits:
            _round_phases(w, bits)
            best = _improved(w, ZERO_FORCING, bits, self.iterations, self.tolerance)
        yield best


@dataclass(frozen=True)
class Wmmse(_Method):
    """WMMSE steps in the precoders, alternating with gradient steps of the rate in the phases.

    The first start is the design of `zero_forcing`, since the alternation is slow at a high SNR.
    The second is regularised zero forcing for all users, at the phases of the greatest channel
    gains. A warm start runs first, and counts as one. Few-bit phases are rounded, and then
    improved one at a time.
    """

    iterations: int = 20000
    tolerance: float = 1e-7
    starts: int = 2
    name = "wmmse"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.starts in (1, 2), f"starts is {self.starts}; expected 1 or 2")

    def designs(self, w: Precoding, bits: int, warm: bool) -> Iterator[Found]:
        theta = w.theta.copy()
        if warm:
            _improved(w, CHANNEL_GAIN, 0, 0, 0.0)  # fills H
            yield self._alternated(w, bits, continuous=not bits)
        if self.starts > warm:
            w.theta[:], w.W[:] = theta, 0
            yield from ZeroForcing().designs(w, bits, False)
            yield self._alternated(w, bits, continuous=not bits)
        if self.starts > warm + 1:
            _improved(w, CHANNEL_GAIN, 0, self.iterations, _ROUGH)
            w.W[:] = np.linalg.solve(w.H @ w.H.conj().T + len(w.H) * np.eye(len(w.H)), w.H)
            yield self._alternated(w, bits, continuous=True)

    def _alternated(self, w: Precoding, bits: int, continuous: bool) -> Found:
        """Alternate from the design in `w`, over `continuous` phases first if so told."""
        w.W[:] /= np.linalg.norm(w.W) or 1
        sizes = np.linalg.norm(w.H, axis=1, keepdims=True) + 1e-300
        w.W[:] += (np.linalg.norm(w.W, axis=1, keepdims=True) == 0) * _UNSERVED * (w.H / sizes)
        w.W[:] /= np.linalg.norm(w.W) or 1
        if continuous:
            found = _improved(w, FIXED_PRECODERS, 0, self.iterations, self.tolerance)
        if bits:
            _round_phases(w, bits)
            found = _improved(w, FIXED_PRECODERS, bits, self.iterations, self.tolerance)
        return found
