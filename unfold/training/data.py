"""The minibatches of a run. Each depends only on the seed, the step and the rank (process)."""

import itertools
from collections.abc import Collection, Iterator
from typing import Any

from unfold.data.mixture import Mixture, Sweeps
from unfold.data.observations import Perfect, observation_of
from unfold.data.sources import Dataset, Source, batches
from unfold.errors import InputError, require
from unfold.methods import FOR_DOWNLINKS, solver
from unfold.nn.minibatch import Minibatch
from unfold.nn.network import Network
from unfold.solvers.exact.algorithm2 import refusal
from unfold.system.downlink import Downlink, reciprocal
from unfold.system.problem import Problem
from unfold.system.solution import Solution
from unfold.training.formulation_mixture import FormulationMixture
from unfold.training.settings import TrainSettings

ALGORITHM = "algorithm"  # as the teacher, it is that baseline of the network
_MIXTURE = "mixture"  # as the value of `formulation`, it selects `FormulationMixture`


def _named_source(settings: TrainSettings, reflectors: bool) -> Source:
    """Return the source that the settings select: a mixture, a file or the scenario."""
    if settings.formulation == _MIXTURE:
        return FormulationMixture()
    require(
        not (settings.mixture and settings.formulation),
        f"mixture is for the paper's problem; use formulation={_MIXTURE}",
    )
    if not settings.mixture:
        for name in ("focus_share", "sweep_share"):
            require(not getattr(settings.loss, name), f"loss.{name} needs mixture=all or plain")
        return Dataset(settings.read()) if settings.input else settings
    require(
        not settings.input and (settings.loss.focus_share or settings.is_default_scenario()),
        "mixture draws its own scenarios; it takes no input, and limits or scenario settings only "
        "with loss.focus_share",
    )
    return Mixture(settings.mixture == "all", reflectors, shared_budgets=reflectors)


def _for_network(problem: Any) -> Any:
    """Return the problem that the layers solve: for a Downlink, its dual uplink."""
    return getattr(problem, "uplink", problem)


def _as_downlink(problem: Any) -> Any:
    """Return the downlink on the reciprocal channels, sent from the receive array with P_BS."""
    if isinstance(problem, Downlink):
        return problem
    return Downlink(
        **reciprocal(problem.h_BU, problem.h_RU, problem.G_r),
        noise_power=problem.noise_power[:, None],
        **{x: getattr(problem, x) for x in ("P_BS", "weights", "min_rate", "phase_bits")},
    )


def _is_due(count: int, share: float) -> bool:
    """Return true for an evenly spread `share` of the counts 0, 1, 2 and so on."""
    return (count + 1) * share // 1 > count * share // 1


class TrainingData:
    """The data of a run: the validation set, the teacher set, and fresh draws for the other steps.

    `validation` and `taught` are lists of batches. `ask_teacher` puts the teacher's designs for
    them into `references` and `targets`. With `reflectors`, the mixture includes several targets,
    clutter and shared power budgets, unless the teacher is `exact`, which cannot take them.
    """

    def __init__(
        self,
        settings: TrainSettings,
        source: Source | None = None,
        reflectors: bool = True,
        seen: Collection[str] = (),
    ) -> None:
        reflectors = reflectors and not settings.teacher.method.startswith("exact")
        source = source or _named_source(settings, reflectors)
        self.settings = settings
        self.source = source.as_split_for(seen) if isinstance(source, Dataset) else source
        size, seed = settings.trainer.batch_size, settings.seed
        held_out = settings.trainer.validation_instances
        taught = settings.loss.teacher_instances * bool(settings.imitation_steps)
        self.taught = list(map(_for_network, batches(self.source, taught, size, seed, "teacher")))
        drawn = (self._drawn(i, i, "validation") for i in range(-(-held_out // size)))
        kept = [minibatch for minibatch in drawn if len(minibatch.problem)]
        self.validation, self.work_costs = [x.problem for x in kept], [x.work_cost for x in kept]
        self.references: list[Solution] = []
        self.targets: list[Solution] = []
        self.is_estimated = any(observation_of(x, 0) != Perfect() for x in self.validation)
        self._check()

    def _check(self) -> None:
        """Refuse a teacher or a network that does not fit the data."""
        settings, teacher = self.settings, self.settings.teacher
        require(
            teacher.method not in FOR_DOWNLINKS,
            f"teacher.method is {teacher.method}; expected exact, search or none",
        )
        if teacher.method not in ("none", ALGORITHM):
            solver(teacher.method, **teacher.options)  # checks the options
        require(
            not settings.formulation or teacher.method in ("none", "search", ALGORITHM),
            f"teacher={teacher.method} solves only the paper's problem; add teacher=search",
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
                teacher.method == "none" or not problem.csi_nmse.any(),
                "a teacher would see the true channels; with csi_nmse, add teacher=none loss=rate",
            )
            if teacher.method.startswith("exact") and (reason := refusal(problem)):
                raise InputError(f"{reason}; add teacher=search")

    def _drawn(self, step: int, number: int, split: str) -> Minibatch:
        """Return a batch of the source. A `focus_share` of the steps draw from the scenario.

        Of the others, a `sweep_share` draw from the paper's sweeps, with and without minimum rates
        or few bits in turns.
        """
        loss, size = self.settings.loss, self.settings.trainer.batch_size
        focused, work_cost = _is_due(step, loss.focus_share), loss.work_cost
        source: Source = self.settings if focused else self.source
        if not focused and _is_due(other := step - int(step * loss.focus_share), loss.sweep_share):
            source = Sweeps(constrained := _is_due(int(other * loss.sweep_share), 0.5))
            work_cost = loss.constrained_work_cost if constrained else loss.sweep_work_cost
        problem = source.draw(size, self.settings.seed, split, number)
        if focused:
            work_cost = loss.focus_work_cost
            if _is_due(int(step * loss.focus_share), loss.downlink_share):
                problem, work_cost = _as_downlink(problem), loss.downlink_work_cost
        return Minibatch(number, _for_network(problem), None, work_cost)

    def ask_teacher(self, network: Network) -> None:
        """Fetch the teacher's designs from the cache, solving those that it lacks."""
        teacher, problems = self.settings.teacher, self.validation + self.taught
        if teacher.method == "none":
            return
        if self.settings.formulation:  # a user's code may change, so nothing is cached
            model = network.baselines()[ALGORITHM] if teacher.method == ALGORITHM else None
            name = teacher.method if model is None else "unfolded"
            solutions = list(map(solver(name, model, **teacher.options), problems))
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
