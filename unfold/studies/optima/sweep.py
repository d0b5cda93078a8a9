"""A method against the known optimum, on random families of statements."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.errors import require_counts
from unfold.evaluation import tables
from unfold.methods import solver
from unfold.runtime.atomic import write_text
from unfold.runtime.progress import progress
from unfold.studies.optima.statements import Family, family
from unfold.system.formulation.solution import FormulationSolution

POOR = 0.95  # a design below this share of the optimum is poor
_HEADER = [
    *("designs", "mean (% of the optimum)", "worst", "poor or infeasible"),
    *("of those, converged", "good, not converged"),
]


@dataclass
class OptimaSettings:
    """The keys of conf/optima.yaml."""

    output: str
    method: str
    network: str | None
    families: int
    draws: int
    most_users: int
    seed: int
    listed: int
    threads: int | None

    def __post_init__(self) -> None:
        require_counts(1, families=self.families, draws=self.draws, most_users=self.most_users)
        require_counts(0, seed=self.seed, listed=self.listed)


class Score(NamedTuple):
    """A family's name, and each design's share of the optimum and verdict."""

    name: str
    shares: np.ndarray
    converged: np.ndarray


def scored(one: Family, solution: FormulationSolution) -> Score:
    """Return the objective over the optimum, or the inverse when minimising, or 0 if infeasible."""
    shares = (solution.attained / one.optimum) ** np.where(solution.maximizes, 1, -1)
    return Score(one.name, np.where(solution.feasible, shares, 0), solution.converged)


def _row(name: str, scores: list[Score]) -> list[str]:
    shares = np.concatenate([x.shares for x in scores])
    converged, poor = np.concatenate([x.converged for x in scores]), shares < POOR
    counts = poor.sum(), (poor & converged).sum(), (~poor & ~converged).sum()
    percents = f"{100 * shares.mean():.2f}", f"{100 * shares.min():.1f}"
    return [name, str(len(shares)), *percents, *map(str, counts)]


def sweep(s: OptimaSettings) -> None:
    """Solve every family; print and save the results by kind of problem, and the weakest."""
    solve, scores = solver(s.method, s.network, threads=s.threads), []
    with progress(s.method, s.families, "family") as bar:
        for number in range(s.families):
            one = family(number, s.draws, s.seed, s.most_users)
            scores.append(scored(one, solve(one.problem)))
            bar.update()
    kinds: dict[str, list[Score]] = {}
    for score in scores:
        kinds.setdefault(score.name.partition(",")[0], []).append(score)
    by_kind = [["problem", *_HEADER], *map(_row, kinds, kinds.values()), _row("all", scores)]
    weakest = sorted(scores, key=lambda score: score.shares.mean())[: s.listed]
    worst = [["family", *_HEADER], *(_row(x.name, [x]) for x in weakest)]
    write_text(Path(s.output), "\n".join(map(tables.markdown, (by_kind, worst))))
    print(*map(tables.console, (by_kind, worst)), f"tables: {s.output}", sep="\n\n")
