"""The report of a comparison: the object that `evaluate` returns, and its files."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from unfold.evaluation import plots, sensing, tables
from unfold.evaluation.comparison import BaseComparison, Comparison, Result, flat, text_rows
from unfold.evaluation.objectives import share_charts
from unfold.evaluation.page import write_json, write_report
from unfold.evaluation.timing import machine
from unfold.io import charts
from unfold.io.charts import Chart, Style
from unfold.runtime.atomic import write_text


class Report:
    """The outcome of a comparison. Print it for the table, or `save` it with its figures.

    `table` has each method's numbers, with the ends of their 95% intervals as `*_low` and `*_high`,
    and `solutions` has its designs as checked on the true channels. Both are keyed by its name.
    The table has the first `shown` results; the others appear only in the figures.
    """

    solutions: dict[str, Any]

    def __init__(self, comparison: BaseComparison, results: list[Result], shown: int) -> None:
        self._results, self._shown = results, results[:shown]
        records = comparison.records(results)
        self._rows = text_rows(records[:shown], comparison.objective_label)
        self._budgets = list(map(flat, records[shown:]))
        self.table = {record["method"]: flat(record) for record in records[:shown]}
        self.solutions = {name: x.solution for name, x in zip(self.table, self._shown, strict=True)}
        self.notes, self._comparison = comparison.notes(self._shown), comparison

    def __repr__(self) -> str:
        return "\n".join([tables.console(self._rows), *self.notes])

    def figures(self, extras: "Extras") -> list[Chart]:
        """Return the charts of the comparison."""
        comparison = self._comparison
        if not isinstance(comparison, Comparison):
            return share_charts(self._results, comparison.truth, extras.device)
        truth = comparison.truth.uplink
        major = [result for result in self._shown if not result.method.minor]
        main = [result for result in major if result.method.advised]
        # The layers see only a cascade's fit, so their own rates are not those of the table.
        layered = comparison.truth.cascade_rest is None
        figures = plots.rate_against_layers(self._results, truth, extras.device) if layered else []
        figures += plots.rate_against_time(major + self._results[len(self._shown) :])
        figures += plots.rate_by_layer(major, truth, extras.device) if layered else []
        figures += plots.distributions(main, truth)
        if comparison.senses:
            shown = [(result.method, result.solution) for result in main]
            figures.append(sensing.detection_chart(shown, truth, comparison.false_alarm))
        return figures

    def save(self, folder: str | PathLike[str], style: Style | None = None) -> Path:
        """Write report.html, results.json, .csv and .tex, and figures/; return the page's path."""
        return write_results(self, Path(folder), style or Style(), Extras())


@dataclass
class Extras:
    """What the command adds to a report: charts, sweeps, settings, and the networks' device."""

    charts: list[Chart] = field(default_factory=list)
    sweeps: dict[str, Any] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    device: str = "cpu"


def write_results(report: Report, folder: Path, style: Style, extras: Extras) -> Path:
    """Write a report's files, and return the page's path."""
    figures = report.figures(extras) + extras.charts
    numbers, provenance = list(report.table.values()), {"machine": machine()} | extras.provenance
    content = {"table": numbers, "budgets": report._budgets, "sweeps": extras.sweeps}
    write_json(folder / "results.json", content | {"notes": report.notes} | provenance)
    table: list[Any] = [numbers[0].keys(), *(row.values() for row in numbers)]
    write_text(folder / "results.csv", charts.csv_text(table))
    write_text(folder / "results.tex", tables.latex(report._rows))
    write_report(folder, "Evaluation", report.notes, report._rows, figures, style, provenance)
    with SummaryWriter(str(folder / "tensorboard")) as writer:
        for row in numbers:
            for key, value in row.items():
                if isinstance(value, float) and not key.endswith(("_low", "_high")):
                    writer.add_scalar(f"test_{key}/{row['method']}", value)
        writer.add_text("test/table", tables.markdown(report._rows))
        timed = next(chart for chart in figures if chart.name.endswith("_against_time"))
        writer.add_figure(f"test/{timed.name}", charts.draw(timed, style), close=False)
    return folder / "report.html"
