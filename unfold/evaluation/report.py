"""The report of a comparison: the object that `evaluate` returns, and its files."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from unfold.evaluation import pilots, plots, tables
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.page import write_json, write_report
from unfold.evaluation.results import Record
from unfold.evaluation.statistics import Estimate
from unfold.evaluation.timing import duration_text, machine
from unfold.io import charts
from unfold.io.charts import Chart, Style
from unfold.runtime.atomic import write_text
from unfold.system.instances import Instances
from unfold.system.protocols import AnySolution
from unfold.training.pilot_settings import PilotSettings


def _percent(estimate: Estimate | None) -> str:
    return "n/a" if estimate is None else estimate.text(2, 100)


def _share_of_all(estimate: Estimate) -> str:
    """Return a percentage rounded down, so that 100.0 means every design."""
    return f"{np.floor(1000 * estimate.value + 1e-9) / 10:.1f}"


_COLUMNS: dict[str, tuple[str, Callable[..., str]]] = {
    "label": ("method", str),
    "objective": ("objective", lambda x: "n/a" if x is None else x.formatted(".4g", ".2g")),
    "share_of_best": ("% of the best", _percent),
    "worst_share": ("worst instance (%)", lambda x: f"{100 * x:.1f}"),
    "sum_rate": ("sum rate (bit/s/Hz)", Estimate.text),
    "share_of_exact": ("% of exact", _percent),
    "share_of_search": ("% of search", _percent),
    "feasible": ("feasible (%)", _share_of_all),
    "seconds": ("time per instance", duration_text),
    "converged": ("converged (%)", lambda x: "-" if x is None else _share_of_all(x)),
    "iterations": ("layers or iterations", lambda x: f"{x.value:.0f}"),
    "outage": (
        "outage (%)",
        lambda x: f"{100 * x.value:.1f} ({100 * x.low:.1f}-{100 * x.high:.1f})",
    ),
    "detection": ("detection (%)", lambda x: f"{100 * x.value:.1f}"),
    "unserved": ("unserved users", lambda x: f"{x.value:.2f}"),
}


def _text_rows(records: list[Record], objective_label: str) -> list[list[str]]:
    """Return the records as a table of text. A fixed depth shows a dash for convergence."""
    keys = [key for key in _COLUMNS if key in records[0]]
    head = [objective_label if key == "objective" else _COLUMNS[key][0] for key in keys]
    shown = (x | {"converged": None} if x.get("fixed_depth") else x for x in records)
    return [head, *([_COLUMNS[key][1](record[key]) for key in keys] for record in shown)]


def flat(record: Record) -> dict[str, float | str | None]:
    """Return a record with each estimate as three numbers."""
    numbers: dict[str, float | str | None] = {}
    for key, value in record.items():
        if isinstance(value, Estimate) or value is None:
            numbers[key], numbers[f"{key}_low"], numbers[f"{key}_high"] = value or (None,) * 3
        else:
            numbers[key] = value
    return numbers


class Report:
    """The outcome of a comparison. Print it for the table, or `save` it with its figures.

    `table` has each method's numbers, with the ends of their 95% intervals as `*_low` and `*_high`,
    and `solutions` has its designs as checked on the true channels. Both are keyed by its name.
    """

    def __init__(self, comparison: Comparison) -> None:
        self._comparison, self.measure = comparison, comparison.run(timed=True)
        records = list(map(self.measure.record, self.measure.shown))
        self._rows = _text_rows(records, self.measure.label)
        self.table: dict[str, dict[str, Any]] = {str(x["method"]): flat(x) for x in records}
        self.solutions: dict[str, AnySolution] = {
            name: x.solution for name, x in zip(self.table, self.measure.shown, strict=True)
        }
        self.notes = comparison.notes(self.measure)

    def __repr__(self) -> str:
        return "\n".join([tables.console(self._rows), *self.notes])

    def figures(self, extras: "Extras") -> list[Chart]:
        """Return the charts against layers and against time, and then those of single instances."""
        comparison, measure, truth = self._comparison, self.measure, self._comparison.truth
        # Layers that see only an estimate, or a cascade's fit, do not give the rates of the table.
        groups, figures = defaultdict(list), []
        for result in measure.results if truth.for_networks() is truth else ():
            if result.method.figure is not None and comparison.sees_truth(result.method):
                groups[result.method.figure].append(result)
        for networks in groups.values():
            figures += plots.against_layers(measure, truth, networks, extras.device)
        if isinstance(truth, Instances):
            figures += pilots.against_symbols(measure.results, truth.sizes.K, extras.coherence)
        figures += plots.against_time(measure)
        return figures + measure.details([x for x in measure.shown if x.method.whole])

    def save(self, folder: str | PathLike[str], style: Style | None = None) -> Path:
        """Write report.html, results.json, .csv and .tex, and figures/; return the page's path."""
        return write_results(self, Path(folder), style or Style(), Extras())


@dataclass
class Extras:
    """What the command adds to a report: charts, sweeps, settings, and the networks' device."""

    compared: list[Chart] = field(default_factory=list)  # shown if they tell the methods apart
    charts: list[Chart] = field(default_factory=list)
    sweeps: dict[str, list] = field(default_factory=dict)
    provenance: dict[str, object] = field(default_factory=dict)
    device: str = "cpu"
    coherence: int = PilotSettings.coherence


def write_results(report: Report, folder: Path, style: Style, extras: Extras) -> Path:
    """Write a report's files, and return the page's path."""
    measure, figures, alike = report.measure, list[Chart](), list[Chart]()
    for chart in report.figures(extras) + extras.compared:
        (figures if plots.tells_apart(chart) else alike).append(chart)
    notes = [*report.notes]
    if alike:
        names = ", ".join(chart.name for chart in alike)
        notes.append(f"Figures in which all methods coincide are left out: {names}.")
    figures += extras.charts
    budgets = [flat(measure.record(x)) for x in measure.results if not x.method.in_table]
    numbers, provenance = list(report.table.values()), {"machine": machine()} | extras.provenance
    content = {"table": numbers, "budgets": budgets, "sweeps": extras.sweeps}
    write_json(folder / "results.json", content | {"notes": notes} | provenance)
    table: list[Iterable] = [numbers[0].keys(), *(row.values() for row in numbers)]
    write_text(folder / "results.csv", charts.csv_text(table))
    write_text(folder / "results.tex", tables.latex(report._rows))
    write_report(folder, "Evaluation", notes, report._rows, figures, style, provenance)
    with SummaryWriter(str(folder / "tensorboard")) as writer:
        for row in numbers:
            for key, value in row.items():
                if isinstance(value, float) and not key.endswith(("_low", "_high")):
                    writer.add_scalar(f"test_{key}/{row['method']}", value)
        writer.add_text("test/table", tables.markdown(report._rows))
        for chart in figures[:1]:
            writer.add_figure(f"test/{chart.name}", charts.draw(chart, style), close=False)
    return folder / "report.html"
