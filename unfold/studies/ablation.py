"""The ablation: what each part of the network contributes, over several training seeds."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfold.data.named_scenarios import named_scenarios
from unfold.data.scenario import Scenario
from unfold.errors import require, require_counts
from unfold.evaluation import tables
from unfold.evaluation.named_methods import classical
from unfold.evaluation.plots import GAP, for_log_axis
from unfold.evaluation.statistics import Estimate, crossed_mean, curve, share_terms
from unfold.evaluation.timing import duration_text, one_thread, per_instance
from unfold.io import charts
from unfold.io.charts import Chart, Style, csv_text
from unfold.methods import solver
from unfold.nn.model import Model, load_model
from unfold.nn.network import to_model
from unfold.nn.variants import initial_model
from unfold.runtime.atomic import write_text
from unfold.runtime.locks import locked
from unfold.studies.result_keys import result_key
from unfold.system.problem import Problem
from unfold.training.cache import Cache
from unfold.training.run import Run
from unfold.training.settings import TrainSettings

log = logging.getLogger(__name__)
_LONGEST_WAIT = 3600.0  # seconds, for another process that is training the same variant


@dataclass
class AblateSettings:
    """The keys of conf/ablate.yaml."""

    output: str
    only: list[str] | None
    seeds: list[int]
    draws: int
    base: list[str]
    variants: dict[str, list[str]]
    tests: dict[str, dict[str, Any]]
    scenarios: list[str]
    cache: Cache

    def __post_init__(self) -> None:
        for name in ("seeds", "variants", "tests"):
            require(getattr(self, name), f"{name} is empty")
        for name in self.only or ():
            require(name in self.variants, f"only has {name}; expected {', '.join(self.variants)}")
        for name in self.scenarios:
            require(name not in self.tests, f"{name} is in both tests and scenarios")
        require_counts(1, draws=self.draws)


def _trained(settings: TrainSettings, folder: Path) -> Model:
    """Return the last weights of a run, training it unless it has finished.

    The best weights on validation could be the initial ones, and would hide a harmful variant.
    """
    job = Run(settings)
    # A run that other code or settings have trained, even in part, must not be reused.
    folder /= result_key(Run.__module__, job.trained_with, to_model(job.module.network))
    done = folder / "finished.npz"
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / ".lock", _LONGEST_WAIT) as free:
        require(free, f"another process is training in {folder}")
        if not done.exists():
            log.info("training %s", folder)
            job.fit(folder)
            (folder / "model.npz").unlink(missing_ok=True)  # or `evaluate` takes it as the newest
            to_model(job.module.network, job.trained_with).save(done)
    return load_model(done)


def _measure(models: list[Model], tests: list[Problem], threads: int | None) -> np.ndarray:
    """Return a variant's rates and work, the layers of all branches: (2, tests, seeds, draws)."""
    solvers = [solver(model=model, threads=threads) for model in models]
    designs = [[solve(test).designs for solve in solvers] for test in tests]
    pairs = np.array([[(x.sum_rate, x.work) for x in seeds] for seeds in designs])
    return np.moveaxis(pairs, 2, 0)


def _chart(points: dict[str, tuple[float, Estimate]]) -> Chart:
    curves = []
    for number, (name, (work, kept)) in enumerate(points.items()):
        ends = (kept.value, kept.high, kept.low)
        gap = for_log_axis(x if x is None else 100 - 100 * x for x in ends)
        curves.append(curve(name, [work], [gap], number or "untrained", "none"))
    caption = "Each variant's mean over the named scenarios."
    xlabel = "Layers per instance, on all branches"
    axes = {"xlim": (0, None), "yscale": "log"}
    return Chart("gap_against_work", caption, xlabel, GAP, curves, axes)


def ablate(settings: AblateSettings, runs: dict[str, list[TrainSettings]]) -> None:
    """Train each variant's runs, and write their shares of the best rate and their layers."""
    folder, cache, named = (
        Path(settings.output),
        settings.cache,
        named_scenarios(settings.scenarios),
    )
    listed = len(settings.tests)  # these get a column each; the named scenarios share one
    scenarios = {name: Scenario(**test) for name, test in settings.tests.items()} | named
    tests = [scenario.draw(settings.draws) for scenario in scenarios.values()]
    models = {"untrained": [initial_model(next(iter(runs.values()))[0].model)]}
    for name, seeds in runs.items():
        models[name] = [_trained(run, folder / name / f"seed-{run.seed}") for run in seeds]
    log.info("solving %d tests with %d variants", len(tests), len(models))
    measured = {name: _measure(group, tests, cache.threads) for name, group in models.items()}
    searched = [classical("search").solve(test, cache).sum_rate for test in tests]
    best = np.max([searched, *(rates.max(1) for rates, _ in measured.values())], 0)
    with one_thread():
        solvers = [solver(model=group[0], threads=1) for group in models.values()]
        times = per_instance(solvers, tests[0])

    summary = ["named scenarios", "their layers", "the weakest"] * bool(named)
    first_rates, _ = measured[first := next(iter(runs))]
    reference = share_terms(first_rates[0], best[0])
    change = f"change from {first} in {next(iter(scenarios))}"
    rows = [["variant", *settings.tests, change, "time per instance", *summary]]
    head = ["variant", "run", *scenarios, *(f"layers, {x}" for x in scenarios)]
    numbers, points = [], {}
    for (name, (rates, work)), seconds in zip(measured.items(), times, strict=True):
        shares = share_terms(rates, best[:, None])
        each = [crossed_mean(test) for test in shares]
        cells = [*each[:listed], crossed_mean(shares[0] - reference)]
        rows.append([name, *(x.text(2, 100) for x in cells), duration_text(seconds)])
        if named:
            kept = crossed_mean(shares[listed:].mean(0))
            points[name] = work[listed:].mean(), kept
            lowest, weakest = min(zip(each[listed:], named, strict=True), key=lambda x: x[0].value)
            spent = crossed_mean(work[listed:].mean(0)).text(0)
            rows[-1] += [kept.text(2, 100), spent, f"{lowest.text(1, 100)} ({weakest})"]
        by_run = np.concatenate([shares.mean(-1), work.mean(-1)]).T
        numbers += [[name, run, *values] for run, values in enumerate(by_run.tolist())]
    write_text(folder / "ablation.md", tables.markdown(rows))
    write_text(folder / "ablation.csv", csv_text([head, *numbers]))
    if points:
        charts.save(_chart(points), folder, Style(height=3.2))
    print(tables.console(rows))
    print(
        "Percent of the best rate that search or any variant found, with 95% intervals over "
        f"draws and seeds. Changes are paired in both. Saved in {folder}"
    )
