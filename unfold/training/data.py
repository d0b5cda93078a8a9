"""What each training step sees, as a function of the step and the rank alone."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from unfold.data.mixture import Mixture
from unfold.data.sources import Dataset, Source, batches
from unfold.errors import InputError, require
from unfold.methods import FOR_DOWNLINKS, solver
from unfold.solvers.exact.algorithm2 import refusal
from unfold.system.downlink import Downlink, reciprocal
from unfold.system.problem import Problem
from unfold.system.solution import Solution
from unfold.training.formulation_mixture import FormulationMixture
from unfold.training.settings import TrainSettings

MIXED = "mixture"  # as a formulation's name


class Minibatch(NamedTuple):
    """A step's instances, with the teacher's designs while the network imitates.

    `number` counts the minibatches of all ranks. `work_cost` is what their time is worth.
    """

    number: int
    problem: Problem
    teacher: Solution | None
    work_cost: float


def _named_source(settings: TrainSettings, reflectors: bool) -> Any:
    if settings.formulation == MIXED:
        return FormulationMixture()
    require(
        not (settings.mixture and settings.formulation),
        f"mixture is for the paper's problem; use formulation={MIXED}",
    )
    if not settings.mixture:
        require(not settings.loss.focus_share, "loss.focus_share needs mixture=all or plain")
        return Dataset(settings.read()) if settings.input else settings
    require(
        not settings.input and (settings.loss.focus_share or settings.is_default_scenario()),
        "mixture draws its own scenarios; it takes no input, and limits or scenario settings only "
        "with loss.focus_share",
    )
    return Mixture(settings.mixture == "all", reflectors, shared_budgets=reflectors)


def _for_network(problem: Any) -> Any:
    """Return what the layers work on: for a Downlink, its dual."""
    return getattr(problem, "uplink", problem)


def _as_downlink(problem: Any) -> Any:
    """Return the downlink from the receive array, with P_BS, on a problem's own channels."""
    if isinstance(problem, Downlink):
        return problem
    return Downlink(
        **reciprocal(problem.h_BU, problem.h_RU, problem.G_r),
        noise_power=problem.noise_power[:, None],
        **{x: getattr(problem, x) for x in ("P_BS", "weights", "min_rate", "phase_bits")},
    )


def _is_due(count: int, share: float) -> bool:
    """Return whether this one is among a share of all, spread evenly."""
    return (count + 1) * share // 1 > count * share // 1


class TrainingData:
    """The teacher set, the validation set and the fresh draws of a run.

    The mixture has further `reflectors` and shared budgets unless the layer or the teacher lacks
    one of them.
    """

    def __init__(
        self, settings: TrainSettings, source: Source | None = None, reflectors: bool = True
    ) -> None:
        reflectors = reflectors and not settings.teacher.method.startswith("exact")
        self.settings, self.source = settings, source or _named_source(settings, reflectors)
        size, seed = settings.trainer.batch_size, settings.seed
        held_out = settings.trainer.validation_instances
        taught = settings.loss.teacher_instances * bool(settings.imitation_steps)
        self.taught = list(map(_for_network, batches(self.source, taught, size, seed, "teacher")))
        drawn = (self._drawn(i, i, "validation") for i in range(-(-held_out // size)))
        kept = [minibatch for minibatch in drawn if len(minibatch.problem)]
        self.validation, self.work_costs = [x.problem for x in kept], [x.work_cost for x in kept]
        self.references: list[Solution] = []
        self.targets: list[Solution] = []
        require(
            settings.teacher.method not in FOR_DOWNLINKS,
            f"teacher.method is {settings.teacher.method}; expected exact, search or none",
        )
        if settings.teacher.method != "none":
            solver(settings.teacher.method, **settings.teacher.options)  # checks the options
        require(
            not settings.formulation or settings.teacher.method in ("none", "search"),
            f"teacher={settings.teacher.method} solves only the paper's problem; add "
            "teacher=search",
        )
        for problem in self.validation + self.taught:
            require(
                isinstance(problem, Problem) != bool(settings.formulation),
                "the network and the data are not of one kind: a formulation's instances need "
                "Network(formulation=...), and a Problem needs a network without",
            )
            if settings.formulation:
                continue
            require(
                not problem.csi_nmse.any(),
                "training does not use csi_nmse: set csi_nmse=0, and pass it to solve or evaluate",
            )
            if settings.teacher.method.startswith("exact") and (reason := refusal(problem)):
                raise InputError(f"{reason}; add teacher=search")

    def _drawn(self, step: int, number: int, split: str) -> Minibatch:
        """Return a batch of the source, or at the `focus_share` of the steps of the scenario."""
        loss, size = self.settings.loss, self.settings.trainer.batch_size
        focused, work_cost = _is_due(step, loss.focus_share), loss.work_cost
        source: Source = self.settings if focused else self.source
        problem = source.draw(size, self.settings.seed, split, number)
        if focused:
            work_cost = loss.focus_work_cost
            if _is_due(int(step * loss.focus_share), loss.downlink_share):
                problem, work_cost = _as_downlink(problem), loss.downlink_work_cost
        return Minibatch(number, _for_network(problem), None, work_cost)

    def ask_teacher(self) -> None:
        """Fetch the teacher's designs from the cache, solving those that it lacks."""
        if self.settings.teacher.method != "none":
            problems = self.validation + self.taught
            teacher = self.settings.teacher
            if self.settings.formulation:  # a user's code may change, so nothing is cached
                solutions = list(map(solver(teacher.method, **teacher.options), problems))
            else:
                solutions = self.settings.cache.solve(problems, teacher)
            self.references = solutions[: len(self.validation)]
            self.targets = solutions[len(self.validation) :]

    def stream(self, first: int, rank: int, ranks: int) -> Iterator[Minibatch]:
        """Yield one rank's minibatches from step `first` on."""
        work_cost = self.settings.loss.work_cost
        for step in itertools.count(first):
            number = step * ranks + rank
            if step < self.settings.imitation_steps:
                index = number % len(self.taught)
                yield Minibatch(number, self.taught[index], self.targets[index], work_cost)
            else:
                yield self._drawn(step, number, "train")
