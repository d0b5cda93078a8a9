"""Training, validation and test instances from a scenario, the mixture or a file."""

import copy
import functools
import hashlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from omegaconf import OmegaConf

from unfold.data import splits
from unfold.data.drawing import draw, generator, numbers
from unfold.data.inputs import InputSettings
from unfold.data.scenario import Scenario
from unfold.data.tracing import Site
from unfold.errors import require
from unfold.io.schema import DECIBEL_NAMES, DEFAULTS, EXTENSIONS
from unfold.io.settings import changed, checked
from unfold.system.instances import Instances
from unfold.system.pilots import Received
from unfold.system.problem import Problem, stored
from unfold.system.protocols import AnyProblem


@runtime_checkable
class Source(Protocol):
    """Where instances come from: a Scenario, the Mixture, a Dataset, a traced site or your own."""

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> AnyProblem:
        """Return batch number `batch` of `count` instances, which these four arguments fix.

        The splits "train", "validation" and "test" share no instance.
        """


@dataclass(kw_only=True)
class SourceSettings(InputSettings):
    """A file, or else a scenario and the seed of its draws."""

    scenario: Scenario = field(default_factory=Scenario)
    seed: int = 0

    def __post_init__(self) -> None:
        require(0 <= self.seed < 2**32, f"seed is {self.seed}; expected 0 to {2**32 - 1}")
        require(
            self.input is None or self.scenario == Scenario(),
            "scenario settings do not apply to input=FILE; "
            "set a limit without the prefix, as in Gamma_r_dB=10",
        )
        require(
            self.input or not self.file_options(),
            f"input=FILE is missing, and {', '.join(self.file_options())} can only describe a file"
            + "; the scenario's users are scenario.K" * (self.users is not None)
            + "; for drawn downlinks use scenario=downlink" * (self.link is not None),
        )

    def read(self) -> AnyProblem:
        """Return the instances of `input`, which must be true ones."""
        require(
            not isinstance(problem := super().read(), Received),
            f"{self.input} has only pilots, which `unfold solve` takes; expected true channels",
        )
        return problem

    def is_default_scenario(self) -> bool:
        """Return whether no limit and no setting of the scenario has been changed."""
        return not self.limits() and self.scenario == Scenario()

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> AnyProblem:
        """Return a batch of the scenario; see `Source`."""
        if (formulation := self.stated()) is not None:
            limits, scenario = self.limits(), self.scenario
            for name in limits:
                require(
                    name in vars(scenario),
                    f"with a formulation, set scenario.{DECIBEL_NAMES.get(name, name)} or "
                    f"data.{name} in place of {name}",
                )
            source = formulation.source(
                replace(scenario, **{k: np.asarray(x).tolist() for k, x in limits.items()}),
                **{k: limits[k] for k in limits.keys() & DEFAULTS.keys() & formulation.axes.keys()}
                | self.own_data(),
            )
            return source.draw(count, seed, split, batch)
        return self.drawn(numbers(count, seed, split, batch), split, seed)

    def drawn(self, indices: range, split: str, seed: int | None = None) -> Problem:
        """Return draws of the scenario, under the limits that the user has set."""
        problem = draw(self.scenario, indices, self.seed if seed is None else seed, split)
        return problem.replace(**self.limits()) if self.limits() else problem


def digest(problem: AnyProblem, names: Iterable[str] | None = None) -> str:
    """Return a hash of the named variables, by default the channels.

    It is the same whether a value is stored once for all instances or repeated for each.
    """
    state = hashlib.sha256(repr(problem.sizes).encode())
    if isinstance(problem, Instances):
        arrays, names = stored(problem), names or problem.link.channels
    else:  # a formulation's channels are taken to be its data with two axes or more
        data = problem.named_arrays()
        arrays = {name: x for name, (_, x) in data.items()}
        names = [name for name, (axes, _) in data.items() if len(axes) > 1] or list(data)
    for name in filter(arrays.__contains__, names):
        label = name.encode() * (name in EXTENSIONS)  # saved models hold unlabelled hashes
        state.update(label + np.ascontiguousarray(arrays[name]).tobytes())
    if isinstance(problem, Instances) and problem.cascade_rest is not None:
        state.update(np.ascontiguousarray(problem.cascade_rest).tobytes())
    return state.hexdigest()[:32]


def unseen_rows(problem: AnyProblem, models: Iterable[object]) -> tuple[np.ndarray, str]:
    """Return the rows to test these models on, and the word that describes them in a report.

    These are all rows and "", or else those that no model has trained or validated on, and
    "held-out ". A user's channel that a model has seen rules out every instance that has it.
    """
    records = {file for x in models for file in getattr(x, "trained_with", {}).get("files", [])}
    rows = np.arange(len(problem))
    if records and digest(problem.for_networks()) in records:
        rows = splits.row_split(len(problem))["test"]
    rows = rows[~splits.is_seen(problem, records)[rows]]
    require(
        len(rows),
        f"a model was trained or validated on the users' channels of all {len(problem)} instances; "
        "test it on others, or on the whole file that it was trained on",
    )
    return rows, "held-out " * (len(rows) < len(problem))


class Dataset:
    """Given instances as a source, such as those of a user's file.

    Training batches are random rows. The other splits go through their rows in order, and their
    last batches are short or empty.
    """

    def __init__(self, problem: AnyProblem) -> None:
        self.given, self.problem = problem, problem.for_networks()
        self.marks = splits.marks_of(self.problem)

    @functools.cached_property
    def rows(self) -> dict[str, np.ndarray]:
        """The rows for test, validation and train."""
        return splits.content_split(self.marks)

    @property
    def files(self) -> list[str]:
        """The records by which evaluation recognises what a model has seen."""
        return [splits.record(self.marks, [*self.rows["train"], *self.rows["validation"]])]

    def whole(self) -> "Dataset":
        """Return the source of the instances as they were given, with the rest of any cascade."""
        source = copy.copy(self)
        source.problem = self.given
        return source

    def as_split_for(self, records: Collection[str]) -> "Dataset":
        """Return the source for a model with these records, which keeps its split by rows."""
        source = copy.copy(self)
        if records and digest(self.problem) in records:
            source.rows = splits.row_split(len(self.problem))
        return source

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> AnyProblem:
        """Return up to `count` instances; see `Source`."""
        places, rows = numbers(count, seed, split, batch), self.rows.get(split, self.rows["train"])
        if split != "train":
            return self.problem[rows[places.start : places.stop]]
        random = generator(seed, split, batch)
        return self.problem[random.choice(rows, min(count, len(rows)), replace=False)]


def batches(source: Source, instances: int, size: int, seed: int, split: str) -> list[AnyProblem]:
    """Return the first batches of a split, enough for that many instances if it has them."""
    drawn = (source.draw(size, seed, split, batch) for batch in range(-(-instances // size)))
    return [problem for problem in drawn if len(problem)]


def site(**settings: Any) -> Site:
    """Return a Sionna RT scene as a source. The settings are those of `unfold trace --help`."""
    composed = changed("trace", [], settings)
    return checked(Site, OmegaConf.masked_copy(composed, [x.name for x in fields(Site)]))
