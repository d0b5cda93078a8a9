"""The network that unfolds an `Iteration`."""

import copy
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.nn.formulation.loss import StatedBatch
from unfold.nn.formulation.rows import merit_of
from unfold.nn.iteration.base import Iteration, shortfalls
from unfold.nn.iteration.designs import chunk_size, finished, losses, projected
from unfold.nn.iteration.direct import DirectNetwork
from unfold.nn.iteration.mistakes import first_nan, refuse_mistakes
from unfold.nn.iteration.run import States, advanced, are_finite, trained_on
from unfold.nn.kinds import has_fixed_depth
from unfold.nn.minibatch import LossOptions
from unfold.nn.network import Network
from unfold.system.formulation.batch import TOLERANCE, FormulationBatch, Tensors, outside_inference
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, best_of, joined

_MOST_ITERATIONS = 2000  # of the algorithm
_LOOK_EVERY, _SETTLED = 8, 1e-5  # it has settled if so many layers change its values by this share
_TIED_SHARE = 4  # the best constants train on one more instance for every so many
_MODULE_LR = 0.05  # the share of the learning rate for an iteration's own modules


class IterationNetwork(DirectNetwork):
    """`layers` iterations with learned steps. The design is the last iterate.

    With a larger `most_layers`, an instance goes on with the constant steps until it settles, and
    its design is the best of every eighth iterate.
    """

    kind, layer_type, settings = "iteration", Iteration, ("most_layers",)
    layer: Iteration
    is_checked = False

    def _check(self, batch: FormulationBatch) -> None:
        if not self.is_checked:
            refuse_mistakes(self.layer, batch)
            self.is_checked = True

    def unroll(self, batch: FormulationBatch) -> Iterator[States]:
        """Yield the states at the start and after each layer, for ever."""
        self._check(batch)
        states = advanced(self.layer, batch)
        for layer in itertools.count():
            yield states
            states = advanced(self.layer, batch, states, [self.layer.schedule(layer)])

    @property
    def learned_depth(self) -> int:
        """How many layers it runs with steps of their own."""
        return min(self.architecture.layers, self.depth)

    def _states(self, batch: FormulationBatch, start: Tensors | None = None) -> States:
        """Return the states after those layers. A `start` replaces the first variables."""
        self._check(batch)
        first = None if start is None else advanced(self.layer, batch)._replace(variables=start)
        layers = [self.layer.schedule(layer) for layer in range(self.learned_depth)]
        return advanced(self.layer, batch, first, layers)

    def variables(self, batch: FormulationBatch) -> Tensors:
        return self._states(batch).variables

    def solved(self, batch: FormulationBatch, start: Tensors | None) -> FormulationSolution:
        states = self._states(batch, start)
        if has_fixed_depth(self):
            return self._finished(batch, states.variables, torch.full((len(batch),), self.depth))
        candidates, layers = self._settled(batch, states)
        return functools.reduce(
            best_of, (self._finished(batch, x, layers, tested=True) for x in candidates)
        )

    def _settled(self, batch: FormulationBatch, states: States) -> tuple[list[Tensors], Tensor]:
        """Return each row's best variables once it has settled, and the layers that it took.

        Under constraints there are two: the best feasible ones, and the last. An iteration may
        hover just outside a constraint, from where the repair takes little.
        """
        best, last = dict(states.variables), dict(states.variables)
        rows = torch.arange(len(batch), device=self.device)
        layers, steps = torch.zeros_like(rows), self.layer.schedule(self.architecture.layers)
        tops = torch.full((len(rows),), -torch.inf, device=self.device).double()
        layer, before = self.architecture.layers, torch.tensor(torch.inf, device=self.device)
        while True:
            found = batch.evaluate(projected(batch, states.variables), splits=True)
            miss, merit = (shortfalls(found) - TOLERANCE).relu().sum(1), merit_of(found.objective)
            gains = (scores := merit.where(miss == 0, -miss)) > tops[rows]
            tops[rows] = scores.where(gains, tops[rows])
            for kept, wins in ((best, gains), (last, scores.isfinite())):
                for name, x in states.variables.items():
                    kept[name] = kept[name].index_put((rows[wins],), x[wins])
            now, layers[rows] = torch.cat([found.objective[:, None], found.values], 1), layer
            going = ((now - before).abs() > _SETTLED * now.abs()).any(1).nonzero()[:, 0]
            if layer == self.depth or not len(going):
                return [best, last] if batch.constraints else [best], layers
            batch, states, rows, before = batch[going], states.rows(going), rows[going], now[going]
            count = min(_LOOK_EVERY, self.depth - layer)
            states, layer = advanced(self.layer, batch, states, [steps] * count), layer + count

    def _finished(
        self, batch: FormulationBatch, variables: Tensors, layers: Tensor, tested: bool = False
    ) -> FormulationSolution:
        """Return the checked designs. A NaN in all is a mistake, and one in some flags those."""
        broken = (~are_finite(list(variables.values()))).nonzero()[:, 0]
        if not len(broken):
            return finished(batch, variables, layers, tested)
        reason = first_nan(self.layer, batch[broken[:1]], self.depth)
        if len(broken) == len(batch):
            raise InputError(reason)
        return finished(
            batch, variables, layers, tested, f"the design is not finite, as in {reason}"
        )

    @outside_inference()
    @torch.no_grad()
    def by_layer(
        self, problem: FormulationProblem, depths: Sequence[int]
    ) -> list[FormulationSolution]:
        cuts, size, parts = [min(x, self.depth) for x in depths], chunk_size(problem), []
        for first in range(0, len(problem), size):
            batch = FormulationBatch(problem[first : first + size], self.device)
            layers = enumerate(itertools.islice(self.unroll(batch), max(cuts) + 1))
            found = {
                layer: finished(batch, states.variables, torch.full((len(batch),), layer))
                for layer, states in layers
                if layer in cuts
            }
            parts.append([found[cut] for cut in cuts])
        return [joined(chunks) for chunks in zip(*parts, strict=True)]

    def objectives(self, problem: FormulationProblem) -> Iterator[Tensor]:
        batch = FormulationBatch(problem, self.device)
        for states in itertools.islice(self.unroll(batch), self.depth + 1):
            yield batch.evaluate(states.variables).objective

    def baselines(self) -> dict[str, Network]:
        """Also return the `algorithm`, untrained and run until it settles, and a cut of it."""
        found, layers = super().baselines(), self.architecture.layers
        cuts = {f"algorithm, {2 * layers} its": (2 * layers, 2 * layers)}
        for name, (depth, most) in (cuts | {"algorithm": (1, _MOST_ITERATIONS)}).items():
            layer = copy.deepcopy(found["untrained"].layer)
            del layer.architecture
            spec = replace(self.architecture, layers=depth, most_layers=most)
            found[name] = IterationNetwork(spec, layer=layer, formulation=self.formulation)
            found[name].architecture.layer = spec.layer  # as the user named it
        return found

    def lr_share(self, name: str) -> float | None:
        if name.startswith("layer.schedule."):
            return 1.0
        return _MODULE_LR if self.get_parameter(name).requires_grad else None

    def loss(self, minibatch: StatedBatch, options: LossOptions) -> Tensor:
        """Return the last layer's loss. More rows in the same run train the best constants."""
        schedule, n = self.layer.schedule, len(minibatch.problem)
        ties = -(-n // _TIED_SHARE) if schedule.learned_ties else 0
        rows = np.arange(n + ties) % n
        batch = FormulationBatch(minibatch.problem, self.device)[torch.from_numpy(rows)]
        self._check(batch)
        is_tied = torch.arange(n + ties, device=self.device) >= n
        variables, found = trained_on(self.layer, batch, self.learned_depth, is_tied)
        each = losses(batch, variables, found, minibatch.teacher and minibatch.teacher[rows])
        own, constants = each[:n].mean(), each[n:].mean()
        if not ties:
            return own
        if len(list(self.parameters())) > len(list(schedule.parameters())):
            return own + schedule.for_ties_alone(constants)
        return own + constants - constants.detach()  # the same, in one backward pass
