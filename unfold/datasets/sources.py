"""Training, validation and test instances from a scenario, the mixture or a file."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from unfold.channels.mixture import draw_mixture
from unfold.channels.scenario import Scenario, draw, generator
from unfold.datasets.inputs import InputSettings
from unfold.errors import require
from unfold.system.layout import CHANNELS
from unfold.system.problem import Problem

_FEWEST_TO_SPLIT = 10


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
            + "; the scenario's users are scenario.K" * (self.users is not None),
        )

    def is_default_scenario(self) -> bool:
        """Return whether no limit and no setting of the scenario has been changed."""
        return not self.limits() and self.scenario == Scenario()

    def drawn(self, indices: range, split: str) -> Problem:
        """Return draws of the scenario, under the limits that the user has set."""
        problem = draw(self.scenario, indices, self.seed, split)
        return problem.replace(**self.limits()) if self.limits() else problem


def digest(problem: Problem, names: Iterable[str] = CHANNELS) -> str:
    """Return a hash of some variables, whether or not the instances share them in memory."""
    state = hashlib.sha256(repr(problem.sizes).encode())
    for name in names:
        state.update(np.ascontiguousarray(getattr(problem, name)).tobytes())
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


class Source:
    """Batches of a scenario. Batch i of a split depends on the seed and i alone."""

    def __init__(self, settings: SourceSettings) -> None:
        self.settings = settings
        self.files: list[str] = []

    def batch(self, split: str, index: int, size: int) -> Problem:
        """Return one batch."""
        return self.settings.drawn(range(index * size, (index + 1) * size), split)

    def batches(self, split: str, instances: int, size: int) -> list[Problem]:
        """Return the first batches of a split, enough for that many instances."""
        return [self.batch(split, index, size) for index in range(-(-instances // size))]


class MixtureSource(Source):
    """Batches of the wide mix; unless `hard`, only its ordinary scenes."""

    def __init__(self, settings: SourceSettings, hard: bool) -> None:
        super().__init__(settings)
        self.hard = hard

    def batch(self, split: str, index: int, size: int) -> Problem:
        return draw_mixture(index, size, self.settings.seed, split, self.hard)


class FileSource(Source):
    """Batches of a user's file. `files` holds the hash by which evaluation knows it again."""

    def __init__(self, settings: SourceSettings) -> None:
        super().__init__(settings)
        self.problem = settings.read()
        self.files = [digest(self.problem)]

    def batch(self, split: str, index: int, size: int) -> Problem:
        rows = file_rows(len(self.problem), split)
        random = generator(self.settings.seed, split, index)
        return self.problem[random.choice(rows, min(size, len(rows)), replace=False)]

    def batches(self, split: str, instances: int, size: int) -> list[Problem]:
        rows = file_rows(len(self.problem), split)[:instances]
        return [self.problem[rows[at : at + size]] for at in range(0, len(rows), size)]
