"""What the benchmark measures against: SciPy's L-BFGS-B, and the core's float32 peak."""

import numpy as np
from scipy.optimize import minimize

from unfold.evaluation.timing import durations
from unfold.io.layout import Sizes
from unfold.nn.kernel.vectors import BLOCK, block, total
from unfold.runtime.jit import compiled
from unfold.solvers.finish import finish, workspace_with
from unfold.solvers.search.descent import first_penalty, pack
from unfold.solvers.search.reduced import blank_derivatives, objective
from unfold.solvers.starts import start_beam, start_powers
from unfold.system.check import allocate
from unfold.system.problem import Problem
from unfold.system.solution import Solution


def scipy_lbfgs(problem: Problem) -> Solution:
    """One start of SciPy's L-BFGS-B on the reduced problem, to its default tolerances.

    It has the start, the compiled gradient and the preconditioning of `search`.
    """
    M, out = problem.sizes.M, allocate(len(problem), problem.dimensions)
    derivatives = blank_derivatives(problem.dimensions)
    units = np.where(np.arange(len(derivatives.gradient)) < M, np.sqrt(M), 1.0)

    def scaled(y: np.ndarray, *given: object) -> tuple[float, np.ndarray]:
        return objective(y * units, *given, derivatives), derivatives.gradient * units

    for index in range(len(problem)):
        instance, candidate, _ = workspace = workspace_with(problem, index)
        start_beam(workspace)
        penalty = first_penalty(instance)
        powers = start_powers(instance, problem.dimensions, 1)
        start = pack(instance, np.zeros(M), powers[0], candidate.W[0], penalty.basis)
        result = minimize(scaled, start, (instance, candidate, penalty), "L-BFGS-B", jac=True)
        out.iterations[index], out.converged[index] = result.nit, result.success
        scaled(result.x, instance, candidate, penalty)
        finish(problem.variables, index, workspace, out)
    return Solution(out)


@compiled
def _multiply_adds(rounds: int, x: float) -> float:
    """Seven independent chains of multiply-adds: more would spill AVX2's registers.

    Two AVX-512 units need eight, so there the result can be an eighth short of the peak.
    """
    s, a, b, c = block(x), block(2.0), block(3.0), block(4.0)
    d, e, f, g = block(5.0), block(6.0), block(7.0), block(8.0)
    for _ in range(rounds):
        a, b, c, d = a * s + s, b * s + s, c * s + s, d * s + s
        e, f, g = e * s + s, f * s + s, g * s + s
    return total(a * b + c * d + e * f + g)


def peak_flops(seconds: float) -> float:
    """Return the float32 flop per second of one core."""
    rounds = 10**6
    return 2 * 7 * BLOCK * rounds / durations(lambda: _multiply_adds(rounds, 0.5), seconds, 3).min()


def kernel_flops(work: float, sizes: Sizes) -> float:
    """Return the float32 flop of the passes over the surface in `work` layers.

    Per RIS element, the pass to the channel takes Nr (8 (K + Nt) + 6) flop, and the pass back
    8 Nt + Nr (8 (K + 1) + 8). Padding, the L-BFGS recursion and the float64 algebra do not count.
    """
    _, M, K, Nt, Nr = sizes
    return work * M * (8 * Nt + Nr * (16 * K + 8 * Nt + 22))
