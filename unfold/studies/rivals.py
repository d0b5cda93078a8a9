"""The benchmark's races of the compiled networks against the classical methods."""

from collections.abc import Iterator, Mapping

from unfold.data.scenario import Scenario
from unfold.evaluation.timing import duration_text, per_instance
from unfold.methods import solver
from unfold.nn.model import COMPILED, load_model
from unfold.nn.variants import untrained
from unfold.studies.race import STARTS, STEPS, Ladder, course, ladder, network_ladders, race

Options = dict[str, int | str]
_TOLERANCES = tuple(float(f"{10 ** (-step / 3):.1g}") for step in range(3, 22))
_DOWNLINK_dBm = (30.0, 10.0)  # zero forcing is at its best at a high SNR, and WMMSE at a low one
_HARD_GOAL, _HARD_DRAWS = 0.99, 32


def _precoding(method: str, *choices: Options) -> list[Ladder]:
    return [ladder(method, "tolerance", _TOLERANCES, **fixed) for fixed in choices]


def _sides(scenario: Scenario) -> dict[str, list[Ladder]]:
    """Return the networks, their untrained layers and the rivals, each with all its settings."""
    models = {name: load_model(name) for name in COMPILED}
    searches = [ladder("search", "iterations", STEPS, starts=starts) for starts in STARTS]
    sides = {
        "trained": network_ladders(models),
        "untrained": network_ladders({"unfolded": untrained(models["unfolded"])}),
        "`search`": [*searches, ladder("search", "iterations", STEPS[-1:])],
    }
    if scenario.link == "downlink":
        changes: list[Options] = [{"changes": count} for count in (0, 1, 2, 8)]
        one_start: list[Options] = [{"starts": 1, "first": "regularised"}]
        one_start += [{"starts": 1, **x} for x in changes]
        sides["`zero_forcing`"] = _precoding("zero_forcing", *changes)
        sides["`wmmse`"] = _precoding("wmmse", *one_start, *changes)
    return sides


def _race(
    title: str, scenario: Scenario, draws: int, seconds: float, *goals: tuple[float, ...]
) -> Iterator[list[str]]:
    validation, test = (course(scenario.draw(draws, 0, x)) for x in ("validation", "test"))
    return race(title, _sides(scenario), validation, test, seconds, *goals)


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
