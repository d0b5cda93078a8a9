"""Designs from estimated channels, for chosen probabilities of missing the floors."""

import numpy as np

from unfold.optimizers.uncertainty import Reception, receive
from unfold.system.designs import MIN_RATE, OUTAGE, Designs, allocate
from unfold.system.problem import Problem, chunk_rows
from unfold.system.scoring import rescore
from unfold.system.solution import Solution, Solver
from unfold.system.variables import MAX_MIN_RATE
from unfold.system.warm import check_fit

_PASSES = 5
_SPARE = 1.02  # asks for a little more, so that the last trim lowers the probing power
_FILTER_STEPS, _POWER_STEPS = 3, 9


def _floors(problem: Problem) -> np.ndarray:
    """Return the SINR floor of each stream, shape (n, K+1)."""
    return np.column_stack([np.exp2(problem.min_rate) - 1, problem.Gamma_r])


def _filters(design: Designs) -> np.ndarray:
    """Return each stream's filter, shape (K+1, n, Nr)."""
    return np.concatenate([design.U.transpose(2, 0, 1), design.u_0[None]])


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
        if not np.count_nonzero(problem._arrays.csi_nmse):
            return self.solve(problem, start)
        if start is not None:
            check_fit(problem, start, "start")
        out = allocate(problem.sizes)
        for rows in chunk_rows(len(problem), problem.sizes.M):
            with np.errstate(all="ignore"):  # what is not finite fails the last check
                design = self._design(problem[rows], None if start is None else start[rows])
            for array, values in zip(out, design, strict=True):
                array[rows] = values
        return Solution(out)

    def _outages(self, problem: Problem) -> dict[int, float]:
        """Return the outage probability of each stream whose floor is guarded."""
        outages = {problem.sizes.K: self.outage}
        if self.min_rate_outage is not None:
            users = np.flatnonzero(problem.min_rate.any(0)).tolist()
            outages |= dict.fromkeys(users, self.min_rate_outage)
        return outages

    def _design(self, problem: Problem, start: Solution | None) -> Designs:
        out = self.solve(problem, start)._arrays
        rows = np.flatnonzero((problem.csi_nmse > 0) & (out.faults == 0))
        design = Designs(*(array[rows] for array in out))
        out.faults[rows], out.sum_rate[rows] = OUTAGE, 0.0
        for attempt in range(_PASSES):
            if not len(rows):
                break
            part = problem[rows]
            design = self.solve(self._raised(part, design, _SPARE ** (1 + attempt)))._arrays
            checked = self._refit(part, design)
            met = checked.faults == 0
            for array, values in zip(out, checked, strict=True):
                array[rows[met]] = values[met]
            out.short[rows] = checked.short
            rows, design = rows[~met], Designs(*(array[~met] for array in design))
        out.faults[rows[out.short[rows].any(1)]] |= MIN_RATE
        return out

    def _raised(self, problem: Problem, design: Designs, spare: float) -> Problem:
        """Return the problem whose noise and floors allow for the errors around this design."""
        reception, filters, floors = receive(problem, design), _filters(design), _floors(problem)
        errors = np.nan_to_num(reception.leak(design.u_0).errors.sum(-1))
        sinr = np.column_stack([np.exp2(design.rates) - 1, design.radar_sinr])
        margins = np.ones(floors.shape)
        for j, outage in self._outages(problem).items():
            link = reception.link(j, filters[j], np.maximum(sinr[:, j], floors[:, j]), outage)
            margins[:, j] = (
                (link.disturbance + link.allowance) / (link.disturbance + errors) * spare
            )
        floors *= np.nan_to_num(margins, nan=1.0, posinf=1.0)
        min_rate = np.clip(np.log2(1 + floors[:, :-1]), problem.min_rate, MAX_MIN_RATE)
        return problem.replace(
            noise_power=problem.noise_power + errors, Gamma_r=floors[:, -1], min_rate=min_rate
        )

    def _refit(self, problem: Problem, design: Designs) -> Designs:
        """Return the checked designs with filters for the errors, and powers on the targets.

        The probing power becomes the least that will do. A user's power can only rise.
        """
        K, reception = problem.sizes.K, receive(problem, design)
        floors, filters, outages = _floors(problem), _filters(design), self._outages(problem)
        least, most = np.ones(floors.shape), np.full(floors.shape, 1e6)
        least[:, K], most[:, :K] = 0, np.where(design.q > 0, problem.P_U / design.q, 1)
        power, needed = np.ones(floors.shape), np.zeros(floors.shape)
        for step in range(_FILTER_STEPS + _POWER_STEPS):
            if step:
                power = np.clip(1.001 * needed, least, most)
            scaled = reception.scaled(power)
            if step < _FILTER_STEPS:
                self._improve_filters(problem, scaled, filters)
            for j, outage in outages.items():
                link = scaled.link(j, filters[j], floors[:, j], outage)
                needed[:, j] = power[:, j] * link.shortfall(floors[:, j])

        W, q = design.W * np.sqrt(power[:, K, None, None]), design.q * power[:, :K]
        U = filters[:K].transpose(1, 2, 0)
        checked = rescore(problem, design._replace(W=W, q=q, U=U, u_0=filters[K]))
        missed = ~(power >= needed) & (floors > 0)
        checked.short[:] |= missed[:, :K]
        checked.faults[missed.any(1)] |= OUTAGE
        return checked

    def _improve_filters(self, problem: Problem, reception: Reception, filters: np.ndarray) -> None:
        K, floor = problem.sizes.K, problem.Gamma_r
        before = reception.link(K, filters[K], floor, self.outage)
        u_0 = reception.radar_filter(filters[K], before.steepness)
        better = reception.link(K, u_0, floor, self.outage).shortfall(floor) < before.shortfall(
            floor
        )
        filters[K, better] = u_0[better]
        for k in range(K):
            # Nothing would make up for a new filter that takes an unguarded user below its floor.
            free = (problem.min_rate[:, k] == 0) | (self.min_rate_outage is not None)
            filters[k, free] = reception.user_filter(k, filters[k])[free]
