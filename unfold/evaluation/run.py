"""One evaluation, from its settings to the report."""

import itertools
import logging
from dataclasses import asdict
from pathlib import Path

from unfold.errors import require
from unfold.evaluation import plots, sensing
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.measures import REFERENCES
from unfold.evaluation.participants import compared
from unfold.evaluation.report import Extras, Report, flat, write_results
from unfold.evaluation.settings import EvaluateSettings
from unfold.io.charts import Chart
from unfold.nn.kinds import kind_of
from unfold.nn.model import GENERAL, Model, load_model
from unfold.nn.solving import trusted_model
from unfold.system.problem import Problem, target_floors
from unfold.training.schedules import schedule_charts

log = logging.getLogger(__name__)
_SCHEDULE_DRAWS = 64  # instances in the charts of the learned steps


def _trained_for(path: Path) -> str | None:
    """Return the formulation that a model was trained on, and None for the paper's problem."""
    model = load_model(path)
    named = model.trained_with.get("settings", {}).get("formulation", "")
    return named if kind_of(model).for_formulations else None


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
    renamed = {"unfolded": GENERAL} if settings.formulation else {}
    models = {name: trusted_model(renamed.get(name, name), settings.layer) for name in names}
    print(f"model: {', '.join(models)}{why}")
    return models


def evaluate(settings: EvaluateSettings, folder: Path) -> None:
    """Compare the models with the baselines, print the table and write everything to `folder`."""
    models = choose_models(settings)
    main = compared(settings, models)
    log.info("%s", main.truth)
    # A bad value fails here, before the long work.
    sweeps = {
        key: [compared(settings.at(key, value), models) for value in values]
        for key, values in settings.sweep.items()
    }
    if settings.cache.shard is not None:
        for comparison in itertools.chain([main], *sweeps.values()):
            comparison.fill_cache(settings.cache)
        return

    report, extras = Report(main), Extras(device=settings.device or "cpu")
    print(report)
    measure, truth = report.measure, main.truth
    if network := main.methods[0].model:
        extras.charts = schedule_charts(network, measure.for_layers[:_SCHEDULE_DRAWS])
    if settings.input is None and isinstance(truth, Problem) and target_floors(truth).any():
        first, *others = ((result.method, result.solution) for result in measure.shown)
        shown = [first, *(x for x in others if x[0].label in REFERENCES)]
        extras.compared = sensing.beampatterns(shown, truth, settings.scenario, settings.seed)
    for key, values in settings.sweep.items():
        chart, extras.sweeps[key] = _sweep(key, values, sweeps.pop(key))
        extras.charts.append(chart)
    trained = {  # the records of the training files may take megabytes
        name: {key: x for key, x in model.trained_with.items() if key != "files"}
        for name, model in models.items()
    }
    extras.provenance = {"settings": asdict(settings), "models": trained}
    print(f"report: {write_results(report, folder, settings.style, extras)}")


def _sweep(key: str, values: list, comparisons: list[Comparison]) -> tuple[Chart, list[dict]]:
    """Run the comparison at each value of a setting; return the chart and its numbers."""
    points, numbers = [], []
    for value, comparison in zip(values, comparisons, strict=True):
        log.info("%s = %s", key, value)
        for note in comparison.left_out:
            log.info("%s", note)
        points.append(measure := comparison.run(timed=False))
        for record in map(measure.record, measure.shown):
            del record["seconds"]
            numbers.append({key: value} | flat(record))
    return plots.sweep_chart(key, values, points), numbers
