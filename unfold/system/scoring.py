"""Given designs, scored on given channels."""

from typing import Any

import numpy as np

from unfold.errors import InputError, require
from unfold.io.conversion import as_numbers
from unfold.runtime.algebra import adjoint
from unfold.system.cascades import at_phases
from unfold.system.check import NOT_FINITE, Designs, allocate, record
from unfold.system.downlink import Downlink
from unfold.system.estimates import Outages, adapt_filters, expect, flag_outages
from unfold.system.precoders import DownlinkSolution, checked, with_precoders
from unfold.system.problem import Problem, check_problem, chunk_rows, user_budgets
from unfold.system.scaling import blank_instance, scale
from unfold.system.sinr import blank_candidate, effective_channels, mmse_filters, signatures
from unfold.system.solution import Solution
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


def rescore(problem: Problem | Downlink, design: Designs) -> Designs:
    """Return the designs, filters included, with the rates and verdicts of these channels."""
    if isinstance(problem, Downlink):
        out = checked(problem, with_precoders(design.phi, design.W))
    else:
        out = _checked(problem, design.phi, design.W, design.q, design.filters)
    return out.with_statistics_of(design)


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


def _per_instance(name: str, value: Any, n: int, size: int) -> np.ndarray:
    array = as_numbers(name, value)
    require(
        array.shape in ((), (size,), (1, size), (n, size)),
        f"{name} has shape {array.shape}; expected ({n}, {size}), or ({size},) for all instances",
    )
    return np.broadcast_to(array, (n, size))


def _beams(value: Any, n: int, Nt: int) -> np.ndarray:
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


def _uplink_designs(problem: Problem, phi: Any, W: Any, q: Any) -> Solution:
    n, M, K, Nt, _ = problem.sizes
    phi, q = _per_instance("phi", phi, n, M).astype(complex), _per_instance("q", q, n, K)
    require(not np.imag(q).any(), "q is complex; expected powers in W")
    negative = q.real < -_ROUNDING * user_budgets(problem).max(1)[:, None] - _ROUNDING_WATTS
    for row, user in np.argwhere(negative)[:1]:
        raise InputError(
            f"q is negative, as {q.real[row, user]:.3g} in instance {row}; expected powers in W"
        )
    return Solution(_checked(problem, phi, _beams(W, n, Nt), q.real.astype(float).clip(0), None))


def _downlink_designs(problem: Downlink, phi: Any, W: Any) -> DownlinkSolution:
    (n, M, K, Nt, _), W = problem.sizes, as_numbers("W", W)
    require(
        W.shape in ((Nt, K), (1, Nt, K), (n, Nt, K)),
        f"W has shape {W.shape}; expected ({n}, {Nt}, {K}), or ({Nt}, {K}) for all instances: a "
        "column per user",
    )
    out = with_precoders(_per_instance("phi", phi, n, M), np.broadcast_to(W, (n, Nt, K)))
    return DownlinkSolution(checked(problem, out))


def score(
    problem: Any,
    *,
    phi: Any = None,
    W: Any = None,
    q: Any = None,
    iterations: Any = 0,
    converged: Any = True,
    outage: float = 0.05,
    min_rate_outage: float | None = None,
    **variables: Any,
) -> Any:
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
    if not isinstance(problem, Problem) and hasattr(problem, "formulation"):
        from unfold.system.formulation.solution import scored  # it loads PyTorch

        return scored(problem, variables, "the design", iterations=iterations, converged=converged)
    is_downlink = isinstance(problem, Downlink)
    check_problem(problem.uplink if is_downlink else problem)
    if is_downlink and not problem.sizes.M:
        variables.setdefault("phi", 1)
    require(
        set(variables) == ({"phi", "W"} if is_downlink else {"phi", "W", "q"}),
        f"the design has {', '.join(variables) or 'nothing'}; expected "
        + ("phi and W" if is_downlink else "phi, W and q"),
    )
    designs: Any = _downlink_designs if is_downlink else _uplink_designs
    with np.errstate(all="ignore"):  # what is not finite is flagged
        solution, n = designs(problem, **variables), len(problem)
        _allow_for_errors(problem.uplink, solution.designs, Outages(outage, min_rate_outage))
    for name, value in (("iterations", iterations), ("converged", converged)):
        numbers = as_numbers(name, value)
        require(numbers.shape in ((), (n,)), f"{name} has shape {numbers.shape}; expected ({n},)")
        getattr(solution, name)[:] = numbers
    return solution
