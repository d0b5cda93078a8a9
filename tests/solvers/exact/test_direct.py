from types import FunctionType

import numpy as np
import pytest

from unfold.data.drawing import complex_normal
from unfold.solvers.exact import direct, surrogate
from unfold.solvers.exact.cones import ConeSolver
from unfold.solvers.exact.direct import DirectSolver

from helpers import squared

# The same code with NumPy's helpers, since compiling it a second time takes five seconds.
HELPERS = {"inner": np.vdot, "energy": squared, "add": direct.add.function}
direct_phases = FunctionType(direct._phases.__code__, vars(direct) | HELPERS)


def test_direct_and_cvxpy_optima_agree(state):
    point, solvers = state[1], (DirectSolver(), ConeSolver())
    beam = surrogate.beam_problem(*state)
    ours, theirs = (squared(beam.F @ s.beam(beam, point.W.conj() @ beam.t)) for s in solvers)
    assert ours == pytest.approx(theirs, rel=1e-5)

    power = surrogate.power_problem(*state)
    ours, theirs = (power.a @ x**2 + power.b @ x for x in (s.amplitudes(power) for s in solvers))
    assert ours == pytest.approx(theirs, rel=1e-5)

    phases = surrogate.phase_problem(*state)
    z = point.phi + complex_normal(np.random.default_rng(3), (10,))
    for rho in (0.01, 1.0):
        for room in (phases.c, 0.2 * squared(phases.A_0 @ z + phases.a_0)):
            tight = phases._replace(c=room)
            found = direct_phases(direct._factor(tight), z, rho), solvers[1].phases(tight, z, rho)
            ours, theirs = (
                squared(phases.A @ phi + phases.a) + squared(phi - z) / (2 * rho) for phi in found
            )
            assert ours == pytest.approx(theirs, rel=1e-5)
