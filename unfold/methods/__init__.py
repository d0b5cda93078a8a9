"""Every method by name."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING

from unfold.errors import InputError, require
from unfold.methods.method import COMMON, Method, plural
from unfold.methods.table import DOWNLINK, FORMULATION, FROM_PILOTS, METHODS, methods_for, rows_of
from unfold.nn.kinds import PILOTS, Described, kind_of
from unfold.nn.model import Model, load_model
from unfold.system.estimates import Outages
from unfold.system.protocols import AnyProblem, BaseProblem, Solved, Solver, check_instances

if TYPE_CHECKING:
    import torch

FOR_DOWNLINKS = tuple(row.name for row in METHODS if row.kinds == DOWNLINK)


class MethodSolver:
    """A method under its options. It gives each problem to the row for that kind of problem.

    The first row that has all the options is built at once, which checks their values. Any other
    is built when it is needed, since it may load PyTorch.
    """

    def __init__(self, rows: Sequence[Method], options: Mapping[str, object]) -> None:
        self._rows, self._options = {kind: row for row in rows for kind in row.kinds}, options
        own = options.keys() - set(COMMON)
        first = next((row for row in rows if own <= row.options().keys()), rows[0])
        self.name, self._built = first.name, dict.fromkeys(first.kinds, first.solver(options))

    def __call__(self, problem: BaseProblem[Solved], start: Solved | None = None) -> Solved:
        row = self.row(problem)
        if problem.kind not in self._built:
            self._built[problem.kind] = row.solver(self._options)
        return self._built[problem.kind](row.channels(problem) if row.channels else problem, start)

    def row(self, problem: AnyProblem) -> Method:
        """Return the row for a problem, or refuse the problem."""
        check_instances(problem)
        if (kind := problem.kind) in self._rows:
            return self._rows[kind]
        subject, kinds = "this model" if "model" in self._options else self.name, (*self._rows,)
        if kinds == FORMULATION:
            hint = "pass formulation.problem(...), or on the command line formulation=NAME"
        elif kinds == FROM_PILOTS.kinds:
            hint = "pass a Received, such as net.pilots.observe(problem), or a file with names.Y=Y"
        elif kind in FROM_PILOTS.kinds:
            hint = "train a PilotNetwork, and pass it as model="
        elif "model" in self._options:
            hint = "train one with formulation="
        else:
            hint = f"use one of {', '.join(methods_for(kind))}"
        raise InputError(f"{subject} solves {plural(kinds)}, and not {kind}s; {hint}")


def _rows_for_model(model: object) -> list[Method]:
    """Return the rows of `unfolded` that can run a model. Any may run a plain module."""
    loaded, rows = (
        load_model(model) if isinstance(model, str | PathLike) else model,
        rows_of("unfolded"),
    )
    if not isinstance(loaded, Described):
        return rows
    if loaded.kind == PILOTS:
        return [FROM_PILOTS]
    return [x for x in rows if (x.kinds == FORMULATION) == kind_of(loaded).for_formulations]


def solver(
    method: str = "unfolded",
    model: "str | PathLike[str] | Model | torch.nn.Module | None" = None,
    *,
    threads: int | None = None,
    outage: float = 0.05,
    min_rate_outage: float | None = None,
    refine_phases: bool | None = None,
    **options: object,
) -> MethodSolver:
    """Return a function from a problem, and an optional warm `start`, to its solution.

    `method` is a shipped network (unfolded, unfolded_fast, wmmse_pdd, gnn), or exact, exact_cvxpy,
    search, random_ris or no_ris; wmmse and zero_forcing take only a Downlink. `model` replaces
    the shipped network: a file, an `unfold.nn.Network`, or any module from Channels to a Design,
    which is copied as it is now. `threads` defaults to all cores. With `csi_nmse`,
    `outage` is the probability that a floor is missed on the true channels, and the rates are those
    to expect there; `min_rate_outage` gives the users' floors a probability of their own. Few-bit
    designs go through a search over single elements, unless a network expects that not to pay;
    `refine_phases` makes it always or never. Options by method:

        the networks: most_layers, device (runs PyTorch there), layer (a custom class)
        unfolded, unfolded_fast: most_work, the most layers per instance, summed over its starts
        exact, exact_cvxpy: iterations, tolerance, seed, the pdd_* settings of `Exact`, and start:
            "random", or "network" for the first start of the shipped `unfolded`
        search, random_ris, no_ris: starts, iterations, seed
        zero_forcing: iterations, tolerance, changes; wmmse: those, starts (1 or 2) and first

    With a `PilotNetwork` as its model, the solver takes a `Received`, and obeys `outage` too.
    `unfolded`, `search`, `random_ris` and `no_ris` also take the instances of a `Formulation`, and
    `slsqp` only those. There `fixed` holds variables at given values, as in {"phi": phases}, and
    the searches have `rounds` too. `slsqp` has starts, iterations and seed.
    """
    rows = rows_of(method)
    outages = vars(Outages(outage, min_rate_outage))  # checks them for every method
    if model is not None:
        require(rows[0].model, f"method {method} takes no model")
        rows, options["model"] = _rows_for_model(model), copy.deepcopy(model)
    common = {"threads": threads, "refine_phases": refine_phases, **outages}
    return MethodSolver(rows, common | options)


def tracked(solve: Solver, slots: Iterable[BaseProblem[Solved]]) -> Iterator[Solved]:
    """Yield the designs of one slot after another, each started from the last."""
    solution = None
    for problem in slots:
        yield (solution := solve(problem, solution))


def convergence_advice(is_network: bool, options: str = "options") -> str:
    """Return what to do about designs that stopped at a network's limit, or another method's.

    `options` is the key under which the user's command takes the method's options.
    """
    if is_network:
        return f"raise {options}.most_layers or most_work, or compare with method=search"
    return f"raise {options}.iterations, or for search {options}.starts"
