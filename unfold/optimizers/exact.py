"""Algorithm 2: the paper's alternating optimizer, in float64."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from unfold.errors import InputError, require
from unfold.optimizers import surrogate
from unfold.optimizers.direct import DirectSolver
from unfold.optimizers.pdd import PddSettings
from unfold.optimizers.starts import instance_generator
from unfold.optimizers.surrogate import Iterate, stream_sinrs
from unfold.runtime.threads import run_instances, thread_count
from unfold.system.designs import TOLERANCE, allocate, finish, record
from unfold.system.floors import meet_floors, radar_beam, unit_beam
from unfold.system.problem import Problem
from unfold.system.scaling import Instance, effective_channels, energy, project_phases, scale
from unfold.system.sinr import mmse_filters, signatures, weighted_rate
from unfold.system.solution import Solution
from unfold.system.warm import Warm, warm_start

_MM_STEPS, _MM_TOLERANCE = 20, 1e-4
_PHASE_MARGIN = 1e-5  # of the radar's room, left for the gap between φ and ψ


class History(NamedTuple):
    """One run of Algorithm 2.

    `sum_rates` in bit/s/Hz and the linear `radar_sinrs` hold the start, then each iteration.
    `pdd_residuals` has an array per iteration: ‖φ − ψ‖ and the change in φ, per PDD step.
    `stop` is "converged", "iteration limit" or "no feasible start".
    """

    sum_rates: np.ndarray
    radar_sinrs: np.ndarray
    pdd_residuals: list[np.ndarray]
    stop: str


def _with_filters(instance: Instance, point: Iterate) -> Iterate:
    """Return the point with the optima of (P6) and (P10), normalised: the MMSE filters."""
    rows = signatures(instance, point.H, point.W)
    return point._replace(U=mmse_filters(rows, np.append(point.q, 1.0)))


def _holds(instance: Instance, point: Iterate) -> bool:
    radar = stream_sinrs(instance, point)[-1] >= instance.floors[-1] * (1 - TOLERANCE / 2)
    return bool(radar and energy(point.W) <= 1 + TOLERANCE / 2)


def feasible_start(instance: Instance, phases: np.ndarray) -> Iterate | None:
    """Return full probing power at `phases`, with the users lowered until the floor holds.

    The beam points at the target. If the SI alone then breaks the floor, it avoids the SI too.
    """
    K, Nt = len(instance.weights), len(instance.h_T)
    phi = project_phases(phases, instance.phase_bits)
    H = effective_channels(instance, phi)
    for beam in (unit_beam(instance.h_T), radar_beam(instance, H, instance.h_T)):
        W = np.zeros((Nt, Nt), complex)
        W[:, :1] = beam * (instance.floors[K] > 0)
        for level in (*0.5 ** np.arange(60), 0.0):
            point = _with_filters(instance, Iterate(phi, H, W, np.full(K, level), H))
            if _holds(instance, point):
                return point
    return None


def _completed(
    instance: Instance, phases: np.ndarray, W: np.ndarray, q: np.ndarray
) -> Iterate | None:
    """Return the point that `meet_floors` makes of W's main beam and q, if it is feasible."""
    v, powers = np.linalg.svd(W)[0][:, 0].copy(), np.append(q, energy(W))
    phi = project_phases(phases, instance.phase_bits)
    H = effective_channels(instance, phi)
    beam, x, U = meet_floors(instance, H, v, powers)
    W = np.zeros((len(v), len(v)), complex)
    W[:, :1] = beam * np.sqrt(x[-1])
    point = Iterate(phi, H, W, x[:-1], U)
    return point if _holds(instance, point) else None


def refusal(problem: Problem) -> str | None:
    """Return why Algorithm 2 cannot take the problem, if it cannot."""
    for name in ("min_rate", "csi_nmse"):
        if getattr(problem, name).any():
            return f"the exact optimizer does not support {name}; use unfolded or search"
    return None


@dataclass(frozen=True)
class Exact:
    """Algorithm 2 from one start, until the rate grows by less than `tolerance` of itself.

    `subproblems` is "direct" or "cvxpy". The other settings are Algorithm 1's; `pdd_rho` is the
    first ρ, in units of one over the RMS of the surrogate's gradient in φ.
    """

    iterations: int = 500
    tolerance: float = 1e-4
    subproblems: str = "direct"
    pdd_rho: float = 0.1
    pdd_shrink: float = 0.85
    pdd_tolerance: float = 1e-6
    pdd_iterations: int = 100
    pdd_inner_iterations: int = 20
    seed: int = 0
    threads: int | None = None

    def __post_init__(self) -> None:
        for name in ("iterations", "pdd_rho", "pdd_iterations", "pdd_inner_iterations"):
            require(getattr(self, name) > 0, f"{name} is {getattr(self, name)}; expected above 0")
        for name in ("tolerance", "pdd_tolerance", "seed"):
            require(
                getattr(self, name) >= 0, f"{name} is {getattr(self, name)}; expected 0 or more"
            )
        require(0 < self.pdd_shrink < 1, f"pdd_shrink is {self.pdd_shrink}; expected 0 to 1")
        require(self.subproblems in ("direct", "cvxpy"), "subproblems must be direct or cvxpy")

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        """Solve from random phases, as the paper does, or from the designs of `start`."""
        if reason := refusal(problem):
            raise InputError(reason)
        solver: Any = DirectSolver()
        threads = thread_count(self.threads)
        if self.subproblems == "cvxpy":
            from unfold.optimizers.cones import ConeSolver  # CVXPY is slow to import

            solver, threads = ConeSolver(), 1
        arrays, out, warm = problem._arrays, allocate(problem.sizes), warm_start(problem, start)

        def solve(index: int) -> History:
            instance = scale(arrays, index)
            phases, point = self._first_point(problem, index, warm)
            if point is not None and instance.phase_bits:
                point = self._rounded(instance, point, solver) or feasible_start(instance, phases)
            if point is None:
                phi, silent = np.ones(problem.sizes.M, complex), np.zeros(problem.sizes.K + 1)
                finish(arrays, index, instance, phi, instance.h_T, silent, out)
                out.converged[index] = True  # more iterations would change nothing
                return History(np.zeros(0), np.zeros(0), [], "no feasible start")
            point, history = self._alternate(instance, point, solver)
            x = np.append(point.q, 1.0)
            record(arrays, index, instance, point.phi, point.H, point.W, x, point.U, out)
            out.iterations[index] = len(history.pdd_residuals)
            out.converged[index] = history.stop == "converged"
            bits_per_nat = problem.weights[index].mean() / np.log(2)
            return history._replace(sum_rates=history.sum_rates * bits_per_nat)

        return Solution(out, tuple(run_instances(solve, len(problem), threads)))

    def _first_point(
        self, problem: Problem, index: int, warm: Warm
    ) -> tuple[np.ndarray, Iterate | None]:
        """Return the first phases, which are continuous, and a feasible point there."""
        instance = scale(problem._arrays, index)._replace(phase_bits=0)
        if not len(warm.phi):
            turns = instance_generator(self.seed, problem[index]).random(problem.sizes.M)
            return (phases := np.exp(2j * np.pi * turns)), feasible_start(instance, phases)
        phases, powers, v = (field[index] for field in warm)
        W = v[:, None] * np.sqrt(powers[-1] + 1e-30)
        return phases, _completed(instance, phases, W, powers[:-1])

    def _rounded(self, instance: Instance, point: Iterate, solver: Any) -> Iterate | None:
        """Return the continuous solution from `point`, on the alphabet of few-bit phases.

        The surrogate is too narrow to carry a phase across a coarse alphabet, so a random
        few-bit start would hardly move.
        """
        point = self._alternate(instance._replace(phase_bits=0), point, solver)[0]
        return _completed(instance, point.phi, point.W, point.q)

    @np.errstate(all="ignore")  # a step that is not finite fails its check
    def _alternate(
        self, instance: Instance, point: Iterate, solver: Any
    ) -> tuple[Iterate, History]:
        sinr = stream_sinrs(instance, point)
        rates, radar, residuals = [weighted_rate(instance, sinr)], [sinr[-1]], []
        stop = "iteration limit"
        for _ in range(self.iterations):
            point, pdd = self._iterate(instance, point, solver)
            sinr = stream_sinrs(instance, point)
            rates.append(weighted_rate(instance, sinr))
            radar.append(sinr[-1])
            residuals.append(pdd)
            if self.tolerance and rates[-1] - rates[-2] <= self.tolerance * rates[-1]:
                stop = "converged"
                break
        history = History(np.array(rates), np.array(radar), residuals, stop)
        return _with_filters(instance, point), history

    def _iterate(
        self, instance: Instance, point: Iterate, solver: Any
    ) -> tuple[Iterate, np.ndarray]:
        """Update every block once. A block that comes out infeasible or worse is not taken."""
        beta, omega = surrogate.auxiliaries(instance, point)

        def better(old: Iterate, new: Iterate) -> Iterate:
            before, after = (surrogate.surrogate(instance, x, beta, omega) for x in (old, new))
            return new if after >= before and _holds(instance, new) else old

        if instance.floors[-1] > 0:
            beam, W = surrogate.beam_problem(instance, point, beta, omega), point.W
            for _ in range(_MM_STEPS):
                last, W = W, solver.beam(beam, W.conj().T @ beam.t)
                if not energy(W - last) > _MM_TOLERANCE**2 * energy(last):
                    break
            point = better(point, point._replace(W=W))
        x = solver.amplitudes(surrogate.power_problem(instance, point, beta, omega))
        point = _with_filters(instance, better(point, point._replace(q=x**2)))
        # The paper's u_k = F⁻¹ h̃ is the unit filter times this β, over the old β.
        beta = surrogate.auxiliaries(instance, point)[0]

        if not len(point.phi):
            return point, np.zeros((0, 2))
        phases = surrogate.phase_problem(instance, point, beta, omega)
        gradient = 2 * (phases.A @ point.phi + phases.a).conj() @ phases.A
        size = np.sqrt(energy(gradient) / len(gradient))
        if not 1e-100 < size < 1e100:
            return point, np.zeros((0, 2))
        settings = PddSettings(
            float(self.pdd_rho / size),
            float(self.pdd_shrink),
            float(self.pdd_tolerance),
            self.pdd_iterations,
            self.pdd_inner_iterations,
        )
        phases = phases._replace(c=phases.c * (1 - _PHASE_MARGIN))
        psi, residuals = solver.pdd(phases, point.phi, instance.phase_bits, settings)
        return better(
            point, point._replace(phi=psi, H=effective_channels(instance, psi))
        ), residuals
