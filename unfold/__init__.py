"""Deep unfolding for RIS-aided full-duplex sensing and uplink communication."""

import importlib
from typing import TYPE_CHECKING, Any

from unfold.data.deepmimo import from_deepmimo
from unfold.data.mixture import Mixture
from unfold.data.problem_files import load_problem
from unfold.data.scenario import Scenario
from unfold.data.solution_files import load_solution
from unfold.errors import InputError
from unfold.methods import solver
from unfold.system.downlink import Downlink
from unfold.system.problem import Problem
from unfold.system.scoring import score
from unfold.system.solution import Solution, Solver

if TYPE_CHECKING:
    from unfold import formulations, nn
    from unfold.data.named_scenarios import named_scenario
    from unfold.data.sources import Dataset, Source, site
    from unfold.evaluation.api import evaluate
    from unfold.evaluation.report import Report
    from unfold.io.charts import Style
    from unfold.system.formulation.base import Formulation
    from unfold.system.formulation.sets import Ball, Interval, Phases, Unitary
    from unfold.system.formulation.statement import at_least, at_most, maximize, minimize
    from unfold.training.api import train

__version__ = "0.5.0"
_ON_FIRST_USE = {  # these import PyTorch, Hydra or Matplotlib, which are slow to load
    **dict.fromkeys(("Dataset", "Source", "site"), "data.sources"),
    **dict.fromkeys(("Ball", "Interval", "Phases", "Unitary"), "system.formulation.sets"),
    **dict.fromkeys(
        ("at_least", "at_most", "maximize", "minimize"), "system.formulation.statement"
    ),
    "Formulation": "system.formulation.base",
    "Report": "evaluation.report",
    "Style": "io.charts",
    "evaluate": "evaluation.api",
    "named_scenario": "data.named_scenarios",
    "train": "training.api",
}
__all__ = [
    "Ball",
    "Dataset",
    "Downlink",
    "Formulation",
    "InputError",
    "Interval",
    "Mixture",
    "Phases",
    "Problem",
    "Report",
    "Scenario",
    "Solution",
    "Solver",
    "Source",
    "Style",
    "Unitary",
    "at_least",
    "at_most",
    "evaluate",
    "formulations",
    "from_deepmimo",
    "load_problem",
    "load_solution",
    "maximize",
    "minimize",
    "named_scenario",
    "nn",
    "score",
    "site",
    "solver",
    "train",
]


def __getattr__(name: str) -> Any:
    if name in ("formulations", "nn"):
        return importlib.import_module(f"unfold.{name}")
    if name in _ON_FIRST_USE:
        return getattr(importlib.import_module(f"unfold.{_ON_FIRST_USE[name]}"), name)
    raise AttributeError(f"module 'unfold' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
