"""Designing on estimated channels, and scoring on the true ones."""

import numpy as np

from unfold.data.drawing import ERRORS, complex_normal, generator
from unfold.io.conversion import error_variances
from unfold.system.check import OUTAGE, TOLERANCE
from unfold.system.problem import Problem, target_floors
from unfold.system.scoring import rescore
from unfold.system.solution import Solution


def estimated(truth: Problem, seed: int) -> Problem:
    """Return the channels plus Gaussian errors of relative variance `csi_nmse`."""
    if not truth.uplink.csi_nmse.any():
        return truth
    variances = error_variances(truth.variables, len(truth))
    links = {name: getattr(truth, name).copy() for name in variances}
    for index in range(len(truth)):
        random = generator(seed, "test", index, ERRORS)
        for name, link in links.items():
            link[index] += np.sqrt(variances[name][index]) * complex_normal(random, link.shape[1:])
    return truth.replace(**links)


def on_truth(truth: Problem, solution: Solution) -> Solution:
    """Return the same designs, checked anew on the true channels. An infeasible one stays so.

    A design that `score` has flagged only for its risk of an outage is left to the true channels.
    """
    scored, faults = rescore(truth, solution.designs), solution.designs.faults
    flagged = (faults & ~OUTAGE) != 0
    scored.faults[flagged] |= faults[flagged]
    scored.sum_rate[flagged] = 0.0
    result = type(solution)(scored)
    result.status = np.where(flagged, solution.status, result.status)
    return result


def in_outage(truth: Problem, scored: Solution) -> np.ndarray:
    """Return which designs miss any target's floor, shape (n)."""
    return (scored.designs.echo_sinrs < target_floors(truth) * (1 - TOLERANCE)).any(1)
