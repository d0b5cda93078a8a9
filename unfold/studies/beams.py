"""The gain from several probing beams over one, by a semidefinite program for W W^H."""

import warnings

import numpy as np

from unfold.evaluation.statistics import mean
from unfold.runtime.progress import progress
from unfold.solvers.finish import workspace_with
from unfold.studies.context import FigureContext, Study, at_most
from unfold.system.problem import Problem, user_budgets
from unfold.system.scoring import score
from unfold.system.sinr import effective_channels
from unfold.system.solution import Solution

_ALTERNATIONS = 8  # between the beams and the filters
_MARGIN = 1e-7  # relative, on each floor and the budget; it covers the solver's tolerance
_NEGLIGIBLE_GAIN = 0.005  # share of the rate


def _best_covariance(problem: Problem, design: Solution) -> np.ndarray | None:
    """Return the best W W^H of any rank for one design's phases, user powers and filters.

    Every floor is linear in it. Each user's rate is convex in it, so its tangent is a lower bound.
    """
    import cvxpy as cp  # slow to import

    (instance, candidate, _), (_, _, K, Nt, _) = workspace_with(problem, 0), problem.sizes
    candidate.phi[:], filters = design.phi[0], design.designs.filters[0].conj()
    effective_channels(instance, candidate)
    # In units of the present probing power, which may be far below the budget.
    sent = np.vdot(design.W, design.W).real
    unit, now = sent / problem.P_BS[0], design.W[0] @ design.W[0].conj().T / sent
    outputs = filters @ candidate.H
    users = np.abs(outputs[:, :K]) ** 2 * design.q / (user_budgets(problem) + 1e-300)
    receive_gains = np.abs(filters @ candidate.h_R.T) ** 2
    echoes = np.einsum("jl,ls,lt->jlst", receive_gains, candidate.h_T, candidate.h_T.conj())
    Q = cp.Variable((Nt, Nt), hermitian=True)
    cost, constraints = 0.0, [Q >> 0, cp.real(cp.trace(Q)) * unit <= 1 - _MARGIN]

    def power(form: np.ndarray) -> cp.Expression:
        """Return the power tr(form · W W^H) at a filter's output."""
        return unit * cp.real(cp.trace(form @ Q))

    for j, floor in enumerate(instance.floors):  # the users' filters, then the targets'
        others = np.arange(len(instance.floors)) != j
        leak = echoes[j, others[K:]].sum(0) + np.outer(outputs[j, K:].conj(), outputs[j, K:])
        rest = 1 + users[j, others[:K]].sum()
        level, wanted = rest + unit * np.vdot(leak, now).real, power(echoes[j, max(j - K, 0)])
        if j < K:
            wanted = users[j, j]
            cost += instance.weights[j] * wanted / (level + wanted) * power(leak) / level
        if floor > 0:
            allowed = wanted / (floor * (1 + _MARGIN) * level)
            constraints.append((rest + power(leak)) / level <= allowed)
    try:
        with warnings.catch_warnings(action="ignore"):  # an inaccurate solution is checked too
            cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    except cp.SolverError:
        return None
    return None if Q.value is None else sent * Q.value


def with_any_beams(problem: Problem, design: Solution) -> Solution:
    """Return one feasible design with beams and filters improved in turn, while the rate rises."""
    for _ in range(_ALTERNATIONS):
        if (covariance := _best_covariance(problem, design)) is None:
            break
        powers, beams = np.linalg.eigh(covariance)
        new = score(problem, phi=design.phi, W=(beams * np.sqrt(powers.clip(0)))[None], q=design.q)
        if not new.sum_rate[0] > design.sum_rate[0]:
            break
        design = new
    return design


def several_beams(context: FigureContext) -> Study:
    """The gain over the one beam of `search`, in the scenarios with several targets."""
    s, findings = context.settings, []
    for name in s.beam_scenarios:
        problem = context.named[name].draw(s.draws, s.seed)
        single, gains = context.solve("search", problem), []
        with progress(f"semidefinite beams, {name}", len(problem)) as bar:
            for index in np.flatnonzero((single.sum_rate > 0) & single.W.any((1, 2))):
                rate = with_any_beams(problem[index], single[index]).sum_rate[0]
                gains.append(rate / single.sum_rate[index] - 1)
                bar.update()
        claim = f"Ours: more beams gain under {_NEGLIGIBLE_GAIN:.1%} in scenario {name}"
        if gains:
            measured = f"{mean(gains).text(4, 100)}%, and {max(gains):.4%} at the most"
            findings.append([claim, at_most([mean(gains)], _NEGLIGIBLE_GAIN), measured])
    return Study([], findings)
