"""Given designs, scored on given channels."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from unfold.errors import InputError, require
from unfold.io.values import as_numbers
from unfold.runtime.algebra import adjoint
from unfold.system.cascades import at_phases
from unfold.system.check import NOT_FINITE, OUTAGE, Designs, allocate, record
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages, adapt_filters, expect, flag_outages
from unfold.system.precoders import DownlinkSolution, check_precoders, checked, with_precoders
from unfold.system.problem import Problem, chunk_rows, user_budgets
from unfold.system.protocols import BaseProblem, Claims, Solved, check_instances
from unfold.system.samples import expect_precoders
from unfold.system.scaling import blank_instance, scale
from unfold.system.sinr import blank_candidate, effective_channels, mmse_filters, signatures
from unfold.system.solution import Kind, Solution, check_fit
from unfold.system.uncertainty import receive

_ROUNDING, _ROUNDING_WATTS = 1e-4, 1e-9  # a power may be this far below 0: relative, and in W
_NO_BUDGET = 1e-100  # watts; stands in for a budget of 0, which any power then exceeds
_FILTER_STEPS = 12


def _checked(
    problem: Problem, phi: np.ndarray, W: np.ndarray, q: np.ndarray, filters: np.ndarray | None
) -> Designs:
    """Return the verdicts on designs in SI units, with their filters (n, S, Nr) or the best."""
    problem, out = at_phases(problem, phi), allocate(len(problem), problem.dimensions)
    instance = blank_instance(problem.dimensions)
    candidate = blank_candidate(problem.dimensions, W.shape[2])
    shares = np.column_stack([q / (user_budgets(problem) + _NO_BUDGET), np.ones(len(problem))])
    beams = W / np.sqrt(problem.P_BS + _NO_BUDGET)[:, None, None]
    for i in range(len(problem)):
        scale(problem.variables, i, instance)
        candidate.phi[:], candidate.W[:], candidate.x[:] = phi[i], beams[i].T, shares[i]
        effective_channels(instance, candidate)
        if filters is None:
            signatures(candidate)
            mmse_filters(candidate)
        else:
            candidate.U[:] = filters[i]
        record(problem.variables, i, instance, candidate, out)
    return out


def rescore(problem: Problem, design: Designs) -> Designs:
    """Return the designs, filters included, with the rates and verdicts of these channels."""
    out = _checked(problem, design.phi, design.W, design.q, design.filters)
    return out.with_statistics_of(design)


def _still_flagged(solution: Kind, anew: Designs) -> Kind:
    """Return designs that were checked anew. One that the solution has flagged stays infeasible.

    A design that is flagged only for its risk of an outage is left to the new check.
    """
    faults = solution.designs.faults
    flagged = (faults & ~OUTAGE) != 0
    anew.faults[flagged] |= faults[flagged]
    anew.sum_rate[flagged] = 0.0
    result = type(solution)(anew)
    result.status = np.where(flagged, solution.status, result.status)
    return result


def rescore_uplink(problem: Problem, solution: object, role: str) -> Solution:
    """Return a solution with the rates and verdicts of these channels, taken as exact."""
    designs = check_fit(problem, solution, role)
    assert isinstance(solution, Solution)
    return _still_flagged(solution, rescore(problem, designs))


def rescore_downlink(problem: Downlink, solution: object, role: str) -> DownlinkSolution:
    """Return a solution with the rates and verdicts of these channels."""
    designs = check_precoders(problem, solution, role)
    assert isinstance(solution, DownlinkSolution)
    anew = checked(problem, with_precoders(designs.phi, designs.W))
    return _still_flagged(solution, anew.with_statistics_of(designs))


def _allow_for_errors(problem: Problem, designs: Designs, outages: Outages) -> None:
    """Give the designs for estimated channels their filters, verdicts and mean rates."""
    estimated = np.flatnonzero((problem.csi_nmse > 0) & (designs.faults & NOT_FINITE == 0))
    for chunk in chunk_rows(len(estimated), problem.sizes.M):
        part, design = problem[rows := estimated[chunk]], designs.take(rows)
        reception = receive(part, design)
        for _ in range(_FILTER_STEPS):
            adapt_filters(part, reception, design.filters, outages)
        design = rescore(part, design)
        flag_outages(part, design, outages)
        expect(part, design)
        designs.put(rows, design)


def _per_instance(name: str, value: ArrayLike, n: int, size: int) -> np.ndarray:
    array = as_numbers(name, value)
    require(
        array.shape in ((), (size,), (1, size), (n, size)),
        f"{name} has shape {array.shape}; expected ({n}, {size}), or ({size},) for all instances",
    )
    return np.broadcast_to(array, (n, size))


def _beams(value: ArrayLike, n: int, Nt: int) -> np.ndarray:
    """Return W as (n, Nt, at most Nt), with the same W W^H."""
    W = as_numbers("W", value).astype(complex)
    given = W.shape
    require(
        not (given == (n, Nt) and n == Nt > 1),
        f"W has shape {given}: a beam per instance, or one matrix for all? Pass W[..., None] or "
        "W[None]",
    )
    if given in ((Nt,), (n, Nt)):
        W = W[..., None]
    W = W if W.ndim == 3 else W[None]
    require(
        W.ndim == 3 and W.shape[0] in (1, n) and W.shape[1] == Nt,
        f"W has shape {given}; expected ({n}, {Nt}, beams) or ({n}, {Nt}), with or without the "
        "first axis",
    )
    if W.shape[2] > Nt:
        W = adjoint(np.linalg.qr(adjoint(W)).R)
    return np.broadcast_to(W, (n, *W.shape[1:]))


def _check_names(variables: Mapping[str, ArrayLike], *names: str) -> None:
    require(
        set(variables) == set(names),
        f"the design has {', '.join(variables) or 'nothing'}; expected "
        f"{', '.join(names[:-1])} and {names[-1]}",
    )


def _with_claims(solution: Kind, claims: Claims) -> Kind:
    n = len(solution)
    for name, value in claims._asdict().items():
        numbers = as_numbers(name, value)
        require(numbers.shape in ((), (n,)), f"{name} has shape {numbers.shape}; expected ({n},)")
        getattr(solution, name)[:] = numbers
    return solution


@np.errstate(all="ignore")  # what is not finite is flagged
def score_uplink(
    problem: Problem, variables: Mapping[str, ArrayLike], claims: Claims, outages: Outages
) -> Solution:
    """Return the designs phi, W and q with the best filters, and their verdicts."""
    _check_names(variables, "phi", "W", "q")
    n, M, K, Nt, _ = problem.sizes
    phi = _per_instance("phi", variables["phi"], n, M).astype(complex)
    q = _per_instance("q", variables["q"], n, K)
    require(not np.imag(q).any(), "q is complex; expected powers in W")
    negative = q.real < -_ROUNDING * user_budgets(problem).max(1)[:, None] - _ROUNDING_WATTS
    for row, user in np.argwhere(negative)[:1]:
        raise InputError(
            f"q is negative, as {q.real[row, user]:.3g} in instance {row}; expected powers in W"
        )
    W = _beams(variables["W"], n, Nt)
    designs = _checked(problem, phi, W, q.real.astype(float).clip(0), None)
    _allow_for_errors(problem, designs, outages)
    return _with_claims(Solution(designs), claims)


@np.errstate(all="ignore")
def score_downlink(
    problem: Downlink, variables: Mapping[str, ArrayLike], claims: Claims, outages: Outages
) -> DownlinkSolution:
    """Return the designs phi and W with their verdicts. Without a surface, phi may be absent."""
    n, M, K, Nt, _ = problem.sizes
    variables = variables if M else {"phi": 1, **variables}
    _check_names(variables, "phi", "W")
    phi, W = _per_instance("phi", variables["phi"], n, M), as_numbers("W", variables["W"])
    require(
        W.shape in ((Nt, K), (1, Nt, K), (n, Nt, K)),
        f"W has shape {W.shape}; expected ({n}, {Nt}, {K}), or ({Nt}, {K}) for all instances: a "
        "column per user",
    )
    out = with_precoders(phi, np.broadcast_to(W, (n, Nt, K)))
    out = expect_precoders(problem, checked(problem, out), outages)
    return _with_claims(DownlinkSolution(out), claims)


def score(
    problem: BaseProblem[Solved],
    *,
    phi: ArrayLike | None = None,
    W: ArrayLike | None = None,
    q: ArrayLike | None = None,
    iterations: ArrayLike = 0,
    converged: ArrayLike = True,
    outage: float = 0.05,
    min_rate_outage: float | None = None,
    **variables: ArrayLike,
) -> Solved:
    """Return anyone's designs with the best (MMSE) filters, checked in float64.

    phi (n, M) holds complex reflection coefficients, W (n, Nt, beams) or (n, Nt) the probing beams
    in √W, and q (n, K) the users' powers in W. Each is an array or a tensor, and without the first
    axis holds for all instances. Nothing is repaired: a design that breaks a constraint is flagged,
    and has `sum_rate` 0. `iterations` and `converged`, one value or one per instance, pass on your
    method's statistics. A power just below 0, as convex solvers return it, counts as 0.

    With `csi_nmse` the channels are estimates, as for `solver`. The filters then allow for the
    errors, the rates are those to expect on the true channels, and a design is flagged if it would
    miss a floor more often than `outage`, or a user's more often than `min_rate_outage` if given.

    For a Downlink give phi, unless it has no surface, and the precoders W (n, Nt, K) in √W. For
    the instances of a formulation, give its own variables by name.
    """
    variables |= {name: x for name, x in (("phi", phi), ("W", W), ("q", q)) if x is not None}
    check_instances(problem)
    return problem.scored(
        variables, Claims(iterations, converged), Outages(outage, min_rate_outage)
    )
