"""The network for any formulation: starts, layers, rounds of variations, and the last run."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.nn.branching import last, run_branches
from unfold.nn.curvature.state import choose, take
from unfold.nn.formulation.constants import FIRST_PAIRS, FormulationSteps
from unfold.nn.formulation.kernel.launch import launch
from unfold.nn.formulation.layer import FormulationLayer
from unfold.nn.formulation.polish import polished
from unfold.nn.formulation.repair import repaired
from unfold.nn.formulation.rows import Rows
from unfold.nn.formulation.scales import refuse_separate_points
from unfold.nn.formulation.starts import (
    cold_starts,
    offered_starts,
    side_by_side,
    variations,
    warm_start,
)
from unfold.nn.formulation.state import Run, Starts, first_state
from unfold.nn.network import Network
from unfold.nn.outcome import Outcome
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution

_BRANCHES = 4
DEEP = 100  # from so many layers on, branches take stages, and the best design is polished
_SAME = 3e-3  # two branches whose merits are this near have found the same optimum
_FEW, _MORE_WITNESSES = 48, 4  # with so few coordinates, starts are cheap and agree more by chance
_SURE = 1.5  # with this many times the witnesses, variations no longer gain
_HUGE = 2**14  # with so many, a round takes tens of seconds
_FINAL_PAIRS, _MOST_NUMBERS = 100, 2**19  # in the memory of the last run, and in any one's steps


def _agreeing(best: Outcome, reached: Tensor) -> Tensor:
    """Return how many of the merits `reached` (n, starts) are each instance's best feasible one."""
    return (reached > best.merit[:, None] - _SAME).sum(1) * (best.merit > 0)


class FormulationStack(Network[FormulationProblem, FormulationSolution]):
    """The unfolded optimizer for a `Formulation`: batched, differentiable, and of any size.

    An instance takes no more rounds once `witnesses` of its starts have found its best design.
    """

    kind, layer_type = "formulation", FormulationLayer
    settings = ("most_layers", "branches", "prune", "memory", "dual", "rounds")
    witnesses = 4

    def assemble(self, layer: FormulationLayer) -> None:
        self.architecture.branches = self.architecture.branches or _BRANCHES
        super().assemble(layer)

    @property
    def is_deep(self) -> bool:
        """Whether there are layers enough for the stages."""
        return self.architecture.most_layers >= DEEP

    @property
    def compiles(self) -> bool:
        """Whether the kernel is the twin of this layer."""
        return type(self.layer) is FormulationLayer

    def offsets(self, rows: Rows) -> Tensor:
        """Return offsets to the controller's weights that change nothing."""
        return rows.unit.new_zeros(len(rows.unit), len(FormulationSteps._fields), 1)

    def starts(self, rows: Rows, offsets: Tensor, ranks: range, seed: int = 0) -> Starts:
        """Return each instance's starts of these ranks. The formulation's own go with rank 0."""
        cold = cold_starts(rows, ranks, seed, self.layer.shifts(rows, offsets), self.is_deep)
        return side_by_side(cold, *offered_starts(rows, self.is_deep)) if 0 in ranks else cold

    def unroll(
        self, rows: Rows, starts: Starts, offsets: Tensor, widths: list[int], pairs: int
    ) -> Iterator[Run]:
        """Yield the run after each layer, in PyTorch."""
        n, count = starts.z.shape[:2]
        owners = torch.arange(n, device=starts.z.device).repeat_interleave(count)
        state = first_state(starts, rows.unit, offsets, len(rows.layout.spans))
        reached = rows.unit.new_full((n, count), -torch.inf)
        layers = run_branches(
            self.layer, rows[owners], state, owners, state.rank, widths, len(widths), pairs
        )
        kept = starts.z[:, 0]
        value = reached[:, 0]
        for outcome, trial, running in layers:
            values = trial.value.nan_to_num(-torch.inf, torch.inf, -torch.inf)
            reached = reached.index_put((running, trial.rank), values)
            value = value.scatter_reduce(0, running, values, "amax", include_self=False)
            numbers = torch.arange(len(running)).to(running) * (values == value[running])
            leaders = torch.zeros_like(outcome.layers).scatter_reduce(0, running, numbers, "amax")
            kept = choose(running.bincount(minlength=n) > 0, trial.kept[leaders], kept)
            yield Run(outcome, kept, value, reached)

    def descend(
        self, rows: Rows, starts: Starts, offsets: Tensor, widths: list[int], pairs: int
    ) -> Run:
        """Return the run once every instance has converged or run out of layers."""
        pairs = min(pairs, max(_MOST_NUMBERS // rows.layout.size, FIRST_PAIRS))
        if rows.compiled is None:
            run: Run = last(self.unroll(rows, starts, offsets, widths, pairs))
            return run
        weights = self.layer.controller.matrix()
        weights = weights + pad(offsets, (0, weights.shape[1] - offsets.shape[2]))
        return launch(rows.compiled, rows, starts, weights, widths, pairs, self.architecture.dual)

    def settle(self, rows: Rows, starts: Starts, offsets: Tensor) -> tuple[Outcome, Tensor]:
        """Return the outcome of these starts, and the merit that each of them has reached."""
        spec = replace(self.architecture, branches=starts.z.shape[1])
        run = self.descend(rows, starts, offsets, spec.widths(), spec.memory)
        if not self.is_deep:
            return repaired(rows, run), run.reached
        # The last branch to stop need not be the best one.
        lacks = (run.outcome.merit < 0) & (run.value > run.reached.amax(1).relu() - _SAME)
        return run.outcome._replace(point=choose(lacks, run.kept, run.outcome.point)), run.reached

    def _needed(self, rows: Rows, z: Tensor) -> Tensor:
        """Return the witnesses that designs z need.

        Where beams are dropped for want of antennas, most starts drop the same ones.
        """
        by_chance = z.new_full((len(z),), rows.layout.size <= _FEW, dtype=torch.bool)
        for name, one in ((k, x) for k, x in rows.layout.sets.items() if x.surplus):
            by_chance |= one.drops_beams(rows.decode(z.detach())[name])
        return self.witnesses * torch.where(by_chance, _MORE_WITNESSES, 1)

    def expected_runs(self, rows: Rows, best: Outcome, reached: Tensor) -> Tensor:
        """Return about how many runs `run` takes, if its starts agree as often as these did."""
        per_run = _agreeing(best, reached) / reached.shape[1] * self.architecture.widths()[0]
        runs = _SURE * self._needed(rows, best.point) / per_run
        return runs.clamp(1, 1 + self.architecture.rounds)

    def run(self, rows: Rows, warm: Tensor | None = None, seed: int = 0) -> Outcome:
        """Return the best of the starts and of the rounds. `warm` (n, z) is one more start."""
        refuse_separate_points(rows)
        offsets, width = self.offsets(rows), self.architecture.widths()[0]
        starts = self.starts(rows, offsets, range(width), seed)
        if warm is not None:
            starts = side_by_side(warm_start(rows, warm, self.is_deep), starts)
        best, reached = self.settle(rows, starts, offsets)
        witnesses, needed = _agreeing(best, reached), self._needed(rows, best.point)
        for number in range(1, self.architecture.rounds + 1):
            # A few starts can agree on a poor optimum, so it is varied once, unless it is huge.
            doubted, is_first = witnesses < needed, number == 1 and rows.layout.size < _HUGE
            unsure = ~doubted & (witnesses < _SURE * needed) & is_first
            if not (doubted | unsure).any():
                break
            for due, fresh in ((doubted, width), (unsure, 0)):
                if len(places := due.nonzero()[:, 0]):
                    ranks, old = range(number * width, number * width + fresh), take(best, places)
                    new, reached = self._round(rows[places], old, ranks, seed + number)
                    agree = _agreeing(new, reached)
                    witnesses[places] = agree + witnesses[places] * (new.merit < old.merit + _SAME)
                    best = Outcome._make(
                        x.index_put((places,), y) for x, y in zip(best, new, strict=True)
                    )
        return polished(rows, best, self._last_run) if self.is_deep else best

    def _round(self, rows: Rows, best: Outcome, ranks: range, seed: int) -> tuple[Outcome, Tensor]:
        """Return the best after variations and new starts, and what those starts have reached."""
        offsets, z = self.offsets(rows), rows.encode(rows.decode(best.point.detach()))
        count = max(3 * self.architecture.widths()[0] // 4, 1)
        starts = variations(rows, z, best.duals, count, seed, self.is_deep)
        if ranks:
            starts = side_by_side(starts, self.starts(rows, offsets, ranks, seed))
        new, reached = self.settle(rows, starts, offsets)
        better = choose(new.merit >= best.merit, new, best)
        better = better._replace(layers=best.layers + new.layers, work=best.work + new.work)
        return better, reached[:, 1 + count :]

    def _last_run(self, rows: Rows, start: Starts) -> Run:
        widths = [1] * self.architecture.most_layers
        return self.descend(rows, start, self.offsets(rows), widths, _FINAL_PAIRS)

    def outcomes(self, rows: Rows, depths: Sequence[int]) -> list[Outcome]:
        """Return the repaired outcome of the starts, cut after each of these layers."""
        offsets, spec = self.offsets(rows), self.architecture
        starts = self.starts(rows, offsets, range(spec.widths()[0]))
        widths = replace(spec, branches=starts.z.shape[1]).widths()
        layers = self.unroll(rows, starts, offsets, widths, spec.memory)
        seen = list(itertools.islice(layers, max(depths) + 1))
        return [repaired(rows, seen[min(depth, len(seen) - 1)]) for depth in depths]
