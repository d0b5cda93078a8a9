"""Speed at an equal rate: every method is cut to the least time that reaches the same goal.

The settings are chosen on validation draws. Rates and times are then measured on test draws.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unfold.evaluation import statistics
from unfold.evaluation.named_methods import classical
from unfold.evaluation.timing import duration_text, durations, per_instance, ratio_text
from unfold.methods import solver
from unfold.nn.model import Model
from unfold.nn.variants import untrained
from unfold.system.protocols import AnyProblem, AnySolution

GOALS = (0.98, 0.995)  # shares of the mean rate of `search`
STEPS = (1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90, 128, 181, 256, 500)  # layers or iterations
STARTS = (1, 2, 4, 8, 16)
_ROUNDS = (0, 1, 3)
_STALLED, _PATIENCE = 1e-5, 3  # a ladder ends after so many shares that differ by less
_TUNING_SHARE = 0.01  # of a measurement's seconds, for the time of one setting


class Setting(NamedTuple):
    """A method under one choice of its options, and those options in words."""

    words: str
    solve: Callable[..., AnySolution]


Ladder = Iterable[Setting]  # in the order of growing effort


class Course(NamedTuple):
    """Instances, and the rates (n) of `search` on them."""

    problem: AnyProblem
    best: np.ndarray

    def rates(self, setting: Setting) -> np.ndarray:
        """Return the rates (n) of a setting's designs."""
        return setting.solve(self.problem).objective


class Trial(NamedTuple):
    """A setting's share of the mean rate of `search`, and its seconds, on validation."""

    setting: Setting
    share: float
    seconds: float


def course(problem: AnyProblem) -> Course:
    """Return a Problem or a Downlink with its rates under `search`."""
    return Course(problem, solver("search")(problem).objective)


def ladder(method: str, option: str, values: Iterable[float], **fixed: float | str) -> Ladder:
    """Yield a classical method at each value of one option."""
    for value in values:
        options = fixed | {option: value}
        words = ", ".join(f"{name}={x}" for name, x in options.items())
        yield Setting(words, classical(method, "", "-", **options).build(1))


def _network_ladders(models: Mapping[str, Model]) -> list[Ladder]:
    """Return the models cut to few starts, layers and restart rounds, and then whole."""

    def cuts(name: str, model: Model, branches: int, rounds: int) -> Ladder:
        for layers in (x for x in STEPS if x <= model.architecture.most_layers):
            spec = replace(model.architecture, branches=branches, most_layers=layers, rounds=rounds)
            solve = solver(model=replace(model, architecture=spec), threads=1)
            yield Setting(f"{name}, {branches=}, most_layers={layers}, {rounds=}", solve)

    shapes = itertools.product(_ROUNDS, STARTS, models.items())
    whole = [[Setting(f"{name}, whole", solver(model=x, threads=1))] for name, x in models.items()]
    return [*(cuts(*named, branches, rounds) for rounds, branches, named in shapes), *whole]


def network_sides(models: Mapping[str, Model]) -> dict[str, list[Ladder]]:
    """Return the first sides of a race: the models, and the untrained layers of `unfolded`."""
    plain = {"unfolded": untrained(models["unfolded"])}
    return {"trained": _network_ladders(models), "untrained": _network_ladders(plain)}


def tried(ladders: Iterable[Ladder], on: Course, goal: float, seconds: float) -> list[Trial]:
    """Climb each ladder until it reaches the goal, stalls, or is slower than one that did."""
    trials, fastest = [], np.inf
    for settings in ladders:
        shares: list[float] = []
        for setting in settings:
            rates: list[np.ndarray] = []
            setting.solve(on.problem[:1])  # compiles, and fills the caches
            job = functools.partial(lambda x, into: into.append(on.rates(x)), setting, rates)
            taken = float(durations(job, seconds).min())
            share = float(rates[0].mean() / on.best.mean())
            trials.append(Trial(setting, share, taken))
            if share >= goal:
                fastest = min(fastest, taken)
            shares = [*shares, share][-_PATIENCE:]
            stalled = len(shares) == _PATIENCE and share > 0 and np.ptp(shares) < _STALLED
            if taken >= fastest or stalled:
                break
    return trials


def chosen(trials: Sequence[Trial], goal: float) -> Trial:
    """Return the fastest trial that reaches the goal, or else the one that comes closest."""
    reaching = [trial for trial in trials if trial.share >= goal]
    if reaching:
        return min(reaching, key=lambda trial: trial.seconds)
    return max(trials, key=lambda trial: trial.share)


def race(
    title: str,
    sides: Mapping[str, Iterable[Ladder]],
    validation: Course,
    test: Course,
    seconds: float,
    goals: Sequence[float] = GOALS,
) -> Iterator[list[str]]:
    """Yield a row for each goal and side. Times are compared with the first side's.

    A side that misses the goal on validation gets no ratio.
    """
    tuning = _TUNING_SHARE * seconds
    trials = [tried(ladders, validation, max(goals), tuning) for ladders in sides.values()]
    for goal in goals:
        picks = [chosen(each, goal) for each in trials]
        times = per_instance([pick.setting.solve for pick in picks], test.problem, seconds)
        for name, pick, taken in zip(sides, picks, times, strict=True):
            rates, solved = test.rates(pick.setting), test.best > 0
            share = statistics.share(rates, test.best)
            worst = (rates[solved] / test.best[solved]).min(initial=1)
            rate = "n/a" if share is None else f"{share.text(2, 100)}%, worst {worst:.1%}"
            ratio = f"{ratio_text(taken / times[0])} the time" * (picks[0].share >= goal)
            yield [
                f"{title}, to {100 * goal:g}%: {name} ({pick.setting.words})",
                f"{duration_text(taken)}, {rate}",
                ratio if pick.share >= goal else "misses the goal",
            ]
