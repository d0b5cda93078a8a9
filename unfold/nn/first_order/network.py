"""The first-order network: layers run on branches, which are pruned by merit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from unfold.errors import require, require_counts
from unfold.nn.architecture import Architecture, checked_pairs, pruned_widths
from unfold.nn.branching import clip_gradients, last
from unfold.nn.first_order import routing
from unfold.nn.first_order.layer import FirstOrderLayer
from unfold.nn.first_order.loss import stack_loss
from unfold.nn.first_order.receiver import View, best, observe
from unfold.nn.first_order.state import Batch, State, first_state, make_batch
from unfold.nn.losses import Target, UplinkBatch, teacher_target
from unfold.nn.minibatch import LossOptions
from unfold.nn.network import Network
from unfold.solvers.finish import complete
from unfold.system.check import MIN_RATE, UNREACHABLE, Designs, allocate
from unfold.system.problem import Problem, chunk_rows
from unfold.system.solution import Solution, UplinkSolver

_BRANCHES, _PRUNE = 4, [[3, 2], [5, 1]]
_CONSTRAINED_LAYERS, _CONSTRAINED_PRUNE = 24, [[12, 2]]
# The layers tend to end just below a high floor, so further passes raise it by these factors.
_OVERSHOOTS = (1.2, 1.6)


def _finish(problem: Problem, rows: np.ndarray, state: State, view: View, out: Designs) -> None:
    """Finish the first branch of each instance in float64, into `rows` of `out`."""
    powers = torch.cat([state.log_q.exp(), view.probing[..., None]], -1)
    complete(problem, rows, tuple(x[:, 0].cpu().numpy() for x in (state.psi, powers, state.v)), out)


class TwoStacks(Network[Problem, Solution]):
    """A plain stack of `layers` layers, and one of `constrained_layers` for harder instances.

    By default it starts 4 branches, and keeps 2 after three layers and 1 after five. The
    constrained stack is pruned by `constrained_prune`.
    """

    kind, layer_type, takes_any_scene = "first_order", FirstOrderLayer, False
    settings = ("branches", "prune")

    @classmethod
    def new_layer(cls, layer: type[nn.Module], architecture: Architecture) -> nn.Module:
        return layer(architecture.layers, architecture.dual)

    def assemble(self, layer: FirstOrderLayer) -> None:
        spec = self.architecture
        depth = spec.extra.get("constrained_layers", _CONSTRAINED_LAYERS)
        require_counts(1, 1000, **{"model.constrained_layers": depth})
        prune = spec.extra.get("constrained_prune", _CONSTRAINED_PRUNE) or []
        self.constrained_prune = checked_pairs("constrained_prune", prune)
        self.plain, self.constrained = layer, type(layer)(depth, spec.dual)

    @property
    def depth(self) -> int:
        return self.plain.depth

    @property
    def branches(self) -> int:
        return self.architecture.branches or _BRANCHES

    def limited(self, branches: int, layers: int) -> Architecture:
        extra = {"constrained_layers": layers, "constrained_prune": []}
        return replace(super().limited(branches, layers), extra=extra)

    def depth_in_words(self) -> str:
        return f"{self.depth} layers, and {self.constrained.depth} for constrained instances"

    def refusal(self, problem: Problem) -> str | None:
        return routing.refusal(problem)

    def lr_share(self, name: str) -> float:
        return 0.25 if name.endswith(".w_out") else 1.0  # it moves a step in every layer at once

    def widths(self, K: int, Nr: int, constrained: bool) -> list[int]:
        """Return the most branches that run in each layer of a stack.

        More users than the Nr − 1 that fit beside the echo mean more choices. The branches
        grow with that surplus up to a cap, so the cost stays polynomial in K.
        """
        spec, branches = self.architecture, self.branches
        plain = _PRUNE if spec.prune is None else spec.prune
        surplus = min(max(K - Nr + 1, 1), 4) if branches > 1 else 1
        prune = self.constrained_prune if constrained else plain
        prune = [[after, kept * surplus if kept > 1 else 1] for after, kept in prune]
        depth = self.constrained.depth if constrained else self.depth
        return pruned_widths(branches * surplus, prune, depth)

    def prepare(
        self, problem: Problem, constrained: bool, most_branches: int | None = None
    ) -> Batch:
        """Return the problem as a batch for one stack, with this network's starts."""
        branches = self.widths(problem.sizes.K, problem.sizes.Nr, False)[0]
        count = min(branches, most_branches or branches)
        return make_batch(problem, count, constrained=constrained).to(self.device)

    def unroll(self, batch: Batch, limit: float | None = None) -> Iterator[tuple[State, View]]:
        """Yield the surviving branches at the start and after each layer.

        `limit` caps the norm of the gradients that pass back through each layer.
        """
        K, Nr = batch.weights.shape[-1], batch.h_R.shape[-1]
        stack = self.constrained if batch.constrained else self.plain
        state = first_state(batch)
        view = observe(batch, state)
        yield state, view
        for index, width in enumerate(self.widths(K, Nr, batch.constrained)):
            state = stack(index, batch, *best(state, view, width))
            if limit is not None:
                clip_gradients(state[:-1], limit)
            view = observe(batch, state)
            yield state, view

    def forward(self, batch: Batch) -> tuple[State, View]:
        """Return the best branch after the last layer."""
        return best(*last(self.unroll(batch)))

    def objectives(self, problem: Problem) -> Iterator[Tensor]:
        for constrained, rows in routing.stack_rows(problem).items():
            yield from (x.rates for _, x in self.unroll(self.prepare(problem[rows], constrained)))

    def solver(
        self, device: torch.device | None = None, threads: int | None = None
    ) -> UplinkSolver:
        return self.to(device or "cpu")._solve

    def validation_solver(self, device: torch.device | None) -> UplinkSolver:
        """Return one pass, since the retries would hide weights that miss minimum rates."""
        return self._one_pass

    def _one_pass(self, problem: Problem, start: Solution | None = None) -> Solution:
        require(start is None, "a first-order model takes no start; use unfolded or search")
        return self.by_layer(problem, [max(self.depth, self.constrained.depth)])[0]

    @torch.no_grad()
    def _solve(self, problem: Problem, start: Solution | None = None) -> Solution:
        """Replace the designs that miss a min_rate, where a pass that aims higher meets it."""
        out = self._one_pass(problem, start).designs
        again = allocate(len(problem), problem.dimensions)
        again.iterations[:] = self.constrained.depth
        for overshoot in _OVERSHOOTS:
            missed = np.flatnonzero(out.faults & (MIN_RATE | UNREACHABLE) == MIN_RATE)
            for rows, batch in self._batches(problem, missed, True):
                batch.floors[..., :-1] *= overshoot
                state, view = self(batch)
                _finish(problem, rows, state, view, again)
            met = missed[again.faults[missed] == 0]
            out.put(met, again.take(met))
        return Solution(out)

    def _batches(
        self, problem: Problem, indices: np.ndarray, constrained: bool
    ) -> Iterator[tuple[np.ndarray, Batch]]:
        for rows in (indices[part] for part in chunk_rows(len(indices), problem.sizes.M)):
            yield rows, self.prepare(problem[rows], constrained)

    @torch.no_grad()
    def by_layer(self, problem: Problem, depths: Sequence[int]) -> list[Solution]:
        outs = [allocate(len(problem), problem.dimensions) for _ in depths]
        for constrained, indices in routing.stack_rows(problem).items():
            deepest = self.constrained.depth if constrained else self.depth
            for rows, batch in self._batches(problem, indices, constrained):
                for layer, branches in enumerate(self.unroll(batch)):
                    for depth, out in zip(depths, outs, strict=True):
                        if layer == min(depth, deepest):
                            _finish(problem, rows, *best(*branches), out)
                            out.iterations[rows] = out.work[rows] = layer
        return [Solution(out) for out in outs]

    def loss(self, minibatch: UplinkBatch, options: LossOptions) -> Tensor:
        """Return the mean loss. Imitation runs the branch that starts nearest to the teacher."""
        size, targets = len(minibatch.problem), teacher_target(minibatch, self.device)
        loss = torch.zeros((), device=self.device)
        for constrained, rows in routing.stack_rows(minibatch.problem).items():
            most = options.most_branches if targets is None else None
            batch, target = self.prepare(minibatch.problem[rows], constrained, most), None
            if targets is not None:
                target = Target(*(field[rows] for field in targets))
                gaps = (batch.start_powers.sqrt() - target.amplitudes[:, None]).square().sum(-1)
                start = batch.start_powers[np.arange(len(rows)), gaps.argmin(1)]
                batch = batch._replace(start_powers=start[:, None])
            layers = list(self.unroll(batch, options.layer_clip / size))
            loss = loss + stack_loss(layers, target, options.earlier_layers) * len(rows) / size
        return loss
