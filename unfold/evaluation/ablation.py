"""What each part of the network buys: variants, trained over several seeds."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unfold.channels.scenario import Scenario, draw
from unfold.charts import csv_text
from unfold.datasets.cache import Cache
from unfold.errors import require
from unfold.evaluation import tables
from unfold.evaluation.contenders import Contender, classical, untrained
from unfold.evaluation.identity import result_key
from unfold.evaluation.statistics import mean
from unfold.evaluation.timing import duration_text, one_thread, per_instance
from unfold.network.eager import to_model
from unfold.network.weights import Model, load_model
from unfold.storage.atomic import write_text
from unfold.storage.locks import locked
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
    cache: Cache

    def __post_init__(self) -> None:
        for name in ("seeds", "variants", "tests"):
            require(getattr(self, name), f"{name} is empty")
        for name in self.only or ():
            require(name in self.variants, f"only has {name}; expected {', '.join(self.variants)}")
        require(self.draws > 0, f"draws is {self.draws}; expected 1 or more")


def _trained(settings: TrainSettings, folder: Path) -> Model:
    """Return the last weights of a run, training it unless it has finished.

    The best on validation would hide a variant that does harm behind its untrained start.
    """
    job = Run(settings)
    # Variants that other code or settings have trained, in whole or in part, do not compare.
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


def ablate(settings: AblateSettings, runs: dict[str, list[TrainSettings]]) -> None:
    """Train each variant's runs, and write their rates as shares of `search`."""
    folder = Path(settings.output)
    tests = [draw(Scenario(**test), range(settings.draws)) for test in settings.tests.values()]
    models = {"untrained": [untrained(next(iter(runs.values()))[0].model)]}
    for name, seeds in runs.items():
        models[name] = [_trained(run, folder / name / f"seed-{run.seed}") for run in seeds]
    best = [classical("search").solve(test, settings.cache).sum_rate.mean() for test in tests]

    rows = [["variant", *settings.tests, "time per instance"]]
    numbers: list[Any] = [["variant", "run", *settings.tests]]
    for name, group in models.items():
        contenders = [Contender(name, "unfolded", 0, model=model) for model in group]
        rates = [[c.solve(t, settings.cache).sum_rate.mean() for t in tests] for c in contenders]
        shares = np.array(rates) / best
        with one_thread():
            seconds = duration_text(per_instance(contenders[0].build(1), tests[0]))
        rows.append([name, *(mean(column).text(2, 100) for column in shares.T), seconds])
        numbers += [[name, run, *values] for run, values in enumerate(shares.tolist())]
    write_text(folder / "ablation.md", tables.markdown(rows))
    write_text(folder / "ablation.csv", csv_text(numbers))
    print(tables.console(rows))
    print(f"Percent of search, with 95% intervals over the seeds; saved in {folder}")
