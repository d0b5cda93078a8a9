"""What more beams than one gain, by a semidefinite solution of the beam subproblem."""

import warnings
from typing import Any

import numpy as np

from unfold.evaluation.statistics import mean
from unfold.runtime.progress import progress
from unfold.solvers.finish import workspace_with
from unfold.studies.context import FigureContext, Study, at_most
from unfold.system.problem import Problem, user_budgets
from unfold.system.scoring import score
from unfold.system.sinr import effective_channels
from unfold.system.solution import Solution

_ROUNDS = 8  # of the beams, then the filters
_INSIDE = 1e-7  # of each floor and the budget, which covers the solver's tolerance
_WORTH_CARRYING = 0.005  # share of the rate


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
    echoes = np.einsum(
        "jl,ls,lt->jlst",
        np.abs(filters @ candidate.h_R.T) ** 2,
        candidate.h_T,
        candidate.h_T.conj(),
    )
    Q = cp.Variable((Nt, Nt), hermitian=True)
    cost, constraints = 0.0, [Q >> 0, cp.real(cp.trace(Q)) * unit <= 1 - _INSIDE]

    def passed(form: np.ndarray) -> Any:
        return unit * cp.real(cp.trace(form @ Q))

    for j, floor in enumerate(instance.floors):
        others = np.arange(len(instance.floors)) != j
        leak = echoes[j, others[K:]].sum(0) + np.outer(outputs[j, K:].conj(), outputs[j, K:])
        rest = 1 + users[j, others[:K]].sum()
        level, wanted = rest + unit * np.vdot(leak, now).real, passed(echoes[j, max(j - K, 0)])
        if j < K:
            wanted = users[j, j]
            cost += instance.weights[j] * wanted / (level + wanted) * passed(leak) / level
        if floor > 0:
            constraints.append(
                (rest + passed(leak)) / level <= wanted / (floor * (1 + _INSIDE) * level)
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate solution is checked like any other
        try:
            cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
        except cp.SolverError:
            return None
    return None if Q.value is None else sent * Q.value


def with_any_beams(problem: Problem, design: Solution) -> Solution:
    """Return one feasible design with beams and filters improved in turn, while that gains."""
    for _ in range(_ROUNDS):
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
        claim = f"Ours: more beams gain under {_WORTH_CARRYING:.1%} in scenario {name}"
        if gains:
            measured = f"{mean(gains).text(4, 100)}%, and {max(gains):.4%} at the most"
            findings.append([claim, at_most([mean(gains)], _WORTH_CARRYING), measured])
    return Study([], findings)
