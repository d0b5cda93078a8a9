"""Algorithm 2: the paper's alternating optimizer, in float64.

It maximises the WMMSE surrogate in one block at a time: the beams by majorisation-minimisation
(MM), the powers, the filters, and the phases by penalty dual decomposition (PDD, Algorithm 1).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError, require
from unfold.runtime.threads import run_instances, stop_if_abandoned, thread_count
from unfold.solvers.exact import surrogate
from unfold.solvers.exact.direct import DirectSolver
from unfold.solvers.exact.pdd import PddSettings
from unfold.solvers.exact.surrogate import Subproblems, moved
from unfold.solvers.finish import RepairWorkspace, finish, workspace_with
from unfold.solvers.repair import meet_floors, radar_beam
from unfold.solvers.starts import instance_generator
from unfold.solvers.warm_start import warm_candidate
from unfold.system.check import TOLERANCE, Designs, allocate, record
from unfold.system.problem import Problem, unsupported
from unfold.system.scaling import Instance, projected, spent
from unfold.system.sinr import Candidate, effective_channels, weighted_rate
from unfold.system.solution import Solution, check_fit

_SUPPORTED = ("rcs", "weights", "phase_bits", "scatter_T", "scatter_R", "scatter_rcs", "P_total")
_MM_STEPS, _MM_TOLERANCE = 20, 1e-4
_PHASE_MARGIN = 1e-5  # of the interference that the radar allows, left for the gap φ − ψ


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


def _energy(array: np.ndarray) -> float:
    return np.vdot(array, array).real


def _feasible(instance: Instance, point: Candidate) -> bool:
    K = len(instance.weights)
    radar = point.sinr[K] >= instance.floors[K] * (1 - TOLERANCE / 2)
    return bool(radar and max(_energy(point.W), spent(instance, point.x)) <= 1 + TOLERANCE / 2)


def _with_beam(instance: Instance, old: Candidate, beam: np.ndarray, q: np.ndarray) -> Candidate:
    """Return a point with the channels of `old`, whose W (Nt, Nt) has the one column `beam`."""
    Nt, (S, Nr) = len(beam), old.U.shape
    wider = {"W": np.zeros((Nt, Nt), complex), "rows": np.zeros((S + Nt, Nr), complex)}
    point = old._replace(x=np.ones(len(old.x)), **wider)
    return moved(instance, point, True, W=np.outer(beam, np.eye(Nt)[0]), q=q)


def feasible_start(workspace: RepairWorkspace, phases: np.ndarray) -> Candidate | None:
    """Return full probing power at `phases`, with the users lowered until the floor holds.

    The beam points at the target. If SI and clutter alone then break the floor, it avoids them.
    """
    instance, candidate, _ = workspace
    K, h_T = len(instance.weights), instance.h_T[0]
    candidate.phi[:], candidate.W[0] = projected(phases, instance.phase_bits[0]), h_T
    effective_channels(instance, candidate)
    radar_beam(*workspace)
    for beam in (h_T / (np.linalg.norm(h_T) or 1), candidate.W[0]):
        for level in (*0.5 ** np.arange(60), 0.0):
            q = np.full(K, level)
            point = _with_beam(instance, candidate, beam * (instance.floors[K] > 0), q)
            if _feasible(instance, point):
                return point
    return None


def _repaired(workspace: RepairWorkspace) -> Candidate | None:
    """Return the point that `meet_floors` makes of the workspace's candidate, if it is feasible."""
    instance, candidate, _ = workspace
    candidate.phi[:] = projected(candidate.phi, instance.phase_bits[0])
    effective_channels(instance, candidate)
    meet_floors(*workspace)
    beam = candidate.W[0] * np.sqrt(candidate.x[-1])
    point = _with_beam(instance, candidate, beam, candidate.x[:-1])
    return point if _feasible(instance, point) else None


def refusal(problem: Problem) -> str | None:
    """Return why Algorithm 2 cannot take the problem, if it cannot."""
    return unsupported(problem, "the exact optimizer", _SUPPORTED)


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
        for name, value in vars(self).items():
            if name in ("iterations", "pdd_rho", "pdd_iterations", "pdd_inner_iterations"):
                require(value > 0, f"{name} is {value}; expected above 0")
            if name in ("tolerance", "pdd_tolerance", "seed"):
                require(value >= 0, f"{name} is {value}; expected 0 or more")
        require(0 < self.pdd_shrink < 1, f"pdd_shrink is {self.pdd_shrink}; expected 0 to 1")

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        """Solve from random phases, as the paper does, or from the designs of `start`."""
        if reason := refusal(problem):
            raise InputError(f"{reason}; use unfolded or search")
        solver: Subproblems = DirectSolver()
        threads = thread_count(self.threads)
        if self.subproblems == "cvxpy":
            from unfold.solvers.exact.cones import ConeSolver  # CVXPY is slow to import

            solver, threads = ConeSolver(), 1
        out = allocate(len(problem), problem.dimensions)
        warm = None if start is None else check_fit(problem, start, "start")

        def solve(index: int) -> History:
            instance, candidate, _ = workspace = workspace_with(problem, index)
            point = self._first_point(problem, index, workspace, warm, solver)
            if point is None:
                candidate.phi[:], candidate.x[:], candidate.W[0] = 1, 0, instance.h_T[0]
                finish(problem.variables, index, workspace, out)
                out.converged[index] = True  # more iterations would change nothing
                return History(np.zeros(0), np.zeros(0), [], "no feasible start")
            point, history = self._alternate(instance, point, solver)
            record(problem.variables, index, instance, point, out)
            out.iterations[index] = len(history.pdd_residuals)
            out.converged[index] = history.stop == "converged"
            bits_per_nat = problem.weights[index].mean() / np.log(2)
            return history._replace(sum_rates=history.sum_rates * bits_per_nat)

        return Solution(out, tuple(run_instances(solve, len(problem), threads)))

    def _first_point(
        self,
        problem: Problem,
        index: int,
        workspace: RepairWorkspace,
        warm: Designs | None,
        solver: Subproblems,
    ) -> Candidate | None:
        """Return a feasible point. For few-bit phases it is the continuous solution, rounded.

        The surrogate is too narrow to carry a phase across a coarse alphabet, so a random
        few-bit start would hardly move.
        """
        instance, candidate, _ = workspace
        no_bits = instance._replace(phase_bits=0 * instance.phase_bits)
        continuous = workspace._replace(instance=no_bits)
        if warm is None:
            turns = instance_generator(self.seed, problem[index]).random(problem.sizes.M)
            point = feasible_start(continuous, np.exp(2j * np.pi * turns))
        else:
            warm_candidate(problem.variables, index, instance, warm, index, candidate)
            point = _repaired(continuous)
        if point is None or not instance.phase_bits[0]:
            return point
        phases, point = point.phi, self._alternate(continuous.instance, point, solver)[0]
        candidate.phi[:], candidate.W[0] = point.phi, np.linalg.svd(point.W.T)[0][:, 0]
        candidate.x[:] = *point.x[:-1], _energy(point.W)
        return _repaired(workspace) or feasible_start(workspace, phases)

    @np.errstate(all="ignore")  # a step that is not finite fails its check
    def _alternate(
        self, instance: Instance, point: Candidate, solver: Subproblems
    ) -> tuple[Candidate, History]:
        K = len(instance.weights)
        rates, radar, residuals = [weighted_rate(instance, point)], [point.sinr[K]], []
        stop = "iteration limit"
        for _ in range(self.iterations):
            stop_if_abandoned()
            point, pdd = self._iterate(instance, point, solver)
            rates.append(weighted_rate(instance, point))
            radar.append(point.sinr[K])
            residuals.append(pdd)
            if self.tolerance and rates[-1] - rates[-2] <= self.tolerance * rates[-1]:
                stop = "converged"
                break
        history = History(np.array(rates), np.array(radar), residuals, stop)
        return moved(instance, point, refit=True), history

    def _iterate(
        self, instance: Instance, point: Candidate, solver: Subproblems
    ) -> tuple[Candidate, np.ndarray]:
        """Update every block once. A block that comes out infeasible or worse is not taken."""
        beta, omega = surrogate.auxiliaries(point)

        def better(old: Candidate, **parts: np.ndarray) -> Candidate:
            new = moved(instance, old, False, **parts)
            before, after = (surrogate.surrogate(instance, x, beta, omega) for x in (old, new))
            return new if after >= before and _feasible(instance, new) else old

        if instance.floors[len(beta)] > 0:
            beam, W = surrogate.beam_problem(instance, point, beta, omega), point.W.T
            for _ in range(_MM_STEPS):
                last, W = W, solver.beam(beam, W.conj().T @ beam.t)
                if not _energy(W - last) > _MM_TOLERANCE**2 * _energy(last):
                    break
            point = better(point, W=W)
        x = solver.amplitudes(surrogate.power_problem(instance, point, beta, omega))
        point = moved(instance, better(point, q=x**2), refit=True)
        # The paper's u_k = F⁻¹ h̃ is the unit filter times this β, over the old β.
        beta = surrogate.auxiliaries(point)[0]

        if not len(point.phi):
            return point, np.zeros((0, 2))
        phases = surrogate.phase_problem(instance, point, beta, omega)
        gradient = 2 * (phases.A @ point.phi + phases.a).conj() @ phases.A
        size = np.sqrt(_energy(gradient) / len(gradient))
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
        psi, residuals = solver.pdd(phases, point.phi, int(instance.phase_bits[0]), settings)
        return better(point, phi=psi), residuals
