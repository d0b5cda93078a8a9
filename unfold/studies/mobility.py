"""The rate that moving users get from a design that is outdated by the time it is computed."""

from unfold.data.reciprocity import LIGHT_SPEED
from unfold.evaluation.named_methods import classical
from unfold.evaluation.plots import SUM_RATE
from unfold.evaluation.statistics import curve, mean
from unfold.evaluation.timing import duration_text, median_instance_times, one_thread
from unfold.io.charts import Chart
from unfold.solvers.finish import finish, workspace_with
from unfold.solvers.warm_start import warm_candidate
from unfold.studies.context import FigureContext, Study
from unfold.system.check import allocate
from unfold.system.problem import Problem
from unfold.system.solution import Solution

_TIMED_DRAWS, _TIMED_SECONDS = 8, 0.5


def delivered(problem: Problem, design: Solution) -> Solution:
    """Return earlier designs on present channels, with new filters and repaired to the floors.

    A design meets its floors with equality, so without the repair any delay would violate one.
    """
    out = allocate(len(problem), problem.dimensions)
    for index in range(len(problem)):
        instance, candidate, _ = workspace = workspace_with(problem, index)
        warm_candidate(problem.variables, index, instance, design.designs, index, candidate)
        finish(problem.variables, index, workspace, out)
    return Solution(out)


def moving_users(context: FigureContext) -> Study:
    """Delivered rate against the users' speed. Each design is as late as one call takes."""
    s, problem = context.settings, context.problem()
    one_start = classical("search", "search, one start", "--", starts=1)
    methods = [*context.networks, one_start, classical("search"), classical("exact")]
    methods = [method for method in methods if not method.refusal(problem)]
    with one_thread():
        calls = [(method.build(1), problem[:_TIMED_DRAWS], 1) for method in methods]
        delays = median_instance_times(calls, _TIMED_SECONDS)
    speeds, curves = s.grids["speed"], []
    for method, delay in zip(methods, delays, strict=True):
        design, points = method.solve(problem, s.cache), []
        for speed in speeds:
            doppler = speed * s.carrier_hz / LIGHT_SPEED
            _, later = s.scenario.trajectory(
                s.draws, 2, doppler_hz=doppler, slot_seconds=delay, seed=s.seed
            )
            points.append(mean(delivered(later, design).sum_rate))
        label = f"{method.label}, {duration_text(delay)}"
        curves.append(curve(label, speeds, points, method.style, method.line))
    caption = (
        f"Rate under Clarke's fading at {s.carrier_hz / 1e9:g} GHz. Phases, beam and powers arrive "
        "as late as one call takes on one thread; the filters and the repair use the new channels."
    )
    xlabel, axes = "Users' speed (m/s)", {"xscale": "log"}
    return Study([Chart("rate_against_speed", caption, xlabel, SUM_RATE, curves, axes)])
