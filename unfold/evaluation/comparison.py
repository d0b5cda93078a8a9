"""Running methods on the same instances, and scoring their designs on the true channels."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from unfold.data.observations import Observation, Perfect, Sounded, observation_of
from unfold.evaluation import timing
from unfold.evaluation.measures import measure_of
from unfold.evaluation.named_methods import NamedMethod
from unfold.evaluation.results import Measure, Result
from unfold.evaluation.sensing import check_false_alarm
from unfold.nn.kinds import PILOTS
from unfold.nn.pilots.network import as_pilot_network
from unfold.runtime.threads import in_this_thread
from unfold.system.instances import Instances
from unfold.system.protocols import AnyProblem
from unfold.training.cache import Cache

log = logging.getLogger(__name__)


class Comparison:
    """Methods on the instances `truth`, which each sees only through an observation.

    `origin` says in words where the instances come from. The first `timed_draws` are timed.
    `left_out` has a note for each method that is not fit for them.
    """

    def __init__(
        self,
        truth: AnyProblem,
        origin: str,
        seed: int,
        timed_draws: int,
        false_alarm: float,
        cache: Cache | None = None,
    ) -> None:
        check_false_alarm(false_alarm)
        self.truth, self.origin, self.seed, self.cache = truth, origin, seed, cache
        self.timed_draws, self.false_alarm = min(timed_draws, len(truth)), false_alarm
        self.observation = observation_of(truth, seed)
        self.methods: list[NamedMethod] = []
        self.left_out: list[str] = []

    def _observation(self, method: NamedMethod) -> Observation:
        return method.observation or self.observation

    def _with_pilots(self, method: NamedMethod) -> NamedMethod:
        """Return a model for pilots with its own sounding as its observation."""
        if method.model is None or method.model.kind != PILOTS:
            return method
        return replace(
            method, observation=Sounded(as_pilot_network(method.model).pilots, self.seed)
        )

    def seen_by(self, method: NamedMethod) -> AnyProblem:
        """Return the instances as a method gets them."""
        return self._observation(method)(self.truth)

    def sees_truth(self, method: NamedMethod) -> bool:
        """Return whether a method gets the instances as they are."""
        return self._observation(method) == Perfect()

    def add(self, method: NamedMethod, variants: Iterable[NamedMethod] = ()) -> None:
        """Add a method and its variants, or else a note on why it cannot take the instances."""
        method, *variants = map(self._with_pilots, [method, *variants])
        if reason := method.refusal(self.seen_by(method)):
            self.left_out.append(f"{method.label} is left out: {reason}")
        else:
            self.methods += [method, *variants]

    def fill_cache(self, cache: Cache) -> None:
        """Solve this process's share of the classical methods' shards."""
        for method in self.methods:
            if method.teacher and isinstance(seen := self.seen_by(method), Instances):
                cache.fill([seen], method.teacher)

    def _result(self, method: NamedMethod) -> Result:
        solution, row = method.solve(self.seen_by(method), self.cache), method.row(self.truth)
        truth = row.channels(self.truth) if row and row.channels else self.truth
        return Result(method, truth.rescored(solution, f"the result of {method.label}"))

    def run(self, timed: bool) -> Measure:
        """Solve with each method. Times are always measured anew, never read from the cache."""
        results, n = [self._result(method) for method in self.methods], self.timed_draws
        if timed:
            log.info("timing %d methods in turns", len(results))
            with timing.one_thread(), in_this_thread():
                calls = [(x.build(1), self.seen_by(x)[:n], n) for x in self.methods]
                times = timing.median_instance_times(calls, timing.DEFAULT_SECONDS)
            for result, seconds in zip(results, times, strict=True):
                result.seconds = seconds
        return measure_of(self.truth, results, self.false_alarm)

    def notes(self, measure: Measure) -> list[str]:
        """Return what a reader of the table must know."""
        how = (
            f"{self.origin}, seed {self.seed}. Intervals are 95%. Times: one thread, in turns, a "
            f"batch of the first {self.timed_draws}."
        )
        observed = dict.fromkeys(self._observation(method).note for method in self.methods)
        return [how, *filter(None, observed), *measure.notes(), *self.left_out]
