"""Training from Python."""

import logging
import signal
import tempfile
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from unfold.channels.mixture import Mixture
from unfold.channels.scenario import Scenario
from unfold.datasets.sources import Dataset, Source
from unfold.errors import require
from unfold.nn.network import Network
from unfold.settings.compose import changed, checked
from unfold.system.problem import Problem
from unfold.training.monitor import validate
from unfold.training.run import Run
from unfold.training.settings import TrainSettings
from unfold.training.signals import Interrupted

log = logging.getLogger(__name__)
_SETTINGS = ("loss", "optimizer", "trainer", "teacher", "cache", "seed", "device")


def _settings(net: Network, data: Source, steps: int | None, changes: dict) -> TrainSettings:
    for key in changes:
        require(key in _SETTINGS, f"train has no setting {key}; it has {', '.join(_SETTINGS)}")
    changes = {"device": str(next(net.parameters()).device)} | changes
    if isinstance(data, Scenario):  # so that the model's file records what it was trained on
        changes["scenario"] = vars(data)
    if isinstance(data, Mixture):
        changes["mixture"] = "all" if data.hard else "plain"
    composed = changed("train", ["loss=rate", "teacher=none"], changes)
    if steps is not None:
        require(isinstance(steps, Integral), f"steps is {steps!r}; expected a whole number")
        composed.trainer.steps = int(steps)
    settings = checked(TrainSettings, composed)
    require(settings.mixture or not settings.loss.focus_share, "loss.focus_share needs a Mixture")
    return settings


def train(
    net: Network,
    data: Source | Problem,
    steps: int | None = None,
    *,
    output: str | PathLike[str] | None = None,
    **settings: Any,
) -> dict[str, float]:
    """Train a network in place on the rate, and return its last validation scores.

    `data` is a Scenario, a Mixture, any other `Source`, or a Problem, of which a tenth each is held
    out for validation and test. `settings` are groups of conf/train.yaml, as in
    `optimizer={"lr": 0.05}`, `loss="both", teacher="search"` or `seed=1`. A new folder `output`
    keeps the TensorBoard logs, the checkpoints and the best model on validation.
    """
    require(isinstance(net, Network), f"net is {type(net).__name__}; expected an unfold.nn.Network")
    source = Dataset(data) if isinstance(data, Problem) else data
    require(
        isinstance(source, Source),
        f"data is {type(data).__name__}; expected a Scenario, a Problem or another Source",
    )
    require(
        output is None or not any(Path(output).glob("*.ckpt")),
        f"{output} already holds a run; choose another output",
    )
    device, learned = next(net.parameters()).device, [x.requires_grad for x in net.parameters()]
    try:
        with tempfile.TemporaryDirectory() as scratch, torch.enable_grad():
            job = Run(_settings(net, source, steps, settings), net, source)
            job.data.ask_teacher()
            before = validate(job.module)
            net.trained_with = job.trained_with
            job.fit(Path(output or scratch))
    except Interrupted as stop:
        ctrl_c = stop.status == 128 + signal.SIGINT
        raise KeyboardInterrupt if ctrl_c else SystemExit(stop.status) from None
    finally:
        net.to(device).zero_grad()
        for weight, flag in zip(net.parameters(), learned, strict=True):
            weight.requires_grad_(flag)
    scores = validate(job.module)
    if scores["val/score"] < before["val/score"]:
        log.warning(
            "training left the network worse on validation; lower optimizer.lr, or train longer"
        )
    return {name.removeprefix("val/"): value for name, value in scores.items()}
