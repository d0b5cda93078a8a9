"""What each training step sees, as a function of the step and the rank alone."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from unfold.datasets.sources import FileSource, MixtureSource, Source
from unfold.errors import require
from unfold.methods import solver
from unfold.system.problem import Problem
from unfold.system.solution import Solution
from unfold.training.settings import TrainSettings


class Lesson(NamedTuple):
    """A step's instances, with the teacher's designs while the network imitates.

    `number` counts the lessons of all ranks. `work_cost` is what their time is worth.
    """

    number: int
    problem: Problem
    teacher: Solution | None
    work_cost: float


class Lessons:
    """The teacher set, the validation set and the fresh draws of a run."""

    def __init__(self, settings: TrainSettings) -> None:
        self.settings = settings
        self.source: Source
        if settings.mixture:
            require(
                not settings.input
                and (settings.loss.focus_share or settings.is_default_scenario()),
                "mixture draws its own scenarios; it takes no input, and limits or scenario "
                "settings only with loss.focus_share",
            )
            self.source = MixtureSource(settings, settings.mixture == "all")
        else:
            require(not settings.loss.focus_share, "loss.focus_share needs mixture=all or plain")
            self.source = FileSource(settings) if settings.input else Source(settings)
        size, taught = settings.trainer.batch_size, settings.loss.teacher_instances
        held_out = settings.trainer.validation_instances
        self.validation = self.source.batches("validation", held_out, size)
        self.taught = self.source.batches("teacher", taught * bool(settings.imitation_steps), size)
        self.references: list[Solution] = []
        self.targets: list[Solution] = []
        if settings.teacher.method != "none":
            solver(settings.teacher.method, **settings.teacher.options)  # checks the options
        for problem in self.validation + self.taught:
            require(
                not problem.csi_nmse.any(),
                "training does not use csi_nmse: set csi_nmse=0, and pass it to solve or evaluate",
            )
            require(
                not (problem.min_rate.any() and settings.teacher.method.startswith("exact")),
                "the exact teacher does not support min_rate; add teacher=search",
            )

    def ask_teacher(self) -> None:
        """Fetch the teacher's designs from the cache, solving those that it lacks."""
        if self.settings.teacher.method != "none":
            problems = self.validation + self.taught
            solutions = self.settings.cache.solve(problems, self.settings.teacher)
            self.references = solutions[: len(self.validation)]
            self.targets = solutions[len(self.validation) :]

    def stream(self, first: int, rank: int, ranks: int) -> Iterator[Lesson]:
        """Yield one rank's lessons from step `first` on."""
        size, loss = self.settings.trainer.batch_size, self.settings.loss
        for step in itertools.count(first):
            number = step * ranks + rank
            if step < self.settings.imitation_steps:
                index = number % len(self.taught)
                yield Lesson(number, self.taught[index], self.targets[index], loss.work_cost)
            elif (step + 1) * loss.focus_share // 1 > step * loss.focus_share // 1:
                problem = Source(self.settings).batch("train", number, size)
                yield Lesson(number, problem, None, loss.focus_work_cost)
            else:
                yield Lesson(number, self.source.batch("train", number, size), None, loss.work_cost)
