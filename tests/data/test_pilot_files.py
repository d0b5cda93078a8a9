import numpy as np
import pytest
import scipy.io
from pilot_helpers import SITE, UPLINK, downlink_network, given

import unfold
from unfold import InputError
from unfold.data.pilot_files import load_patterns

LIMITS = {"P_BS_dBm": 20, "noise_power_dBm": -85}


def assert_same(read, seen):
    assert read.named_arrays().keys() == seen.named_arrays().keys()
    for name, (_, x) in seen.named_arrays().items():
        np.testing.assert_allclose(read.named_arrays()[name][1], x, err_msg=name)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
@pytest.mark.parametrize(
    "truth",
    [
        lambda: SITE.draw(4).replace(min_rate=[0, 1]),
        lambda: unfold.named_scenario("pilots", K=1, Nt=1).draw(1),
        lambda: UPLINK.draw(4).replace(Gamma_r=0),
        lambda: unfold.named_scenario("three_targets", M=6, P_total_dBm=20).draw(2),
    ],
    ids=["downlink", "one of each", "no radar", "targets"],
)
def test_saved_pilots_open_whole(truth, name, caplog):
    seen = given((truth := truth()).sizes.M).observe(truth)
    seen.save(name)
    assert_same(read := unfold.load_problem(name), seen)
    assert np.array_equal(read.patterns, seen.patterns) and "warning" not in caplog.text


def test_a_users_own_layout_and_names():
    seen = given(16).observe(SITE.draw(5))
    scipy.io.savemat("a.mat", {"y": np.moveaxis(seen.Y, 0, -1)} | LIMITS)
    assert_same(unfold.load_problem("a.mat"), seen)
    np.savez("b.npz", rx_re=seen.Y.T.real, rx_im=seen.Y.T.imag)
    options = {"names": {"Y": "rx"}, "axes": {"Y": "Nt T K n"}}
    assert_same(unfold.load_problem("b.npz", **options, **LIMITS), seen)


def test_pilots_beside_the_true_channels_are_read_only_if_named():
    truth = UPLINK.draw(2)
    seen = given(8).observe(truth)
    truth.save("a.npz")
    np.savez("both.npz", Y=seen.Y, **np.load("a.npz"))
    assert unfold.load_problem("both.npz").kind == "uplink"
    assert_same(unfold.load_problem("both.npz", names={"Y": "Y"}), seen)


def test_the_command_solves_pilots_of_the_models_patterns(cli, refused):
    (net := downlink_network()).save("model.npz")
    (seen := net.pilots.observe(SITE.draw(3))).save("a.mat")
    assert "3 of 3 feasible" in cli("solve", "input=a.mat", "model=model.npz", "output=b.mat")
    assert np.allclose(unfold.load_solution("b.mat").W, unfold.solver(model=net)(seen).W)
    assert "train a PilotNetwork" in refused("solve", "input=a.mat", "output=c.mat")
    assert "expected true channels" in refused("evaluate", "input=a.mat", "model=model.npz")
    given(16).observe(SITE.draw(3)).save("a.mat")
    assert "other patterns" in refused("solve", "input=a.mat", "model=model.npz", "output=c.mat")


def test_a_file_of_patterns():
    patterns = given(5).patterns
    scipy.io.savemat("a.mat", {"Patterns": patterns})
    assert np.array_equal(unfold.Pilots(load_patterns("a.mat"), 0, 0).patterns, patterns)
    np.savez("b.npz", theta=patterns)
    with pytest.raises(InputError, match="has theta; expected `patterns`"):
        load_patterns("b.npz")
