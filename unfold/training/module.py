"""The network as a LightningModule."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from fnmatch import fnmatchcase

import lightning
import torch
from torch import Tensor

from unfold.data.observations import Perfect, observation_of
from unfold.errors import require
from unfold.io.formats.containers import FORMAT_VERSION
from unfold.nn.migrations import Stored, migrate_checkpoint
from unfold.nn.minibatch import Minibatch
from unfold.nn.network import Network
from unfold.runtime.progress import progress
from unfold.system.physics.channels import Channels
from unfold.system.protocols import AnyProblem
from unfold.training.data import TrainingData
from unfold.training.estimates import true_rate
from unfold.training.seeding import seed_globally, seed_minibatch

OwnLoss = Callable[..., Tensor]  # of what the network takes, and of what it returns


def own_loss(network: Network, truth: AnyProblem, loss: OwnLoss | None, seed: int) -> Tensor:
    """Return the mean of loss(true channels, design), for the designs from what the module sees.

    Without a `loss`, it is minus the true rate of designs from estimates.
    """
    channels, observe = network.inputs(truth), observation_of(truth, seed, told=False)
    seen = channels if observe == Perfect() else network.inputs(observe(truth))
    if loss is None:
        assert isinstance(seen, Channels) and isinstance(channels, Channels)
        return -true_rate(seen, channels, network(seen)).mean()
    value = loss(channels, network(seen))
    require(
        isinstance(value, Tensor) and value.is_floating_point(),
        f"the loss is {getattr(value, 'dtype', type(value).__name__)}; expected a real tensor",
    )
    return value.mean()


def _matching(names: Collection[str], patterns: list[str], key: str) -> set[str]:
    """Return the weights that the patterns select. `*.rho` also selects `*.rho_user` and so on."""
    selected: set[str] = set()
    for pattern in patterns:
        found = {x for x in names if fnmatchcase(x, pattern) or fnmatchcase(x, f"{pattern}_*")}
        groups, steps = (dict.fromkeys(x.rpartition(".")[i] for x in names) for i in (0, 2))
        require(
            found,
            f"optimizer.{key}: {pattern} matches no weight. Names start with {', '.join(groups)} "
            f"and end with {', '.join(steps)}",
        )
        selected |= found
    return selected


class Unfolding(lightning.LightningModule):
    """A network with its loss and optimizer. Steps that are not finite are skipped.

    Each step depends only on the weights, Adam's state and the step number, so a resumed run ends
    with the same weights as an uninterrupted one.
    """

    def __init__(self, network: Network, data: TrainingData, loss: OwnLoss | None = None) -> None:
        super().__init__()
        self.own_loss = loss
        # The initial weights on validation: `rate_work_points`, or a formulation's merits.
        self.before: list[list[float]] = []
        self.network, self.data, self.settings = network, data, data.settings
        self.skipped = self.skipped_in_a_row = 0
        self.finite_loss = True
        gradients = network.gradients(torch.device(self.settings.device))
        if data.is_estimated:
            require(
                isinstance(network.inputs(data.validation[0]), Channels),
                "this kind of network cannot train with csi_nmse",
            )
            gradients = ("autograd",)
        self.options = self.settings.loss_options(gradients)
        options, names = self.settings.optimizer, dict(network.named_parameters())
        require(options.learn, "optimizer.learn is empty; expected patterns such as ['*']")
        learned = _matching(names, options.learn, "learn")
        learned -= _matching(names, options.freeze, "freeze")
        learned = {name for name in learned if network.lr_share(name)}
        require(learned, "optimizer.freeze leaves no weight to learn")
        for name, weight in names.items():
            weight.requires_grad_(name in learned)

    def train_dataloader(self) -> Iterator[Minibatch]:
        ranks = self.trainer.world_size
        return self.data.stream(self.global_step, self.global_rank, ranks)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [
            {"params": [weight], "share": self.network.lr_share(name)}
            for name, weight in self.network.named_parameters()
            if weight.requires_grad
        ]
        return torch.optim.Adam(groups, betas=(0.9, 0.98))

    def learning_rate(self, step: int) -> float:
        """Return the learning rate at a step: a linear warm-up times a half cosine."""
        optimizer, steps = self.settings.optimizer, self.settings.trainer.steps
        warm = min((step + 1) / max(optimizer.warmup_share * steps, 1), 1)
        return self.settings.peak_lr() * warm * (1 + math.cos(math.pi * step / steps)) / 2

    def transfer_batch_to_device(
        self, batch: Minibatch, device: torch.device, dataloader_idx: int
    ) -> Minibatch:
        return batch  # a minibatch is NumPy; each loss moves its own tensors to the device

    def on_fit_start(self) -> None:
        seed_globally(self.settings.seed)  # in every rank, before the first validation

    def training_step(self, minibatch: Minibatch, _: int) -> Tensor:
        seed_minibatch(self.settings.seed, minibatch.number)
        if self.own_loss is None and not self.data.is_estimated:
            loss = self.network.loss(minibatch, self.options)
        else:
            loss = own_loss(self.network, minibatch.problem, self.own_loss, 1 + minibatch.number)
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

    def conclude(self) -> None:
        """Give the trained network the `judged_batches` that follow the last step."""
        if count := self.settings.loss.judged_batches:
            stream = self.data.stream(self.settings.trainer.steps, 0, 1)
            with progress("judging", count, "batch") as bar:
                bar.iterable = itertools.islice(stream, count)
                self.network.conclude(bar, self.options)

    def on_save_checkpoint(self, checkpoint: Stored) -> None:
        checkpoint["skipped"] = [self.skipped, self.skipped_in_a_row]
        checkpoint["before"], checkpoint["format_version"] = self.before, FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: Stored) -> None:
        learned = [name for name, weight in self.named_parameters() if weight.requires_grad]
        migrate_checkpoint(checkpoint, learned)
        self.skipped, self.skipped_in_a_row = checkpoint["skipped"]
        self.before = checkpoint["before"]
