"""A solution as the start of another solve, in solver units."""

from typing import NamedTuple

import numpy as np

from unfold.errors import require
from unfold.system.problem import Problem
from unfold.system.solution import Solution


class Warm(NamedTuple):
    """Phases (n, M), powers in budgets (n, K+1) with the probing power last, and beams (n, Nt).

    Without a start, n is 0.
    """

    phi: np.ndarray
    powers: np.ndarray
    v: np.ndarray


COLD = Warm(np.empty((0, 0), complex), np.empty((0, 0)), np.empty((0, 0), complex))


def check_fit(problem: Problem, solution: object, role: str) -> None:
    """Refuse anything but a Solution of the problem's sizes. `role` names it in the message."""
    require(
        isinstance(solution, Solution), f"{role} is {type(solution).__name__}; expected a Solution"
    )
    assert isinstance(solution, Solution)
    require(
        solution.sizes == problem.sizes,
        f"{role} does not fit: it has {solution.sizes}, and the problem {problem.sizes}",
    )


def warm_start(problem: Problem, start: Solution | None) -> Warm:
    """Return a start within the problem's budgets.

    Its unit beam is ∝ W W^H h_T, which lights the target as well as W does and leaks no more.
    """
    if start is None:
        return COLD
    check_fit(problem, start, "start")
    powers = np.column_stack([start.q, (np.abs(start.W) ** 2).sum((1, 2))])
    budgets = np.column_stack([problem.P_U, problem.P_BS])
    shares = np.minimum(powers, budgets).clip(0) / (budgets + 1e-300)
    beams = np.einsum("ntb,nsb,ns->nt", start.W, start.W.conj(), problem.h_T)
    for fallback in (problem.h_T, 1):
        beams = np.where(beams.any(1, keepdims=True), beams, fallback)
    beams = np.ascontiguousarray(beams / np.linalg.norm(beams, axis=1, keepdims=True))
    return Warm(np.ascontiguousarray(np.exp(1j * np.angle(start.phi))), shares, beams)
