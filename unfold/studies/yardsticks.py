"""The yardsticks of the benchmark: SciPy's L-BFGS-B, and the core's float32 peak."""

import numpy as np
from scipy.optimize import minimize

from unfold.evaluation.timing import durations
from unfold.network.kernel.vectors import block, total
from unfold.network.kernel.workspace import BLOCK
from unfold.optimizers.reduced import Penalty, objective, unpack
from unfold.optimizers.search import beam_basis, pack
from unfold.optimizers.starts import start_beam, start_powers
from unfold.runtime.jit import compiled
from unfold.system.designs import allocate, finish
from unfold.system.layout import Sizes
from unfold.system.problem import Problem
from unfold.system.scaling import scale
from unfold.system.solution import Solution


def scipy_lbfgs(problem: Problem) -> Solution:
    """One start of L-BFGS-B on the reduced problem in NumPy, to SciPy's default tolerances.

    It has the start, the analytic gradient and the preconditioning of `search`.
    """
    (_, M, K, _, _), out = problem.sizes, allocate(problem.sizes)
    for index in range(len(problem)):
        instance = scale(problem._arrays, index)
        basis = beam_basis(instance)
        penalty = Penalty(basis, np.zeros(K + 1), 10.0, 0.0, True)
        start = pack(np.zeros(M), start_powers(instance, 1)[0], start_beam(instance), basis)
        units = np.where(np.arange(len(start)) < M, np.sqrt(M), 1.0)

        def scaled(y: np.ndarray, units: np.ndarray, *data: object) -> tuple[float, np.ndarray]:
            value, gradient, _ = objective(y * units, *data)
            return value, gradient * units

        result = minimize(scaled, start, (units, instance, penalty), "L-BFGS-B", jac=True)
        z, out.iterations[index], out.converged[index] = (
            units * result.x,
            result.nit,
            result.success,
        )
        phi, amplitudes, v = unpack(z, instance, basis)
        powers = np.append(amplitudes**2, np.exp(objective(z, instance, penalty)[2][-1]))
        finish(problem._arrays, index, instance, phi, v, powers, out)
    return Solution(out)


@compiled
def _multiply_adds(rounds: int, x: float) -> float:
    """Twelve independent chains of vector multiply-adds, which keep every unit busy."""
    s, t = block(x), block(1 - x)
    a, b, c, d = block(1.0), block(2.0), block(3.0), block(4.0)
    e, f, g, h = block(5.0), block(6.0), block(7.0), block(8.0)
    i, j, k, m = block(9.0), block(10.0), block(11.0), block(12.0)
    for _ in range(rounds):
        a, b, c, d = a * s + t, b * s + t, c * s + t, d * s + t
        e, f, g, h = e * s + t, f * s + t, g * s + t, h * s + t
        i, j, k, m = i * s + t, j * s + t, k * s + t, m * s + t
    return total(a * b + c * d + e * f + g * h + i * j + k * m)


def peak_flops(seconds: float) -> float:
    """Return the float32 flop per second of one core."""
    rounds = 10**6
    return (
        2 * 12 * BLOCK * rounds / durations(lambda: _multiply_adds(rounds, 0.5), seconds, 3).min()
    )


def kernel_flops(work: float, sizes: Sizes) -> float:
    """Return the float32 flop of the passes over the surface in `work` layers of any branches.

    Per RIS element, the pass to the channel takes Nr (8 (K + Nt) + 6) flop, and the pass back
    8 Nt + Nr (8 (K + 1) + 8). Padding, the memory's recursion and the float64 algebra do not count.
    """
    _, M, K, Nt, Nr = sizes
    return work * M * (8 * Nt + Nr * (16 * K + 8 * Nt + 22))
