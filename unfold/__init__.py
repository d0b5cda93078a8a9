"""Deep unfolding for RIS-aided full-duplex sensing and uplink communication."""

import importlib
from typing import TYPE_CHECKING, Any

from unfold import compat  # noqa: F401  (lets the modules of earlier releases import)
from unfold.channels.deepmimo import from_deepmimo
from unfold.channels.mixture import Mixture
from unfold.channels.scenario import Scenario
from unfold.errors import InputError
from unfold.files.problems import load_problem
from unfold.files.solutions import load_solution
from unfold.methods import solver
from unfold.system.downlink import Downlink
from unfold.system.problem import Problem
from unfold.system.scoring import score
from unfold.system.solution import Solution, Solver

if TYPE_CHECKING:
    from unfold import formulations, nn
    from unfold.charts import Style
    from unfold.datasets.sources import Dataset, Source, site
    from unfold.evaluation.api import evaluate
    from unfold.evaluation.report import Report
    from unfold.settings.compose import named_scenario
    from unfold.system.general.formulation import Formulation
    from unfold.system.general.sets import Ball, Interval, Phases, Unitary
    from unfold.system.general.statement import at_least, at_most, maximize, minimize
    from unfold.training.api import train

__version__ = "0.1.0"
_ON_FIRST_USE = {  # these import PyTorch, Hydra or Matplotlib, which are slow to load
    **dict.fromkeys(("Dataset", "Source", "site"), "datasets.sources"),
    **dict.fromkeys(("Ball", "Interval", "Phases", "Unitary"), "system.general.sets"),
    **dict.fromkeys(("at_least", "at_most", "maximize", "minimize"), "system.general.statement"),
    "Formulation": "system.general.formulation",
    "Report": "evaluation.report",
    "Style": "charts",
    "evaluate": "evaluation.api",
    "named_scenario": "settings.compose",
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
