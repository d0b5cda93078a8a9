from dataclasses import replace

import numpy as np
import pytest

import unfold
from unfold.evaluation.participants import compared
from unfold.evaluation.settings import EvaluateSettings
from unfold.io.settings import checked, compose
from unfold.nn.model import GENERAL, load_model

from plain import accepted, sinrs

NOISY = "csi_nmse=1e-4"


@pytest.mark.parametrize(
    "options",
    [
        "phase_bits=1 weights=[2,1,0.5]",
        "min_rate=0.3",
        "scenario.Gamma_r_dB=null",
        f"{NOISY} phase_bits=2 weights=[2,1,0.5]",
        f"{NOISY} min_rate=0.3 min_rate_outage=0.05",
        f"{NOISY} scenario.Gamma_r_dB=null",
    ],
)
def test_every_baseline_gets_the_rate_of_its_design_on_its_true_channels(options):
    words = [
        "budgets=false",
        "draws=3",
        "scenario.M=16",
        "scenario.K=3",
        "cache.threads=1",
        *options.split(),
    ]
    settings = checked(EvaluateSettings, compose("evaluate", words))
    comparison = compared(settings, {"unfolded": load_model("unfolded")})
    brief = {"iterations": 15}
    comparison.methods = baselines = [
        replace(c, options=({} if c.solver == "exact" else {"starts": 3}) | c.options | brief)
        for c in comparison.methods
        if not c.model
    ]
    assert {"search", "random_ris", "no_ris"} <= {c.label for c in baselines}
    for result in comparison.run(timed=False).results:
        truth, seen = comparison.truth, comparison.seen_by(result.method)
        design = result.method.solve(seen, settings.cache)
        if result.method.label == "no_ris":
            truth = truth.replace(G_r=np.zeros_like(truth.G_r))
        rates = (truth.weights * np.log2(1 + sinrs(truth, design)[0])).sum(1)
        expected = rates * accepted(truth, design)
        assert expected.mean() > 0.6 * design.sum_rate.mean() > 0, result.method.label
        np.testing.assert_allclose(result.solution.sum_rate, expected, rtol=1e-6)


def in_table(*words, model="unfolded"):
    settings = checked(EvaluateSettings, compose("evaluate", ["draws=2", *words]))
    comparison = compared(settings, {"mine": load_model(model)})
    return {method.label for method in comparison.methods if method.in_table}, " ".join(
        comparison.left_out
    )


@pytest.mark.parametrize("name", ["wmmse_pdd", "gnn"])
def test_a_network_is_a_default_baseline_only_where_it_was_trained(name):
    trained_on = unfold.Scenario(**load_model(name).trained_with["settings"]["scenario"])
    trained_on.min_rate = trained_on.min_rate or None
    assert trained_on == unfold.Scenario() and name in in_table()[0]
    unfold.Scenario(M=4).draw(2).save("a.npz")
    for word in ("scenario=iid_rayleigh", "Gamma_r_dB=20", "input=a.npz"):
        labels, notes = in_table(word)
        assert name not in labels and f"{name} is left out" in notes
    labels, notes = in_table("scenario=iid_rayleigh", f"baselines=[{name}]")
    assert name in labels and "not trained for these instances" in notes


def test_a_formulation_gets_the_baselines_that_were_named():
    def baselines(*words):
        job = ("formulation=downlink_sum_rate", "scenario.M=4", *words)
        labels = in_table(*job, model=GENERAL)[0]
        return labels - {"mine", "mine, untrained"}

    assert baselines() == {"unfolded", "search"}
    assert baselines("baselines=[search]") == {"search"}
    with pytest.raises(unfold.InputError, match="baselines has wmmse; for formulations"):
        baselines("baselines=[wmmse]")


def test_a_downlinks_table_has_the_rivals_tuned_for_speed():
    labels = in_table("scenario=downlink")[0]
    assert {"wmmse, from zero forcing", "zero_forcing, no user search"} < labels
