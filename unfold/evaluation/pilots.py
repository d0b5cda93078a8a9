"""What a comparison adds for a model for pilots: its baselines, other lengths, and the figures."""

import copy
import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from unfold.data.observations import Sounded
from unfold.data.scenario import Scenario
from unfold.evaluation import statistics
from unfold.evaluation.named_methods import NamedMethod
from unfold.evaluation.plots import SUM_RATE
from unfold.evaluation.results import Result
from unfold.io.charts import Chart, Curve
from unfold.io.values import to_decibels
from unfold.methods.table import THOROUGH
from unfold.nn.model import Model
from unfold.nn.network import to_model
from unfold.nn.pilots.estimators import LeastSquares, Lmmse
from unfold.nn.pilots.network import PilotNetwork, as_pilot_network
from unfold.system.cascades import in_columns
from unfold.system.downlink import Downlink
from unfold.system.pilots import Pilots
from unfold.system.problem import Problem
from unfold.training.pilot_samples import Samples
from unfold.training.pilots import PilotRun, Recipe

log = logging.getLogger(__name__)
_SYMBOLS, _COSINES, _MOST_BEAMS = "Pilot symbols", np.linspace(-1, 1, 201), 6


def perfect() -> NamedMethod:
    """Return the solver behind a model for pilots, for the true channels."""
    options = {"threads": 1, "refine_phases": True, "outage": 0.05}
    return NamedMethod("perfect knowledge", "", "search", function=THOROUGH.solver(options))


def rivals(
    trained: NamedMethod, samples: Samples, lengths: list[int], recipe: Recipe
) -> Iterator[NamedMethod]:
    """Yield the baselines at a model's own patterns, and it and them at other `lengths`.

    Each keeps the model's pilot power, and learns from `samples`. Given patterns serve them all.
    """
    assert isinstance(trained.model, Model)
    ours = as_pilot_network(trained.model)
    own, is_given = ours.pilots, bool(len(ours.given))
    lmmse, random = Lmmse(), np.random.default_rng(recipe.seed)
    for T in dict.fromkeys([own.T, *([] if is_given else lengths)]):
        chosen = own if is_given else replace(own, patterns=T)
        drawn = replace(own, patterns=np.exp(2j * np.pi * random.random((T, samples.M))))
        entries = [
            ("LMMSE", "exact", chosen, lmmse),
            ("least squares", "no_ris", chosen, LeastSquares()),
        ]
        if not is_given:
            entries.insert(0, (f"{trained.label}, random patterns", "untrained", drawn, ours.layer))
        if T != own.T:
            entries.insert(0, (trained.label, "", chosen, ours.layer))
        for family, style, pilots, estimator in entries:
            log.info("training %s for %d patterns", family, T)
            net = PilotNetwork(pilots, lmmse if estimator is lmmse else copy.deepcopy(estimator))
            learns = estimator is ours.layer
            PilotRun(net, samples, recipe, keeps_prior=True).fit(recipe.steps * learns)
            label = family if T == own.T else f"{family}, {T} patterns"
            model = to_model(net, net.trained_with)
            named = NamedMethod(label, "unfolded", style or trained.style, trained.options, model)
            yield replace(named, family=family, in_table=T == own.T)


def against_symbols(results: list[Result], K: int, coherence: int) -> list[Chart]:
    """Return the rate against the pilots' length, and the rate that their overhead leaves."""
    families = defaultdict(list)
    for result in results:
        if isinstance(seen := result.method.observation, Sounded):
            families[result.method.family or result.method.label].append(
                (K * seen.pilots.T, result)
            )
    lengths = sorted({symbols for members in families.values() for symbols, _ in members})
    if len(lengths) < 2:
        return []
    exact = [x for x in results if x.method.observation is None and x.method.in_table]

    def curves(share: dict[int, float]) -> Iterator[Curve]:
        for family, members in families.items():
            x, ordered = zip(*sorted(members, key=lambda member: member[0]), strict=True)
            means = [
                statistics.mean(share[i] * r.solution.objective)
                for i, r in zip(x, ordered, strict=True)
            ]
            yield statistics.curve(family, x, means, ordered[0].method.style)
        for result in exact:
            rate, method = result.solution.objective.mean(), result.method
            yield Curve(
                method.label,
                lengths,
                [rate] * len(lengths),
                style=method.style,
                line=":",
                marked=False,
            )

    left = {symbols: max(1 - symbols / coherence, 0) for symbols in lengths}
    gross = "The rate on the true channels. Each point is a network that is trained for its length."
    net = (
        f"The same, less the pilots' share of {coherence} symbols. Dotted lines pay for no pilots."
    )
    return [
        Chart(
            "rate_against_symbols", gross, _SYMBOLS, SUM_RATE, [*curves(dict.fromkeys(left, 1.0))]
        ),
        Chart(
            "net_rate_against_symbols", net, _SYMBOLS, "Net sum rate (bit/s/Hz)", [*curves(left)]
        ),
    ]


def beams(pilots: Pilots, truth: Problem | Downlink, scenario: Scenario | None) -> Chart:
    """Return where the patterns reflect the BS's strongest path, and where the users' power is."""
    rows, spacing = (scenario.ris_rows, scenario.element_spacing) if scenario else (1, 0.5)
    (_, a, b), (_, M, K, _, _) = in_columns(truth), truth.sizes
    to_bs = np.linalg.svd(a.swapaxes(0, 1).reshape(M, -1), full_matrices=False)[0][:, 0]
    steering = np.exp(2j * np.pi * spacing * np.outer(_COSINES, range(M // rows)))

    def gain(weights: np.ndarray) -> np.ndarray:
        """Return the power toward each cosine for weights (..., M), over its mean, in dB."""
        powers = (abs(steering @ weights.reshape(-1, M // rows, rows)) ** 2).sum((0, 2))
        return to_decibels((powers / powers.mean()).clip(1e-3))

    shown = enumerate(np.asarray(pilots.patterns)[:_MOST_BEAMS])
    curves = [
        Curve(f"pattern {t + 1}", _COSINES, gain(x * to_bs), style=t, marked=False)
        for t, x in shown
    ]
    users = Curve(
        "users' power", _COSINES, gain(b[..., :K].mT.conj()), style="search", line=":", marked=False
    )
    caption = "The first patterns as beams of the surface, summed over the other axis of a plane."
    if scenario is None:
        caption += (
            " A file tells no geometry, so this takes the elements as a half-wavelength line."
        )
    xlabel = "Cosine of the direction to the surface's axis"
    return Chart("pattern_beams", caption, xlabel, "Gain over its mean (dB)", [*curves, users])
