import torch

import unfold
from unfold.nn import Channels, Network, PddLayer

from helpers import SMALL_BATCHES


def test_the_teacher_labels_the_start():
    torch.manual_seed(0)
    scenario = unfold.Scenario(M=16, P_U_dBm=35, Gamma_r_dB=10)  # some ranked sets are too large
    net = Network(1, layer=PddLayer())
    problem = scenario.draw(64)
    teacher = {"method": "search", "options": {"starts": 6}}
    served = unfold.solver("search", starts=6)(problem).rates > 0.1
    settings = {
        "optimizer": {"learn": ["*.selection.*"]},
        "trainer": SMALL_BATCHES | {"batch_size": 48},
    }
    unfold.train(net, scenario, 40, loss="teacher", teacher=teacher, **settings)
    said = net.layer.selection(Channels.from_problem(problem).scaled()).detach().numpy() > 0
    assert served.mean() < 0.8 and (said == served).mean() > 0.85


def test_the_start_serves_few_of_the_users_whose_channels_are_alike():
    problem = unfold.named_scenario("correlated_users", M=16).draw(8)
    logits = Network.load("wmmse_pdd").layer.selection(Channels.from_problem(problem).scaled())
    assert (logits > 0).sum(1).double().mean() < 2
