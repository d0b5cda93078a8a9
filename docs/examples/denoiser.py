"""Train a channel denoiser through the frozen network, with the rate as its loss."""

import torch

import unfold
from unfold.nn import Channels, Network, sum_rate

torch.manual_seed(0)
scenario = unfold.Scenario(M=32, direct_blockage_dB=20.0, Gamma_r_dB=None)
net = Network.load("unfolded_fast", most_layers=5, branches=1).requires_grad_(False)


def observe(truth: Channels) -> Channels:
    """Return the channels with noise on G_r that is four times as strong as G_r itself."""
    rms = truth.G_r.abs().square().mean().sqrt()
    return truth.replace(G_r=truth.G_r + 2 * rms * torch.randn_like(truth.G_r))


class Denoiser(torch.nn.Module):
    """Shrinks the noisy G_r toward a learned mean. It never sees a true channel as a target."""

    def __init__(self) -> None:
        super().__init__()
        self.keep = torch.nn.Parameter(torch.ones(()))
        self.mean = torch.nn.Parameter(torch.zeros(scenario.M, scenario.Nr, dtype=torch.cdouble))

    def forward(self, noisy: Channels) -> Channels:
        rms = noisy.G_r.abs().square().mean((1, 2), keepdim=True).sqrt()
        return noisy.replace(G_r=self.keep * noisy.G_r + rms * self.mean)


denoiser = Denoiser()
optimizer = torch.optim.Adam(denoiser.parameters(), lr=0.02)
for step in range(60):
    truth = Channels.from_problem(scenario.draw(32, split="train", batch=step))
    loss = -sum_rate(truth, net(denoiser(observe(truth)))).mean()
    optimizer.zero_grad()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(denoiser.parameters(), 1.0)
    optimizer.step()

problem = scenario.draw(256)
truth, rates = Channels.from_problem(problem), {}
noisy = observe(truth)
with torch.no_grad():
    for name, seen in (("noisy", noisy), ("denoised", denoiser(noisy)), ("true", truth)):
        design = net(seen)
        rates[name] = unfold.score(problem, phi=design.phi, W=design.W, q=design.q).sum_rate
        print(f"designed on the {name} channels: {rates[name].mean():.2f} bit/s/Hz")
