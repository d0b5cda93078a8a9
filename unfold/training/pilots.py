"""Training a network for pilots: its prior first, and then its patterns and its own weights.

The weights get their sizes from the samples, and all of it takes about a minute. So it has a loop
of its own, with no teacher, ranks or checkpoints.
"""

import copy
import logging
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from unfold.data.sources import SourceSettings
from unfold.errors import require
from unfold.io.formats.containers import write_arrays
from unfold.io.settings import compose
from unfold.io.values import to_decibels
from unfold.methods import solver
from unfold.nn.migrations import Stored
from unfold.nn.network import imported_layer
from unfold.nn.pilots import cascades
from unfold.nn.pilots.estimators import Bayesian
from unfold.nn.pilots.network import Draw, PilotNetwork
from unfold.nn.pilots.solver import PilotSolver
from unfold.runtime.progress import progress
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages
from unfold.system.pilots import known_part
from unfold.system.problem import Problem
from unfold.system.samples import FEW
from unfold.system.solution import UNSERVED_RATE, BaseSolution
from unfold.training import calibration
from unfold.training.pilot_samples import VALIDATED, Samples
from unfold.training.pilot_settings import PilotSettings
from unfold.training.seeding import seeded
from unfold.training.settings import TrainSettings, train_settings

log = logging.getLogger(__name__)
_USERS_IN_BATCH = 144
_VALIDATED_WITH_FLOORS = 256  # instances; a design with floors takes longer
_ON_ERROR_LR, _ON_RATE_SHARE = 0.5, 0.2  # of the angles; the share of each learning rate later
_STARTED_PATTERNS, _MOST_STARTS = 8, 4  # few patterns have poor local optima, and cheap steps
_LAYERS = 2  # through which the rate's gradient reaches the estimate
_CALIBRATED, _NEARLY_MET = 1024, 1.03  # the most instances, and a factor on a floor
_RAISES, _LONGEST_RAISE, _NEARLY_TRUE = 6, 1.12, 1.01  # factors on the spread
_OUTAGES, _RATE = Outages(0.05), "val/sum_rate"


def dft_angles(T: int, M: int) -> Tensor:
    """Return the angles (T, M) of DFT patterns. Neighbours share a column if T is M or less."""
    columns = 1 + torch.arange(M) * min(T - 1, M) // M
    return -2 * torch.pi * (torch.arange(T)[:, None] * columns % T) / T


class Recipe(NamedTuple):
    """The settings of conf/train.yaml that this training reads. `lr` is for an own estimator."""

    steps: int
    batch_size: int
    validate_every: int
    lr: float
    seed: int

    @classmethod
    def of(cls, s: TrainSettings) -> "Recipe":
        """Return those of a run, which must not ask for what only other networks have."""
        require(
            not (s.mixture or s.formulation or s.init or s.resume or s.depth),
            "pilots take no mixture, formulation, init, resume or depth",
        )
        require(
            s.device == "cpu" and s.trainer.devices == s.trainer.nodes == 1,
            "pilots train in one process on the CPU; leave out device, trainer.devices and nodes",
        )
        options = s.trainer
        return cls(options.steps, options.batch_size, options.validate_every, s.peak_lr(), s.seed)

    @classmethod
    def default(cls, seed: int) -> "Recipe":
        return cls.of(train_settings(compose("train", [f"seed={seed}"])))


def origin(settings: SourceSettings, pilots: PilotSettings) -> Stored:
    """Return what a model records of its site and its pilots, by which `evaluate` finds it."""
    sounding = Path(str(pilots.patterns)).name  # a count, or a file
    return {
        "scenario": None if settings.input else asdict(settings.scenario),
        "input": settings.input and Path(settings.input).name,
        "pilots": [sounding, pilots.P_dBm, pilots.noise_power_dBm],
    }


def trained_for(
    settings: SourceSettings, pilots: PilotSettings, recipe: Recipe, layer: str | None, folder: Path
) -> PilotNetwork:
    """Return a network that is trained as a command's settings say, and saved in `folder`."""
    samples = Samples.of(settings, pilots.draws)
    with seeded(recipe.seed):
        estimator = imported_layer(layer)() if layer else None
    net = PilotNetwork(pilots.sounding(samples.train), estimator)
    net.trained_with = {"origin": origin(settings, pilots)}
    PilotRun(net, samples, recipe).fit(recipe.steps, folder)
    return net


class _Trial(NamedTuple):
    """Some `weights`, and their `scores` on validation."""

    step: int
    scores: dict[str, float]
    weights: dict[str, Tensor]


class PilotRun:
    """Trains a network in place. It keeps the weights whose true rate is best on validation.

    If it `keeps_prior`, only a prior that has not been fitted yet is.
    """

    def __init__(
        self, net: PilotNetwork, samples: Samples, recipe: Recipe, keeps_prior: bool = False
    ) -> None:
        self.net, self.samples, self.recipe, self.solve = net, samples, recipe, solver(threads=1)
        self.keeps_prior = keeps_prior
        has_floors = _OUTAGES.by_stream(samples.held_out.uplink)
        self.held_out = samples.held_out[: _VALIDATED_WITH_FLOORS if has_floors else VALIDATED]
        self.step = 0
        self.best: _Trial | None = None
        self.writer: SummaryWriter | None = None

    def fit(self, steps: int, folder: Path | None = None) -> dict[str, float]:
        """Return the validation scores. `folder` gets the model and TensorBoard's logs.

        The first half of the steps lowers the estimation error, from random patterns. The second
        raises the true rate, from the best weights so far. With no steps the network takes the
        better of DFT and random patterns. At last its posterior is calibrated.
        """
        net, M, T = self.net, self.samples.M, self.net.pilots.T
        self.writer = SummaryWriter(str(folder / "tensorboard")) if folder else None
        is_free = isinstance(net.layer, Bayesian) and not len(net.given) and steps
        starts = min(max(_STARTED_PATTERNS // T, 1), _MOST_STARTS) if is_free else 1
        total = steps + (starts - 1) * (steps // 2)
        with seeded(self.recipe.seed), progress("training", total, "step") as self.bar:
            self._prepare()
            if not len(net.given):
                net.angles.data = dft_angles(T, M)
                self._validate()
            for _ in range(starts):
                if not len(net.given):
                    net.angles.data = 2 * torch.pi * torch.rand(T, M)
                self._validate()
                self._descend(steps // 2, on_rate=False)
            self._restore_best()
            self._descend(steps - steps // 2, on_rate=True)
            best = self._restore_best()
            self._calibrate()
            scores = self._tried().scores
        net.zero_grad()
        recorded = self.recipe._replace(steps=steps)._asdict() | {"draws": len(self.samples.train)}
        files = sorted({*net.trained_with.get("files", []), *self.samples.files})
        net.trained_with |= {"settings": recorded, "files": files, "step": best.step}
        net.trained_with["validation"] = scores
        if folder and self.writer:
            self.writer.close()
            write_arrays(folder / "patterns.mat", {"patterns": net.patterns[None]})
            net.save(folder / "model.npz")
        return {name.removeprefix("val/"): x for name, x in scores.items()}

    def _restore_best(self) -> _Trial:
        assert self.best is not None
        self.net.restore(self.best.weights)
        return self.best

    @torch.no_grad()
    def _prepare(self) -> None:
        """Fit the prior, and give the network the samples' sizes and scale."""
        net, s, extra = self.net, self.samples, self.net.architecture.extra
        require(
            not len(net.given) or net.given.shape[1] == s.M,
            f"the patterns are for {net.given.shape[-1]} elements, and not for M = {s.M}",
        )
        if isinstance(net.layer, Bayesian) and not (
            self.keeps_prior and len(net.layer.prior.weights)
        ):
            hop = cascades.known_hop(s.held_out)
            net.layer.fit(s.x, cascades.vectors(s.held_out), hop, s.N, s.M)
        bits = s.train.phase_bits[s.train.phase_bits > 0]
        extra["link"], extra["phase_bits"] = s.train.kind, int(bits.min()) if len(bits) else 0
        heard = s.cascades_of(self.held_out).norm(dim=2).square().mean()
        net.unit = (heard + net.pilots.variance(s.K)).sqrt()
        net.trust, net.spread = torch.ones(2), torch.zeros(s.N, s.N, dtype=torch.cfloat)
        net.calibration = torch.tensor(calibration.UNCALIBRATED)

    def _regress(self, Y: Tensor, C: Tensor) -> None:
        """Regress the true channels on a point estimate's, at the phases that it leads to."""
        net, known = self.net, known_part(self.held_out)
        net.trust = torch.ones(2)
        for _ in range(2):
            estimate = net(Y, cascades.known_hop(known))[0]
            phi = torch.tensor(self.solve(self._eased(known, estimate)).phi)[:, None]
            direct = estimate[:, :, :1]
            parts = torch.stack([direct, cascades.under(estimate, phi) - direct], -1)
            trust, net.spread = calibration.regression(parts, cascades.under(C, phi))
            net.trust = net.trust * trust

    @staticmethod
    def _eased(known: Problem | Downlink, estimate: Tensor) -> Problem | Downlink:
        """Return the estimated instances without the users' floors and with any phases allowed."""
        require(estimate.isfinite().all(), "the estimator gives numbers that are not finite")
        problem, _ = cascades.on_hops(known, estimate.detach())
        eased = {name: 0 * getattr(problem.variables, name) for name in ("min_rate", "phase_bits")}
        return problem.assembled(problem.sizes, problem.variables._replace(**eased))

    def _designed(self, truth: Problem | Downlink) -> BaseSolution:
        """Return the designs from the pilots of these channels."""
        received = self.net.pilots.observe(truth, self.recipe.seed)
        return PilotSolver(self.net.eval(), self.solve, _OUTAGES)(received)

    def _estimated(self, truth: Problem | Downlink) -> Iterator[tuple[Tensor, Tensor, Draw]]:
        """Yield some rows at a time, with their uncalibrated estimate from the same pilots."""
        Y = torch.tensor(self.net.pilots.observe(truth, self.recipe.seed).Y)
        hop = cascades.known_hop(truth)
        for rows in torch.arange(len(Y)).split(len(Y) if hop is None else 16):
            yield rows, *self.net.uncalibrated(Y[rows], None if hop is None else hop[rows])

    @torch.no_grad()
    def _calibrate(self) -> None:
        """Fit the calibration, and widen it while the designs overrate a rate or a floor."""
        net, truth = self.net, self.samples.held_out[:_CALIBRATED]
        phi = torch.tensor((designs := self._designed(truth)).phi)
        parts = ((x, draw(phi[rows], FEW)) for rows, x, draw in self._estimated(truth))
        estimate, samples = map(torch.cat, zip(*parts, strict=True))
        true = cascades.under(self.samples.cascades_of(truth), phi[:, None])
        filters = torch.tensor(designs.designs.filters)[:, None].expand(-1, true.shape[1], -1, -1)
        served = torch.tensor(designs.rates > UNSERVED_RATE)
        found = samples, true[:, :, 0], filters, cascades.strengths(estimate)
        net.calibration = calibration.sample_factors(*(x[served] for x in found))
        floored = calibration.with_radar_floor(truth)
        for _ in range(_RAISES):
            wider = calibration.overrated_by(truth, designs := self._designed(truth))
            designs = designs if floored is truth else self._designed(floored)
            shortfall = calibration.missed_by(floored, designs, _OUTAGES)
            # Leaks grow with the spread's square, but a user's own fades may deepen far faster.
            spread, cautious = (min(x, _LONGEST_RAISE) for x in (wider, shortfall**0.5))
            net.calibration *= torch.tensor([1, spread, max(cautious / spread, 1), spread**2])
            if shortfall < _NEARLY_MET and wider < _NEARLY_TRUE:
                break

    @torch.no_grad()
    def _tried(self) -> _Trial:
        """Return how the present weights do on the held-out channels, and log that."""
        net, truth = self.net.eval(), self.held_out
        C = self.samples.cascades_of(truth)
        if not isinstance(net.layer, Bayesian):
            self._regress(torch.tensor(net.pilots.observe(truth, self.recipe.seed).Y), C)
        scored = truth.rescored(designs := self._designed(truth))
        estimate = torch.cat([x for _, x, _ in self._estimated(truth)])
        rates = (scored.rates * truth.weights).sum(1) * designs.feasible
        scores = {
            _RATE: float(rates.mean()),
            "val/expected_rate": float(designs.sum_rate.mean()),
            "val/error_dB": float(to_decibels(float(cascades.estimation_error(estimate, C)))),
            "val/feasible": float(scored.feasible.mean()),
        }
        self._log(scores)
        log.info("step %d: %s", self.step, ", ".join(f"{k[4:]} {x:.3f}" for k, x in scores.items()))
        return _Trial(self.step, scores, copy.deepcopy(net.state_dict()))

    def _validate(self) -> None:
        """Keep the present weights if their true rate is the best so far."""
        trial = self._tried()
        if self.best is None or trial.scores[_RATE] > self.best.scores[_RATE]:
            self.best = trial

    def _log(self, scalars: dict[str, float]) -> None:
        if self.writer is not None:
            for name, value in scalars.items():
                self.writer.add_scalar(name, value, self.step)

    def _loss(self, on_rate: bool) -> Tensor:
        """Return the estimation error of a minibatch, or minus its true rate.

        The compiled network finds each design. Its gradient comes from more steps on the phases.
        """
        net, s = self.net.train(), self.samples
        size = max(self.recipe.batch_size, _USERS_IN_BATCH // s.K)
        truth = s.train[np.random.randint(len(s.train), size=size)]
        C = s.cascades_of(truth)
        Y = cascades.under(C, net.sounded()[None])
        Y = Y + net.pilots.variance(s.K) ** 0.5 * torch.randn_like(Y)
        estimate, _ = net(Y, cascades.known_hop(truth))
        if not on_rate:
            return cascades.estimation_error(estimate, C)
        first = self.solve(self._eased(known_part(truth), estimate)).designs
        weights = torch.tensor(truth.weights)
        estimate, C = (cascades.in_uplink(x, truth, first.q) for x in (estimate, C))
        phi = cascades.ascent(estimate, torch.tensor(first.phi).to(torch.cfloat), weights, _LAYERS)
        return -cascades.true_rate(estimate, C, phi, weights).mean()

    @torch.enable_grad()
    def _descend(self, steps: int, on_rate: bool) -> None:
        net, share = self.net, _ON_RATE_SHARE if on_rate else 1.0
        own = [weight for weight in net.layer.parameters() if weight.requires_grad]
        if not steps or (len(net.given) and not own):
            return
        optimizer = torch.optim.Adam([net.angles], share * _ON_ERROR_LR, betas=(0.9, 0.99))
        optimizer.add_param_group({"params": own, "lr": share * self.recipe.lr})
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
        for done in range(1, steps + 1):
            optimizer.zero_grad()
            (loss := self._loss(on_rate)).backward()
            if not torch.nn.utils.clip_grad_norm_([net.angles, *own], torch.inf).isfinite():
                optimizer.zero_grad()  # Adam then leaves weights and moments alone
            optimizer.step()
            schedule.step()
            self.step += 1
            self.bar.update()
            self._log({"loss/rate" if on_rate else "loss/error": loss.item()})
            if done % self.recipe.validate_every == 0 or done == steps:
                self._validate()
