"""Every method on the same instances: who runs, and what each achieves."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unfold.datasets.cache import Teacher
from unfold.evaluation import statistics
from unfold.evaluation.contenders import Contender, classical, limited, untrained
from unfold.evaluation.noisy import estimated, in_outage, on_truth
from unfold.evaluation.settings import EvaluateSettings
from unfold.evaluation.statistics import Estimate
from unfold.evaluation.timing import duration_text, one_thread, per_instance
from unfold.network.weights import SHIPPED, Model
from unfold.system.solution import Solution

log = logging.getLogger(__name__)
UNSERVED_RATE = 0.05  # bit/s/Hz
UNTRAINED = ", untrained"
_REFERENCES = ("exact", "search")
_RIVAL = ("search", 1, 500)  # compiled quasi-Newton from one start, the nearest in speed
_SEARCH_BUDGETS = ((1, 3), (1, 10), (1, 500), (4, 500))  # starts, iterations
_LAYER_BUDGETS = ((1, 5), (1, 10), (2, 15), (4, 25), (8, 50))  # branches, layers


@dataclass
class Result:
    """A contender's designs, scored on the true channels, and its time per instance."""

    contender: Contender
    solution: Solution
    seconds: float = 0.0

    @property
    def unserved(self) -> np.ndarray:
        """How many users get no rate, shape (n). An infeasible design serves nobody."""
        return (self.solution.rates * self.solution.feasible[:, None] < UNSERVED_RATE).sum(1)


class Comparison:
    """`table` holds the main contenders; `budgets` the rest of the rate-against-time picture."""

    def __init__(self, settings: EvaluateSettings, models: dict[str, Model]) -> None:
        self.settings = settings
        self.truth, self.origin = settings.instances(models.values())
        self.seen = estimated(self.truth, settings.seed)
        self.noisy = bool(self.truth.csi_nmse.any())
        self.table: list[Contender] = []
        self.budgets: list[Contender] = []
        outages = {"outage": settings.outage, "min_rate_outage": settings.min_rate_outage}
        self._robust: dict[str, Any] = outages if self.noisy else {}
        for number, (name, model) in enumerate(models.items()):
            main = "unfolded" if number == 0 and "unfolded" not in models else number
            self._add_network(name, model, name if name in SHIPPED else main, number)
        self.notes: list[str] = []
        for method in dict.fromkeys(settings.baselines):
            self._add_classical(method, next(iter(models.values())))

    def _add_network(self, name: str, model: Model, style: str | int, number: int) -> None:
        options = self._robust | {"device": self.settings.device}
        trained = Contender(name, "unfolded", style, options, model, family=name)
        label, architecture = name + UNTRAINED, model.architecture
        plain = replace(trained, label=label, family=label, model=untrained(architecture))
        plain = replace(plain, style=style if number else "untrained", line="--")
        self.table += [trained, plain]
        if self.noisy:
            label = f"{name}, ignoring the error"
            self.table.append(replace(trained, label=label, family=label, line=":", trusting=True))
        for branches, layers in _LAYER_BUDGETS if number == 0 and self.settings.budgets else ():
            label = f"{plain.label}, {branches} branches, {layers} layers"
            capped = untrained(limited(architecture, branches, layers))
            self.budgets.append(replace(plain, label=label, model=capped))

    def _add_classical(self, method: str, model: Model) -> None:
        contender = classical(method, **self._robust)
        if reason := contender.refusal(self.seen):
            self.notes.append(f"{method} is left out: {reason}")
            return
        self.table.append(contender)
        if method == "exact":
            label = "exact, network's start"
            started = classical(method, label, "-.", start="network")
            self.table.append(replace(started, family=label))
            depth = model.architecture.layers
            self.table.append(classical(method, f"exact, {depth} its", "--", iterations=depth))
            self.budgets += [classical(method, f"exact, {n} its", iterations=n) for n in (1, 3, 50)]
            return
        for starts, iterations in _SEARCH_BUDGETS:
            label = f"{method}, {starts} starts, {iterations} its"
            options: Any = self._robust | {"starts": starts, "iterations": iterations}
            if (method, starts, iterations) == _RIVAL:
                self.table.append(classical(method, "search, one start", "--", **options))
            else:
                self.budgets.append(classical(method, label, **options))

    def run(self, contenders: list[Contender], timed: bool) -> list[Result]:
        """Solve with each contender. Times are always measured anew, never read from the cache."""
        cache = self.settings.cache
        results = [
            Result(c, on_truth(c.channels(self.truth), c.solve(self.seen, cache)))
            for c in contenders
        ]
        if timed:
            sample = self.seen[: self.settings.timed_draws]
            log.info("timing %d methods in turns", len(results))
            with one_thread():
                times = per_instance([c.build(1) for c in contenders], sample)
            for result, seconds in zip(results, times, strict=True):
                result.seconds = seconds
        return results

    def fill_cache(self, contenders: list[Contender]) -> None:
        """Solve this process's share of the classical methods' shards."""
        for contender in contenders:
            if contender.model is None:
                self.settings.cache.fill([self.seen], Teacher(contender.method, contender.options))

    def records(self, results: list[Result]) -> list[dict[str, Any]]:
        """Return the numbers of each result."""
        rates = {r.contender.label: r.solution.sum_rate for r in results if not r.contender.model}
        records = []
        for result in results:
            solution = result.solution
            record: dict[str, Any] = {"method": result.contender.label}
            record["sum_rate"] = statistics.mean(solution.sum_rate)
            for name in (name for name in _REFERENCES if name in rates):
                record[f"share_of_{name}"] = statistics.share(solution.sum_rate, rates[name])
            if "search" in rates:
                short = solution.sum_rate < 0.97 * rates["search"]
                record["below_97_percent_of_search"] = statistics.proportion(short)
            record["feasible"] = statistics.proportion(solution.feasible)
            if self.noisy:
                record["outage"] = statistics.proportion(in_outage(self.truth, solution))
            record["iterations"] = statistics.mean(solution.iterations)
            record["converged"] = statistics.proportion(solution.converged)
            record["unserved"] = statistics.mean(result.unserved)
            records.append(record | {"seconds": result.seconds})
        return records


def _percent(estimate: Estimate | None) -> str:
    return "n/a" if estimate is None else estimate.text(2, 100)


def _share_of_all(estimate: Estimate) -> str:
    """Return a percentage rounded down, so that 100.0 means every design."""
    return f"{np.floor(1000 * estimate.value + 1e-9) / 10:.1f}"


_COLUMNS: dict[str, tuple[str, Any]] = {
    "method": ("method", str),
    "sum_rate": ("sum rate (bit/s/Hz)", Estimate.text),
    "share_of_exact": ("% of exact", _percent),
    "share_of_search": ("% of search", _percent),
    "feasible": ("feasible (%)", _share_of_all),
    "converged": ("converged (%)", _share_of_all),
    "iterations": ("layers or iterations", lambda x: f"{x.value:.0f}"),
    "outage": (
        "outage (%)",
        lambda x: f"{100 * x.value:.1f} ({100 * x.low:.1f}-{100 * x.high:.1f})",
    ),
    "unserved": ("unserved users", lambda x: f"{x.value:.2f}"),
    "seconds": ("time per instance", duration_text),
}


def text_rows(records: list[dict[str, Any]]) -> list[list[str]]:
    """Return the records as a table for people."""
    keys = [key for key in _COLUMNS if key in records[0]]
    body = ([_COLUMNS[key][1](record[key]) for key in keys] for record in records)
    return [[_COLUMNS[key][0] for key in keys], *body]


def flat(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record with each estimate as three numbers."""
    numbers: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, Estimate) or value is None:
            numbers[key], numbers[f"{key}_low"], numbers[f"{key}_high"] = value or (None,) * 3
        else:
            numbers[key] = value
    return numbers
