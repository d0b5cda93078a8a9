"""Training with `csi_nmse`: the network sees an estimate, and is judged on the true channels."""

import torch
from torch import Tensor

from unfold.nn.black_box import to_iterate
from unfold.system.physics.channels import Channels, Design
from unfold.system.physics.links import power
from unfold.system.physics.sinrs import bits
from unfold.system.physics.streams import receive


def true_rate(seen: Channels, truth: Channels, design: Design) -> Tensor:
    """Return the weighted rate (n) on `truth`, with the repair and the filters for `seen`."""
    links, K = seen.scaled(), truth.weights.shape[1]
    point, streams, *_ = to_iterate(seen, links, design)
    U, X = streams.U[..., :K], receive(truth.scaled(), point).X
    heard = power(U.mH @ X)
    others = 1 - torch.eye(*heard.shape[1:], device=heard.device)
    disturbance = (heard * others).sum(2) + power(U).sum(1)
    return (truth.weights * bits(heard.diagonal(0, 1, 2) / disturbance.clamp(min=1e-100))).sum(1)
