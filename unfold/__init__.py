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
from unfold.system.problem import Problem
from unfold.system.scoring import score
from unfold.system.solution import Solution, Solver

if TYPE_CHECKING:
    from unfold import nn
    from unfold.charts import Style
    from unfold.datasets.sources import Dataset, Source, site
    from unfold.evaluation.api import evaluate
    from unfold.evaluation.report import Report
    from unfold.settings.compose import named_scenario
    from unfold.training.api import train

__version__ = "0.1.0"
_ON_FIRST_USE = {  # these import PyTorch, Hydra or Matplotlib, which are slow to load
    **dict.fromkeys(("Dataset", "Source", "site"), "datasets.sources"),
    "Report": "evaluation.report",
    "Style": "charts",
    "evaluate": "evaluation.api",
    "named_scenario": "settings.compose",
    "train": "training.api",
}
__all__ = [
    "Dataset",
    "InputError",
    "Mixture",
    "Problem",
    "Report",
    "Scenario",
    "Solution",
    "Solver",
    "Source",
    "Style",
    "evaluate",
    "from_deepmimo",
    "load_problem",
    "load_solution",
    "named_scenario",
    "nn",
    "score",
    "site",
    "solver",
    "train",
]


def __getattr__(name: str) -> Any:
    if name == "nn":
        return importlib.import_module("unfold.nn")
    if name in _ON_FIRST_USE:
        return getattr(importlib.import_module(f"unfold.{_ON_FIRST_USE[name]}"), name)
    raise AttributeError(f"module 'unfold' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
