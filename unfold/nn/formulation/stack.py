"""The network for any formulation: starts, layers, the repair, and rounds of variations."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfold.compat import rename_weights
from unfold.nn.architecture import Architecture
from unfold.nn.branching import last, run_branches
from unfold.nn.curvature.state import choose, take
from unfold.nn.formulation.coordinates import rounded_angles
from unfold.nn.formulation.layer import FormulationLayer
from unfold.nn.formulation.repair import restore
from unfold.nn.formulation.scales import Rows
from unfold.nn.formulation.state import FormulationSteps, first_state
from unfold.nn.outcome import Outcome

_BRANCHES = 4
_DELAY_CUT = 2.0  # subtracted from the ln of the delays of every fourth branch
Layers = Iterator[tuple[Outcome, Any, Tensor]]


class FormulationStack(nn.Module):
    """The unfolded optimizer for a `Formulation`: batched, differentiable, and of any size."""

    settles, first_order, general = True, False, True  # as for `Model`

    def __init__(self, architecture: Architecture, layer: FormulationLayer | None = None) -> None:
        super().__init__()
        self.architecture = replace(architecture, branches=architecture.branches or _BRANCHES)
        self.layer = layer or FormulationLayer()
        self.layer.attach(self.architecture)
        self.register_load_state_dict_pre_hook(rename_weights)

    def offsets(self, rows: Rows) -> Tensor:
        """Return offsets to the controller's weights that change nothing."""
        return rows.unit.new_zeros(len(rows.unit), len(FormulationSteps._fields), 1)

    def starts(self, rows: Rows, offsets: Tensor, count: int, seed: int = 0) -> Tensor:
        """Return each instance's starts, shape (n, count, z)."""
        z = rows.layout.starts(count, seed).repeat(len(offsets), 1)
        return self.layer.start(rows, z, offsets.repeat_interleave(count, 0)).unflatten(
            0, (-1, count)
        )

    def unroll(
        self,
        rows: Rows,
        starts: Tensor,
        offsets: Tensor,
        widths: list[int] | None = None,
        duals: Tensor | None = None,
    ) -> Layers:
        """Yield what `run_branches` does, from `starts` (n, branches, z) and `duals` (n, C)."""
        (n, count), spec = starts.shape[:2], self.architecture
        owners = torch.arange(n, device=starts.device).repeat_interleave(count)
        ranks = torch.arange(count, device=starts.device).repeat(n)
        running, offsets = take(rows, owners), offsets[owners]
        # Short delays are better where few streams should be on.
        delays = offsets.new_tensor([name.endswith("_delay") for name in FormulationSteps._fields])
        offsets = offsets - pad(
            _DELAY_CUT * (ranks % 4 == 3)[:, None, None] * delays[:, None],
            (0, offsets.shape[-1] - 1),
        )
        state = first_state(running, starts.flatten(0, 1), offsets, spec.memory)
        if duals is not None:
            state = state._replace(penalty=state.penalty._replace(duals=duals[owners]))
        return run_branches(self.layer, running, state, owners, ranks, widths or spec.widths())

    def finish(self, rows: Rows, outcome: Outcome, trial: Any, owners: Tensor) -> Outcome:
        """Return the outcome after repairing each instance's last point of highest `value`."""
        values = trial.value.nan_to_num(-torch.inf)
        top = torch.full_like(outcome.merit, -torch.inf).scatter_reduce(0, owners, values, "amax")
        numbers = torch.arange(len(owners), device=owners.device)
        leaders = torch.zeros_like(outcome.layers).scatter_reduce(
            0, owners, numbers * (values == top[owners]), "amax"
        )
        may_gain = top > outcome.merit.clamp_min(0)
        due = (may_gain | (outcome.merit < 0)).nonzero()[:, 0]
        if not len(due):
            return outcome
        rows, z = take(rows, due), choose(may_gain, trial.kept[leaders], outcome.point)[due]
        z, merit, steps = restore(rows, rounded_angles(z, rows.spacings))
        better = (merit > outcome.merit[due]) | (outcome.merit[due] < 0)
        places = (due[better],)
        return outcome._replace(
            point=outcome.point.index_put(places, z[better]),
            merit=outcome.merit.index_put(places, merit[better]),
            work=outcome.work.index_add(0, due, steps),
        )

    def settle(
        self,
        rows: Rows,
        starts: Tensor,
        offsets: Tensor,
        widths: list[int] | None = None,
        duals: Tensor | None = None,
    ) -> Outcome:
        """Return the repaired outcome once every instance has converged or run out of layers."""
        return self.finish(rows, *last(self.unroll(rows, starts, offsets, widths, duals)))

    def run(self, rows: Rows, warm: Tensor | None = None, seed: int = 0) -> Outcome:
        """Return the best of the starts and of the rounds. `warm` (n, z) is one more start."""
        offsets = self.offsets(rows)
        width = self.architecture.widths()[0]
        starts = self.starts(rows, offsets, width, seed)
        if warm is not None:
            starts = torch.cat([warm[:, None], starts], 1)
        best = self.settle(rows, starts, offsets)
        for number in range(self.architecture.rounds):
            z = rows.encode(rows.decode(best.point.detach()))
            # The design itself runs too, so that variations that cannot beat it stop early.
            starts = torch.cat(
                [z[:, None], rows.layout.variations(z, max(width // 2, 1), seed + number + 1)], 1
            )
            best = better_of(best, self.settle(rows, starts, offsets, duals=best.duals))
        return best

    def by_layer(self, rows: Rows, depths: list[int]) -> list[Outcome]:
        """Return the repaired outcome of the starts, cut after each of these layers."""
        offsets = self.offsets(rows)
        layers = self.unroll(
            rows, self.starts(rows, offsets, self.architecture.widths()[0]), offsets
        )
        seen = list(itertools.islice(layers, max(depths) + 1))
        return [self.finish(rows, *seen[min(depth, len(seen) - 1)]) for depth in depths]


def better_of(old: Outcome, new: Outcome) -> Outcome:
    """Return each instance's better outcome, with the layers and the work of both."""
    best = choose(new.merit >= old.merit, new, old)
    return best._replace(layers=old.layers + new.layers, work=old.work + new.work)
