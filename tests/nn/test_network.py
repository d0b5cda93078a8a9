import numpy as np
import pytest
import torch

import unfold
from unfold.io.schema import CHANNELS
from unfold.nn import Channels, CurvatureLayer, Design, Network

from helpers import drawn
from stress import extreme_problem


class Halved(CurvatureLayer):
    def __init__(self, share=0.5):
        super().__init__()
        self.share = share

    def propose(self, last, base, trial, direction, steps):
        return super().propose(last, base, trial, self.share * direction, steps)


def perturbed_network(**settings):
    torch.manual_seed(0)
    net = Network(**settings)
    with torch.no_grad():
        for weight in net.parameters():
            weight += 0.1 * torch.randn_like(weight)
    return net


@pytest.mark.parametrize("scene", [{}, {"min_rate": 0.5}, {"phase_bits": 2}, {"M": 0}], ids=str)
def test_the_network_gives_the_designs_of_its_solver(scene):
    problem, net = drawn(6, **{"M": 16} | scene), perturbed_network(layers=6)
    design = net(Channels.from_problem(problem))
    solution = unfold.solver(model=net, refine_phases=False)(problem)
    scored = unfold.score(problem, phi=design.phi, W=design.W, q=design.q)
    assert scored.feasible.all() and design.feasible.all() and design.iterations.max() <= 6
    np.testing.assert_allclose(scored.sum_rate, solution.sum_rate, rtol=1e-3)


@pytest.mark.parametrize("scene", [{}, {"Gamma_r_dB": None}, {"min_rate": 0.5}], ids=str)
def test_autograd_agrees_with_finite_differences_for_weights_and_channels(scene):
    net = perturbed_network(layers=6, branches=2).double()
    channels = Channels.from_problem(drawn(2, M=4, K=3, si_dB=-100.0, **scene))
    inputs = dict(net.named_parameters()) | {x: getattr(channels, x) for x in (*CHANNELS, "P_U")}

    def rate(values):
        seen = channels.replace(**{x: values[x] for x in values if "." not in x})
        design = torch.func.functional_call(net, {x: values[x] for x in values if "." in x}, seen)
        return unfold.nn.sum_rate(seen, design).sum()

    rate({name: x.requires_grad_() for name, x in inputs.items()}).backward()
    groups = ("adapter", "controller.constant", "controller.table", "controller.feedback")
    radar = ("G_t", "h_T", "h_R", "H_s") if "Gamma_r_dB" not in scene else ()
    for group in (*groups, "G_r", "h_BU", "h_RU", "P_U", *radar):
        size = inputs[group].abs().mean().item() if group in inputs else 1.0
        chosen = [group] if group in inputs else [name for name in inputs if group in name]
        way = {x: size * torch.randn_like(inputs[x]) for x in chosen if inputs[x].grad is not None}
        slope = sum((inputs[name].grad.conj() * step).real.sum() for name, step in way.items())
        with torch.no_grad():
            up, down = (
                rate(inputs | {name: inputs[name] + h * step for name, step in way.items()})
                for h in (1e-6, -1e-6)
            )
        assert abs(slope) > 1e-5, group
        assert slope.item() == pytest.approx((up - down).item() / 2e-6, rel=5e-3), group


@pytest.mark.parametrize("seed", range(8))
def test_gradients_are_finite_on_extreme_instances(seed):
    channels, net = (
        Channels.from_problem(extreme_problem(seed, 6, extras=False)),
        Network(4, branches=2),
    )
    channels.h_BU.requires_grad_()
    unfold.nn.sum_rate(channels, net(channels)).sum().backward()
    assert all(
        x.grad.isfinite().all() for x in (channels.h_BU, *net.parameters()) if x.grad is not None
    )


def test_a_saved_network_loads_and_solves_alike():
    problem, net = drawn(3, M=8), perturbed_network(layers=3, memory=2)
    net.save("net.npz")
    rates = [
        unfold.solver(model=x)(problem).rates for x in (net, "net.npz", Network.load("net.npz"))
    ]
    np.testing.assert_array_equal(rates[1:], rates[:2])


def test_a_layer_is_an_object_that_keeps_its_arguments():
    problem, net = drawn(32, M=8), Network(3, layer=Halved(0.01))
    ours, plain = (unfold.solver(model=x)(problem).sum_rate for x in (net, Network(3)))
    assert ours.mean() < plain.mean()
    net.save("own.npz")
    with pytest.raises(unfold.InputError, match="test_network.Halved; pass an object"):
        Network.load("own.npz")
    again = Network.load("own.npz", layer=Halved(0.01))
    np.testing.assert_array_equal(unfold.solver(model=again)(problem).sum_rate, ours)


def test_mistakes_are_named():
    problem, net = drawn(2, M=4), Network(2)
    channels = Channels.from_problem(problem)
    for call, cause in (
        (lambda: Network(layer=Halved), "as in MyLayer"),
        (lambda: Network(layer=net.layer), "another network"),
        (lambda: Network(depth=3), "no setting depth"),
        (lambda: Network(layers=0), "layers is 0"),
        (lambda: net(problem), "Channels.from_problem"),
        (lambda: net(channels.replace(h_BU=channels.h_BU * np.nan)), "h_BU"),
        (lambda: net(channels.replace(csi_nmse=channels.rcs / 9)), "csi_nmse=0"),
        (lambda: channels.replace(h_BU=channels.h_BU[0]), r"shape \(2, 4, 4\)"),
        (lambda: net.save("net.pt"), "ends in .npz"),
        (lambda: unfold.nn.sum_rate(channels, Design(*[torch.ones(2)] * 3)), "expected"),
        (lambda: unfold.solver(model=3), "expected a path"),
        (lambda: unfold.solver(model=torch.nn.Identity())(problem), "Design"),
    ):
        with pytest.raises(unfold.InputError, match=cause):
            call()


def test_a_network_prints_in_one_line():
    assert repr(Network.load("wmmse_pdd")).startswith("Network(layers=8, layer=PddLayer(), ")
    assert "\n" not in repr(Network.load("unfolded"))
