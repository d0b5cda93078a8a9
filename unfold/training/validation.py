"""The scores of a network on the validation instances."""

import numpy as np
import torch
from torch import Tensor

from unfold.data.observations import observation_of
from unfold.io.values import to_decibels
from unfold.methods import solver
from unfold.nn.formulation.loss import log_gains
from unfold.nn.formulation.rows import merit_of
from unfold.nn.kinds import has_fixed_depth, kind_of
from unfold.nn.losses import work_charge
from unfold.nn.network import Network, to_network
from unfold.system.formulation.solution import FormulationSolution, shares
from unfold.system.solution import Solution
from unfold.training.gains import rate_and_work, rate_at
from unfold.training.module import Unfolding, own_loss


def solved(module: Unfolding, network: Network) -> list:
    """Return a network's designs for the validation instances, found as training finds them."""
    if module.data.is_estimated:  # as in `evaluate`, the designs allow for the errors
        robust, problems = solver(model=network, threads=1), module.data.validation
        return [x.rescored(robust(observation_of(x, 0)(x))) for x in problems]
    solve = to_network(network).validation_solver(
        None if module.options.evolves else network.device
    )
    return [solve(problem) for problem in module.data.validation]


def validate(module: Unfolding) -> dict[str, float]:
    """Return the validation scores. Infeasible designs count as rate 0.

    val/score selects the best model. It is the share of the teacher's rate, or else the rate, or
    as in `_objective_scores`, times exp(−`work_charge`). A user's loss makes it minus that loss.
    """
    network, problems = module.network, module.data.validation
    solutions, kind = solved(module, network), kind_of(network)
    scores = (_objective_scores if kind.for_formulations else _rate_scores)(module, solutions)
    if kind.settles:
        work = np.concatenate([getattr(s, "designs", s).work for s in solutions])
        scores["val/work"] = work.mean()
        if not has_fixed_depth(network):
            scores["val/converged"] = np.concatenate([s.converged for s in solutions]).mean()
        costs = np.repeat(module.data.work_costs, list(map(len, problems)))
        charges = work_charge(work, costs, module.options.layer_cost)
        scores["val/score"] *= np.exp(-charges.mean())
    if module.own_loss is not None:
        with torch.no_grad():
            in_eval_mode = to_network(network).eval()
            losses = [own_loss(in_eval_mode, x, module.own_loss, 0).item() for x in problems]
        scores["val/loss"] = float(np.mean(losses))
        scores["val/score"] = -scores["val/loss"]
    return {name: float(score) for name, score in scores.items()}


def _rate_scores(module: Unfolding, solutions: list[Solution]) -> dict[str, float]:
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


def _merits(solution: FormulationSolution) -> Tensor:
    """Return each checked design's merit, ln(objective) plus a constant, or 0 if infeasible."""
    signed = torch.tensor(np.where(solution.maximizes, 1, -1) * solution.attained)
    return torch.where(torch.tensor(solution.feasible), merit_of(signed), 0)


def _objective_scores(module: Unfolding, solutions: list[FormulationSolution]) -> dict[str, float]:
    """Return the scores on a formulation.

    val/objective is the mean over the feasible designs, if all are of one formulation. val/score
    only ranks weights: it is the geometric mean of the factors on the initial objectives, each
    limited to e^±2.
    """
    # The first validation is of the initial weights, in whichever process it runs.
    initial = module.before = module.before or [_merits(x).tolist() for x in solutions]
    same_units = len({type(problem.formulation) for problem in module.data.validation}) == 1
    feasible = np.concatenate([x.feasible for x in solutions])
    found = {"val/feasible": feasible.mean()}
    if same_units and feasible.any():
        found["val/objective"] = np.concatenate([x.attained for x in solutions])[feasible].mean()
    now = torch.cat([_merits(x) for x in solutions])
    before = now.new_tensor([merit for batch in initial for merit in batch])
    found["val/score"] = log_gains(now, before).mean().exp().item()
    if references := module.data.references:
        pairs = zip(solutions, references, strict=True)
        kept = [shares(ours.objective, theirs.objective) for ours, theirs in pairs]
        found["val/share_of_teacher"] = np.concatenate(kept).mean()
    return found
