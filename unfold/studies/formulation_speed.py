"""The benchmark's rows on formulations: the downlink sum rate against Pymanopt, and growth."""

import functools
import importlib.util
from collections.abc import Callable, Iterable, Iterator

from unfold.data.scenario import Scenario
from unfold.evaluation.timing import duration_text, median_instance_times, ratio_text
from unfold.formulations import SHIPPED, DownlinkSumRate
from unfold.methods import solver
from unfold.nn.model import GENERAL, load_model
from unfold.nn.variants import untrained
from unfold.studies.manifolds import Pair, all_variables, by_pymanopt, phases_alone
from unfold.studies.race import STEPS, Course, Ladder, Setting, course, network_ladders, race
from unfold.system.downlink import Downlink
from unfold.system.formulation.problem import FormulationProblem

_MOST_ITERATIONS = 256  # of Pymanopt
_GRADIENT_NORMS = (1, 0.5, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.003)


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
    model, source = load_model(GENERAL), DownlinkSumRate().source(Scenario())
    counts = [x for x in STEPS if 1 < x <= _MOST_ITERATIONS]  # Pymanopt counts its start as one
    sides = {
        "trained": network_ladders({"unfolded": model}),
        "untrained": network_ladders({"unfolded": untrained(model)}),
        "Pymanopt, preconditioned": [_pymanopt(all_variables, "max_iterations", counts)],
        "Pymanopt, zero forcing": [
            _pymanopt(phases_alone, "max_iterations", counts),
            _pymanopt(phases_alone, "min_gradient_norm", _GRADIENT_NORMS),
        ],
    }
    validation, test = (_course(source.draw(draws, 0, x)) for x in ("validation", "test"))
    yield from race("`downlink_sum_rate`", sides, validation, test, seconds)


def formulation_rows(draws: int, seconds: float) -> Iterator[list[str]]:
    """Yield the time of `unfolded` per instance of the paper's scenario, against one thread's."""
    one, two, eager = (solver(threads=1), solver(threads=2), solver(device="cpu"))
    for name in ("downlink_sum_rate", "sum_rate"):
        many = SHIPPED[name]().source(Scenario()).draw(10 * draws)
        cases = {
            f"a batch of {draws}": (one, many[:draws], draws),
            "one alone": (one, many[:1], 1),
            f"a batch of {len(many)}": (one, many, len(many)),
            "two threads": (two, many[:draws], draws),
            "in PyTorch": (eager, many[:draws], draws),
        }
        each = median_instance_times(list(cases.values()), seconds)
        for words, taken in zip(cases, each, strict=True):
            ratio = f"{ratio_text(taken / each[0])} the time"
            yield [f"`{name}`, {words}", duration_text(taken), ratio]
