"""Solving a formulation's instances part by part, with progress, and keeping what is done."""

from collections.abc import Callable

from unfold.errors import require
from unfold.runtime.progress import progress
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, joined


class PartlySolved(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` has the designs of the first instances."""

    def __init__(self, solution: FormulationSolution, total: int) -> None:
        super().__init__(
            f"the first {len(solution)} of {total} designs are in this error's solution"
        )
        self.solution = solution


def check_start(problem: FormulationProblem, start: FormulationSolution | None) -> None:
    """Refuse what is not a formulation's instances, or designs for other instances."""
    require(
        isinstance(problem, FormulationProblem),
        f"this method solves formulations, and the problem is {type(problem).__name__}; "
        "pass formulation.problem(...), or on the command line formulation=NAME",
    )
    require(len(problem), "the problem has no instances")
    require(
        start is None or (isinstance(start, FormulationSolution) and len(start) == len(problem)),
        f"start is {start!r}; expected this formulation's designs for the same {len(problem)} "
        "instances",
    )


def solved_in_chunks(
    solve: Callable[[range], FormulationSolution], n: int, size: int
) -> FormulationSolution:
    """Return the designs of n instances, which `solve` finds for up to `size` of them at a time."""
    parts: list[FormulationSolution] = []
    left = range(n)
    try:
        with progress("solving", n) as bar:
            while left:
                parts.append(solve(left[:size]))
                left = left[len(parts[-1]) :]
                bar.update(len(parts[-1]))
    except KeyboardInterrupt:
        if not parts:
            raise
        raise PartlySolved(joined(parts), n) from None
    return joined(parts)
