"""SciPy's SLSQP for a formulation: a baseline, and a second opinion that has none of our layers."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from unfold.errors import require, require_counts
from unfold.system.formulation.batch import FormulationBatch, Tensors, outside_inference
from unfold.system.formulation.chunks import check_start, solved_in_chunks
from unfold.system.formulation.coordinates import Coordinates
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.sets.base import real_parts
from unfold.system.formulation.sets.blocks import logit
from unfold.system.formulation.solution import (
    FormulationSolution,
    as_tensors,
    best_of,
    check,
)
from unfold.system.formulation.trials import in_chunks, sensitivities

MOST_VARIABLES = 2100  # real ones; an iteration takes their cube
_SOFTNESS = (1.0, 0.02, 1e-3, 1e-4)  # of `Dialect`, in the passes from each start
_MARGIN, _NEAR_ZERO = 1e-7, 1e-3
_START_SHARES = (0.9, 1e-2, 1e-4, 1e-6)  # of each budget


class _Pass:
    """One run of SLSQP, in plain coordinates u that are scaled to the design `at` which it begins.

    A variable is its own real numbers if its set has `bounds`, and else the set's coordinates.
    The objective and each constraint are logarithms, or over their slope where the bound is 0.
    """

    def __init__(self, batch: FormulationBatch, at: Tensors, softness: float, rounds: bool) -> None:
        self.batch, self.softness = batch, torch.tensor([softness]).double()
        self.bounds = {name: one.bounds(batch.limits[name]) for name, one in batch.sets.items()}
        self.sizes = {name: float(x.norm()) + 1e-150 for name, x in at.items()}
        parts = [self._encoded(name, at[name], rounds) for name in batch.sets]
        self.lengths = [len(part[0]) for part in parts]
        self.first, self.low, self.high = (torch.cat(x).numpy() for x in zip(*parts, strict=True))
        found, layout = batch.evaluate(at, self.softness), Coordinates(batch)
        z = layout.encode(batch, at)
        slopes, equalities = (x[0] for x in sensitivities(in_chunks(batch, layout), layout, z))
        self.unit = _NEAR_ZERO * (float(found.objective.abs().nan_to_num()) or 1.0)
        bounds = found.bounds[0].abs()
        self.units = torch.where(bounds > 0, _NEAR_ZERO * bounds, slopes) + 1e-150
        self.margins, self.equalities = _MARGIN * ~equalities, equalities.numpy()
        self.last: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def _encoded(self, name: str, x: Tensor, rounds: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Return a variable's coordinates, and their lower and upper bounds."""
        one, limits = self.batch.sets[name], self.batch.limits[name]
        if bounds := self.bounds[name]:
            u, low, high = (y[0] / self.sizes[name] for y in (real_parts(x), *bounds))
            return u, low, high
        u = one.encode(one.projected(x, limits) if rounds else x, limits)
        is_held = (torch.zeros_like(u) + one.spacings(limits) > 0) & rounds
        room = torch.where(is_held, 0, torch.inf)
        return u[0], (u - room)[0], (u + room)[0]

    def decoded(self, u: Tensor) -> Tensors:
        """Return the variables of a row u."""
        batch, variables = self.batch, {}
        for (name, one), part in zip(batch.sets.items(), u.split(self.lengths, 1), strict=True):
            if self.bounds[name]:
                variables[name] = self.sizes[name] * one.from_parts(part)
            else:
                variables[name] = one.decode(part, batch.limits[name])
        return variables

    @torch.enable_grad()
    def _terms(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost followed by what must be 0 or more, and their Jacobian."""
        if self.last is None or self.last[0] != u.tobytes():
            row = torch.tensor(u[None], requires_grad=True)
            variables = self.decoded(row)
            objective, values, bounds = self.batch.evaluate(variables, self.softness)
            gaps = (values / self.units).asinh() - (bounds / self.units).asinh() - self.margins
            spare = [
                x.spare(variables[k], self.batch.limits[k])[0] for k, x in self.batch.sets.items()
            ]
            terms = torch.cat([-(objective / self.unit).asinh(), gaps[0], *spare])
            (jacobian,) = torch.autograd.grad(
                terms, row, torch.eye(len(terms)), is_grads_batched=True
            )
            finite = (
                x.detach().nan_to_num(0, 1e30, -1e30).numpy() for x in (terms, jacobian[:, 0])
            )
            self.last = u.tobytes(), next(finite), next(finite)
        return self.last[1:]

    def result(self, iterations: int) -> tuple[Tensors, int]:
        """Return the design that SLSQP ends at, moved into its sets, and its iterations."""
        # One half of each equality stands for both: the one that rises along some direction.
        jacobian = self._terms(self.first)[1]
        equal = np.zeros(len(jacobian), bool)
        equal[1 : 1 + len(self.units)] = self.equalities
        rises = jacobian @ np.sqrt(np.arange(2, len(self.first) + 2)) > 0
        kinds = {"eq": equal & rises, "ineq": ~equal & (np.arange(len(equal)) > 0)}
        constraints = [
            {
                "type": kind,
                "fun": lambda u, rows=rows: self._terms(u)[0][rows],
                "jac": lambda u, rows=rows: self._terms(u)[1][rows],
            }
            for kind, rows in kinds.items()
            if rows.any()
        ]
        found = minimize(
            lambda u: (self._terms(u)[0][0], self._terms(u)[1][0].copy()),
            self.first,
            jac=True,
            method="SLSQP",
            bounds=np.stack([self.low, self.high], 1),
            constraints=constraints,
            options={"maxiter": iterations, "ftol": 1e-10},
        )
        u = found.x if np.isfinite(found.x).all() else self.first
        variables = self.decoded(torch.tensor(u)[None])
        for name, one in self.batch.sets.items():
            if self.bounds[name]:
                variables[name] = one.projected(variables[name], self.batch.limits[name])
        return variables, int(found.get("nit", 0))


class Slsqp:
    """The best of the formulation's starts and `starts` random ones.

    A random one runs four times for up to `iterations`. Each run begins where the last ended, with
    new scales and sharper minima. Few-bit phases are continuous in the first run, and then rounded
    and held. A given start skips that run.
    """

    def __init__(
        self, threads: int | None = None, starts: int = 4, iterations: int = 200, seed: int = 0
    ) -> None:
        require_counts(1, starts=starts, iterations=iterations)
        require_counts(0, seed=seed)
        self.starts, self.iterations, self.seed = starts, iterations, seed

    @outside_inference()
    @torch.no_grad()
    def __call__(
        self, problem: FormulationProblem, start: FormulationSolution | None = None
    ) -> FormulationSolution:
        check_start(problem, start)
        size = Coordinates(FormulationBatch(problem[0])).size
        require(
            size <= MOST_VARIABLES,
            f"slsqp takes up to {MOST_VARIABLES} real variables, and this problem has {size}",
        )

        def solved(place: range) -> FormulationSolution:
            batch = FormulationBatch(problem[place])
            given = (
                [] if start is None else [as_tensors(batch, start[place].variables, "the start")]
            )
            return self._best(batch, given)

        return solved_in_chunks(solved, len(problem), 1)

    def _best(self, batch: FormulationBatch, given: list[Tensors]) -> FormulationSolution:
        random, layout = torch.Generator().manual_seed(self.seed), Coordinates(batch)
        used = logit(torch.tensor(_START_SHARES * self.starts, dtype=torch.double))[: self.starts]
        points = (layout.random(random) + x * layout.budgets for x in used)
        drawn = [layout.decode(batch, z[None]) for z in points]
        given = given + [drawn[0] | start for start in batch.starts()]
        best, work, untested = None, 0, torch.tensor([False])
        for number, design in enumerate(given + drawn):
            seen = [design]
            for run, softness in list(enumerate(_SOFTNESS))[number < len(given) :]:
                design, count = _Pass(batch, design, softness, run > 0).result(self.iterations)
                seen, work = [*seen, design], work + count
            for one in (check(batch, x, converged=untested) for x in seen):
                nearer = best is None or (not best.feasible[0] and one.shortfall < best.shortfall)
                best = one if nearer or best is None else best_of(best, one)
        assert best is not None
        counts = {"iterations": torch.tensor([work]), "work": torch.tensor([work])}
        return check(batch, as_tensors(batch, best.variables, "the design"), **counts)
