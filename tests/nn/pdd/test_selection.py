import unfold
from unfold.nn import Channels, Network, PddLayer

from helpers import SMALL_BATCHES


def test_the_teacher_labels_the_start():
    scenario, net = unfold.Scenario(M=16), Network(1, layer=PddLayer())
    problem = scenario.draw(64)
    served = unfold.solver("search")(problem).rates > 0.1
    settings = {
        "optimizer": {"learn": ["*.selection.*"]},
        "trainer": SMALL_BATCHES | {"batch_size": 48},
    }
    unfold.train(net, scenario, 40, loss="teacher", teacher="search", **settings)
    said = net.layer.selection(Channels.from_problem(problem).scaled()).detach().numpy() > 0
    assert served.mean() < 0.8 and (said == served).mean() > 0.85
