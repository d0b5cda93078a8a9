"""Given designs, scored on given channels."""

import numpy as np

from unfold.system.designs import Designs, allocate, record
from unfold.system.problem import Problem
from unfold.system.scaling import effective_channels, scale


def rescore(problem: Problem, design: Designs) -> Designs:
    """Return the designs, filters included, with the rates and verdicts of these channels."""
    out, arrays = allocate(problem.sizes), problem._arrays
    shares = np.concatenate([design.q / (problem.P_U + 1e-300), np.ones((len(problem), 1))], 1)
    beams = design.W / np.sqrt(problem.P_BS + 1e-300)[:, None, None]
    filters = np.concatenate([design.U.swapaxes(1, 2), design.u_0[:, None]], 1)
    for i in range(len(problem)):
        instance, phi = scale(arrays, i), design.phi[i].copy()
        H = effective_channels(instance, phi)
        record(arrays, i, instance, phi, H, beams[i].copy(), shares[i], filters[i].copy(), out)
    return out._replace(iterations=design.iterations, converged=design.converged)
