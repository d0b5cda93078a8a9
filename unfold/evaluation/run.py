"""One evaluation, from its settings to the report."""

import itertools
import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from unfold.errors import require
from unfold.evaluation import objectives, plots, sensing
from unfold.evaluation.comparison import flat
from unfold.evaluation.named_methods import untrained
from unfold.evaluation.participants import Participants, model_labels
from unfold.evaluation.report import Extras, Report, write_results
from unfold.evaluation.settings import EvaluateSettings
from unfold.io.charts import Chart
from unfold.methods import trusted_model
from unfold.nn.eager import to_network
from unfold.nn.model import GENERAL, Model, load_model
from unfold.training.schedules import schedule_charts

log = logging.getLogger(__name__)
_SCHEDULE_DRAWS = 64


def _trained_for(path: Path) -> str | None:
    """Return the formulation that a model was trained on, and None for the paper's problem."""
    model = load_model(path)
    return model.trained_with.get("settings", {}).get("formulation", "") if model.general else None


def choose_models(settings: EvaluateSettings) -> dict[str, Model]:
    """Return the named models; by default the newest under runs/, or else the shipped one."""
    names, why = settings.model_file, ""
    if names is None:
        files = sorted(Path("runs").rglob("model.npz"), key=lambda p: -p.stat().st_mtime)
        found = next((x for x in files if _trained_for(x) == settings.formulation), None)
        names = found.parent if found else "unfolded"
        why = " (the newest trained model)" if found else " (shipped; runs/ has no trained model)"
    names = [str(name) for name in (names if isinstance(names, list) else [names])]
    require(names, "model is an empty list; expected one model or more")
    files_of = {
        name: GENERAL if settings.formulation and name == "unfolded" else name for name in names
    }
    models = {name: trusted_model(file, settings.layer) for name, file in files_of.items()}
    print(f"model: {', '.join(models)}{why}")
    return models


def evaluate(settings: EvaluateSettings, folder: Path) -> None:
    """Compare the models with the baselines, print the table and write everything to `folder`."""
    models = choose_models(settings)
    if settings.formulation is not None:
        _evaluate_formulation(settings, models, folder)
        return
    main = Participants(settings, models)
    log.info("%s", main.truth)
    # A bad value fails here, before the long work.
    sweeps = {
        key: [Participants(settings.at(key, value), models) for value in values]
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
    network = to_network(main.table[0].model)
    extras.charts = schedule_charts(network, main.truth.uplink[:_SCHEDULE_DRAWS])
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


def _evaluate_formulation(
    settings: EvaluateSettings, models: dict[str, Model], folder: Path
) -> None:
    """Compare each model, its untrained layers, the shipped model and `search`."""
    problem, origin = settings.instances(models.values())
    sweeps = {
        key: [settings.at(key, x).instances(models.values())[0] for x in values]
        for key, values in settings.sweep.items()
    }
    labels, entries = model_labels(list(models), settings.labels), []
    for number, (label, model) in enumerate(zip(labels, models.values(), strict=True)):
        style = "unfolded" if label == "unfolded" else number
        plain = objectives.entry(
            f"{label}, untrained", untrained(model.architecture), style, settings.device
        )
        entries += [
            objectives.entry(label, model, style, settings.device),
            replace(plain, line="--"),
        ]
    baselines = settings.baselines_for(problem)
    rivals = ["unfolded"] * ("unfolded" not in labels) + ["search"] * ("search" in baselines)
    entries += [objectives.entry(x, x, x, settings.device) for x in rivals if baselines]
    log.info("%s", problem)
    report = objectives.FormulationReport(
        entries, problem, f"{origin}, seed {settings.seed}", settings.timed_draws
    )
    print(report)
    extras = Extras(
        schedule_charts(to_network(entries[0].model), problem[:_SCHEDULE_DRAWS]),
        device=settings.device or "cpu",
    )
    for key, values in settings.sweep.items():
        log.info("sweeping %s", key)
        points = [objectives.records(entries, objectives.solved(entries, x)) for x in sweeps[key]]
        extras.charts.append(
            objectives.sweep_chart(key, values, problem.formulation.label, entries, points)
        )
        extras.sweeps[key] = [
            {key: x} | flat(r) for x, point in zip(values, points, strict=True) for r in point
        ]
    trained = {name: model.trained_with for name, model in models.items()}
    extras.provenance = {"settings": asdict(settings), "models": trained}
    print(f"report: {write_results(report, folder, settings.style, extras)}")


def _sweep(
    key: str, values: list[Any], groups: list[Participants]
) -> tuple[Chart, list[dict[str, Any]]]:
    points, numbers = [], []
    for value, point in zip(values, groups, strict=True):
        log.info("%s = %s", key, value)
        for note in point.left_out:
            log.info("%s", note)
        points.append(point.run(point.table, timed=False))
        for record in point.records(points[-1]):
            del record["seconds"]
            numbers.append({key: value} | flat(record))
    return plots.sweep_chart(key, values, points), numbers
