"""The settings of a training run. conf/train.yaml and its groups hold the values."""

import math
from dataclasses import dataclass, field, replace

from omegaconf import DictConfig, OmegaConf

from unfold.data.sources import SourceSettings
from unfold.errors import require
from unfold.io.settings import checked
from unfold.nn.architecture import BUILT_IN_LAYER, Architecture
from unfold.nn.kinds import EXTRA_SETTINGS, KINDS
from unfold.nn.minibatch import LossOptions
from unfold.training.cache import Cache, Teacher
from unfold.training.pilot_settings import PilotSettings

_FOR_FORMULATIONS = Architecture(16, most_layers=16)  # unless the user sets the model


def _check(group: str, settings: object, names: str, low: float, high: float = math.inf) -> None:
    for name in names.split():
        value = getattr(settings, name)
        expected = f"{low:g} or more" if high == math.inf else f"{low:g} to {high:g}"
        require(
            low <= value <= high and math.isfinite(value),
            f"{group}.{name} is {value}; expected {expected}",
        )


@dataclass
class LossSettings:
    """The keys of conf/loss."""

    imitation_share: float
    teacher_instances: int
    earlier_layers: float
    work_cost: float
    focus_share: float
    focus_work_cost: float
    layer_cost: float
    downlink_share: float = 0.0
    downlink_work_cost: float = 0.0
    sweep_share: float = 0.0
    sweep_work_cost: float = 0.0
    constrained_work_cost: float = 0.0
    judged_batches: int = 0

    def __post_init__(self) -> None:
        _check("loss", self, "imitation_share focus_share downlink_share sweep_share", 0, 1)
        _check("loss", self, "teacher_instances", 1)
        _check("loss", self, "earlier_layers work_cost focus_work_cost layer_cost", 0)
        _check("loss", self, "downlink_work_cost sweep_work_cost constrained_work_cost", 0)
        _check("loss", self, "judged_batches", 0)


@dataclass
class OptimizerSettings:
    """The keys of conf/optimizer."""

    lr: float | None
    warmup_share: float
    clip: float
    layer_clip: float
    learn: list[str]
    gradient: str | None
    noise: float
    freeze: list[str]

    def __post_init__(self) -> None:
        _check("optimizer", self, "lr " * (self.lr is not None) + "clip layer_clip noise", 1e-12)
        require(
            self.gradient in (None, "evolution", "autograd"),
            f"optimizer.gradient is {self.gradient}; expected evolution, autograd or null",
        )
        _check("optimizer", self, "warmup_share", 0, 1)


@dataclass
class TrainerSettings:
    """The keys of conf/trainer."""

    steps: int
    batch_size: int
    most_branches: int
    validate_every: int
    validation_instances: int
    most_skipped: int
    threads: int
    devices: int
    nodes: int

    def __post_init__(self) -> None:
        _check("trainer", self, " ".join(vars(self)), 1)


@dataclass(kw_only=True)
class TrainSettings(SourceSettings):
    """The keys of conf/train.yaml."""

    model: Architecture
    loss: LossSettings
    optimizer: OptimizerSettings
    trainer: TrainerSettings
    teacher: Teacher
    cache: Cache
    mixture: str | None
    init: str | None
    device: str
    output: str | None
    resume: str | None
    depth: int | None = None
    layer: str | None = None
    pilots: PilotSettings = field(default_factory=PilotSettings)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.layer is not None:
            is_unset = self.model.most_layers == Architecture.most_layers
            most = self.model.layers if is_unset else self.model.most_layers
            self.model = replace(self.model, layer=self.layer, most_layers=most)
        if self.formulation is not None and self.model.layer == BUILT_IN_LAYER:
            unset = self.model == Architecture() and not self.init
            model = _FOR_FORMULATIONS if unset else self.model
            self.model = replace(model, layer=KINDS["formulation"].layers[0])
        if self.depth is not None:
            require(1 <= self.depth <= 1000, f"depth is {self.depth}; expected 1 to 1000")
            self.model = replace(self.model, layers=self.depth, most_layers=self.depth)
        require(
            self.mixture in (None, "all", "plain"),
            f"mixture is {self.mixture}; expected all, plain or null",
        )
        require(
            self.teacher.method != "none" or not self.loss.imitation_share,
            "this loss imitates a teacher, but teacher=none; add loss=rate",
        )

    def peak_lr(self) -> float:
        """Return the peak learning rate. For a formulation, the weights must move further."""
        return self.optimizer.lr or (0.02 if self.formulation is None else 0.06)

    def loss_options(self, gradients: tuple[str, ...]) -> LossOptions:
        """Return what the loss of a network with these kinds of gradient reads."""
        gradient = self.optimizer.gradient or gradients[0]
        require(
            gradient in gradients,
            "optimizer.gradient=evolution runs the compiled kernel, so it needs the built-in "
            "layer and device=cpu; use optimizer.gradient=autograd",
        )
        values = vars(self.optimizer) | vars(self.loss) | vars(self.trainer)
        values |= {"evolves": gradient == "evolution", "seed": self.seed}
        return LossOptions(*(values[name] for name in LossOptions._fields))

    @property
    def imitation_steps(self) -> int:
        """How many steps imitate the teacher before the rate takes over."""
        return round(self.loss.imitation_share * self.trainer.steps)


def train_settings(config: DictConfig) -> TrainSettings:
    """Return the checked settings. Those of a single kind of network go to `model.extra`."""
    config = config.copy()
    OmegaConf.set_struct(config, False)
    config.model.extra = {x: config.model.pop(x) for x in EXTRA_SETTINGS if x in config.model}
    return checked(TrainSettings, config)
