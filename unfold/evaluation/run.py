"""One evaluation, from its settings to the report."""

import itertools
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from unfold.charts import Chart
from unfold.errors import require
from unfold.evaluation import plots, sensing
from unfold.evaluation.comparison import flat
from unfold.evaluation.lineup import Lineup
from unfold.evaluation.report import Extras, Report, write_results
from unfold.evaluation.settings import EvaluateSettings
from unfold.methods import trusted_model
from unfold.network.eager import to_network
from unfold.network.model import Model
from unfold.training.schedules import schedule_charts

log = logging.getLogger(__name__)
_SCHEDULE_DRAWS = 64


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
    main = Lineup(settings, models)
    log.info("%s", main.truth)
    # A bad value fails here, before the long work.
    sweeps = {
        key: [Lineup(settings.at(key, value), models) for value in values]
        for key, values in settings.sweep.items()
    }
    methods = main.table + main.budgets * settings.budgets
    if settings.cache.shard is not None:
        main.fill_cache(methods)
        for point in itertools.chain(*sweeps.values()):
            point.fill_cache(point.table)
        return

    results = main.run(methods, timed=True)
    report, extras = Report(main, results, len(main.table)), Extras(device=settings.device or "cpu")
    print(report)
    extras.charts = schedule_charts(to_network(main.table[0].model), main.truth[:_SCHEDULE_DRAWS])
    if settings.input is None and main.senses:
        shown = results[:1] + [x for x in results if x.method.label in ("exact", "search")]
        pairs = [(result.method, result.solution) for result in shown]
        extras.charts += sensing.beampatterns(pairs, main.truth, settings.scenario, settings.seed)
    for key, values in settings.sweep.items():
        chart, extras.sweeps[key] = _sweep(key, values, sweeps.pop(key))
        extras.charts.append(chart)
    trained = {name: model.trained_with for name, model in models.items()}
    extras.provenance = {"settings": asdict(settings), "models": trained}
    print(f"report: {write_results(report, folder, settings.style, extras)}")


def _sweep(
    key: str, values: list[Any], lineups: list[Lineup]
) -> tuple[Chart, list[dict[str, Any]]]:
    points, numbers = [], []
    for value, point in zip(values, lineups, strict=True):
        log.info("%s = %s", key, value)
        for note in point.left_out:
            log.info("%s", note)
        points.append(point.run(point.table, timed=False))
        for record in point.records(points[-1]):
            del record["seconds"]
            numbers.append({key: value} | flat(record))
    return plots.sweep_chart(key, values, points), numbers
