"""The networks against `search` on random families of scenarios that no training has seen."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from unfold.data.families import Family, family
from unfold.errors import require, require_counts
from unfold.evaluation import tables
from unfold.evaluation.measures import CLOSE, POOR
from unfold.evaluation.page import write_report
from unfold.evaluation.plots import LEAST_GAP
from unfold.evaluation.statistics import mean, share
from unfold.io.charts import Chart, Curve, Style
from unfold.methods import solver
from unfold.nn.model import SHIPPED
from unfold.nn.solving import trusted_model
from unfold.runtime.atomic import write_text
from unfold.runtime.progress import progress
from unfold.system.solution import Solution
from unfold.training.cache import Cache, Teacher


@dataclass
class FamilySettings:
    """The keys of conf/families.yaml."""

    output: str
    models: list[str]
    layer: str | None
    families: int
    draws: int
    seed: int
    listed: int
    style: Style
    cache: Cache

    def __post_init__(self) -> None:
        require_counts(1, families=self.families, draws=self.draws)
        require_counts(0, seed=self.seed, listed=self.listed)
        require(self.models, "models is empty; expected one model or more")
        require(self.cache.shard is None, "cache.shard works with train, generate and evaluate")


class _Results:
    """A model's rates and those of `search`, (families, draws), where `search` finds a design."""

    def __init__(
        self, families: list[Family], ours: list[Solution], theirs: list[Solution]
    ) -> None:
        kept = [i for i, solution in enumerate(theirs) if solution.sum_rate.any()]
        require(kept, "search finds no feasible design in these families; take more of them")
        self.families = [families[i] for i in kept]
        self.rates = np.array([ours[i].sum_rate for i in kept])
        self.reference = np.array([theirs[i].sum_rate for i in kept])
        self.converged = np.array([ours[i].converged for i in kept])
        self.shares = self.rates.sum(1) / self.reference.sum(1)

    def summary(self) -> dict[str, str]:
        """Return a row's cells by column. An infeasible design is poor if `search` succeeds."""
        poor, draws = self.rates < POOR * self.reference, np.count_nonzero(self.reference)
        weak, beaten = self.shares < CLOSE, self.reference < POOR * self.rates
        return {
            "mean family (% of search)": mean(self.shares).text(2, 100),
            "median": f"{100 * np.median(self.shares):.2f}",
            "worst": f"{100 * self.shares.min():.1f}",
            f"families under {CLOSE:.0%}": f"{weak.sum()} of {len(weak)}",
            f"draws under {POOR:.0%}": f"{poor.sum()} of {draws} ({poor.sum() / draws:.2%})",
            "of those, flagged": str(np.count_nonzero(poor & (self.rates == 0))),
            "called converged": str(np.count_nonzero(poor & (self.rates > 0) & self.converged)),
            f"draws where search is under {POOR:.0%}": str(beaten.sum()),
        }

    def worst(self, count: int) -> list[list[str]]:
        """Return the weakest families, each with its share and the rate of `search`."""
        rows = []
        for i in np.argsort(self.shares)[:count]:
            kept, rate = share(self.rates[i], self.reference[i]), self.reference[i].mean()
            rows.append([str(self.families[i]), kept.text(1, 100) if kept else "", f"{rate:.3g}"])
        return rows


def _chart(results: dict[str, _Results]) -> Chart:
    curves = []
    for number, (name, result) in enumerate(results.items()):
        gaps = np.sort(100 * (1 - result.shares))[::-1].clip(LEAST_GAP)
        style = name if name in SHIPPED else number
        curves.append(Curve(name, np.arange(len(gaps)) + 1, gaps, style=style, marked=False))
    caption = f"Each model's families, the weakest first. Gaps below {LEAST_GAP}% are drawn there."
    labels, axes = ("Rank of the family", "Gap to search (%)"), {"xscale": "log", "yscale": "log"}
    return Chart("gap_by_family", caption, *labels, curves, axes)


def sweep(settings: FamilySettings) -> None:
    """Solve every family with each model and `search`; print and save the weakest."""
    s, folder = settings, Path(settings.output)
    models = {name: trusted_model(name, s.layer) for name in s.models}
    families = [family(number, s.draws, s.seed) for number in range(s.families)]
    reference, results = s.cache.solve([x.problem for x in families], Teacher("search")), {}
    for name, model in models.items():
        solve, solutions = solver(model=model, threads=s.cache.threads), []
        with progress(name, s.families * s.draws) as bar:
            for one in families:
                solutions.append(solve(one.problem))
                bar.update(s.draws)
        results[name] = _Results(families, solutions, reference)

    rows = [{"model": name, **x.summary()} for name, x in results.items()]
    summary = [list(rows[0]), *(list(row.values()) for row in rows)]
    worst = [["model", "family", "% of search", "rate of search (bit/s/Hz)"]]
    worst += [[name, *row] for name, x in results.items() for row in x.worst(s.listed)]
    notes = [
        f"{s.families} families of {s.draws} draws, seed {s.seed}. Infeasible designs count as "
        "rate 0, and families that search cannot solve at all are left out. Intervals are 95%.",
        *(": ".join(row[:3]) + "%" for row in worst[1:]),
    ]
    write_text(folder / "families.md", "\n".join(map(tables.markdown, (summary, worst))))
    provenance = {"settings": asdict(s)}
    write_report(folder, "Families", notes, summary, [_chart(results)], s.style, provenance)
    print(*map(tables.console, (summary, worst)), notes[0], sep="\n\n")
    print(f"report: {folder / 'report.html'}")
