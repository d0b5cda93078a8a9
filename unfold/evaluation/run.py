"""One evaluation, from its settings to the report."""

import itertools
import logging
from dataclasses import asdict, replace
from pathlib import Path

from unfold.data.observations import Sounded
from unfold.data.pilot_files import load_patterns
from unfold.errors import require
from unfold.evaluation import pilots, plots, sensing
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.measures import REFERENCES
from unfold.evaluation.participants import compared
from unfold.evaluation.report import Extras, Report, flat, write_results
from unfold.evaluation.settings import EvaluateSettings
from unfold.io.charts import Chart
from unfold.io.settings import new_folder
from unfold.nn.kinds import PILOTS, kind_of
from unfold.nn.model import GENERAL, Model, load_model
from unfold.nn.pilots.network import as_pilot_network
from unfold.nn.solving import trusted_model
from unfold.system.downlink import Downlink
from unfold.system.problem import Problem, target_floors
from unfold.training.pilot_settings import PilotSettings
from unfold.training.pilots import Recipe, origin, trained_for
from unfold.training.schedules import schedule_charts

log = logging.getLogger(__name__)
_SCHEDULE_DRAWS = 64  # instances in the charts of the learned steps


def _suits(path: Path, settings: EvaluateSettings) -> bool:
    """Return whether a model is for this kind of problem; for pilots, also for this very site."""
    model = load_model(path)
    if model.kind == PILOTS or settings.pilots.patterns is not None:
        return model.trained_with.get("origin") == origin(settings, settings.pilots)
    named = model.trained_with.get("settings", {}).get("formulation", "")
    return settings.formulation == (named if kind_of(model).for_formulations else None)


def _check_pilots(name: str, model: Model, asked: PilotSettings) -> None:
    """Refuse a model whose own sounding, which a comparison uses, is not the one that was set."""
    if (patterns := asked.patterns) is None:
        return
    require(model.kind == PILOTS, f"pilots.patterns is set, but {name} takes no pilots")
    own = as_pilot_network(model).pilots
    if isinstance(patterns, str):
        given = replace(own, patterns=load_patterns(patterns))
        require(own.has(given.patterns), f"{name} has other patterns than {patterns}")
    else:
        require(patterns == own.T, f"pilots.patterns is {patterns}, but {name} has {own.T}")
    for key, x in asked.powers().items():
        require(x == getattr(own, key), f"pilots.{key} is {x}, but {name} has {getattr(own, key)}")


def choose_models(settings: EvaluateSettings) -> dict[str, Model]:
    """Return the named models; by default the newest under runs/, or else the shipped one."""
    names, why = settings.model_file, ""
    if names is None:
        files = sorted(Path("runs").rglob("model.npz"), key=lambda p: -p.stat().st_mtime)
        found = next((x for x in files if _suits(x, settings)), None)
        if found is None and settings.pilots.patterns is not None:  # we ship no such model
            log.info("runs/ has no model for these pilots on this site, so one is trained first")
            recipe, found = Recipe.default(settings.seed), new_folder("train") / "model.npz"
            trained_for(settings, settings.pilots, recipe, settings.layer, found.parent)
        names = found.parent if found else "unfolded"
        why = " (the newest trained model)" if found else " (shipped; runs/ has no trained model)"
    names = [str(name) for name in (names if isinstance(names, list) else [names])]
    require(names, "model is an empty list; expected one model or more")
    renamed = {"unfolded": GENERAL} if settings.formulation else {}
    models = {name: trusted_model(renamed.get(name, name), settings.layer) for name in names}
    for name, model in models.items():
        _check_pilots(name, model, settings.pilots)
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

    report = Report(main)
    extras = Extras(device=settings.device or "cpu", coherence=settings.pilots.coherence)
    print(report)
    measure, truth = report.measure, main.truth
    if network := main.methods[0].model:
        extras.charts = schedule_charts(network, measure.for_layers[:_SCHEDULE_DRAWS])
    if isinstance(seen := main.methods[0].observation, Sounded):
        assert isinstance(truth, Problem | Downlink)
        scenario = None if settings.input else settings.scenario
        extras.charts.append(pilots.beams(seen.pilots, truth, scenario))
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
