"""Running methods on the same instances, and the table of what each achieves."""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from unfold.evaluation import statistics
from unfold.evaluation.named_methods import NamedMethod
from unfold.evaluation.noisy import estimated, in_outage, on_truth
from unfold.evaluation.sensing import SYMBOLS, check_false_alarm, detection
from unfold.evaluation.statistics import Estimate
from unfold.evaluation.timing import duration_text, one_thread, per_instance
from unfold.methods import convergence_advice, has_fixed_depth
from unfold.runtime.threads import in_this_thread
from unfold.system.formulation.solution import FormulationSolution
from unfold.system.problem import Problem, target_floors
from unfold.system.solution import UNSERVED_RATE
from unfold.training.cache import Cache

log = logging.getLogger(__name__)
_REFERENCES = ("exact", "search")
CLOSE, POOR = 0.97, 0.9  # shares of a reference's rate: above one is close, below the other poor


@dataclass
class Result:
    """A method's designs, scored on the true channels, and its time per instance."""

    method: NamedMethod
    solution: Any  # a Solution, or a FormulationSolution
    seconds: float = 0.0

    @property
    def unserved(self) -> np.ndarray:
        """How many users get no rate, shape (n). An infeasible design serves nobody."""
        return (self.solution.rates * self.solution.feasible[:, None] < UNSERVED_RATE).sum(1)

    def mean(self) -> Estimate | None:
        """Return the mean sum rate, or the mean objective of a formulation.

        An infeasible design counts as 0 where that is the worst value, and else leaves no mean.
        """
        if not isinstance(self.solution, FormulationSolution):
            return statistics.mean(self.solution.sum_rate)
        objectives = self.solution.objective
        if self.solution.maximizes[0] and (self.solution.attained >= 0).all():
            objectives = objectives.clip(0)
        return statistics.mean(objectives) if np.isfinite(objectives).all() else None


class BaseComparison(ABC):
    """Runs methods on the instances `seen`, and scores their designs on `truth`.

    `origin` says in words where the instances come from. The first `timed_draws` are timed.
    `left_out` has a note for each method that is not fit for them.
    """

    senses = False  # whether the instances have a radar target
    objective_label = "Sum rate (bit/s/Hz)"

    def __init__(self, truth: Any, seen: Any, origin: str, timed_draws: int) -> None:
        self.truth, self.seen, self.origin = truth, seen, origin
        self.timed_draws = min(timed_draws, len(truth))
        self.left_out: list[str] = []

    @abstractmethod
    def admits(self, method: NamedMethod) -> bool:
        """Return whether a method can take the instances."""

    @abstractmethod
    def solve(self, method: NamedMethod) -> Any:
        """Return a method's designs, checked anew on `truth`."""

    @abstractmethod
    def notes(self, results: list[Result]) -> list[str]:
        """Return what a reader of the table must know."""

    @abstractmethod
    def records(self, results: list[Result]) -> list[dict[str, Any]]:
        """Return the numbers of each result."""

    def run(self, methods: list[NamedMethod], timed: bool) -> list[Result]:
        """Solve with each method. Times are always measured anew, never read from the cache."""
        results = [Result(method, self.solve(method)) for method in methods]
        if timed:
            log.info("timing %d methods in turns", len(results))
            with one_thread(), in_this_thread():
                times = per_instance([x.build(1) for x in methods], self.seen[: self.timed_draws])
            for result, seconds in zip(results, times, strict=True):
                result.seconds = seconds
        return results


class Comparison(BaseComparison):
    """A comparison on a Problem or a Downlink. With `csi_nmse`, the methods see noisy estimates."""

    def __init__(
        self,
        truth: Problem,
        origin: str,
        seed: int,
        timed_draws: int,
        cache: Cache | None,
        false_alarm: float,
    ) -> None:
        check_false_alarm(false_alarm)
        super().__init__(truth, estimated(truth, seed), origin, timed_draws)
        self.seed, self.cache, self.false_alarm = seed, cache, false_alarm
        self.senses = bool(target_floors(truth.uplink).any())
        self.noisy = bool(truth.uplink.csi_nmse.any())

    def admits(self, method: NamedMethod) -> bool:
        if reason := method.refusal(self.seen):
            self.left_out.append(f"{method.label} is left out: {reason}")
        return not reason

    def solve(self, method: NamedMethod) -> Any:
        return on_truth(method.channels(self.truth), method.solve(self.seen, self.cache))

    def notes(self, results: list[Result]) -> list[str]:
        notes = [
            f"{self.origin}, seed {self.seed}. Intervals are 95%, and paired for shares. "
            "Infeasible designs count as rate 0. Times: one thread, in turns, a batch of the first "
            f"{self.timed_draws}."
        ]
        if self.senses:
            notes[0] += (
                f" Detection: one sample, {SYMBOLS}, and a false-alarm rate of "
                f"{self.false_alarm:g}."
            )
        if self.seen.cascade_rest is not None:
            notes.append(
                "The cascade's rank is above one, so the same ascent finishes the phases of every "
                "method but random_ris and no_ris. rank_one=true compares the methods alone."
            )
        if self.noisy:
            notes.append(
                "Designs come from noisy estimates and are scored, filters included, on the true "
                "channels. One that misses a floor there is infeasible."
            )
        for result in results:
            method, count = result.method, np.count_nonzero(~result.solution.converged)
            if count and method.advised and not has_fixed_depth(method.model):
                advice = f"; in `unfold solve`, {convergence_advice(method.model)}"
                notes.append(
                    f"{method.label}: {count} of {len(self.truth)} did not converge and may be "
                    f"short of the best rate{'' if method.function else advice}."
                )
        return notes + self.left_out

    def records(self, results: list[Result]) -> list[dict[str, Any]]:
        """Return the numbers of each result. Shares refer to the first `exact` and `search`."""
        rates = {r.method.solver: r.solution.sum_rate for r in reversed(results)}
        records = []
        for result in results:
            solution, method = result.solution, result.method
            record: dict[str, Any] = {"method": method.name or method.label}
            record["sum_rate"] = result.mean()
            for name in (name for name in _REFERENCES if name in rates):
                record[f"share_of_{name}"] = statistics.share(solution.sum_rate, rates[name])
            if "search" in rates:
                short = solution.sum_rate < CLOSE * rates["search"]
                record["below_97_percent_of_search"] = statistics.proportion(short)
            record["feasible"] = statistics.proportion(solution.feasible)
            if self.noisy:
                record["outage"] = statistics.proportion(in_outage(self.truth, solution))
            record["iterations"] = statistics.mean(solution.iterations)
            record["converged"] = statistics.proportion(solution.converged)
            record["unserved"] = statistics.mean(result.unserved)
            record["seconds"] = result.seconds
            if self.senses:
                detected = detection(self.truth, solution, self.false_alarm)
                record["detection"] = statistics.mean(detected)
            record |= {"label": method.label, "fixed_depth": has_fixed_depth(method.model)}
            records.append(record)
        return records


def _percent(estimate: Estimate | None) -> str:
    return "n/a" if estimate is None else estimate.text(2, 100)


def _share_of_all(estimate: Estimate) -> str:
    """Return a percentage rounded down, so that 100.0 means every design."""
    return f"{np.floor(1000 * estimate.value + 1e-9) / 10:.1f}"


_COLUMNS: dict[str, tuple[str, Any]] = {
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


def text_rows(records: list[dict[str, Any]], objective_label: str = "objective") -> list[list[str]]:
    """Return the records as a table of text. A fixed depth shows a dash for convergence."""
    keys = [key for key in _COLUMNS if key in records[0]]
    head = [objective_label if key == "objective" else _COLUMNS[key][0] for key in keys]
    shown = (x | {"converged": None} if x.get("fixed_depth") else x for x in records)
    return [head, *([_COLUMNS[key][1](record[key]) for key in keys] for record in shown)]


def flat(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record with each estimate as three numbers."""
    numbers: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, Estimate) or value is None:
            numbers[key], numbers[f"{key}_low"], numbers[f"{key}_high"] = value or (None,) * 3
        else:
            numbers[key] = value
    return numbers
