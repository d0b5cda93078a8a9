"""What each training step sees, as a function of the step and the rank alone."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.sources import FileSource, MixtureSource, Source
from unfold.errors import require
from unfold.methods import solver
from unfold.network.model import Network
from unfold.network.routing import stack_rows
from unfold.network.state import Batch
from unfold.system.problem import Problem
from unfold.system.solution import Solution
from unfold.training.settings import TrainSettings


class Target(NamedTuple):
    """The teacher's rates in nats and amplitudes √(q / P_U), (n, K), and its verdicts (n)."""

    rates: Tensor
    amplitudes: Tensor
    feasible: Tensor


class Lesson(NamedTuple):
    """A step's instances for one stack, with the teacher's designs while the network imitates."""

    batch: Batch
    target: Target | None


class Lessons:
    """The teacher set, the validation set and the fresh draws of a run."""

    def __init__(self, settings: TrainSettings) -> None:
        self.settings = settings
        self.source: Source
        if settings.mixture:
            self.source = MixtureSource(settings, settings.mixture == "all")
        else:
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

    def stream(self, network: Network, first: int, rank: int, ranks: int) -> Iterator[list[Lesson]]:
        """Yield one rank's lessons from step `first` on."""
        trainer = self.settings.trainer
        for step in itertools.count(first):
            index = step * ranks + rank
            if step < self.settings.imitation_steps:
                index %= len(self.taught)
                problem, teacher = self.taught[index], self.targets[index]
                parts = stack_rows(problem).values()
                yield [_imitation(network, problem[rows], teacher, rows) for rows in parts]
            else:
                problem = self.source.batch("train", index, trainer.batch_size)
                parts, most = stack_rows(problem).values(), trainer.most_branches
                yield [Lesson(network.prepare(problem[rows], most), None) for rows in parts]


def _imitation(network: Network, problem: Problem, teacher: Solution, rows: np.ndarray) -> Lesson:
    """Keep only the branch that starts nearest to the teacher's choice of users."""
    batch = network.prepare(problem)
    amplitudes = torch.tensor(np.sqrt(teacher.q[rows] / (problem.P_U + 1e-300)))
    nearest = (batch.start_powers.sqrt() - amplitudes[:, None]).square().sum(-1).argmin(1)
    start = batch.start_powers[torch.arange(len(problem)), nearest][:, None]
    target = Target(
        torch.tensor(teacher.rates[rows] * np.log(2)),
        amplitudes,
        torch.tensor(teacher.feasible[rows]),
    )
    return Lesson(batch._replace(start_powers=start), target)
