"""Validation, TensorBoard, checkpoints and progress during a run."""

import sys
import time
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch

from unfold.io.charts import Chart, Curve, Style, draw
from unfold.io.conversion import to_decibels
from unfold.methods import network_solver
from unfold.nn.black_box import BlackBox
from unfold.nn.eager import AnyNetwork, eager_solver, to_model, to_network
from unfold.runtime.progress import progress
from unfold.system.solution import Solution
from unfold.training import formulation
from unfold.training.evolution import work_charge
from unfold.training.gains import rate_and_work, rate_at, rate_work_points
from unfold.training.losses import own_loss
from unfold.training.schedules import schedule_charts

_PLOTTED = 16  # instances in the charts, which run on the slower PyTorch path
_PICTURE_SECONDS = 15.0  # least time between two sets of charts; a set takes about two seconds


def _solved(module: Any, network: AnyNetwork) -> list[Solution]:
    """Return a network's designs for the validation instances of an `Unfolding`."""
    evolves = module.settings.gradient(network.architecture) == "evolution"
    solver = network_solver(network, 1, None if evolves else str(next(network.parameters()).device))
    # A first-order model's retries would hide weights that miss minimum rates.
    solve = solver.without_retries if network.first_order else solver
    return [solve(problem) for problem in module.data.validation]


def validate(module: Any) -> dict[str, float]:
    """Return the validation scores of an `Unfolding`. Infeasible designs count as rate 0.

    val/score selects the best model. It is the share of the teacher's rate, or else the rate, or
    as in `formulation.scores`, times exp(−`work_charge`). A user's loss makes it minus that loss.
    """
    network, settings, problems = module.network, module.settings, module.data.validation
    solutions: list[Any] = _solved(module, network)
    if network.general:
        # The first validation is of the initial weights, in whichever process it runs.
        module.before = module.before or [formulation.merits(x).tolist() for x in solutions]
        same_units = len({type(problem.formulation) for problem in problems}) == 1
        scores = formulation.scores(solutions, module.before, module.data.references, same_units)
    else:
        scores = _rate_scores(module, solutions)
    if network.settles:
        work = np.concatenate([(s if network.general else s.designs).work for s in solutions])
        scores["val/work"] = work.mean()
        scores["val/converged"] = np.concatenate([s.converged for s in solutions]).mean()
        costs = np.repeat(module.data.work_costs, list(map(len, problems)))
        charges = work_charge(work, costs, settings.loss.layer_cost)
        scores["val/score"] *= np.exp(-charges.mean())
    if module.own_loss is not None:
        with torch.no_grad():
            in_eval_mode = to_network(network).eval()
            losses = [own_loss(in_eval_mode, x, module.own_loss).item() for x in problems]
        scores["val/loss"] = float(np.mean(losses))
        scores["val/score"] = -scores["val/loss"]
    return {name: float(score) for name, score in scores.items()}


def _rate_scores(module: Any, solutions: list[Solution]) -> dict[str, Any]:
    problems, references = module.data.validation, module.data.references
    rates = np.array([solution.sum_rate.mean() for solution in solutions])
    scores = {
        "val/sum_rate": rates.mean(),
        "val/feasible": np.concatenate([solution.feasible for solution in solutions]).mean(),
    }
    if module.before:
        scores["val/before_at_equal_work"] = rate_at(module.before, rate_and_work(solutions)[1])
    floors = np.concatenate([problem.Gamma_r for problem in problems])
    if floors.any():
        sinrs = np.concatenate([solution.radar_sinr for solution in solutions])
        margins = to_decibels(sinrs[floors > 0] / floors[floors > 0])
        scores["val/radar_margin_dB"] = np.median(margins)
    teacher = np.array([reference.sum_rate.mean() for reference in references])
    if teacher.any():
        scores["val/share_of_teacher"] = np.mean(rates[teacher > 0] / teacher[teacher > 0])
    scores["val/score"] = scores.get("val/share_of_teacher", scores["val/sum_rate"])
    return scores


def _shown(key: str, value: float) -> str:
    """An objective may have any size."""
    return f"{value:.5g}" if key == "val/objective" else f"{round(value, 4) + 0:.4f}"


class Monitor(lightning.Callback):
    """Validates at the start, at intervals and at the end. `model.npz` is the best so far."""

    def __init__(self, folder: Path, trained_with: dict[str, Any]) -> None:
        self.folder, self.trained_with = folder, trained_with
        self.best: float | None = None
        self.first_objective: float | None = None
        self.bar: Any = None
        self.last_drawn = 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "first_objective": self.first_objective}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.first_objective = state_dict["best"], state_dict.get("first_objective")

    def on_train_start(self, trainer: Any, module: Any) -> None:
        self.last_drawn = time.monotonic()
        if trainer.is_global_zero:
            self.bar = progress("training", trainer.max_steps, "step", trainer.global_step)
        if self.best is None:
            if trainer.is_global_zero and not module.network.general:
                module.before = rate_work_points(module.network, lambda x: _solved(module, x))
            self._validate_and_save(trainer, module)

    def on_train_batch_end(
        self, trainer: Any, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        aim = "objective" if module.network.general else "rate"
        step, phase = trainer.global_step, aim if batch.teacher is None else "imitation"
        if trainer.is_global_zero:
            self.bar.update()
            scalars = {
                f"loss/{phase}": outputs["loss"].item(),
                "train/lr": module.learning_rate(step - 1),
                "train/skipped_steps": module.skipped,
            }
            trainer.logger.log_metrics(scalars, step)
        if step % module.settings.trainer.validate_every == 0 or step == trainer.max_steps:
            self._validate_and_save(trainer, module)

    def teardown(self, trainer: Any, module: Any, stage: str) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None

    def _validate_and_save(self, trainer: Any, module: Any) -> None:
        scores = self._log(trainer, module) if trainer.is_global_zero else {}
        scores = trainer.strategy.broadcast(scores)
        score = scores["val/score"]
        if self.best is None:
            self.first_objective = scores.get("val/objective")
        if self.best is None or score > self.best:
            self.best = score
            trainer.save_checkpoint(self.folder / "best.ckpt")
            if trainer.is_global_zero:
                facts = {"step": trainer.global_step, "validation": scores}
                if "val/before_at_equal_work" in scores:
                    facts["before"] = module.before[0]
                if self.first_objective is not None:
                    facts["before"] = self.first_objective
                to_model(module.network, self.trained_with | facts).save(self.folder / "model.npz")
        # Last, so that a run killed in between repeats this validation.
        trainer.save_checkpoint(self.folder / "last.ckpt")

    def _log(self, trainer: Any, module: Any) -> dict[str, float]:
        scores, step = validate(module), trainer.global_step
        if step == 0:
            trainer.logger.log_hyperparams(self.trained_with["settings"], scores)
        else:
            trainer.logger.log_metrics(scores, step)
        if not isinstance(module.network, BlackBox):
            self._log_layers(trainer, module)
        trainer.logger.experiment.flush()
        text = ", ".join(f"{key[4:]} {_shown(key, value)}" for key, value in scores.items())
        self.bar.write(f"step {step}: {text}, skipped {module.skipped}", sys.stderr)
        return scores

    def _log_layers(self, trainer: Any, module: Any) -> None:
        """Log the rate after each layer, and now and then chart it and the learned steps."""
        network, step, charts = module.network, trainer.global_step, []
        shown = module.data.validation[0][:_PLOTTED]
        if not network.general:
            eager = eager_solver(network, str(module.device))
            rates = [x.sum_rate.mean() for x in eager.by_layer(shown, network.architecture.layers)]
            scalars = {f"rate_by_layer/{layer:02}": rate for layer, rate in enumerate(rates)}
            trainer.logger.log_metrics(scalars, step)
            curve = Curve("network", range(len(rates)), rates, style="unfolded")
            charts.append(Chart("rate_by_layer", "", "Layer", "Sum rate (bit/s/Hz)", [curve]))
        if step == trainer.max_steps or time.monotonic() > self.last_drawn + _PICTURE_SECONDS:
            for chart in charts + schedule_charts(network, shown):
                figure, name = draw(chart, Style(dpi=130)), f"figures/{chart.name}"
                trainer.logger.experiment.add_figure(name, figure, step, close=False)
            self.last_drawn = time.monotonic()
