"""The benchmark's races of the networks against the classical methods and Pymanopt."""

import functools
import importlib.util
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from unfold.data.scenario import Scenario
from unfold.evaluation.timing import duration_text, per_instance
from unfold.formulations import DownlinkSumRate
from unfold.methods import solver
from unfold.nn.model import COMPILED, GENERAL, load_model
from unfold.studies.manifolds import Pair, all_variables, by_pymanopt, phases_alone
from unfold.studies.race import (
    GOALS,
    STARTS,
    STEPS,
    Course,
    Ladder,
    Setting,
    course,
    ladder,
    network_sides,
    race,
)
from unfold.system.downlink import Downlink
from unfold.system.formulation.problem import FormulationProblem

Options = dict[str, int | str]
_TOLERANCES = tuple(float(f"{10 ** (-step / 3):.1g}") for step in range(3, 22))
_DOWNLINK_dBm = (30.0, 10.0)  # zero forcing is at its best at a high SNR, and WMMSE at a low one
_HARD_GOAL, _HARD_DRAWS = 0.99, 32
_MOST_ITERATIONS = 256  # of Pymanopt
_GRADIENT_NORMS = (1, 0.5, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.003)


def _precoding(method: str, *choices: Options) -> list[Ladder]:
    return [ladder(method, "tolerance", _TOLERANCES, **fixed) for fixed in choices]


def _sides(scenario: Scenario) -> dict[str, list[Ladder]]:
    """Return the networks, their untrained layers and the rivals, each with all its settings."""
    sides = network_sides({name: load_model(name) for name in COMPILED})
    searches = [ladder("search", "iterations", STEPS, starts=starts) for starts in STARTS]
    sides["`search`"] = [*searches, ladder("search", "iterations", STEPS[-1:])]
    if scenario.link == "downlink":
        changes: list[Options] = [{"changes": count} for count in (0, 1, 2, 8)]
        one_start: list[Options] = [{"starts": 1, "first": "regularised"}]
        one_start += [{"starts": 1, **x} for x in changes]
        sides["`zero_forcing`"] = _precoding("zero_forcing", *changes)
        sides["`wmmse`"] = _precoding("wmmse", *one_start, *changes)
    return sides


def _race(
    title: str, scenario: Scenario, draws: int, seconds: float, goals: Sequence[float] = GOALS
) -> Iterator[list[str]]:
    validation, test = (course(scenario.draw(draws, 0, x)) for x in ("validation", "test"))
    return race(title, _sides(scenario), validation, test, seconds, goals)


def rival_rows(draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the races in the paper's setting, and in its downlink at two budgets."""
    yield from _race("paper", Scenario(), draws, seconds)
    for budget in _DOWNLINK_dBm:
        scenario = Scenario(link="downlink", P_BS_dBm=budget)
        yield from _race(f"downlink at {budget:g} dBm", scenario, draws, seconds)


def hard_rows(named: Mapping[str, Scenario], draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the times of the whole networks in each of the scenarios, and a race."""
    whole, draws = [solver(name, threads=1) for name in COMPILED], min(draws, _HARD_DRAWS)
    for name, scenario in named.items():
        times = map(duration_text, per_instance(whole, scenario.draw(draws), seconds))
        yield [f"{name}, whole: {', '.join(COMPILED)}", ", ".join(times), ""]
        yield from _race(name, scenario, draws, seconds, (_HARD_GOAL,))


def _pymanopt(way: Callable[..., Pair], option: str, values: Iterable[float]) -> Ladder:
    for value in values:
        solve = functools.partial(by_pymanopt, way=way, options={option: value})
        yield Setting(f"{option}={value}", solve)


def _course(problem: FormulationProblem) -> Course:
    """Return the instances with the rates of the compiled `search` on the same downlinks."""
    links = {name: getattr(problem, name) for name in ("H_d", "H_r", "G")}
    same = Downlink(**links, P_BS=problem.P, noise_power=problem.noise_power[:, None])
    return Course(problem, course(same).best)


def pymanopt_rows(draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the race of the network for formulations against Pymanopt, on the downlink."""
    if importlib.util.find_spec("pymanopt") is None:
        yield ["Pymanopt", "not installed; run pip install pymanopt", ""]
        return
    source = DownlinkSumRate().source(Scenario())
    counts = [x for x in STEPS if 1 < x <= _MOST_ITERATIONS]  # Pymanopt counts its start as one
    sides = network_sides({"unfolded": load_model(GENERAL)}) | {
        "Pymanopt, preconditioned": [_pymanopt(all_variables, "max_iterations", counts)],
        "Pymanopt, zero forcing": [
            _pymanopt(phases_alone, "max_iterations", counts),
            _pymanopt(phases_alone, "min_gradient_norm", _GRADIENT_NORMS),
        ],
    }
    validation, test = (_course(source.draw(draws, 0, x)) for x in ("validation", "test"))
    yield from race("`downlink_sum_rate`", sides, validation, test, seconds)
