"""Designs from estimated channels, for chosen probabilities of missing the floors."""

import numpy as np

from unfold.errors import InputError
from unfold.optimizers.uncertainty import Reception, receive
from unfold.system.catalogue import SCATTER
from unfold.system.designs import MIN_RATE, OUTAGE, Designs, allocate
from unfold.system.problem import Problem, chunk_rows, target_floors, unsupported
from unfold.system.scoring import rescore
from unfold.system.solution import Solution, Solver
from unfold.system.variables import MAX_MIN_RATE
from unfold.system.warm import check_fit

_SUPPORTED = ("rcs", "weights", "min_rate", "phase_bits", "csi_nmse", "h_RT", *SCATTER)
_PASSES = 5
_SPARE = 1.02  # asks for a little more, so that the last trim lowers the probing power
_FILTER_STEPS, _POWER_STEPS = 3, 9


def stream_floors(problem: Problem) -> np.ndarray:
    """Return the SINR floor of each user, then of each reflector, shape (n, S)."""
    return np.column_stack([np.exp2(problem.min_rate) - 1, target_floors(problem)])


class Robust:
    """Wraps a solver so that it honours `csi_nmse`.

    The solver sees the errors' mean power as more noise, and floors raised by the gap between
    that mean and the quantile. Both depend on the design, so it runs at least twice. The filters
    are then refitted to the errors, and the powers trimmed to put the outages on their targets.
    Without `min_rate_outage`, the users' floors hold on the estimates only.
    """

    def __init__(
        self,
        solve: Solver,
        outage: float,
        min_rate_outage: float | None = None,
    ) -> None:
        self.solve, self.outage, self.min_rate_outage = solve, outage, min_rate_outage

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        if not np.count_nonzero(problem.variables.csi_nmse):
            return self.solve(problem, start)
        if reason := unsupported(problem, "a design with csi_nmse", _SUPPORTED):
            raise InputError(reason)
        if start is not None:
            check_fit(problem, start, "start")
        out = allocate(len(problem), problem.extent)
        for rows in chunk_rows(len(problem), problem.sizes.M):
            with np.errstate(all="ignore"):  # what is not finite fails the last check
                design = self._design(problem[rows], None if start is None else start[rows])
            out.put(rows, design)
        return Solution(out)

    def _outages(self, problem: Problem) -> dict[int, float]:
        """Return the outage probability of each stream whose floor is guarded."""
        return {
            j: outage
            for j in np.flatnonzero(stream_floors(problem).any(0)).tolist()
            if (outage := self.outage if j >= problem.sizes.K else self.min_rate_outage)
        }

    def _design(self, problem: Problem, start: Solution | None) -> Designs:
        out = self.solve(problem, start).designs
        rows = np.flatnonzero((problem.csi_nmse > 0) & (out.faults == 0))
        design = out.take(rows)
        out.faults[rows], out.sum_rate[rows] = OUTAGE, 0.0
        for attempt in range(_PASSES):
            if not len(rows):
                break
            part = problem[rows]
            design = self.solve(self._raised(part, design, _SPARE ** (1 + attempt))).designs
            checked = self._refit(part, design)
            met = checked.faults == 0
            out.put(rows[met], checked.take(met))
            out.misses[rows] = checked.misses
            rows, design = rows[~met], design.take(~met)
        out.faults[rows] |= np.bitwise_or.reduce(out.misses[rows], 1) & MIN_RATE
        return out

    def _raised(self, problem: Problem, design: Designs, spare: float) -> Problem:
        """Return the problem whose noise and floors allow for the errors around this design."""
        K, reception, floors = problem.sizes.K, receive(problem, design), stream_floors(problem)
        rows, target = np.arange(len(problem)), K + floors[:, K:].argmax(1)
        errors = np.nan_to_num(reception.leak(design.filters[rows, target]).errors)
        errors = errors.sum(-1) - errors[rows, target]
        sinr = np.column_stack([np.exp2(design.rates) - 1, design.echo_sinrs])
        margins = np.ones(floors.shape)
        for j, outage in self._outages(problem).items():
            reached = np.maximum(sinr[:, j], floors[:, j])
            link = reception.link(j, design.filters[:, j], reached, outage)
            margins[:, j] = (
                spare * (link.disturbance + link.allowance) / (link.disturbance + errors)
            )
        floors *= np.nan_to_num(margins, nan=1.0, posinf=1.0)
        return problem.replace(
            noise_power=problem.noise_power + errors,
            min_rate=np.clip(np.log2(1 + floors[:, :K]), problem.min_rate, MAX_MIN_RATE),
            Gamma_r=floors[:, K],
            scatter_Gamma=floors[:, K + 1 :],
        )

    def _refit(self, problem: Problem, design: Designs) -> Designs:
        """Return the checked designs with filters for the errors, and powers on the targets.

        The probing power becomes the least that will do. A user's power can only rise.
        """
        K, reception, floors = problem.sizes.K, receive(problem, design), stream_floors(problem)
        filters, outages = design.filters.copy(), self._outages(problem)
        power, least, most = (np.full((len(problem), K + 1), x) for x in (1.0, 1.0, 1e6))
        least[:, K], most[:, :K] = 0, np.where(design.q > 0, problem.P_U / design.q, 1)
        needed, drives = np.zeros(floors.shape), np.arange(floors.shape[1]).clip(max=K)
        for step in range(_FILTER_STEPS + _POWER_STEPS):
            if step:
                power = np.clip(1.001 * np.maximum.reduceat(needed, range(K + 1), 1), least, most)
            scaled = reception.scaled(power)
            if step < _FILTER_STEPS:
                self._improve_filters(scaled, floors, filters)
            for j, outage in outages.items():
                link = scaled.link(j, filters[:, j], floors[:, j], outage)
                shortfall = np.where(floors[:, j] > 0, link.shortfall(floors[:, j]), 0)
                needed[:, j] = power[:, drives[j]] * shortfall

        W, q = design.W * np.sqrt(power[:, K, None, None]), design.q * power[:, :K]
        checked = rescore(problem, design._replace(W=W, q=q, filters=filters))
        missed = ~(power[:, drives] >= needed) & (floors > 0)
        checked.misses[:] |= missed * np.where(drives < K, MIN_RATE, OUTAGE)
        checked.faults[missed.any(1)] |= OUTAGE
        return checked

    def _improve_filters(
        self, reception: Reception, floors: np.ndarray, filters: np.ndarray
    ) -> None:
        for j, (floor, u) in enumerate(zip(floors.T, filters.swapaxes(0, 1), strict=True)):
            if j < reception.users:
                # Nothing would make up for a filter that takes an unguarded user below its floor.
                free = (floor == 0) | (self.min_rate_outage is not None)
                u[free] = reception.next_filter(j, u, 0 * floor)[free]
            elif floor.any():
                before = reception.link(j, u, floor, self.outage)
                new = reception.next_filter(j, u, before.steepness)
                after = reception.link(j, new, floor, self.outage)
                better = after.shortfall(floor) < before.shortfall(floor)
                u[better] = new[better]
