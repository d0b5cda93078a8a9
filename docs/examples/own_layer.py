"""Write a layer of your own, train it, and measure what your idea buys."""

import torch

import unfold
from unfold.nn import CurvatureLayer, Links, Metric, Network, Penalty, Steps, Trial


class TiltedLayer(CurvatureLayer):
    """Learns whether the phases' metric should be more even, or less, across the surface."""

    def __init__(self) -> None:
        super().__init__()
        self.tilt = torch.nn.Parameter(torch.zeros(()))  # at 0 this is the built-in layer

    def metric(
        self,
        links: Links,
        penalty: Penalty,
        trial: Trial,
        c: torch.Tensor,
        phase_slopes: torch.Tensor,
        steps: Steps,
    ) -> Metric:
        metric = super().metric(links, penalty, trial, c, phase_slopes, steps)
        relative = metric.phases / metric.phases.mean(-1, keepdim=True)
        return metric._replace(phases=metric.phases * relative**self.tilt)


if __name__ == "__main__":
    scenario, networks = unfold.Scenario(M=32), {}
    for name, frozen in (("tilted", []), ("tilt frozen at 0", ["layer.tilt"])):
        torch.manual_seed(0)
        networks[name] = Network(layers=4, branches=1, layer=TiltedLayer())
        unfold.train(networks[name], scenario, 30, optimizer={"lr": 0.05, "freeze": frozen})
    networks["untrained"] = Network(layers=4, branches=1)
    report = unfold.evaluate(networks | {"search": "search"}, scenario.draw(64))
    print(f"{report}\ntilt {networks['tilted'].layer.tilt.item():.2f}")
