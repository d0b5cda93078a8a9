"""Designs from estimated channels, for chosen probabilities of missing the floors."""

from typing import NamedTuple

import numpy as np

from unfold.errors import InputError
from unfold.io.schema import MAX_MIN_RATE, OF_REFLECTORS
from unfold.system.check import GAVE_UP, OUTAGE, Designs, allocate
from unfold.system.estimates import (
    Outages,
    adapt_filters,
    as_exact,
    expect,
    flag_outages,
    shortfalls,
    stream_floors,
)
from unfold.system.problem import Problem, chunk_rows, unsupported, user_budgets
from unfold.system.scoring import rescore
from unfold.system.solution import Solution, UplinkSolver, check_fit
from unfold.system.uncertainty import receive

_SUPPORTED = ("rcs", "weights", "min_rate", "phase_bits", "csi_nmse", "P_total", *OF_REFLECTORS)
_PASSES = 5  # solves at one set of budgets, each with higher floors
_FLOOR_MARGIN = 1.02  # raises the floors a little more, so that `_refit` can lower the power
# Each move of `_refine` multiplies the powers of the users on a floor, and those of the others.
_MOVES = np.array([[1, 1], [0.5, 1], [0.6, 1.6], [1, 2.5], [2, 4]])
_ROUNDS, _FINE_MARGIN, _SMALL_GAIN = 6, 1.003, 0.003
_ON_FLOOR = 0.7  # a user that needs this share of its power for its floor is on it
_PROBING_ROOM = 2.0  # the probing budget in `_refine`, over the present power
_FILTER_STEPS, _POWER_STEPS = 4, 8
# A level limits the error power of each source, in units of the noise. Below the low level errors
# matter only where a floor is barely feasible, so the users' level falls further only if it helps.
_LEVEL_RATIO, _LOW_LEVEL, _LOWEST_LEVEL = 3.0, 0.1, 1e-3
_USUAL_LEVELS = 8  # of the SI; a chunk of instances leaves memory for so many copies
_ABOVE = 1.001  # the powers aim this far above their need, so that a few steps reach it
_ALMOST_OFF, _LARGEST_CUT = 1e-9, 0.03  # factors on a power
_NO_LIMIT = 1e30  # stands for budget / power of a sender without power


class _Tried(NamedTuple):
    """Checked designs, their `_mean_rate`, and whether the solver met the tightened floors."""

    designs: Designs
    rates: np.ndarray
    solved: np.ndarray


def _budgets(problem: Problem) -> np.ndarray:
    """Return the users' budgets, then the BS's, shape (n, K+1)."""
    return np.column_stack([user_budgets(problem), problem.P_BS])


def _powers(design: Designs) -> np.ndarray:
    """Return the users' powers, then the probing power, shape (n, K+1)."""
    return np.column_stack([design.q, (np.abs(design.W) ** 2).sum((1, 2))])


def _at_powers(design: Designs, powers: np.ndarray) -> Designs:
    """Return the designs at other powers (n, K+1). One without a beam stays without."""
    gain = np.nan_to_num(powers[:, -1] / _powers(design)[:, -1], posinf=0.0)
    return design._replace(q=powers[:, :-1], W=design.W * np.sqrt(gain)[:, None, None])


def _level_above(errors: np.ndarray) -> np.ndarray:
    """Return the least power of the level ratio that each error does not exceed."""
    return _LEVEL_RATIO ** np.ceil(np.log(errors) / np.log(_LEVEL_RATIO))


def _levels_down(errors: np.ndarray) -> np.ndarray:
    """Return the levels (steps, n) from `_level_above` down to the low one, and then zeros."""
    levels = [_level_above(errors)]
    while ((lower := levels[-1] / _LEVEL_RATIO) >= _LOW_LEVEL).any():
        levels.append(lower * (lower >= _LOW_LEVEL))
    return np.array(levels)


def _mean_rate(problem: Problem, design: Designs) -> np.ndarray:
    """Return the weighted sum rate (n) to expect on the true channels, or −1 if infeasible."""
    expected = design.take(np.arange(len(problem)))
    expect(problem, expected)
    return np.where(expected.faults == 0, expected.sum_rate, -1)


def _keep(out: Designs, best: np.ndarray, rows: np.ndarray, tried: _Tried) -> None:
    """Store each design whose rate beats the `best` of its row, in turn."""
    for index, (row, rate) in enumerate(zip(rows, tried.rates, strict=True)):
        if rate > best[row]:
            out.put(row, tried.designs.take(index))
            best[row] = rate
        elif best[row] < 0:
            out.misses[row] |= tried.designs.misses[index]


class Robust:
    """Wraps a solver so that it honours `csi_nmse`.

    Each source's error grows with its power, which the solver cannot see. So it runs at several
    budgets, with the errors' mean power at those budgets as more noise, and with floors raised by
    the gap between that mean and the quantile. Each design's filters and powers are refitted to
    the errors themselves, to put the outages on their targets, and the best design is refined.
    Its rates and SINRs are the means over the true channels.
    """

    def __init__(
        self, solve: UplinkSolver, outage: float, min_rate_outage: float | None = None
    ) -> None:
        self.solve, self.outages = solve, Outages(outage, min_rate_outage)

    def __call__(self, problem: Problem, start: Solution | None = None) -> Solution:
        if not np.count_nonzero(problem.variables.csi_nmse):
            return self.solve(problem, start)
        if reason := unsupported(problem, "a design with csi_nmse", _SUPPORTED):
            raise InputError(reason)
        if start is not None:
            check_fit(problem, start, "start")
        out = allocate(len(problem), problem.dimensions)
        for rows in chunk_rows(len(problem), problem.sizes.M * _USUAL_LEVELS):
            with np.errstate(all="ignore"):  # what is not finite fails the last check
                design = self._design(problem[rows], None if start is None else start[rows])
            out.put(rows, design)
        return Solution(out)

    def _design(self, problem: Problem, start: Solution | None) -> Designs:
        """Return the best design over budgets that limit each source's error to a level.

        The levels are fixed multiples of the noise, so a larger budget only adds to the choice.
        """
        K, full = problem.sizes.K, _budgets(problem)
        out = self.solve(as_exact(problem), start).designs
        first, best = out.take(np.arange(len(problem))), np.full(len(problem), -1.0)
        robust = (problem.csi_nmse > 0) & (out.faults == 0)
        out.faults[robust], out.sum_rate[robust] = OUTAGE | GAVE_UP, 0.0
        errors = receive(problem, _at_powers(first, full)).errors / problem.noise_power[:, None]
        errors = np.column_stack([errors[:, :K], errors[:, K:].sum(1)])
        errors = np.nan_to_num(errors, posinf=0.0) + 1e-30
        active, level = robust.copy(), _level_above(errors[:, :K].max(1))
        met, si_levels = np.zeros_like(active), _levels_down(errors[:, K])
        while active.any():
            # All levels of the SI go into one batch, since a call costs more than an instance.
            before, (steps, rows) = best.copy(), np.nonzero(si_levels * active)
            levels = np.column_stack([*[level[rows]] * K, si_levels[steps, rows]])
            budgets = full[rows] * np.minimum(levels / errors[rows], 1)
            powers = np.column_stack([np.minimum(first.q[rows], budgets[:, :K]), budgets[:, K]])
            guess = _at_powers(first.take(rows), powers)
            tried = self._solve_within(problem[rows], guess, budgets, _FLOOR_MARGIN)
            met[rows[tried.solved & (tried.rates >= 0)]] = True
            _keep(out, best, rows, tried)
            level /= _LEVEL_RATIO
            active &= level >= np.where(met & (best == before), _LOW_LEVEL, _LOWEST_LEVEL)
        active = best >= 0
        for _ in range(_ROUNDS):
            if active.any():
                active = self._refine(problem, out, best, np.flatnonzero(active))
        if len(rows := np.flatnonzero(problem.csi_nmse)):
            expect(problem[rows], estimated := out.take(rows))
            out.put(rows, estimated)
        return out

    def _refine(
        self, problem: Problem, out: Designs, best: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        """Solve some rows again near their designs' powers, and return where to go on, shape (n).

        The noise and the floors then come from a design that allows for the errors. A user on its
        floor also gets other powers, since the solver cannot see what its errors cost the others.
        """
        K, part, design, before = problem.sizes.K, problem[rows], out.take(rows), best.copy()
        on_floor = shortfalls(part, design, self.outages)[:, :K] > _ON_FLOOR
        moves, at = np.nonzero(on_floor.any(1) | (_MOVES == 1).all(1)[:, None])
        powers, full = _powers(design)[at], _budgets(part)[at]
        powers[:, :K] *= np.where(on_floor[at], _MOVES[moves, :1], _MOVES[moves, 1:])
        budgets = np.minimum(powers * [*[1] * K, _PROBING_ROOM], full)
        guess = _at_powers(design.take(at), np.minimum(powers, full))
        _keep(out, best, rows[at], self._solve_within(part[at], guess, budgets, _FINE_MARGIN))
        return best > before + _SMALL_GAIN * np.abs(before)

    def _solve_within(
        self, problem: Problem, design: Designs, budgets: np.ndarray, margin: float
    ) -> _Tried:
        """Return designs from budgets (n, K+1). `design` is a guess that sets the errors."""
        rows = np.arange(len(problem))
        out, solved = allocate(len(problem), problem.dimensions), np.zeros(len(problem), bool)
        for attempt in range(_PASSES):
            part = problem[rows]
            tightened = self._tightened(part, design, budgets[rows], margin ** (1 + attempt))
            design = self.solve(as_exact(tightened)).designs
            out.put(rows, checked := self._refit(part, design))
            solved[rows] |= design.faults == 0
            again = (checked.faults != 0) & (design.faults == 0)
            if not again.any():
                break
            rows, design = rows[again], design.take(again)
        return _Tried(out, _mean_rate(problem, out), solved)

    def _tightened(
        self, problem: Problem, design: Designs, budgets: np.ndarray, margin: float
    ) -> Problem:
        """Return the problem at `budgets` whose noise and floors allow for this design's errors."""
        K, reception, floors = problem.sizes.K, receive(problem, design), stream_floors(problem)
        rows, target = np.arange(len(problem)), K + floors[:, K:].argmax(1)
        errors = np.nan_to_num(reception.leak(design.filters[rows, target]).errors)
        errors = errors.sum(-1) - errors[rows, target]
        sinr = np.column_stack([np.exp2(design.rates) - 1, design.echo_sinrs])
        margins = np.ones(floors.shape)
        for j, outage in self.outages.by_stream(problem).items():
            reached = np.maximum(sinr[:, j], floors[:, j])
            link = reception.link(j, design.filters[:, j], reached, outage)
            quantile = link.disturbance + link.allowance
            margins[:, j] = margin * quantile / (link.disturbance + errors)
        floors *= np.nan_to_num(margins, nan=1.0, posinf=1.0)
        return problem.on_hops().replace(
            P_U=budgets[:, :K],
            P_BS=budgets[:, K],
            noise_power=problem.noise_power + errors,
            min_rate=np.clip(np.log2(1 + floors[:, :K]), problem.min_rate, MAX_MIN_RATE),
            Gamma_r=floors[:, K],
            scatter_Gamma=floors[:, K + 1 :],
        )

    def _refit(self, problem: Problem, design: Designs) -> Designs:
        """Return checked designs that just meet the outages, with filters adapted to the errors.

        The users' powers are scaled together, as far up as their budgets and the radar allow, and
        one with a floor rises further if it must. The probing power is the least possible.
        """
        K, reception, floors = problem.sizes.K, receive(problem, design), stream_floors(problem)
        filters, outages = design.filters.copy(), self.outages.by_stream(problem)
        senders = np.arange(floors.shape[1]).clip(max=K)
        sent = _powers(design)
        most = np.where(sent > 0, _budgets(problem) / sent, _NO_LIMIT)

        def needs(power: np.ndarray, chances: dict[int, float]) -> np.ndarray:
            """Return the factor on its sender's power that each stream needs at `power`, (n, S)."""
            return power[:, senders] * reception.scaled(power).shortfalls(filters, floors, chances)

        power, scale = np.ones(sent.shape), np.ones(len(sent))
        shares = np.nan_to_num(sent[:, :K] / problem.P_total[:, None])
        spent = shares.sum(1)
        targets, users = {j: x for j, x in outages.items() if j >= K}, np.arange(K + 1) < K
        for step in range(_FILTER_STEPS + _POWER_STEPS):
            if step < _FILTER_STEPS:
                adapt_filters(problem, reception.scaled(power), filters, self.outages)
            needed = needs(power, outages)
            # A target needs about a + b t + c p, at t times the users' powers and probing power p.
            b = needed[:, K:] - needs(power * np.where(users, _ALMOST_OFF, 1), targets)[:, K:]
            c = needed[:, K:] - needs(power * np.where(users, 1, _ALMOST_OFF), targets)[:, K:]
            b, c = b.clip(0), c.clip(0)
            a, gain = needed[:, K:] - b - c, 1 / _ABOVE - c / power[:, K:]
            largest_t = np.where(floors[:, K:] > 0, (gain * most[:, K:] - a) / (b + 1e-300), np.inf)
            t = np.minimum(largest_t.min(1).clip(_LARGEST_CUT), most[:, :K].min(1) / scale)
            t = np.minimum(t, 1 / spent)
            scale *= t
            probing = np.where(gain > 0, (a + b * t[:, None]) / gain, np.inf).max(1)
            own = np.maximum(_ABOVE * needed[:, :K] * np.minimum(t, 1)[:, None], scale[:, None])
            power = np.minimum(np.column_stack([own, probing.clip(_ALMOST_OFF)]), most)
            spent = (power[:, :K] * shares).sum(1)
            power[:, :K] /= np.maximum(spent, 1)[:, None]

        checked = rescore(problem, _at_powers(design, power * sent)._replace(filters=filters))
        flag_outages(problem, checked, self.outages)
        return checked
