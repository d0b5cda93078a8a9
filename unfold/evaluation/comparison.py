"""Every method on the same instances: what each achieves."""

import logging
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
from unfold.system.problem import Problem, target_floors
from unfold.system.solution import UNSERVED_RATE, Solution
from unfold.training.cache import Cache

log = logging.getLogger(__name__)
_REFERENCES = ("exact", "search")


@dataclass
class Result:
    """A method's designs, scored on the true channels, and its time per instance."""

    method: NamedMethod
    solution: Solution
    seconds: float = 0.0

    @property
    def unserved(self) -> np.ndarray:
        """How many users get no rate, shape (n). An infeasible design serves nobody."""
        return (self.solution.rates * self.solution.feasible[:, None] < UNSERVED_RATE).sum(1)


class Comparison:
    """Runs methods on `truth`, or with `csi_nmse` on estimates of it, and scores them on it.

    `origin` says in words where the instances come from. The first `timed_draws` are timed.
    """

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
        self.false_alarm, self.senses = false_alarm, bool(target_floors(truth.uplink).any())
        self.truth, self.seen, self.cache = truth, estimated(truth, seed), cache
        self.origin, self.seed, self.timed_draws = origin, seed, min(timed_draws, len(truth))
        self.noisy = bool(truth.uplink.csi_nmse.any())
        self.left_out: list[str] = []

    def admits(self, method: NamedMethod) -> bool:
        """Return whether a method can take the instances; if not, note why."""
        if reason := method.refusal(self.seen):
            self.left_out.append(f"{method.label} is left out: {reason}")
        return not reason

    def run(self, methods: list[NamedMethod], timed: bool) -> list[Result]:
        """Solve with each method. Times are always measured anew, never read from the cache."""
        results = [
            Result(c, on_truth(c.channels(self.truth), c.solve(self.seen, self.cache)))
            for c in methods
        ]
        if timed:
            log.info("timing %d methods in turns", len(results))
            with one_thread():
                times = per_instance([c.build(1) for c in methods], self.seen[: self.timed_draws])
            for result, seconds in zip(results, times, strict=True):
                result.seconds = seconds
        return results

    def notes(self, results: list[Result]) -> list[str]:
        """Return what a reader of the table must know."""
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
        if self.noisy:
            notes.append(
                "Designs come from noisy estimates and are scored, filters included, on the true "
                "channels. One that misses a floor there is infeasible."
            )
        for result in results:
            c, count = result.method, np.count_nonzero(~result.solution.converged)
            if count and c.advised and not has_fixed_depth(c.model):
                advice = "" if c.function else f"; in `unfold solve`, {convergence_advice(c.model)}"
                notes.append(
                    f"{c.label}: {count} of {len(self.truth)} did not converge and may be short of "
                    f"the best rate{advice}."
                )
        return notes + self.left_out

    def records(self, results: list[Result]) -> list[dict[str, Any]]:
        """Return the numbers of each result. Shares are of a method's first result."""
        rates = {r.method.solver: r.solution.sum_rate for r in reversed(results)}
        records = []
        for result in results:
            solution, method = result.solution, result.method
            record: dict[str, Any] = {"method": method.name or method.label}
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
            record["seconds"] = result.seconds
            if self.senses:
                record["detection"] = statistics.mean(
                    detection(self.truth, solution, self.false_alarm)
                )
            records.append(
                record | {"label": method.label, "fixed_depth": has_fixed_depth(method.model)}
            )
        return records


def _percent(estimate: Estimate | None) -> str:
    return "n/a" if estimate is None else estimate.text(2, 100)


def _significant(estimate: Estimate | None) -> str:
    if estimate is None or estimate.low is None or estimate.high is None:
        return "n/a" if estimate is None else f"{estimate.value:.4g}"
    half = max(estimate.high - estimate.value, estimate.value - estimate.low)
    return f"{estimate.value:.4g} ± {half:.2g}"


def _share_of_all(estimate: Estimate) -> str:
    """Return a percentage rounded down, so that 100.0 means every design."""
    return f"{np.floor(1000 * estimate.value + 1e-9) / 10:.1f}"


_COLUMNS: dict[str, tuple[str, Any]] = {
    "label": ("method", str),
    "objective": ("objective", _significant),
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


def text_rows(records: list[dict[str, Any]]) -> list[list[str]]:
    """Return the records as a table for people. A fixed depth has nothing to converge to."""
    keys = [key for key in _COLUMNS if key in records[0]]
    shown = (
        record | {"converged": None} if record.get("fixed_depth") else record for record in records
    )
    body = ([_COLUMNS[key][1](record[key]) for key in keys] for record in shown)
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
