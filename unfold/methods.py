"""Every method by name."""

import copy
import functools
import inspect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from unfold.errors import InputError, require
from unfold.io.layout import choice
from unfold.nn.architecture import BUILT_IN_LAYER, OWN_LAYERS, Architecture
from unfold.nn.model import GENERAL, SHIPPED, Model, load_model
from unfold.solvers.as_given import AsGiven
from unfold.solvers.robust import Robust
from unfold.solvers.search.few_bits import FewBits
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages
from unfold.system.instances import Instances
from unfold.system.precoders import through_uplink
from unfold.system.problem import Problem, check_problem, without_ris
from unfold.system.solution import Solution, Solver

if TYPE_CHECKING:
    from unfold.nn.eager import AnyNetwork

METHODS = (*SHIPPED, "exact", "exact_cvxpy", "search", "random_ris", "no_ris")  # for either link
FOR_DOWNLINKS = ("wmmse", "zero_forcing")
ALL_METHODS = (*METHODS, *FOR_DOWNLINKS)
FOR_FORMULATIONS = ("unfolded", "search", "slsqp")


def solver(
    method: str = "unfolded",
    model: "str | PathLike[str] | Model | AnyNetwork | None" = None,
    *,
    threads: int | None = None,
    outage: float = 0.05,
    min_rate_outage: float | None = None,
    refine_phases: bool = True,
    **options: Any,
) -> Solver:
    """Return a function from a Problem or a Downlink, and an optional warm `start`, to designs.

    `method` is a shipped network (unfolded, unfolded_fast, wmmse_pdd, gnn), or exact, exact_cvxpy,
    search, random_ris or no_ris; wmmse and zero_forcing take only a Downlink. `model` replaces
    the shipped network: a file, an `unfold.nn.Network`, or any module from Channels to a Design,
    which is copied as it is now. `threads` defaults to all cores. With `csi_nmse`,
    `outage` is the probability that a floor is missed on the true channels, and the rates are those
    to expect there; `min_rate_outage` gives the users' floors a probability of their own. Without
    `refine_phases`, few-bit designs are the method's own, and skip the search over single
    elements. Options by method:

        the networks: most_layers, device (runs PyTorch there), layer (a custom class)
        exact, exact_cvxpy: iterations, tolerance, seed, the pdd_* settings of `Exact`, and start:
            "random", or "network" for the first start of the shipped `unfolded`
        search, random_ris, no_ris: starts, iterations, seed
        zero_forcing: iterations, tolerance, changes; wmmse: those, starts (1 or 2) and first

    `unfolded` and `search` also take the instances of a `Formulation`; there `search` has `rounds`
    too. `slsqp` takes only those, and has starts, iterations and seed.
    """
    method = choice("method", str(method), (*ALL_METHODS, "slsqp")) or method
    Outages(outage, min_rate_outage)  # checks them for every method
    require(model is None or method in SHIPPED, f"method {method} takes no model")
    build: Any
    if method in SHIPPED:
        build, fixed = network_solver, {"model": method if model is None else model}
    elif method.startswith("exact"):
        from unfold.solvers.exact.algorithm2 import Exact

        build, fixed = Exact, {"subproblems": "direct" if method == "exact" else "cvxpy"}
    elif method == "slsqp":
        from unfold.solvers.slsqp import Slsqp

        build, fixed = Slsqp, {}
    elif method in FOR_DOWNLINKS:
        from unfold.solvers.downlink import Wmmse, ZeroForcing

        build, fixed = Wmmse if method == "wmmse" else ZeroForcing, {}
    else:
        from unfold.solvers.search.multistart import NoRis, RandomRis, Search

        build, fixed = {"search": Search, "random_ris": RandomRis, "no_ris": NoRis}[method], {}
    given = dict(options)
    rounds = options.pop("rounds", None) if method == "search" else None
    start = options.pop("start", "random") if method.startswith("exact") else None
    _check_options(method, build, fixed, options)
    solve = build(threads=threads, **fixed, **options)
    if method in FOR_DOWNLINKS:
        return AsGiven(solve)
    if getattr(solve, "general", False):
        return solve
    require(start in (None, "random", "network"), f"start is {start}; expected random or network")
    if start == "network":
        solve = _from_networks_start(solve, threads)
    if refine_phases and method not in ("random_ris", "no_ris"):
        solve = FewBits(solve, threads)
    if start is not None:
        return ForEitherLink(solve)
    robust = ForEitherLink(Robust(solve, outage, min_rate_outage), method != "random_ris")
    if method == "no_ris":
        return WithoutRis(robust)
    if method in ("unfolded", "search") and model is None:
        return ForAnyProblem(
            robust if rounds is None else None, method, given | {"threads": threads}
        )
    return robust


@dataclass(frozen=True)
class ForEitherLink:
    """A method for the uplink, which solves a Downlink through its dual."""

    solve: Solver
    moves_phases: bool = True

    def __call__(self, problem: Any, start: Any = None) -> Any:
        if getattr(problem, "cascade_rest", None) is not None:
            return AsGiven(self, self.moves_phases)(problem, start)
        if isinstance(problem, Downlink):
            return through_uplink(self.solve, problem, start)
        return self.solve(problem, start)


@dataclass
class ForAnyProblem:
    """A method that takes both a Problem, by `solve`, and the instances of a formulation."""

    solve: Solver | None
    method: str
    options: dict[str, Any]

    @functools.cached_property
    def general(self) -> Any:
        """The solver for formulations. It loads PyTorch, so it is made on first use."""
        if self.method == "unfolded":
            return network_solver(GENERAL, **self.options)
        from unfold.nn.formulation.solver import FormulationSearch

        return FormulationSearch(**self.options)

    def __call__(self, problem: Any, start: Any = None) -> Any:
        if not isinstance(problem, Instances) and hasattr(problem, "formulation"):
            return self.general(problem, start)
        if self.solve is None:
            raise InputError("the option rounds of search needs a formulation")
        return self.solve(problem, start)


def formulation_solver(model: "Model | AnyNetwork", device: str | None = None) -> Any:
    """Return a model as a solver of formulations."""
    require(model.general, "this model is for the paper's problem; train one with formulation=")
    return network_solver(model, None, device)


@dataclass(frozen=True)
class WithoutRis:
    """A solver whose designs are for the problem without its surface."""

    solve: Solver

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        check_problem(getattr(problem, "uplink", problem))
        return self.solve(without_ris(problem), start)


def _from_networks_start(exact: Any, threads: int | None) -> Solver:
    model = load_model("unfolded")
    model.architecture = replace(model.architecture, branches=1, most_layers=1)
    model.weights["layer.controller.constant.radius"] -= 99  # its one step has no length
    first = network_solver(model, threads)

    def solve(problem: Problem, start: Solution | None = None) -> Solution:
        check_problem(problem)
        return exact(problem, first(problem.replace(phase_bits=0)) if start is None else start)

    return solve


def tracked(solve: Solver, slots: Iterable[Problem]) -> Iterator[Solution]:
    """Yield the designs of one slot after another, each started from the last."""
    solution = None
    for problem in slots:
        yield (solution := solve(problem, solution))


def has_fixed_depth(model: "Model | AnyNetwork | None") -> bool:
    """Return whether a model is meant to stop after its layers, whether or not it has converged."""
    if model is None:
        return False
    return not model.settles or model.architecture.most_layers <= model.architecture.layers


def convergence_advice(model: "Model | AnyNetwork | None", options: str = "options") -> str:
    """Return what to do about designs that stopped at a model's limit, or a classical method's.

    `options` is the key under which the user's command takes the method's options.
    """
    if model is None:
        return f"raise {options}.iterations, or for search {options}.starts"
    return f"raise {options}.most_layers, or compare with method=search"


def _check_options(method: str, build: Any, fixed: dict[str, Any], options: dict[str, Any]) -> None:
    known = {
        k: p.annotation for k, p in inspect.signature(build).parameters.items() if k not in fixed
    }
    for name, value in options.items():
        require(name in known, f"method {method} has no option {name}; it has {', '.join(known)}")
        plain = value.item() if isinstance(value, np.generic) else value
        kind = known[name]
        require(
            name == "device" or isinstance(plain, int | float if kind is float else kind),
            f"option {name} is {value!r}; expected {getattr(kind, '__name__', kind)}",
        )


def trusted_model(name: str | PathLike[str], layer: str | None) -> Model:
    """Load a model. A file cannot make us import code: the caller must name a custom layer."""
    model = load_model(name)
    stored = model.architecture.layer
    require(
        layer is not None or stored in OWN_LAYERS,
        f"{name} uses the custom layer {stored}; to import and run it, pass layer={stored}",
    )
    if stored not in OWN_LAYERS and layer is not None:
        model.architecture = replace(model.architecture, layer=layer)
    return model


def network_solver(
    model: "str | PathLike[str] | Model | AnyNetwork",
    threads: int | None,
    device: str | None = None,
    layer: str | None = None,
    most_layers: int | None = None,
) -> Any:
    """Return a network on the kernel if it can run there and no device is named, or in PyTorch."""
    loaded = trusted_model(model, layer) if isinstance(model, str | PathLike) else model
    if hasattr(loaded, "named_parameters"):
        from unfold.nn.eager import as_network

        loaded = as_network(loaded)  # type: ignore[arg-type]
    require(
        isinstance(getattr(loaded, "architecture", None), Architecture),
        f"model is {type(model).__name__}; expected a path or an unfold.nn.Network",
    )
    if most_layers is not None:
        replace(loaded.architecture, most_layers=most_layers)  # checks the value
        loaded = copy.deepcopy(loaded)
        loaded.architecture.most_layers = most_layers
    if device is None and loaded.architecture.layer == BUILT_IN_LAYER:
        from unfold.nn.kernel.solver import KernelSolver

        return KernelSolver(as_model(loaded), threads)
    from unfold.nn.eager import (
        eager_solver,  # PyTorch is slow to import
        to_network,
    )

    return eager_solver(to_network(loaded), device, threads)


def as_model(network: "Model | AnyNetwork") -> Model:
    """Return the weights of a model or a network as plain arrays."""
    if isinstance(network, Model):
        return network
    from unfold.nn.eager import to_model

    return to_model(network)
