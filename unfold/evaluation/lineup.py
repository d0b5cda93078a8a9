"""Who takes part in `unfold evaluate`, and on which instances."""

from dataclasses import replace
from typing import Any

from unfold.datasets.cache import Teacher
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.named_methods import NamedMethod, classical, limited, untrained
from unfold.evaluation.settings import EvaluateSettings
from unfold.network.model import SHIPPED, Model

_RIVAL = ("search", 1, 500)  # compiled quasi-Newton from one start, the nearest in speed
_SEARCH_BUDGETS = ((1, 3), (1, 10), (1, 500), (4, 500))  # starts, iterations
_LAYER_BUDGETS = ((1, 5), (1, 10), (2, 15), (4, 25), (8, 50))  # branches, layers


class Lineup(Comparison):
    """`table` holds the main methods; `budgets` the rest of the rate-against-time picture."""

    def __init__(self, settings: EvaluateSettings, models: dict[str, Model]) -> None:
        truth, origin = settings.instances(models.values())
        super().__init__(
            truth, origin, settings.seed, settings.timed_draws, settings.cache, settings.false_alarm
        )
        self.settings = settings
        self.table: list[NamedMethod] = []
        self.budgets: list[NamedMethod] = []
        outages = {"outage": settings.outage, "min_rate_outage": settings.min_rate_outage}
        self._robust: dict[str, Any] = outages if self.noisy else {}
        for number, (name, model) in enumerate(models.items()):
            main = "unfolded" if number == 0 and "unfolded" not in models else number
            self._add_network(name, model, name if name in SHIPPED else main, number)
        for method in dict.fromkeys(settings.baselines):
            self._add_classical(method, next(iter(models.values())))

    def _add_network(self, name: str, model: Model, style: str | int, number: int) -> None:
        options = self._robust | {"device": self.settings.device}
        trained = NamedMethod(name, "unfolded", style, options, model, family=name)
        label, architecture = f"{name}, untrained", model.architecture
        plain = replace(trained, label=label, family=label, model=untrained(architecture))
        plain = replace(plain, style=style if number else "untrained", line="--", advised=False)
        self.table += [trained, plain]
        if self.noisy:
            label = f"{name}, ignoring the error"
            self.table.append(replace(trained, label=label, family=label, line=":", trusting=True))
        for branches, layers in _LAYER_BUDGETS if number == 0 and self.settings.budgets else ():
            label = f"{plain.label}, {branches} branches, {layers} layers"
            capped = untrained(limited(architecture, branches, layers))
            self.budgets.append(replace(plain, label=label, model=capped))

    def _add_classical(self, method: str, model: Model) -> None:
        plain = classical(method, **self._robust)
        if not self.admits(plain):
            return
        self.table.append(plain)
        if method == "exact":
            label = "exact, network's start"
            started = classical(method, label, "-.", start="network")
            self.table.append(replace(started, family=label))
            depth = model.architecture.layers
            cut = classical(method, f"exact, {depth} its", "--", iterations=depth)
            self.table.append(replace(cut, advised=False))
            self.budgets += [classical(method, f"exact, {n} its", iterations=n) for n in (1, 3, 50)]
            return
        for starts, iterations in _SEARCH_BUDGETS:
            label = f"{method}, {starts} starts, {iterations} its"
            options: Any = self._robust | {"starts": starts, "iterations": iterations}
            if (method, starts, iterations) == _RIVAL:
                self.table.append(classical(method, "search, one start", "--", **options))
            else:
                self.budgets.append(classical(method, label, **options))

    def fill_cache(self, methods: list[NamedMethod]) -> None:
        """Solve this process's share of the classical methods' shards."""
        for method in methods:
            if method.model is None:
                self.settings.cache.fill([self.seen], Teacher(method.solver, method.options))
