"""Every method: how it is built, what it takes, and how a comparison budgets and draws it."""

from dataclasses import replace
from functools import partial

from unfold.io.layout import choice
from unfold.methods.method import Budget, Method
from unfold.methods.wrappers import (
    ForEitherLink,
    from_pilots,
    holding,
    on_random_surface,
    refined,
    started,
    thorough,
    without_surface,
)
from unfold.nn.model import GENERAL
from unfold.nn.solving import network_solver
from unfold.solvers import downlink
from unfold.solvers.as_given import AsGiven
from unfold.solvers.exact import algorithm2
from unfold.solvers.robust import Robust
from unfold.solvers.robust_downlink import RobustDownlink
from unfold.solvers.search.multistart import NoRis, RandomRis, Search
from unfold.system.instances import Instances
from unfold.system.pilots import Received
from unfold.system.problem import without_ris

UPLINK, DOWNLINK, FORMULATION = ("uplink",), ("downlink",), ("formulation",)
LINKS = UPLINK + DOWNLINK

_ON_CASCADES = partial(AsGiven, refines=True)
_ROBUST = Robust, ForEitherLink, RobustDownlink
_UNADAPTED = partial(RobustDownlink, adapts=False)  # else zero forcing would be that no longer
_SEARCH_BUDGETS = (
    Budget("1 start, 3 its", {"starts": 1, "iterations": 3}),
    Budget("1 start, 10 its", {"starts": 1, "iterations": 10}),
    Budget("4 starts", {"starts": 4}),
)
_ONE_START = Budget("one start", {"starts": 1})


def _hurried(family: str, line: str, **options: int | str) -> tuple[Budget, ...]:
    """Return what a user in a hurry would set, since the defaults seek the last 0.1% of a rate."""
    others = (
        Budget(f"{family}, to {x:g}", {**options, "tolerance": x}, family, line)
        for x in (1e-2, 1e-3, 1e-5)
    )
    return Budget(family, {**options, "tolerance": 1e-4}, family, line, in_table=True), *others


def _exact_refusal(problem: Instances) -> str | None:
    return algorithm2.refusal(problem.uplink)


_UNFOLDED = Method(
    "unfolded",
    LINKS,
    partial(network_solver, for_formulations=False),
    (refined, *_ROBUST, _ON_CASCADES),
    model="unfolded",
    style="unfolded",
)
_EXACT = Method(
    "exact",
    LINKS,
    partial(algorithm2.Exact, subproblems="direct"),
    (started, refined, ForEitherLink, _ON_CASCADES),
    refusal=_exact_refusal,
    style="exact",
)
_IN_PAPERS_SETTING = replace(_UNFOLDED, baseline_for=UPLINK, papers_setting=True)
_SEARCH = Method(
    "search",
    FORMULATION,
    "unfold.nn.formulation.solver:FormulationSearch",
    (holding,),
    style="search",
)
_RANDOM_RIS = replace(
    _SEARCH, name="random_ris", wrappers=(on_random_surface,), style="random_ris", level=False
)

METHODS = (
    _UNFOLDED,
    replace(_UNFOLDED, name="unfolded_fast", model="unfolded_fast", style="unfolded_fast"),
    replace(
        _EXACT,
        baseline_for=UPLINK,
        budgets=(Budget("network's start", {"start": "network"}, "network's start", "-."),),
        cut_by="iterations",
    ),
    replace(_EXACT, name="exact_cvxpy", build=partial(algorithm2.Exact, subproblems="cvxpy")),
    Method(
        "wmmse",
        DOWNLINK,
        downlink.Wmmse,
        (_UNADAPTED, _ON_CASCADES),
        refusal=partial(downlink.refusal, method="wmmse"),
        baseline_for=DOWNLINK,
        budgets=_hurried("from zero forcing", "--", starts=1, changes=0)
        + _hurried("from regularised", ":", starts=1, first="regularised"),
        style="wmmse",
    ),
    Method(
        "zero_forcing",
        DOWNLINK,
        downlink.ZeroForcing,
        (_UNADAPTED, _ON_CASCADES),
        refusal=partial(downlink.refusal, method="zero_forcing"),
        baseline_for=DOWNLINK,
        budgets=_hurried("no user search", "--", changes=0),
        style="zero_forcing",
    ),
    Method(
        "search",
        LINKS,
        Search,
        (refined, *_ROBUST, _ON_CASCADES),
        baseline_for=LINKS,
        # One start is the baseline nearest to a network in speed.
        budgets=(_ONE_START._replace(line="--", in_table=True), *_SEARCH_BUDGETS),
        style="search",
    ),
    Method(
        "random_ris",
        LINKS,
        RandomRis,
        (*_ROBUST, partial(AsGiven, refines=False)),
        baseline_for=LINKS,
        budgets=(_ONE_START, *_SEARCH_BUDGETS),
        style="random_ris",
        level=False,
    ),
    Method(
        "no_ris",
        LINKS,
        NoRis,
        _ROBUST,
        channels=without_ris,
        baseline_for=LINKS,
        budgets=(_ONE_START, *_SEARCH_BUDGETS),
        style="no_ris",
        level=False,
    ),
    # These have no stopping rule, so their rates depend on what they were trained for.
    replace(_IN_PAPERS_SETTING, name="wmmse_pdd", model="wmmse_pdd", style="wmmse_pdd"),
    replace(_IN_PAPERS_SETTING, name="gnn", model="gnn", style="gnn"),
    replace(
        _UNFOLDED,
        kinds=FORMULATION,
        build=partial(network_solver, for_formulations=True),
        wrappers=(holding,),
        model=GENERAL,
        baseline_for=FORMULATION,
    ),
    replace(_SEARCH, baseline_for=FORMULATION),
    replace(_SEARCH, name="slsqp", build="unfold.solvers.slsqp:Slsqp", style="slsqp"),
    _RANDOM_RIS,
    replace(_RANDOM_RIS, name="no_ris", channels=without_surface, style="no_ris"),
)
# Only a model selects the second row, since we ship none for pilots. The first is what it would do
# if it knew the channels.
THOROUGH = replace(_UNFOLDED, build=thorough)
FROM_PILOTS = replace(
    THOROUGH, kinds=(Received.kind,), wrappers=(refined, ForEitherLink, from_pilots)
)


def methods_for(kind: str) -> dict[str, Method]:
    """Return the methods for a kind of problem, by name."""
    return {row.name: row for row in METHODS if kind in row.kinds}


def rows_of(name: str) -> list[Method]:
    """Return the rows of a method, whose name may be in any case."""
    known = choice("method", str(name), dict.fromkeys(row.name for row in METHODS))
    return [row for row in METHODS if row.name == known]
