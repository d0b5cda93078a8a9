"""Validation, TensorBoard, checkpoints and progress during a run."""

import sys
import time
from pathlib import Path

import lightning
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import STEP_OUTPUT
from tqdm import tqdm

from unfold.io.charts import Chart, Curve, Style, draw
from unfold.nn.kinds import kind_of
from unfold.nn.migrations import Stored
from unfold.nn.minibatch import Minibatch
from unfold.nn.network import to_model
from unfold.runtime.progress import progress
from unfold.training.checkpoints import BEST, LAST, save_checkpoint
from unfold.training.gains import rate_work_points
from unfold.training.module import Unfolding
from unfold.training.schedules import schedule_charts
from unfold.training.validation import solved, validate

_PLOTTED = 16  # instances in the charts, which run on the slower PyTorch path
_PICTURE_SECONDS = 15.0  # least time between two sets of charts; a set takes about two seconds


def _shown(key: str, value: float) -> str:
    """An objective may have any size."""
    return f"{value:.5g}" if key == "val/objective" else f"{round(value, 4) + 0:.4f}"


class Monitor(lightning.Callback):
    """Validates at the start, at intervals and at the end. `model.npz` is the best so far."""

    def __init__(self, folder: Path, trained_with: Stored) -> None:
        self.folder, self.trained_with = folder, trained_with
        self.logger = TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False)
        self.best: float | None = None
        self.first_objective: float | None = None
        self.bar: tqdm | None = None
        self.last_drawn = 0.0

    def state_dict(self) -> Stored:
        return {"best": self.best, "first_objective": self.first_objective}

    def load_state_dict(self, state_dict: Stored) -> None:
        self.best, self.first_objective = state_dict["best"], state_dict["first_objective"]

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, Unfolding)
        self.last_drawn = time.monotonic()
        if trainer.is_global_zero:
            self.bar = progress("training", trainer.max_steps, "step", trainer.global_step)
        if self.best is None:
            if trainer.is_global_zero and not kind_of(module.network).for_formulations:
                module.before = rate_work_points(module.network, lambda x: solved(module, x))
            self._validate_and_save(trainer, module)

    def on_train_batch_end(
        self,
        trainer: Trainer,
        module: LightningModule,
        outputs: STEP_OUTPUT,
        batch: Minibatch,
        batch_idx: int,
    ) -> None:
        assert isinstance(module, Unfolding) and isinstance(outputs, dict)
        aim = "objective" if kind_of(module.network).for_formulations else "rate"
        step, phase = trainer.global_step, aim if batch.teacher is None else "imitation"
        if self.bar is not None:  # in the first rank
            self.bar.update()
            scalars = {
                f"loss/{phase}": outputs["loss"].item(),
                "train/lr": module.learning_rate(step - 1),
                "train/skipped_steps": module.skipped,
            }
            self.logger.log_metrics(scalars, step)
        if step == trainer.max_steps:
            module.conclude()
        if step % module.settings.trainer.validate_every == 0 or step == trainer.max_steps:
            self._validate_and_save(trainer, module)

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def _validate_and_save(self, trainer: Trainer, module: Unfolding) -> None:
        scores = self._log(trainer, module) if trainer.is_global_zero else {}
        scores = trainer.strategy.broadcast(scores)
        score = scores["val/score"]
        if self.best is None:
            self.first_objective = scores.get("val/objective")
        if self.best is None or score > self.best:
            self.best = score
            save_checkpoint(trainer, self.folder / BEST)
            if trainer.is_global_zero:
                facts = {"step": trainer.global_step, "validation": scores}
                if "val/before_at_equal_work" in scores:
                    facts["before"] = module.before[0]
                if self.first_objective is not None:
                    facts["before"] = self.first_objective
                to_model(module.network, self.trained_with | facts).save(self.folder / "model.npz")
        # Last, so that a run killed in between repeats this validation.
        save_checkpoint(trainer, self.folder / LAST)

    def _log(self, trainer: Trainer, module: Unfolding) -> dict[str, float]:
        scores, step = validate(module), trainer.global_step
        if step == 0:
            self.logger.log_hyperparams(self.trained_with["settings"], scores)
        else:
            self.logger.log_metrics(scores, step)
        if module.network.depth and not module.data.is_estimated:
            self._log_layers(trainer, module)
        self.logger.experiment.flush()
        text = ", ".join(f"{key[4:]} {_shown(key, value)}" for key, value in scores.items())
        tqdm.write(f"step {step}: {text}, skipped {module.skipped}", sys.stderr)
        return scores

    def _log_layers(self, trainer: Trainer, module: Unfolding) -> None:
        """Log the rate after each layer, and now and then chart it and the learned steps."""
        network, step, charts = module.network, trainer.global_step, []
        shown = module.data.validation[0][:_PLOTTED]
        if not kind_of(network).for_formulations:
            depths = range(network.architecture.layers + 1)
            rates = [x.sum_rate.mean() for x in network.by_layer(shown, depths)]
            scalars = {f"rate_by_layer/{layer:02}": rate for layer, rate in enumerate(rates)}
            self.logger.log_metrics(scalars, step)
            curve = Curve("network", range(len(rates)), rates, style="unfolded")
            charts.append(Chart("rate_by_layer", "", "Layer", "Sum rate (bit/s/Hz)", [curve]))
        if step == trainer.max_steps or time.monotonic() > self.last_drawn + _PICTURE_SECONDS:
            for chart in charts + schedule_charts(network, shown):
                figure, name = draw(chart, Style(dpi=130)), f"figures/{chart.name}"
                self.logger.experiment.add_figure(name, figure, step, close=False)
            self.last_drawn = time.monotonic()
