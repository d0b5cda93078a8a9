"""The network for designs from pilots: the surface's patterns, and an estimator."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from unfold.errors import require
from unfold.nn.architecture import Architecture
from unfold.nn.kinds import PILOTS, layer_name
from unfold.nn.model import Model
from unfold.nn.network import Network, to_network
from unfold.nn.pilots import cascades
from unfold.nn.pilots.estimators import Bayesian, LearnedPrior
from unfold.nn.pilots.posterior import Likelihood, Posterior, points
from unfold.nn.pilots.prior import Sounding
from unfold.system.physics.links import power
from unfold.system.pilots import Pilots, Received
from unfold.system.solution import BaseSolution

Draw = Callable[[Tensor, int], Tensor]  # samples of the channels, as `Posterior.draw`
_UNTRAINED = "this PilotNetwork is not trained; use unfold.train(net, samples)"
_PLAUSIBLE = 1e-7, 1e4  # the power of Y over that in training; beyond, it is in other units
_LARGE_SOUNDING = 100  # entries of a user's Y; training then takes one level for speed


class PilotNetwork(Network[Received, BaseSolution]):
    """Learns the surface's patterns, and how to estimate the users' channels from the pilots.

    It serves any number of users, on the link, surface and antennas that it was trained for.
    `estimator` is `LearnedPrior()` by default, `Lmmse()`, `LeastSquares()`, or a module with

        forward(Y, patterns, hop) -> cascades (n, K, 1 + M, N), the direct link first.

    Y (n, K, T, N) has a mean power near 1, and the cascades are in its units. `patterns` is (T, M).
    `hop` (n, M, N) is conj(G_r) at unit power for an uplink, and None for a downlink. Training
    measures such an estimator's bias and error, so that its designs allow for them.
    """

    kind = PILOTS
    angles: nn.Parameter
    given: Tensor  # the patterns, if they are not learned
    unit: Tensor  # the typical amplitude of Y
    trust: Tensor  # the factors on a point estimate's direct link and on its cascade
    spread: Tensor  # a root of the covariance (N, N) of that estimate's error at its design
    # Factors on the samples' mean and on their spread, the `caution`, and once it is known, the
    # variance that they gain per unit of `cascades.strengths`.
    calibration: Tensor

    def __new__(cls, *given: object, **keywords: object) -> Self:
        return object.__new__(cls)  # its arguments are not those of `Network`

    def __init__(
        self,
        pilots: Pilots | Architecture,
        estimator: nn.Module | None = None,
        *,
        layer: nn.Module | None = None,
        formulation: None = None,
    ) -> None:
        estimator = next(x for x in (estimator, layer, LearnedPrior()) if x is not None)
        require(
            isinstance(pilots, Pilots | Architecture),
            f"pilots is {pilots!r}; expected unfold.Pilots(patterns, P_dBm, noise_power_dBm)",
        )
        require(
            isinstance(estimator, nn.Module) and self.takes(type(estimator)),
            f"estimator is {estimator!r}; expected a module with forward(Y, patterns, hop)",
        )
        spec = pilots
        if isinstance(spec, Pilots):
            powers = {"P_dBm": float(spec.P_dBm), "noise_power_dBm": float(spec.noise_power_dBm)}
            extra = {"patterns": spec.T, **powers, "link": None, "phase_bits": 0}
            spec = Architecture(1, most_layers=1, layer=layer_name(estimator), extra=extra)
        super().__init__(replace(spec, extra=dict(spec.extra)), layer=estimator)
        if isinstance(pilots, Pilots) and isinstance(pilots.patterns, np.ndarray):
            self.given = torch.tensor(pilots.patterns)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={x}" for name, x in self.architecture.extra.items())
        return f"PilotNetwork({settings}, estimator={type(self.layer).__name__}())"

    @classmethod
    def takes(cls, layer: type[nn.Module]) -> bool:
        names = inspect.signature(layer.forward).parameters
        return issubclass(layer, Bayesian) or list(names)[2:4] == ["patterns", "hop"]

    def assemble(self, layer: nn.Module) -> None:
        self.layer, self.angles = layer, nn.Parameter(torch.zeros(0))
        for name in ("given", "unit", "trust", "spread", "calibration"):
            self.register_buffer(name, torch.zeros(0))

    def restore(self, weights: Mapping[str, Tensor]) -> None:
        """Take stored weights. Ours get their sizes from the samples, and so from there too."""
        own = self.state_dict(keep_vars=True)
        for name in own.keys() & weights.keys():
            if isinstance(self.layer, Bayesian) or not name.startswith("layer."):
                own[name].data = torch.empty_like(weights[name])
        self.load_state_dict(weights)

    def baselines(self) -> dict[str, Network]:
        """Return none: each of its rivals must learn from samples first."""
        return {}

    @property
    def depth(self) -> int:
        return 0

    def sounded(self) -> Tensor:
        """Return the patterns (T, M). Few-bit ones pass on the gradient of their exact angles."""
        if len(self.given):
            return self.given
        require(len(self.angles), _UNTRAINED)
        angles, bits = self.angles.double(), self.architecture.extra["phase_bits"]
        if bits:
            step = 2 * torch.pi / 2**bits
            angles = angles + ((angles / step).round() * step - angles).detach()
        return torch.exp(1j * angles)

    @property
    def patterns(self) -> np.ndarray:
        """The surface's patterns (T, M), of modulus 1."""
        return self.sounded().numpy(force=True).copy()

    @property
    def pilots(self) -> Pilots:
        """Its sounding, with its patterns once it has them. `pilots.observe` simulates that."""
        extra, has_patterns = self.architecture.extra, len(self.given) or len(self.angles)
        patterns = self.patterns if has_patterns else extra["patterns"]
        return Pilots(patterns, extra["P_dBm"], extra["noise_power_dBm"])

    def refusal(self, problem: Received) -> str | None:
        link = self.architecture.extra["link"]
        if link is None:
            return _UNTRAINED
        if link != problem.known.kind:
            return f"this model is for {link}s, and these pilots for {problem.known.kind}s"
        (T, M), N = self.sounded().shape, len(self.spread)
        if problem.Y.shape[2:] != (T, N):
            return f"Y has shape {problem.Y.shape}; this model takes (instances, users, {T}, {N})"
        if problem.known.sizes.M not in (0, M):
            return f"this model is for {M} elements, and G_r has {problem.known.sizes.M}"
        if problem.patterns is not None and not self.pilots.has(problem.patterns):
            return "these pilots have other patterns than this model; train one with theirs"
        ratio = np.mean(abs(problem.Y) ** 2) / float(self.unit) ** 2
        if not _PLAUSIBLE[0] < ratio < _PLAUSIBLE[1]:
            return f"Y has {ratio:.1g} times the power of the pilots in training; expected SI units"
        return None

    def likelihood(self, K: int, hop: Tensor | None) -> Likelihood | None:
        """Return the model of the pilots of K users, if the estimator is a prior."""
        if not isinstance(self.layer, Bayesian):
            return None
        prior, patterns = self.layer.prior, self.sounded()
        if self.training:
            is_large = hop is not None or len(patterns) * len(prior.direct) > _LARGE_SOUNDING
            prior = prior.coarse(1 if is_large else 4)
        sounding = Sounding(patterns[None], hop, len(prior.direct))
        return Likelihood(prior, sounding, self.pilots.variance(K))

    def forward(
        self, Y: Tensor, hop: Tensor | None = None, model: Likelihood | None = None
    ) -> tuple[Tensor, Draw]:
        """Return the mean cascades (n, K, 1 + M, N) in SI units, and a sampler of the channels."""
        C, draw = self.uncalibrated(Y, hop, model)

        def calibrated(phi: Tensor, count: int) -> Tensor:
            samples, (on_mean, on_deviations) = draw(phi, count), self.calibration[:2]
            deviations = samples - (mean := samples.mean(2, True))
            if growth := self.calibration[3:].sum():
                variances = power(deviations.to(torch.cdouble)).sum(3).mean(2) + 1e-60
                added = growth * cascades.strengths(C) / variances
                on_deviations = (on_deviations**2 + added).sqrt().float()[..., None, None]
            return on_mean * mean + on_deviations * deviations

        return C, calibrated

    def uncalibrated(
        self, Y: Tensor, hop: Tensor | None, model: Likelihood | None = None
    ) -> tuple[Tensor, Draw]:
        """Return what `forward` does, with the estimator's own samples and no `calibration`."""
        (n, K, _, N), patterns = Y.shape, self.sounded()
        if model := model or self.likelihood(K, hop):
            posterior = Posterior(model, Y)
            return cascades.as_cascades(posterior.mean(), hop, N), posterior.draw
        if hop is not None:
            hop = (hop * (power(hop).mean((1, 2), True) + 1e-60).rsqrt()).to(torch.cfloat)
        C = self.layer((Y / self.unit).to(torch.cfloat), patterns.to(torch.cfloat), hop)
        shape = (n, K, 1 + patterns.shape[1], N)
        require(
            isinstance(C, Tensor) and C.shape == shape,
            f"the estimator returns {getattr(C, 'shape', type(C))}; expected a tensor {shape}",
        )
        C = C.to(torch.cfloat) * self.unit
        if not self.training:
            C = torch.cat([self.trust[0] * C[:, :, :1], self.trust[1] * C[:, :, 1:]], 2)

        def draw(phi: Tensor, count: int) -> Tensor:
            return cascades.under(C, phi[:, None]) + points(K, count, N)[1] @ self.spread.T

        return C, draw


def as_pilot_network(model: Model | Network) -> PilotNetwork:
    """Return a copy of a model for pilots as its network."""
    network = to_network(model)
    assert isinstance(network, PilotNetwork)
    return network
