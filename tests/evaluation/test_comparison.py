from dataclasses import dataclass

import numpy as np

import unfold
from unfold.evaluation.comparison import Comparison
from unfold.evaluation.named_methods import NamedMethod
from unfold.evaluation.report import Extras, Report
from unfold.nn.model import load_model

from helpers import drawn_downlink


@dataclass
class Signs:
    """Instances of another class, which hold nothing but the signs of the direct channels."""

    H: np.ndarray
    kind = "signs"

    def __len__(self):
        return len(self.H)

    def __getitem__(self, rows):
        return Signs(self.H[rows])


class OneBit:
    note = "The BS has one bit of each part."

    def __call__(self, truth):
        return Signs(np.sign(truth.H_d.real) + 1j * np.sign(truth.H_d.imag))


def test_a_method_gets_only_its_observation_and_is_scored_on_the_truth():
    truth, given = drawn_downlink(), []
    _, M, K, Nt, _ = truth.sizes

    def matched(seen):
        given.append(type(seen))
        believed = unfold.Downlink(
            H_d=seen.H, H_r=np.zeros((K, M)), G=np.zeros((M, Nt)), P_BS=1, noise_power=1e-3
        )
        return unfold.score(believed, phi=1, W=seen.H.conj().mT / np.sqrt(2 * K * Nt))

    comparison = Comparison(truth, "", 0, 1, 0.001)
    comparison.add(NamedMethod("signs", "", 0, function=matched, observation=OneBit()))
    comparison.add(NamedMethod("perfect", "unfolded", 1, model=load_model("unfolded")))
    report, claimed = Report(comparison), matched(OneBit()(truth))
    true = unfold.score(truth, phi=claimed.phi, W=claimed.W).sum_rate
    assert set(given) == {Signs} and true.all() and not np.allclose(true, claimed.sum_rate)
    np.testing.assert_allclose(report.solutions["signs"].sum_rate, true)
    assert report.table["perfect"]["sum_rate"] == unfold.solver()(truth).sum_rate.mean()
    assert OneBit.note in report.notes and report.figures(Extras())
