"""Solutions of the slow methods, kept on disk in shards."""

import hashlib
import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock

from unfold.datasets.sources import digest
from unfold.errors import InputError, require
from unfold.files.solutions import load_solution
from unfold.methods import solver
from unfold.progress import progress
from unfold.system.jit import source_digest
from unfold.system.problem import Problem
from unfold.system.solution import Solution, join
from unfold.system.variables import Arrays

log = logging.getLogger(__name__)
SHARD_SIZE = 16
_SOURCES = tuple(f"unfold.optimizers.{name}" for name in ("exact", "cones", "search", "robust"))


@dataclass
class Teacher:
    """A classical method and its options. The method "none" stands for no teacher."""

    method: str = "exact"
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require(
            not self.method.startswith("unfolded"),
            f"teacher.method is {self.method}; expected exact, search or none",
        )


@dataclass
class Cache:
    """A shard's file is named after its instances, the method, its options and its source.

    With `shard` set, this process is one of `shards` that divide the work of `fill`.
    """

    folder: str = "data/teacher"
    threads: int | None = None
    shard: int | None = None
    shards: int = 1

    def __post_init__(self) -> None:
        require(
            0 <= (self.shard or 0) < self.shards,
            f"cache.shard is {self.shard}; expected 0 to cache.shards - 1 = {self.shards - 1}",
        )

    def solve(self, problems: Sequence[Problem], teacher: Teacher) -> list[Solution]:
        """Return each problem's solution, solving only the shards that are missing."""
        with progress(teacher.method, sum(map(len, problems))) as bar:

            def parts(problem: Problem) -> Iterator[Solution]:
                for part in _shards(problem):
                    yield self._shard(part, teacher)
                    bar.update(len(part))

            return [join(parts(problem), len(problem)) for problem in problems]

    def fill(self, problems: Sequence[Problem], teacher: Teacher) -> None:
        """Solve this process's share of the shards."""
        parts = [part for problem in problems for part in _shards(problem)]
        self.solve(parts[self.shard :: self.shards], teacher)

    def _shard(self, problem: Problem, teacher: Teacher) -> Solution:
        identity = [digest(problem, Arrays._fields), teacher.options, source_digest(*_SOURCES)]
        key = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]
        solve = solver(teacher.method, threads=self.threads, **teacher.options)
        path = Path(self.folder, teacher.method, f"{key}.npz")
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            with FileLock(path.with_suffix(".lock")):
                if not path.exists():
                    solve(problem).save(path)
        try:
            return load_solution(path)
        except InputError:
            log.warning("%s is damaged; solving it again", path)
            solve(problem).save(path)
            return load_solution(path)


def _shards(problem: Problem) -> Iterator[Problem]:
    return (problem[at : at + SHARD_SIZE] for at in range(0, len(problem), SHARD_SIZE))
