"""Deep unfolding for RIS-aided full-duplex sensing and uplink communication."""

from unfold.channels.deepmimo import from_deepmimo
from unfold.errors import InputError
from unfold.files.problems import load_problem
from unfold.files.solutions import load_solution
from unfold.methods import solver
from unfold.system.problem import Problem
from unfold.system.solution import Solution

__all__ = [
    "InputError",
    "Problem",
    "Solution",
    "from_deepmimo",
    "load_problem",
    "load_solution",
    "solver",
]
