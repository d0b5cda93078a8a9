"""The methods that `unfold evaluate` compares: the user's models, their variants and baselines."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from unfold.errors import require
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.named_methods import (
    CLASSICAL,
    NamedMethod,
    best_constants,
    classical,
    limited,
    untrained,
)
from unfold.evaluation.objectives import FormulationComparison
from unfold.evaluation.settings import FOR_PAPERS_SETTING, EvaluateSettings
from unfold.methods import FOR_DOWNLINKS
from unfold.nn.architecture import PDD_LAYER
from unfold.nn.model import GENERAL, SHIPPED, Model, load_model
from unfold.training.cache import Teacher

_ONE_START = ("search", 1, 500)  # the baseline nearest to a network in speed, so it is in the table
_SEARCH_BUDGETS = ((1, 3), (1, 10), (1, 500), (4, 500))  # starts, iterations
_LAYER_BUDGETS = ((1, 5), (1, 10), (2, 15), (4, 25), (8, 50))  # branches, layers
_EXACT_BUDGETS = (1, 2, 3, 5, 50)  # iterations
# The defaults seek the last 0.1% of the rate. These options are what a user in a hurry would set.
_QUICK_PRECODING: dict[str, dict[str, dict[str, int | str]]] = {
    "wmmse": {
        "from zero forcing": {"starts": 1, "changes": 0},
        "from regularised": {"starts": 1, "first": "regularised"},
    },
    "zero_forcing": {"no user search": {"changes": 0}},
}
_TOLERANCES, _TOLERANCE_IN_TABLE = (1e-2, 1e-3, 1e-4, 1e-5), 1e-4


def model_labels(names: list[str], given: list[str] | None) -> list[str]:
    """Return the given labels, or each path's last part where that tells the models apart."""
    if given is None:
        paths = map(Path, names)
        short = [(x.parent if x.name == "model.npz" else x).name or str(x) for x in paths]
        clashes = [x for x, name in zip(short, names, strict=True) if x != name and x in CLASSICAL]
        return names if clashes or len(set(short)) < len(names) else short
    require(
        len(given) == len(names) == len({*given} - {"", *CLASSICAL}),
        f"labels is {given}; expected {len(names)} different names, one for each model, that no "
        "classical method has",
    )
    return given


class Participants(Comparison):
    """The comparison that the settings describe, with its methods.

    `table` holds those of the table. `budgets` holds the same methods with fewer starts,
    iterations or layers, which only the charts against time show.
    """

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
        labels = model_labels(list(models), settings.labels)
        for number, (label, (name, model)) in enumerate(zip(labels, models.items(), strict=True)):
            main = "unfolded" if number == 0 and "unfolded" not in labels else number
            in_files = name if settings.labels is None else label
            self._add_network(label, in_files, model, label if label in SHIPPED else main, number)
        baselines = settings.baselines_for(truth)
        for name in baselines:
            if name in SHIPPED and name not in labels:
                self._add_shipped(name)
        for name in baselines:
            if name in CLASSICAL:
                self._add_classical(name)

    def _add_shipped(self, name: str) -> None:
        """Add a network as a baseline. One that was trained for something else must be named."""
        if name in FOR_PAPERS_SETTING and not self.settings.in_papers_setting():
            named = self.settings.baselines is not None
            self.left_out.append(
                f"{name} {'may be short of its best' if named else 'is left out'}: it was not "
                f"trained for these instances. Run `unfold train model={name}` with their "
                "settings, and add that run to model=."
            )
            if not named:
                return
        self._add_network(name, name, load_model(name), name, None)

    def _add_network(
        self, label: str, name: str, model: Model, style: str | int, number: int | None
    ) -> None:
        """Add a model and its variants. `number` is its place among the user's models."""
        options, spec = self._robust | {"device": self.settings.device}, model.architecture
        trained = NamedMethod(label, "unfolded", style, options, model, family=label, name=name)
        plain = trained.variant("untrained", model=untrained(spec), line="--", advised=False)
        plain = replace(plain, style="untrained" if number == 0 else style, minor=number is None)
        self.table += [trained, plain]
        if constants := best_constants(model):
            self.table.append(trained.variant("best constants", model=constants, minor=True))
        if self.noisy and number is not None:
            self.table.append(trained.variant("ignoring the error", line=":", trusting=True))
        depth = spec.layers if model.first_order else spec.most_layers
        widest = spec.branches or (spec.widths()[0] if model.settles or model.first_order else 1)
        for branches, layers in _LAYER_BUDGETS if number == 0 and self.settings.budgets else ():
            if layers < depth and branches <= widest:
                suffix = f"{branches} branches, {layers} layers"
                capped = untrained(limited(spec, branches, layers))
                self.budgets.append(plain.variant(suffix, model=capped, family=plain.family))

    def _add_classical(self, method: str) -> None:
        plain = classical(method, **self._robust)
        if not self.admits(plain):
            return
        self.table.append(plain)
        if method == "exact":
            label = "exact, network's start"
            started = classical(method, label, "-.", start="network")
            self.table.append(replace(started, family=label))
            specs = [x.model.architecture for x in self.table if x.model is not None]
            depths = {specs[0].layers, *(x.most_layers for x in specs if x.layer == PDD_LAYER)}
            for n in sorted({*depths, *_EXACT_BUDGETS}):
                cut = classical(method, f"exact, {n} its", "--", iterations=n)
                (self.table if n in depths else self.budgets).append(replace(cut, advised=False))
            return
        if method in FOR_DOWNLINKS:
            self._add_quick(plain)
            return
        for starts, iterations in _SEARCH_BUDGETS:
            label = f"{method}, {starts} starts, {iterations} its"
            options: dict[str, Any] = self._robust | {"starts": starts, "iterations": iterations}
            if (method, starts, iterations) == _ONE_START:
                self.table.append(classical(method, "search, one start", "--", **options))
            else:
                self.budgets.append(classical(method, label, **options))

    def _add_quick(self, plain: NamedMethod) -> None:
        """Add a downlink's method under the options that make it fast."""
        choices = _QUICK_PRECODING[plain.solver].items()
        for (words, fixed), line in zip(choices, ("--", ":"), strict=False):
            quick = plain.variant(words, line=line, advised=False)
            for tolerance in _TOLERANCES:
                cut = replace(quick, options=fixed | {"tolerance": tolerance})
                if tolerance == _TOLERANCE_IN_TABLE:
                    self.table.append(cut)
                else:
                    self.budgets.append(cut.variant(f"to {tolerance:g}", family=quick.family))

    def fill_cache(self) -> None:
        """Solve this process's share of the classical methods' shards."""
        for method in self.table + self.budgets * self.settings.budgets:
            if method.model is None:
                self.settings.cache.fill([self.seen], Teacher(method.solver, method.options))


class FormulationParticipants(FormulationComparison):
    """For a formulation: each model and its untrained layers, the shipped model and `search`."""

    def __init__(self, settings: EvaluateSettings, models: dict[str, Model]) -> None:
        problem, origin = settings.instances(models.values())
        super().__init__(problem, f"{origin}, seed {settings.seed}", settings.timed_draws)
        self.table: list[NamedMethod] = []
        self.budgets: list[NamedMethod] = []
        labels, options = model_labels(list(models), settings.labels), {"device": settings.device}
        for number, (label, model) in enumerate(zip(labels, models.values(), strict=True)):
            style = "unfolded" if label == "unfolded" else number
            trained = NamedMethod(label, "unfolded", style, options, model)
            if self.admits(trained):
                plain = trained.variant("untrained", model=untrained(model.architecture), line="--")
                self.table += [trained, plain]
        baselines = settings.baselines_for(problem)
        if "unfolded" in baselines and "unfolded" not in labels:
            shipped = load_model(GENERAL)
            self.table.append(NamedMethod("unfolded", "unfolded", "unfolded", options, shipped))
        self.table += [classical(name) for name in baselines if name in ("search", "slsqp")]
