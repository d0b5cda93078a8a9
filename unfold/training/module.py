"""The network as a LightningModule."""

import math
from collections.abc import Collection, Iterator
from fnmatch import fnmatchcase
from typing import Any

import lightning
import torch
from torch import Tensor

from unfold.compat import former_weight_name, widened
from unfold.errors import require
from unfold.io.formats.containers import FORMAT_VERSION
from unfold.nn.black_box import BlackBox
from unfold.nn.curvature.steps import INSTANCE_FEATURES
from unfold.nn.eager import AnyNetwork
from unfold.nn.formulation.stack import FormulationStack
from unfold.nn.stack import Stack
from unfold.training.data import Minibatch, TrainingData
from unfold.training.evolution import evolution_loss
from unfold.training.first_order import stacks_loss
from unfold.training.formulation import formulation_loss
from unfold.training.losses import OwnLoss, black_box_loss, own_loss, unrolled_loss
from unfold.training.seeding import seed_globally, seed_minibatch
from unfold.training.settings import TrainSettings

_LR_SHARES = {  # factors on the learning rate, by a weight's name
    "*.w_out*": 0.25,  # one output weight moves a step in every layer at once
    "adapter.*": 0.3,
    "layer.selection.*": 0.5,
    "*.controller.table.*": 0.1,  # many weights, each with a noisy gradient estimate
    "*.controller.feedback.*": 0.1,
}


def _lr_share(name: str) -> float:
    return next((share for kind, share in _LR_SHARES.items() if fnmatchcase(name, kind)), 1.0)


def _matching(names: Collection[str], patterns: list[str], key: str) -> set[str]:
    """Return the weights that the patterns select. `*.rho` also selects `*.rho_user` and so on."""
    selected: set[str] = set()
    for pattern in patterns:
        found = {
            name
            for name in names
            for spelling in (name, former_weight_name(name))
            if fnmatchcase(spelling, pattern) or fnmatchcase(spelling, f"{pattern}_*")
        }
        groups, steps = (dict.fromkeys(x.rpartition(".")[i] for x in names) for i in (0, 2))
        require(
            found,
            f"optimizer.{key}: {pattern} matches no weight. Names start with {', '.join(groups)} "
            f"and end with {', '.join(steps)}. The first-order weights need model=first_order",
        )
        selected |= found
    return selected


def network_loss(network: AnyNetwork, minibatch: Minibatch, settings: TrainSettings) -> Tensor:
    """Return a minibatch's loss, with the kind of gradient that the settings ask for."""
    if isinstance(network, FormulationStack):
        return formulation_loss(network, minibatch, settings)
    if isinstance(network, BlackBox):
        return black_box_loss(network, minibatch)
    if not isinstance(network, Stack):
        return stacks_loss(network, minibatch, settings)
    evolves = settings.gradient(network.architecture) == "evolution"
    return (evolution_loss if evolves else unrolled_loss)(network, minibatch, settings)


class Unfolding(lightning.LightningModule):
    """A network with its loss and optimizer. Steps that are not finite are skipped.

    Each step depends only on the weights, Adam's state and the step number, so a resumed run ends
    with the same weights as an uninterrupted one.
    """

    def __init__(
        self, network: AnyNetwork, data: TrainingData, loss: OwnLoss | None = None
    ) -> None:
        super().__init__()
        self.own_loss = loss
        # The initial weights on validation: `rate_work_points`, or a formulation's merits.
        self.before: list[list[float]] = []
        self.network, self.data, self.settings = network, data, data.settings
        self.skipped = self.skipped_in_a_row = 0
        self.finite_loss = True
        self.settings.gradient(network.architecture)  # refuses one that the layer cannot take
        options, names = self.settings.optimizer, dict(network.named_parameters())
        require(options.learn, "optimizer.learn is empty; expected patterns such as ['*']")
        learned = _matching(names, options.learn, "learn")
        learned -= _matching(names, options.freeze, "freeze")
        if isinstance(network, BlackBox):  # what its author has frozen stays so
            learned = {name for name in learned if names[name].requires_grad}
        require(learned, "optimizer.freeze leaves no weight to learn")
        for name, weight in names.items():
            weight.requires_grad_(name in learned)

    def train_dataloader(self) -> Iterator[Minibatch]:
        ranks = self.trainer.world_size
        return self.data.stream(self.global_step, self.global_rank, ranks)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        plain = isinstance(self.network, BlackBox)
        groups = [
            {"params": [weight], "share": 1.0 if plain else _lr_share(name)}
            for name, weight in self.network.named_parameters()
            if weight.requires_grad
        ]
        return torch.optim.Adam(groups, betas=(0.9, 0.98))

    def learning_rate(self, step: int) -> float:
        """Return the learning rate at a step: a linear warm-up times a half cosine."""
        optimizer, steps = self.settings.optimizer, self.settings.trainer.steps
        warm = min((step + 1) / max(optimizer.warmup_share * steps, 1), 1)
        return self.settings.peak_lr() * warm * (1 + math.cos(math.pi * step / steps)) / 2

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch  # a minibatch is NumPy; each loss moves its own tensors to the device

    def on_fit_start(self) -> None:
        seed_globally(self.settings.seed)  # in every rank, before the first validation

    def training_step(self, minibatch: Minibatch, _: int) -> Tensor:
        seed_minibatch(self.settings.seed, minibatch.number)
        if self.own_loss is None:
            loss = network_loss(self.network, minibatch, self.settings)
        else:
            loss = own_loss(self.network, minibatch.problem, self.own_loss)
        require(
            loss.requires_grad,
            "the loss has no gradient: optimizer.learn selects no weight that these instances use",
        )
        return loss

    def on_before_backward(self, loss: Tensor) -> None:
        broken = not loss.isfinite().item()
        self.finite_loss = not self.trainer.strategy.reduce_boolean_decision(broken, all=False)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate(self.global_step) * group["share"]
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.settings.optimizer.clip)
        if self.finite_loss and norm.isfinite():
            self.skipped_in_a_row = 0
            return
        optimizer.zero_grad(set_to_none=True)  # Adam then leaves weights and moments alone
        self.skipped += 1
        self.skipped_in_a_row += 1
        require(
            self.skipped_in_a_row < self.settings.trainer.most_skipped,
            f"training stopped at step {self.global_step + 1}: {self.skipped_in_a_row} steps in a "
            "row had a loss or gradient that is not finite. The saved model is intact; "
            "check the layer, or lower optimizer.lr",
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["skipped"] = [self.skipped, self.skipped_in_a_row]
        checkpoint["before"] = self.before

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped, self.skipped_in_a_row = checkpoint["skipped"]
        self.before = checkpoint.get("before", [])
        if (version := checkpoint["format_version"]) == FORMAT_VERSION:
            return
        # Earlier formats have fewer instance features: pad the weights and Adam's moments.
        learned = [name for name, weight in self.named_parameters() if weight.requires_grad]
        moments = checkpoint["optimizer_states"][0]["state"]
        places = [(checkpoint["state_dict"], name, name) for name in checkpoint["state_dict"]]
        places += [(state, key, learned[i]) for i, state in moments.items() for key in state]
        for tensors, key, name in places:
            weight = widened(name, tensors[key].numpy(), version, INSTANCE_FEATURES)
            tensors[key] = torch.tensor(weight)
