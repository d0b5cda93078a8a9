"""Training, validation and test instances from a scenario, the mixture or a file."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from omegaconf import OmegaConf

from unfold.data.drawing import draw, generator, numbers
from unfold.data.inputs import InputSettings
from unfold.data.scenario import Scenario
from unfold.data.tracing import Site
from unfold.errors import require
from unfold.io.schema import DECIBEL_NAMES, EXTENSIONS
from unfold.io.settings import changed, checked
from unfold.system.instances import Instances
from unfold.system.problem import Problem, stored

_FEWEST_TO_SPLIT = 10


@runtime_checkable
class Source(Protocol):
    """Where instances come from: a Scenario, the Mixture, a Dataset, a traced site or your own."""

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> Problem:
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

    def is_default_scenario(self) -> bool:
        """Return whether no limit and no setting of the scenario has been changed."""
        return not self.limits() and self.scenario == Scenario()

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> Problem:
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
                **self.own_data(),
            )
            return source.draw(count, seed, split, batch)
        return self.drawn(numbers(count, seed, split, batch), split, seed)

    def drawn(self, indices: range, split: str, seed: int | None = None) -> Problem:
        """Return draws of the scenario, under the limits that the user has set."""
        problem = draw(self.scenario, indices, self.seed if seed is None else seed, split)
        return problem.replace(**self.limits()) if self.limits() else problem


def digest(problem: Any, names: Iterable[str] | None = None) -> str:
    """Return a hash of the named variables, by default the channels.

    It is the same whether a value is stored once for all instances or repeated for each.
    """
    state = hashlib.sha256(repr(problem.sizes).encode())
    if isinstance(problem, Instances):
        arrays, names = stored(problem), names or problem.link.channels
    else:  # a formulation's channels are taken to be its data with two axes or more
        wide = [name for name, axes in problem.formulation.axes.items() if len(axes.split()) > 1]
        names = wide or list(problem.tensors)
        arrays = {name: getattr(problem, name) for name in names}
    for name in filter(arrays.__contains__, names):
        label = name.encode() * (name in EXTENSIONS)  # saved models hold unlabelled hashes
        state.update(label + np.ascontiguousarray(arrays[name]).tobytes())
    return state.hexdigest()[:32]


def file_rows(n: int, split: str) -> np.ndarray:
    """Return a file's rows for a split: a fixed tenth each for test and validation.

    The split ignores the seed, so that no run trains on another's test rows.
    """
    require(
        n >= _FEWEST_TO_SPLIT,
        f"the file has {n} instances; training needs {_FEWEST_TO_SPLIT} or more, "
        "to hold some out for validation and test",
    )
    order = np.random.RandomState(0).permutation(n)  # a stream that NumPy never changes
    test, validation, train = np.split(order, [n // 10, 2 * (n // 10)])
    return {"test": test, "validation": validation}.get(split, train)


def unseen_rows(problem: Any, models: Iterable[Any]) -> tuple[np.ndarray, str]:
    """Return the rows to test these models on, and the word that describes them in a report.

    These are all rows and "", or the test rows and "held-out " if a model was trained on the file.
    """
    seen = {file for x in models for file in getattr(x, "trained_with", {}).get("files", [])}
    if seen and digest(problem) in seen:
        return file_rows(len(problem), "test"), "held-out "
    return np.arange(len(problem)), ""


class Dataset:
    """Given instances as a source, such as those of a user's file.

    Training batches are random rows. The other splits go through their rows in order, and their
    last batches are short or empty. `files` holds the hash by which evaluation recognises them.
    """

    def __init__(self, problem: Any) -> None:
        self.problem, self.files = problem, [digest(problem)]

    def draw(self, count: int, seed: int = 0, split: str = "test", batch: int = 0) -> Problem:
        """Return up to `count` instances; see `Source`."""
        places, rows = numbers(count, seed, split, batch), file_rows(len(self.problem), split)
        if split != "train":
            return self.problem[rows[places.start : places.stop]]
        random = generator(seed, split, batch)
        return self.problem[random.choice(rows, min(count, len(rows)), replace=False)]


def batches(source: Source, instances: int, size: int, seed: int, split: str) -> list[Problem]:
    """Return the first batches of a split, enough for that many instances if it has them."""
    drawn = (source.draw(size, seed, split, batch) for batch in range(-(-instances // size)))
    return [problem for problem in drawn if len(problem)]


def site(**settings: Any) -> Site:
    """Return a Sionna RT scene as a source. The settings are those of `unfold trace --help`."""
    composed = changed("trace", [], settings)
    return checked(Site, OmegaConf.masked_copy(composed, [x.name for x in fields(Site)]))
