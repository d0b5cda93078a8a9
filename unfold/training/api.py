"""Training from Python."""

import logging
import signal
import tempfile
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from unfold.data.mixture import Mixture
from unfold.data.scenario import Scenario
from unfold.data.sources import Dataset, Source
from unfold.errors import require
from unfold.io.settings import changed
from unfold.nn.kinds import kind_of, layer_name
from unfold.nn.network import Network, as_network
from unfold.nn.pilots.network import PilotNetwork
from unfold.system.formulation.base import FormulationSource
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.instances import Instances
from unfold.training.checkpoints import BEST, load_checkpoint
from unfold.training.module import OwnLoss
from unfold.training.pilot_samples import Samples
from unfold.training.pilots import PilotRun, Recipe
from unfold.training.run import Run
from unfold.training.seeding import seeded
from unfold.training.settings import TrainSettings, train_settings
from unfold.training.signals import Interrupted
from unfold.training.validation import validate

log = logging.getLogger(__name__)
File = str | PathLike[str]
_SETTINGS = ("loss", "optimizer", "trainer", "teacher", "cache", "seed", "device", "pilots")


def _settings(
    net: Network, data: Source, steps: int | None, changes: dict, loss: OwnLoss | None
) -> TrainSettings:
    for key in changes:
        require(key in _SETTINGS, f"train has no setting {key}; it has {', '.join(_SETTINGS)}")
    changes = {"device": str(net.device)} | changes
    if isinstance(data, Scenario):  # so that the model's file records what it was trained on
        changes["scenario"] = vars(data)
    if kind_of(net).for_formulations:
        changes["formulation"] = layer_name(net.formulation or net)
    if isinstance(data, Mixture):
        changes["mixture"] = "all" if data.hard else "plain"
    recipe = [] if net.depth or isinstance(net, PilotNetwork) else ["optimizer=black_box"]
    composed = changed("train", ["loss=rate", "teacher=none", *recipe], changes)
    if steps is not None:
        require(isinstance(steps, Integral), f"steps is {steps!r}; expected a whole number")
        composed.trainer.steps = int(steps)
    settings = train_settings(composed)
    require(settings.mixture or not settings.loss.focus_share, "loss.focus_share needs a Mixture")
    if loss is not None:
        require(
            settings.optimizer.gradient != "evolution",
            "a loss of your own needs optimizer.gradient=autograd",
        )
        settings.optimizer.gradient = "autograd"
    return settings


def _train_for_pilots(
    net: PilotNetwork, data: Source, steps: int | None, changes: dict, output: File | None
) -> dict[str, float]:
    require(
        set(changes.get("pilots", {})) <= {"draws"},
        "pilots= takes only draws; the network has the other settings from its Pilots",
    )
    settings = _settings(net, data, steps or None, changes, None)
    folder = Path(output) if output else None
    require(not (folder and (folder / "model.npz").exists()), f"{output} already holds a run")
    recipe, samples = Recipe.of(settings), Samples(data, settings.pilots.draws, settings.seed)
    return PilotRun(net, samples, recipe).fit(0 if steps == 0 else recipe.steps, folder)


def train(
    net: torch.nn.Module,
    data: Any,
    steps: int | None = None,
    *,
    output: File | None = None,
    **settings: Any,
) -> dict[str, float]:
    """Train a network in place on the rate. It keeps the weights that were best on validation.

    Return the validation scores of those weights.

    `net` is an `unfold.nn.Network`, any module from Channels to a Design, or for a formulation
    any from data to variables. `loss` may be a
    function loss(channels, design) of your own; its mean is minimised by backpropagation.

    `data` is a Scenario, a Mixture or any other `Source`. It may also be given instances: a
    Problem, a Downlink (the network trains on its dual uplink), or those of the network's
    formulation. A tenth of them is held out for validation, and another tenth for testing.

    A `PilotNetwork` learns from the true channels of a Downlink or a Problem. With `steps=0` it
    only fits its prior, and takes the better of DFT and random patterns.

    `settings` are groups of conf/train.yaml, as in `optimizer={"lr": 0.05}`,
    `loss="both", teacher="search"` or `seed=1`. A new folder `output` keeps the TensorBoard logs,
    the checkpoints and the model. `seed` fixes the draws, and what `net` and `loss` take from the
    global random generators of PyTorch, NumPy and Python.
    """
    require(
        isinstance(net, torch.nn.Module),
        f"net is {type(net).__name__}; expected an unfold.nn.Network or another torch.nn.Module",
    )
    require(list(net.parameters()), f"{type(net).__name__} has no weights to train")
    loss = settings.pop("loss") if callable(settings.get("loss")) else None
    formulation = net.formulation if isinstance(net, Network) else None
    if formulation is not None and isinstance(data, Instances | Scenario):
        data = formulation.source(data) if isinstance(data, Scenario) else formulation.problem(data)
    source = Dataset(data) if isinstance(data, Instances | FormulationProblem) else data
    require(
        isinstance(source, Source),
        f"data is {type(data).__name__}; expected a Scenario, a Problem or another Source",
    )
    if isinstance(net, PilotNetwork):
        require(loss is None, "a PilotNetwork takes no loss of your own")
        return _train_for_pilots(net, source, steps, settings, output)
    require("pilots" not in settings, "pilots= is for a PilotNetwork")
    network = as_network(net, isinstance(data, FormulationProblem | FormulationSource))
    require(
        output is None or not any(Path(output).glob("*.ckpt")),
        f"{output} already holds a run; choose another output",
    )
    device, learned = next(net.parameters()).device, [x.requires_grad for x in net.parameters()]
    try:
        with tempfile.TemporaryDirectory() as scratch, torch.enable_grad():
            job = Run(_settings(network, source, steps, settings, loss), network, source, loss)
            require(
                output or job.settings.trainer.nodes == 1,
                "trainer.nodes above 1 needs output=FOLDER on a shared disk",
            )
            log.info("the network has %s", network.depth_in_words())
            net.trained_with = job.trained_with  # type: ignore[assignment]
            job.fit(folder := Path(output or scratch))
            best = load_checkpoint(folder / BEST)
            job.module.load_state_dict(best["state_dict"])
            with seeded(job.settings.seed):
                scores = validate(job.module)
    except Interrupted as stop:
        ctrl_c = stop.status == 128 + signal.SIGINT
        raise KeyboardInterrupt if ctrl_c else SystemExit(stop.status) from None
    finally:
        net.to(device).zero_grad()
        for weight, flag in zip(net.parameters(), learned, strict=True):
            weight.requires_grad_(flag)
    if not best["global_step"]:
        log.warning(
            "training gained nothing on validation, so the network keeps its weights; "
            "lower optimizer.lr, or train longer"
        )
    return {name.removeprefix("val/"): value for name, value in scores.items()}
