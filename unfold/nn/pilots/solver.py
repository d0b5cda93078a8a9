"""From received pilots to designs."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from unfold.errors import InputError, require
from unfold.nn.pilots import cascades
from unfold.nn.pilots.network import PilotNetwork
from unfold.nn.pilots.posterior import Likelihood
from unfold.runtime.progress import progress
from unfold.solvers.believed import design
from unfold.system.check import Designs
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages
from unfold.system.physics.links import power
from unfold.system.pilots import Received
from unfold.system.precoders import DownlinkSolution
from unfold.system.problem import Problem
from unfold.system.samples import sample_count
from unfold.system.solution import BaseSolution, Solution, Solver, join

_NOTABLE_MISFIT, _REFINING_LAYERS = 0.02, 6
_CHUNK_ENTRIES = 2**20  # about those of the largest tensors of a chunk


class _Belief:
    """A network's belief in the channels behind some rows of the pilots; see `Belief`."""

    def __init__(
        self, net: PilotNetwork, shared: Likelihood | None, received: Received, rows: np.ndarray
    ) -> None:
        known, self.patterns = received.known[rows], net.sounded()
        self.C, self._draw = net(torch.tensor(received.Y[rows]), cascades.known_hop(known), shared)
        require(self.C.sum().isfinite(), "the estimator gives numbers that are not finite")
        self.estimate, self.misfit = cascades.on_hops(known, self.C)
        self.caution = float(net.calibration[2])

    def refined(self, posed: Problem | Downlink, first: Designs) -> np.ndarray:
        """The ascent knows no floors and no few-bit phases, and only a downlink's fit can miss."""
        is_free = (posed.phase_bits == 0) & ~posed.min_rate.any(1) & isinstance(posed, Downlink)
        phi, rows = first.phi, np.flatnonzero(is_free & (self.misfit.numpy() > _NOTABLE_MISFIT))
        if len(rows):
            C = cascades.in_uplink(self.C[rows], posed[rows], first.q[rows])
            start, weights = (
                torch.tensor(phi[rows]).to(torch.cfloat),
                torch.tensor(posed.weights[rows]),
            )
            found = cascades.ascent(C, start, weights, _REFINING_LAYERS)
            phi[rows] = np.exp(1j * found.angle().double().numpy())
        return phi

    def surest(self, first: Designs) -> np.ndarray:
        """Under a pattern itself, only the pilots' noise is left as an error."""
        gains = power(cascades.under(self.C, self.patterns[None])).sum(3)
        angles = self.patterns[gains.log().sum(1).argmax(1)].angle().numpy()
        bits = self.estimate.phase_bits[:, None]
        step = 2 * np.pi / 2**bits
        return np.exp(1j * np.where(bits > 0, step * np.round(angles / step), angles))

    def draw(self, phi: np.ndarray, count: int) -> np.ndarray:
        return self._draw(torch.tensor(phi), count).numpy()


@dataclass(frozen=True)
class PilotSolver:
    """Designs from what the BS has received. `solve` is the method for the estimated channels."""

    net: PilotNetwork
    solve: Solver
    outages: Outages
    _shared: dict[int, Likelihood | None] = field(default_factory=dict)  # a downlink's, by K

    @torch.no_grad()
    def __call__(self, problem: Received, start: object = None) -> BaseSolution:
        require(start is None, "designs from pilots take no start")
        require(len(problem), "the pilots have no instances")
        if reason := self.net.eval().refusal(problem):
            raise InputError(reason)
        return join(self._parts(problem), problem)

    def _parts(self, received: Received) -> Iterator[BaseSolution]:
        (n, K, T, N), is_downlink = received.Y.shape, isinstance(received.known, Downlink)
        if is_downlink and K not in self._shared:
            self._shared[K] = self.net.likelihood(K, None)
        shared = self._shared.get(K)
        samples = sample_count(received.known, self.outages)
        entries = K * N * (self.net.sounded().shape[1] + 4 * samples)
        entries += 16 * T * N * (N if is_downlink else T * N)  # the levels' covariances
        size = max(_CHUNK_ENTRIES // entries, 1)
        with progress("designing", n) as bar:
            for part in (received[first : first + size] for first in range(0, n, size)):
                believe = functools.partial(_Belief, self.net, shared, part)
                found = design(len(part), believe, self.solve, self.outages)
                yield DownlinkSolution(found) if is_downlink else Solution(found)
                bar.update(len(part))
