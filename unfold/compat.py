"""Names of earlier releases whose modules have moved. Each loads on first use."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from typing import Any

_STUDIES = ("ablation", "benchmark", "figures", "paper_figures", "tradeoffs")
_MOVED = {  # under `unfold`: where a module's names are now
    "channels.scenario": "channels.drawing",
    "network.layer": "network.first_order.layer",
    "network.state": "network.first_order.state",
    "network.receiver": "network.first_order.receiver",
    "network.schedule": "network.first_order.schedule",
    "network.weights": "network.model",
    "evaluation.contenders": "evaluation.named_methods",
    "evaluation.reference": "studies.yardsticks",
    "evaluation.studies": "studies.bench",
    "evaluation.views": "evaluation.plots",
    **{f"evaluation.{name}": f"studies.{name}" for name in _STUDIES},
}


def forwarding(module: str) -> Callable[[str], Any]:
    """Return the `__getattr__` by which a module still gives the names that have left it."""

    def find(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home = importlib.import_module(f"unfold.{_MOVED[module.removeprefix('unfold.')]}")
        return getattr(home, name)

    return find


class _GoneModules:
    """The last importer to be asked. It stands in for the modules that have no file any more."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        moved = name.startswith("unfold.") and name.removeprefix("unfold.") in _MOVED
        return ModuleSpec(name, loader) if moved else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        module.__getattr__ = forwarding(module.__name__)


sys.meta_path.append(_GoneModules())
