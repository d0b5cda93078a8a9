"""Designs for a formulation, and their final check in float64."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfold.errors import InputError, require
from unfold.io.formats.containers import write_arrays
from unfold.system.formulation.batch import TOLERANCE, FormulationBatch, Tensors, outside_inference
from unfold.system.formulation.coordinates import Coordinates
from unfold.system.formulation.optimality import examine
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.trials import in_chunks, sensitivities
from unfold.system.protocols import Index


@dataclass(frozen=True, repr=False)
class FormulationSolution:
    """Checked designs, as NumPy arrays with a first axis of n.

    `variables` and `constraints` hold the design and each constraint's value by name. A design that
    is not `feasible` has a `reason` other than ok, and the worst `objective` that there is, −inf or
    +inf, so that no mean looks better for it; `attained` is the objective as computed. `shortfall`
    is its largest violation over the bound. `iterations` counts its layers, and `work` those of
    all its branches. It has `converged` if it is feasible and passes the test for a local optimum.
    """

    variables: dict[str, np.ndarray]
    constraints: dict[str, np.ndarray]
    attained: np.ndarray
    maximizes: np.ndarray
    shortfall: np.ndarray
    reason: np.ndarray
    iterations: np.ndarray
    work: np.ndarray
    converged: np.ndarray

    @property
    def feasible(self) -> np.ndarray:
        """Whether each design lies in its sets and meets every constraint, to 1e-6 relative."""
        return self.shortfall <= TOLERANCE

    @property
    def objective(self) -> np.ndarray:
        """The objective of each feasible design, and else the worst infinity."""
        return np.where(self.feasible, self.attained, np.where(self.maximizes, -np.inf, np.inf))

    def __len__(self) -> int:
        return len(self.attained)

    def __getitem__(self, rows: Index) -> "FormulationSolution":
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return _combined([self], lambda parts: parts[0][chosen])

    def __repr__(self) -> str:
        mean = f", mean objective {self.objective.mean():.6g}" if len(self) else ""
        counts = f"feasible={self.feasible.sum()}, converged={self.converged.sum()}"
        return f"FormulationSolution(n={len(self)}, {counts}{mean})"

    def arrays(self) -> dict[str, np.ndarray]:
        """Return all that a file holds. Variables start with x_, and constraints with g_."""
        named = {f"x_{name}": x for name, x in self.variables.items()}
        named |= {f"g_{name}": x for name, x in self.constraints.items()}
        names = [*(field.name for field in fields(self)[2:]), "objective", "feasible"]
        return named | {name: getattr(self, name) for name in names}

    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        """Write a `.npz` or `.mat` file, which `load_solution` reads."""
        ranks = {
            f"axes_of_{k}": np.array(x.ndim - 1) for k, x in self.arrays().items() if k[1] == "_"
        }
        write_arrays(path, self.arrays() | ranks, mat_version)


def _combined(
    parts: Sequence[FormulationSolution], combine: Callable[[list[np.ndarray]], np.ndarray]
) -> FormulationSolution:
    names = [field.name for field in fields(FormulationSolution)[2:]]
    return FormulationSolution(
        {name: combine([x.variables[name] for x in parts]) for name in parts[0].variables},
        {name: combine([x.constraints[name] for x in parts]) for name in parts[0].constraints},
        *(combine([getattr(x, name) for x in parts]) for name in names),
    )


def joined(parts: Sequence[FormulationSolution]) -> FormulationSolution:
    """Return the designs of several solutions, one after another."""
    return _combined(parts, np.concatenate)


def best_of(
    ours: FormulationSolution, others: FormulationSolution, unless_worse_by: float = 0.0
) -> FormulationSolution:
    """Return our designs and counts, with the other designs where those are feasible and better."""
    sign = np.where(ours.maximizes, 1, -1)
    allowance = unless_worse_by * np.nan_to_num(np.abs(others.attained))
    wins = others.feasible & (sign * others.objective + allowance >= sign * ours.objective)
    wins &= (others.objective != ours.objective) | bool(unless_worse_by)
    best = joined([ours, others])[np.arange(len(ours)) + len(ours) * wins]
    return replace(best, iterations=ours.iterations, work=ours.work)


def as_tensors(batch: FormulationBatch, variables: Mapping[str, ArrayLike], owner: str) -> Tensors:
    """Return someone's designs with a row per instance, once their names and shapes fit."""
    require(
        set(variables) == set(batch.sets),
        f"{owner} has the variables {', '.join(variables)}; expected {', '.join(batch.sets)}",
    )
    tensors = {}
    for name, one in batch.sets.items():
        x = variables[name]
        x = x.detach() if isinstance(x, Tensor) else torch.tensor(np.array(x))
        require(
            x.shape in (one.shape, (len(batch), *one.shape))
            and (one.is_complex or not x.is_complex()),
            f"{name} of {owner} is {x.dtype} of shape {tuple(x.shape)}; expected "
            f"{'complex' if one.is_complex else 'real'} values of shape {(len(batch), *one.shape)}",
        )
        dtype = torch.complex128 if one.is_complex else torch.float64
        tensors[name] = x.to(batch.device, dtype).expand(len(batch), *one.shape)
    return tensors


@torch.no_grad()
def check(batch: FormulationBatch, variables: Tensors, **counts: Tensor) -> FormulationSolution:
    """Return designs with their verdicts. `counts` are iterations, work and converged.

    Without `converged`, the designs are tested for it here.
    """
    n, found = len(batch), batch.evaluate(variables)
    excesses = found.excess()
    if ((found.bounds == 0) & (excesses > 0)).any():
        layout = Coordinates(batch)
        z = layout.encode(batch, {k: x.nan_to_num() for k, x in variables.items()}).nan_to_num()
        slopes, equalities = sensitivities(in_chunks(batch, layout), layout, z)
        excesses = found.excess(slopes * equalities)
    sizes = [math.prod(shape) for _, shape in batch.constraints.values()]
    parts = (x.split(sizes, 1) if sizes else () for x in (found.values, found.bounds, excesses))
    misses = {"the objective is not finite": torch.where(found.objective.isfinite(), 0, torch.inf)}
    for name, one in batch.sets.items():
        excess = one.excess(variables[name], batch.limits[name]).reshape(n, -1)
        finite = variables[name].reshape(n, -1).isfinite().all(1)
        misses[f"{name} is outside its set"] = torch.where(finite, excess.amax(1), torch.inf)
    constraints, gaps = {}, {}
    for (name, (sign, shape)), value, bound, excess in zip(
        batch.constraints.items(), *parts, strict=True
    ):
        constraints[name] = (sign * value).reshape(n, *shape).numpy(force=True)
        if excess.numel():
            misses[name], at = excess.max(1)
            gaps[name] = [(sign * x.gather(1, at[:, None])[:, 0]).tolist() for x in (value, bound)]
    shortfall, worst = torch.stack([x.double() for x in misses.values()]).max(0)
    names, reasons = list(misses), ["ok"] * n
    for row in (shortfall > TOLERANCE).nonzero()[:, 0].tolist():
        name = reasons[row] = names[worst[row]]
        if name in gaps:
            value, bound = (x[row] for x in gaps[name])
            reasons[row] = (
                f"{name} is {value:.6g} and misses its bound {bound:.6g} by "
                f"{abs(value - bound):.3g}"
            )
    none, converged = torch.zeros(n, dtype=torch.long), (shortfall <= TOLERANCE).cpu()
    if "converged" in counts:
        converged &= counts["converged"].cpu().bool()
    elif len(due := converged.nonzero()[:, 0].to(batch.device)):
        layout = Coordinates(batch)
        z = layout.encode(batch[due], {name: x[due] for name, x in variables.items()})
        converged[due.cpu()] = examine(batch[due], layout, z).converged.cpu()
    statistics = {"iterations": none, "work": none} | counts | {"converged": converged}
    return FormulationSolution(
        {name: x.numpy(force=True).copy() for name, x in variables.items()},
        constraints,
        (batch.sign * found.objective).numpy(force=True),
        np.full(n, batch.sign > 0),
        shortfall.numpy(force=True),
        np.array(reasons),
        **{name: x.numpy(force=True) for name, x in statistics.items()},
    )


@outside_inference()
def scored(
    problem: FormulationProblem, variables: Mapping[str, ArrayLike], owner: str, **counts: ArrayLike
) -> FormulationSolution:
    """Return anyone's designs with their verdicts. Nothing is repaired, and no claim is trusted."""
    batch, n = FormulationBatch(problem), len(problem)
    for name, count in counts.items():
        require(
            np.shape(count) in ((), (n,)), f"{name} has shape {np.shape(count)}; expected ({n},)"
        )
    claimed = np.asarray(counts.pop("converged", True), bool)
    statistics = {name: torch.tensor(np.full(n, count)) for name, count in counts.items()}
    solution = check(batch, as_tensors(batch, variables, owner), **statistics)
    return replace(solution, converged=solution.converged & claimed)


def rechecked(problem: FormulationProblem, solution: object, owner: str) -> FormulationSolution:
    """Return someone's solution with our own verdicts."""
    if not isinstance(solution, FormulationSolution):
        raise InputError(
            f"{owner} is {type(solution).__name__}; expected what unfold.score(problem, ...) "
            "returns"
        )
    counts = {name: getattr(solution, name) for name in ("iterations", "work", "converged")}
    return scored(problem, solution.variables, owner, **counts)


def shares(ours: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Return the smaller magnitude over the larger of two objectives, and 0 if their signs differ.

    An infeasible design has 0.
    """
    with np.errstate(all="ignore"):
        ratios = np.minimum(ours / best, best / ours)
    return np.where(np.isfinite(ours), np.where(ours == best, 1, np.nan_to_num(ratios).clip(0)), 0)
