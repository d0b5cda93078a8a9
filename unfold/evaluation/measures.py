"""What a comparison measures: rates for either link, and shares of the best objective otherwise."""

import numpy as np

from unfold.evaluation import sensing, statistics
from unfold.evaluation.plots import SUM_RATE, cdf
from unfold.evaluation.results import Measure, Record, Result
from unfold.evaluation.statistics import Estimate
from unfold.io.charts import Chart
from unfold.io.values import to_decibels
from unfold.methods import convergence_advice
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.solution import FormulationSolution, shares
from unfold.system.instances import Instances
from unfold.system.problem import target_floors
from unfold.system.protocols import AnyProblem
from unfold.system.solution import UNSERVED_RATE, BaseSolution

CLOSE, POOR = 0.97, 0.9  # shares of a reference's rate: above one is close, below the other poor
REFERENCES = ("exact", "search")  # each has a column of shares, if it takes part


def _user_rates(solution: BaseSolution) -> np.ndarray:
    """Return the users' rates (n, K). An infeasible design serves nobody."""
    return solution.rates * solution.feasible[:, None]


class Rates(Measure[BaseSolution]):
    """The sum rates on a Problem or a Downlink, and what its radar detects."""

    name, axis, label = "rate", SUM_RATE, SUM_RATE

    def __init__(self, truth: Instances, results: list[Result], false_alarm: float) -> None:
        super().__init__(results)
        self.truth, self.for_layers, self.false_alarm = truth, truth.uplink, false_alarm
        self.floors = target_floors(truth.uplink)

    def samples(self, solution: BaseSolution) -> np.ndarray:
        return solution.sum_rate

    def mean(self, solution: BaseSolution) -> Estimate:
        return statistics.mean(solution.sum_rate)

    def record(self, result: Result[BaseSolution]) -> Record:
        solution, method, uplink = result.solution, result.method, self.truth.uplink
        firsts = {x.method.solver: x.solution.sum_rate for x in reversed(self.results)}
        record: Record = {"method": method.name or method.label, "sum_rate": self.mean(solution)}
        for name in filter(firsts.__contains__, REFERENCES):
            record[f"share_of_{name}"] = statistics.share(solution.sum_rate, firsts[name])
        if "search" in firsts:
            short = solution.sum_rate < CLOSE * firsts["search"]
            record["below_97_percent_of_search"] = statistics.proportion(short)
        record["feasible"] = statistics.proportion(solution.feasible)
        is_estimated = uplink.csi_nmse.any() or any(x.method.observation for x in self.results)
        if is_estimated and self.floors.any():
            record["outage"] = statistics.proportion(sensing.in_outage(uplink, solution))
        record["iterations"] = statistics.mean(solution.iterations)
        record["converged"] = statistics.proportion(solution.converged)
        record["unserved"] = statistics.mean((_user_rates(solution) < UNSERVED_RATE).sum(1))
        record["seconds"] = result.seconds
        if self.floors.any():
            detected = sensing.detection(uplink, solution, self.false_alarm)
            record["detection"] = statistics.mean(detected)
        return record | {"label": method.label, "fixed_depth": method.fixed_depth}

    def notes(self) -> list[str]:
        notes = [
            "Shares are paired, and infeasible designs count as rate 0. A user with less than "
            f"{UNSERVED_RATE} bit/s/Hz is unserved."
        ]
        if self.floors.any():
            notes[0] += (
                f" Detection: one sample, {sensing.SYMBOLS}, and a false-alarm rate of "
                f"{self.false_alarm:g}."
            )
        if self.truth.cascade_rest is not None:
            notes.append(
                "The cascade's rank is above one, so the same ascent finishes the phases of every "
                "method but random_ris and no_ris. rank_one=true compares the methods alone."
            )
        for result in self.shown:
            method, count = result.method, np.count_nonzero(~result.solution.converged)
            if count and method.whole and not method.fixed_depth:
                advice = f"; in `unfold solve`, {convergence_advice(method.model is not None)}"
                notes.append(
                    f"{method.label}: {count} of {len(self.truth)} did not converge and may be "
                    f"short of the best rate{'' if method.function else advice}."
                )
        return notes

    def details(self, results: list[Result[BaseSolution]]) -> list[Chart]:
        zero, targets = "Infeasible designs count as rate 0.", self.floors > 0
        users = f"Rates of single users. {zero}", "User rate (bit/s/Hz)"
        charts = [
            cdf("sum_rate", f"Sum rates. {zero}", SUM_RATE, results, self.samples),
            cdf("user_rate", *users, results, _user_rates),
        ]
        if not targets.any():
            return charts

        def margins(solution: BaseSolution) -> np.ndarray:
            ratios = solution.designs.echo_sinrs[targets] / self.floors[targets]
            return to_decibels(ratios.clip(1e-6))

        caption = "Each target's margin. A design that wastes no probing power has one at 0 dB."
        shown = [(result.method, result.solution) for result in results]
        return [
            *charts,
            cdf("radar_margin", caption, "Radar SINR above its floor (dB)", results, margins, 0.5),
            sensing.detection_chart(shown, self.truth.uplink, self.false_alarm),
        ]


class Objectives(Measure[FormulationSolution]):
    """A formulation's objectives, as shares of the best that any method has found."""

    name, axis = "share", "Share of the best objective (%)"

    def __init__(self, truth: FormulationProblem, results: list[Result]) -> None:
        super().__init__(results)
        self.for_layers, self.label = truth, truth.formulation.label
        found = np.array([result.solution.objective for result in results])
        self._best = found.max(0) if results[0].solution.maximizes[0] else found.min(0)

    def samples(self, solution: FormulationSolution) -> np.ndarray:
        return 100 * shares(solution.objective, self._best)

    def mean(self, solution: FormulationSolution) -> Estimate | None:
        """An infeasible design counts as 0 if that is the worst value, and else leaves no mean."""
        objectives = solution.objective
        if solution.maximizes[0] and (solution.attained >= 0).all():
            objectives = objectives.clip(0)
        return statistics.mean(objectives) if np.isfinite(objectives).all() else None

    def record(self, result: Result[FormulationSolution]) -> Record:
        solution, method = result.solution, result.method
        own = shares(solution.objective, self._best)
        return {
            "method": method.name or method.label,
            "objective": self.mean(solution),
            "share_of_best": statistics.mean(own),
            "worst_share": float(own.min()),
            "feasible": statistics.proportion(solution.feasible),
            "converged": statistics.proportion(solution.converged),
            "iterations": statistics.mean(solution.iterations),
            "label": method.label,
            "seconds": result.seconds,
            "fixed_depth": method.fixed_depth,
        }

    def notes(self) -> list[str]:
        notes = [
            "Shares are of the best objective that any method found for each instance, and 0 for "
            "an infeasible design. In the mean objective, such a design counts as 0 when "
            "maximising a positive number, and else leaves no mean."
        ]
        for result in self.shown:
            label, solution = result.method.label, result.solution
            if len(failed := np.flatnonzero(~solution.feasible)):
                notes.append(
                    f"{label}: {len(failed)} of {len(solution)} are infeasible, such as instance "
                    f"{failed[0]}: {solution.reason[failed[0]]}."
                )
            count = np.count_nonzero(solution.feasible & ~solution.converged)
            if count and result.method.whole and not result.method.fixed_depth:
                notes.append(
                    f"{label}: {count} of {len(solution)} are feasible, but fail the test for a "
                    "local optimum."
                )
        return notes

    def details(self, results: list[Result[FormulationSolution]]) -> list[Chart]:
        return [cdf("share", "Shares of single instances.", self.axis, results, self.samples, 0.1)]


def measure_of(truth: AnyProblem, results: list[Result], false_alarm: float) -> Measure:
    """Return the results under the measure of this kind of problem."""
    if isinstance(truth, FormulationProblem):
        return Objectives(truth, results)
    assert isinstance(truth, Instances)
    return Rates(truth, results, false_alarm)
