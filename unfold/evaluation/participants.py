"""The methods that `unfold evaluate` compares: the user's models, their variants and baselines."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from unfold.data.observations import Noisy
from unfold.errors import require
from unfold.evaluation import pilots
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.named_methods import NamedMethod, classical
from unfold.evaluation.settings import EvaluateSettings
from unfold.methods.method import Method
from unfold.methods.table import METHODS, methods_for
from unfold.nn.kinds import PILOTS, has_fixed_depth
from unfold.nn.model import Model, load_model
from unfold.nn.pilots.network import as_pilot_network
from unfold.nn.variants import baselines, depth_of, limited
from unfold.training.pilot_samples import Samples
from unfold.training.pilots import Recipe

_CLASSICAL = {row.name for row in METHODS if row.model is None}
_LAYER_BUDGETS = ((1, 5), (1, 10), (2, 15), (4, 25), (8, 50))  # branches, layers
_CUTS = (1, 2, 3, 5, 20, 50)  # iterations, beside the depths of the models


def model_labels(names: list[str], given: list[str] | None) -> list[str]:
    """Return the given labels, or each path's last part where that tells the models apart."""
    if given is None:
        paths = map(Path, names)
        short = [(x.parent if x.name == "model.npz" else x).name or str(x) for x in paths]
        clashes = [x for x, name in zip(short, names, strict=True) if x != name and x in _CLASSICAL]
        return names if clashes or len(set(short)) < len(names) else short
    require(
        len(given) == len(names) == len({*given} - {"", *_CLASSICAL}),
        f"labels is {given}; expected {len(names)} different names, one for each model, that no "
        "classical method has",
    )
    return given


def _network_variants(
    trained: NamedMethod, model: Model, comparison: Comparison
) -> Iterator[NamedMethod]:
    """Yield a user's model untrained, in its plainer forms, and untrained with less work."""
    style = trained.style if trained.figure else "untrained"
    others = baselines(model)
    plain = trained.variant("untrained", model=others.pop("untrained"), style=style, line="--")
    yield (plain := replace(plain, whole=False))
    for name, other in others.items():
        if name == "best constants":
            yield trained.variant(name, model=other, style="constants", line="-.")
        elif name == "algorithm":
            yield trained.variant(name, model=other, style="exact", figure=None)
        else:  # the algorithm, cut
            yield trained.variant(name, model=other, style="exact", line=":", whole=False)
    if isinstance(noisy := comparison.observation, Noisy):
        yield trained.variant(
            "ignoring the error", line=":", observation=replace(noisy, told=False)
        )
    for branches, layers in _LAYER_BUDGETS:
        if capped := limited(model, branches, layers):
            cut = plain.variant(f"{branches} branches, {layers} layers", model=capped)
            yield replace(cut, family=plain.family, figure=None, in_table=False)


def _budgets(plain: NamedMethod, row: Method, depths: list[int]) -> Iterator[NamedMethod]:
    """Yield a method under its row's other options. The cut at the first depth is in the table."""
    for words, options, family, line, in_table in row.budgets:
        other = plain.variant(words, options={**plain.options, **options}, line=line, whole=False)
        family = f"{plain.label}, {family}" if family else plain.label
        yield replace(other, family=family, in_table=in_table)
    for n in sorted({*depths, *_CUTS}) if row.cut_by else ():
        other = plain.variant(f"{n} its", options={**plain.options, row.cut_by: n}, cut_at=n)
        yield replace(other, family=plain.label, line="--", whole=False, in_table=n in depths[:1])


def compared(settings: EvaluateSettings, models: Mapping[str, Model]) -> Comparison:
    """Return the comparison that the settings describe: the models first, then the baselines."""
    if any(model.kind == PILOTS for model in models.values()):
        return _compared_for_pilots(settings, models)
    s, (truth, origin) = settings, settings.instances(models.values())
    comparison = Comparison(truth, origin, s.seed, s.timed_draws, s.false_alarm, s.cache)
    rows, labels = methods_for(truth.kind), model_labels(list(models), s.labels)
    outages = {"outage": s.outage, "min_rate_outage": s.min_rate_outage}
    robust = outages if isinstance(comparison.observation, Noisy) else {}
    on_device = {**robust, "device": s.device}
    rivals = s.baseline_rows(truth.kind)
    taken = "unfolded" in (*labels, *(row.name for row in rivals))
    spare_styles: Iterator[str | int] = itertools.chain(
        () if taken else ["unfolded"], itertools.count()
    )

    for number, (label, (name, model)) in enumerate(zip(labels, models.items(), strict=True)):
        style = rows[label].style if label in rows else next(spare_styles)
        trained = NamedMethod(label, "unfolded", style, on_device, model, figure=number)
        trained = replace(trained, name=name if s.labels is None else label)
        comparison.add(trained, _network_variants(trained, model, comparison))
    require(comparison.methods, "; ".join(comparison.left_out))

    depths = [depth_of(x) if has_fixed_depth(x) else x.architecture.layers for x in models.values()]
    for row in rivals:
        if row.model is None:
            plain = classical(row.name, "", "-", **robust)
            comparison.add(plain, _budgets(plain, row, list(filter(None, depths))))
        elif row.name not in labels and _admits_shipped(row, s, comparison):
            model = load_model(row.model)
            comparison.add(NamedMethod(row.name, "unfolded", row.style, on_device, model))
    if not s.budgets:
        comparison.methods = [method for method in comparison.methods if method.in_table]
    return comparison


def _compared_for_pilots(s: EvaluateSettings, models: Mapping[str, Model]) -> Comparison:
    """Return the models, the first one's baselines, and perfect knowledge of the channels."""
    require(
        all(model.kind == PILOTS for model in models.values()),
        "some of these models design from pilots, and some from channels; name one kind",
    )
    options = {"outage": s.outage, "min_rate_outage": s.min_rate_outage}
    styles: list[str | int] = ["unfolded", *range(len(models))]
    labelled = zip(model_labels(list(models), s.labels), styles, models.values(), strict=False)
    methods = [NamedMethod(x, "unfolded", style, options, model) for x, style, model in labelled]
    sounding = as_pilot_network(next(iter(models.values()))).pilots
    sounding.observe(s.instances(models.values())[0][:1])  # another site fails before the long work
    if s.baselines is None:
        samples, lengths = Samples.of(s, s.pilots.draws), s.pilots.compared * s.budgets
        methods += pilots.rivals(methods[0], samples, lengths, Recipe.default(s.seed))
        methods.append(pilots.perfect())
    truth, origin = s.instances(x.model for x in methods if isinstance(x.model, Model))
    if s.baselines is not None:
        methods += [classical(row.name) for row in s.baseline_rows(truth.kind)]
    comparison = Comparison(truth, origin, s.seed, s.timed_draws, s.false_alarm, s.cache)
    for method in methods:
        comparison.add(method)
    return comparison


def _admits_shipped(row: Method, settings: EvaluateSettings, comparison: Comparison) -> bool:
    """Return whether a network serves as a baseline. One for other instances must be named."""
    if not row.papers_setting or settings.in_papers_setting():
        return True
    named = settings.baselines is not None
    comparison.left_out.append(
        f"{row.name} {'may be short of its best' if named else 'is left out'}: it was not "
        f"trained for these instances. Run `unfold train model={row.name}` with their settings, "
        "and add that run to model=."
    )
    return named
