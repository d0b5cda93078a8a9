"""One evaluation, from its settings to the report."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from unfold.charts import Chart, csv_text, draw
from unfold.errors import require
from unfold.evaluation import tables, views
from unfold.evaluation.comparison import UNTRAINED, Comparison, Result, flat, text_rows
from unfold.evaluation.report import write_json, write_report
from unfold.evaluation.settings import EvaluateSettings
from unfold.evaluation.timing import machine
from unfold.methods import convergence_advice, trusted_model
from unfold.network.eager import to_network
from unfold.network.weights import Model
from unfold.storage.atomic import write_text
from unfold.system.problem import describe
from unfold.training.schedules import schedule_charts

log = logging.getLogger(__name__)


def choose_models(settings: EvaluateSettings) -> dict[str, Model]:
    """Return the named models; by default the newest under runs/, or else the shipped one."""
    names, why = settings.model_file, ""
    if names is None:
        found = max(Path("runs").rglob("model.npz"), key=lambda p: p.stat().st_mtime, default=None)
        names = found.parent if found else "unfolded"
        why = " (the newest trained model)" if found else " (shipped; runs/ has no trained model)"
    names = [str(name) for name in (names if isinstance(names, list) else [names])]
    require(names, "model is an empty list; expected one model or more")
    models = {name: trusted_model(name, settings.layer) for name in names}
    print(f"model: {', '.join(models)}{why}")
    return models


def evaluate(settings: EvaluateSettings, folder: Path) -> None:
    """Compare the models with the baselines, print the table and write everything to `folder`."""
    models = choose_models(settings)
    main = Comparison(settings, models)
    log.info("%s", describe(main.truth))
    for key, values in settings.sweep.items():
        for value in values:
            settings.at(key, value).instances([])  # a bad value fails before the long work
    contenders = main.table + main.budgets * settings.budgets
    if settings.cache.shard is not None:
        main.fill_cache(contenders)
        for key, values in settings.sweep.items():
            for value in values:
                point = Comparison(settings.at(key, value), models)
                point.fill_cache(point.table)
        return

    results = main.run(contenders, timed=True)
    records, shown = main.records(results), len(main.table)
    notes, rows = _notes(main) + _unsettled(results[:shown]), text_rows(records[:shown])
    print(tables.console(rows), *notes, sep="\n")
    figures, sweeps = _charts(main, results), {}
    for key, values in settings.sweep.items():
        chart, sweeps[key] = _sweep(settings, models, key, values)
        figures.append(chart)

    numbers = [flat(record) for record in records]
    provenance = {
        "machine": machine(),
        "settings": asdict(settings),
        "models": {name: model.trained_with for name, model in models.items()},
    }
    content = {"table": numbers[:shown], "budgets": numbers[shown:], "sweeps": sweeps}
    write_json(folder / "results.json", content | {"notes": notes} | provenance)
    table: list[Any] = [numbers[0].keys(), *(row.values() for row in numbers[:shown])]
    write_text(folder / "results.csv", csv_text(table))
    write_text(folder / "results.tex", tables.latex(rows))
    write_report(folder, "Evaluation", notes, rows, figures, settings.style, provenance)
    with SummaryWriter(str(folder / "tensorboard")) as writer:
        for row in numbers[:shown]:
            for key, value in row.items():
                if isinstance(value, float) and not key.endswith(("_low", "_high")):
                    writer.add_scalar(f"test_{key}/{row['method']}", value)
        writer.add_text("test/table", tables.markdown(rows))
        writer.add_figure("test/rate_against_time", draw(figures[0], settings.style), close=False)
    print(f"report: {folder / 'report.html'}")


def _notes(main: Comparison) -> list[str]:
    timed = min(main.settings.timed_draws, len(main.truth))
    notes = [
        f"{main.origin}, seed {main.settings.seed}. Intervals are 95%, and paired for shares. "
        f"Infeasible designs count as rate 0. "
        f"Times: one thread, in turns, a batch of the first {timed}."
    ]
    if main.noisy:
        notes.append(
            "Designs come from noisy estimates and are scored, filters included, on the true "
            "channels. One that misses a floor there is infeasible."
        )
    return notes + main.notes


def _unsettled(results: list[Result]) -> list[str]:
    """Return a note on each method that stopped at its limit, unless the limit was its point."""
    notes = []
    for result in results:
        c, count = result.contender, np.count_nonzero(~result.solution.converged)
        if count and c.label == c.family and not c.label.endswith(UNTRAINED):
            notes.append(
                f"{c.label}: {count} of {len(result.solution)} did not converge and may be short "
                f"of the best rate; with `unfold solve`, {convergence_advice(c.model)}."
            )
    return notes


def _charts(main: Comparison, results: list[Result]) -> list[Chart]:
    settings, table = main.settings, results[: len(main.table)]
    figures = views.rate_against_time(results)
    figures.append(views.rate_by_layer(table, main.truth, settings.device or "cpu"))
    model = main.table[0].model
    assert model is not None
    figures += schedule_charts(to_network(model), main.truth[:64])
    figures += views.distributions(table, main.truth)
    if settings.input is None and main.truth.Gamma_r.any():
        figures += views.beampatterns(table, settings.scenario)
    return figures


def _sweep(
    settings: EvaluateSettings, models: dict[str, Model], key: str, values: list[Any]
) -> tuple[Chart, list[dict[str, Any]]]:
    points, numbers = [], []
    for value in values:
        log.info("%s = %s", key, value)
        point = Comparison(settings.at(key, value), models)
        for note in point.notes:
            log.info("%s", note)
        points.append(point.run(point.table, timed=False))
        for record in point.records(points[-1]):
            del record["seconds"]
            numbers.append({key: value} | flat(record))
    return views.sweep_chart(key, values, points), numbers
