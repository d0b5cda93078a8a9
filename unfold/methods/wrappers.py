"""Solvers that are made from other solvers. Their keywords are options of the methods."""

from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING

from unfold.errors import require
from unfold.nn.model import Model, load_model
from unfold.nn.solving import network_solver, trusted_model
from unfold.solvers.search.few_bits import FewBits
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages
from unfold.system.precoders import through_uplink
from unfold.system.problem import Problem, target_floors
from unfold.system.solution import BaseSolution, Solution, Solver, UplinkSolver

if TYPE_CHECKING:
    from unfold.nn.network import Network
    from unfold.system.formulation.problem import FormulationProblem


@dataclass(frozen=True)
class ForEitherLink:
    """A method for the uplink, which solves a Downlink through its dual."""

    solve: Solver

    def __call__(self, problem: Problem | Downlink, start: object = None) -> BaseSolution:
        if isinstance(problem, Downlink):
            return through_uplink(self.solve, problem, start)
        return self.solve(problem, start)


def refined(solve: UplinkSolver, threads: int | None, refine_phases: bool | None) -> UplinkSolver:
    """Return the method with the search over single elements after it, if that is wanted."""
    if refine_phases is None:
        return FewBits(solve, threads, always=False)
    return FewBits(solve, threads) if refine_phases else solve


def started(solve: UplinkSolver, threads: int | None, start: str = "random") -> UplinkSolver:
    """Return the method from its own random start, or from the first start of `unfolded`."""
    require(start in ("random", "network"), f"start is {start}; expected random or network")
    if start == "random":
        return solve
    model = load_model("unfolded")
    model.architecture = replace(model.architecture, branches=1, most_layers=1)
    model.weights["layer.controller.constant.radius"] -= 99  # its one step has no length
    first = network_solver(model, threads)

    def from_first(problem: Problem, start: Solution | None = None) -> Solution:
        return solve(problem, first(problem.replace(phase_bits=0)) if start is None else start)

    return from_first


# The rest is for pilots and for formulations, whose modules load PyTorch.


def thorough(threads: int | None) -> UplinkSolver:
    """Return `unfolded` with starts for more sets of users, and with a later stop.

    Training taught it to try few starts. That costs up to 1% under a strong line of sight, and
    saves little beside the time of an estimate. Without floors, those starts stand in for the
    restart rounds, which take longer.
    """
    model = load_model("unfolded")
    model.weights["start_selector.constant.window"] += 2
    model.weights["layer.controller.constant.extrapolation"] += 1
    once = replace(model, architecture=replace(model.architecture, rounds=0))
    whole, quick = (network_solver(x, threads) for x in (model, once))

    def solved(problem: Problem, start: Solution | None = None) -> Solution:
        has_floors = problem.min_rate.any() or target_floors(problem).any()
        return (whole if has_floors else quick)(problem, start)

    return solved


def from_pilots(
    solve: Solver,
    model: "str | PathLike[str] | Model | Network",
    outage: float,
    min_rate_outage: float | None,
    layer: str | None = None,
) -> Solver:
    """Return the method behind a model that estimates the channels from pilots."""
    from unfold.nn.pilots.network import as_pilot_network
    from unfold.nn.pilots.solver import PilotSolver

    given = trusted_model(model, layer) if isinstance(model, str | PathLike) else model
    return PilotSolver(as_pilot_network(given), solve, Outages(outage, min_rate_outage))


def holding(solve: Solver, fixed: dict | None = None) -> Solver:
    """Return the method with some variables held at the values of `fixed`."""
    from unfold.system.formulation.fixed import WithFixed

    return solve if fixed is None else WithFixed(solve, fixed)


def on_random_surface(solve: Solver, seed: int = 0) -> Solver:
    """Return the method with the surface's variables drawn, and held."""
    from unfold.system.formulation import fixed, surface

    return fixed.WithFixed(solve, partial(surface.random_surface, seed=seed))


def without_surface(problem: "FormulationProblem") -> "FormulationProblem":
    """Return the instances with the surface's channels at 0."""
    from unfold.system.formulation import surface

    return surface.without_surface(problem)
