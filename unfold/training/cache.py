"""Solutions of the classical methods, cached on disk in shards: files of a few instances each."""

import hashlib
import json
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from tqdm import tqdm

from unfold.data.solution_files import load_solution
from unfold.data.sources import digest
from unfold.errors import InputError, require
from unfold.methods import solver
from unfold.nn.model import SHIPPED, model_path
from unfold.runtime.hashes import library_versions, source_digest
from unfold.runtime.locks import locked
from unfold.runtime.progress import progress
from unfold.runtime.threads import thread_count
from unfold.system.instances import Instances
from unfold.system.problem import SLOW_CHUNK, chunk_rows, chunk_size
from unfold.system.solution import Kind, join

log = logging.getLogger(__name__)
_NOT_RUN = ("unfold.cli", "unfold.evaluation", "unfold.studies")  # by any teacher
_LONGEST_WAIT = 600.0  # seconds, for another process that is solving the same shard


@dataclass
class Teacher:
    """A classical method and its options. The method "none" stands for no teacher."""

    method: str = "exact"
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require(
            self.method not in SHIPPED,
            f"teacher.method is {self.method}; expected exact, search or none",
        )


@dataclass
class Cache:
    """The keys of conf/cache.yaml, and the cache that they describe.

    A shard's file is named by a hash of its instances, the method, its options and its code.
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

    def solve(self, problems: Sequence[Instances[Kind]], teacher: Teacher) -> list[Kind]:
        """Return each problem's solution, solving only the shards that are missing."""
        with progress(teacher.method, sum(map(len, problems))) as bar:

            def parts(problem: Instances[Kind]) -> Iterator[Kind]:
                for part in _shards(problem):
                    done = bar.n + len(part)
                    yield self._shard(part, teacher, bar)
                    bar.update(done - bar.n)

            return [join(parts(problem), problem) for problem in problems]

    def fill(self, problems: Sequence[Instances], teacher: Teacher) -> None:
        """Solve this process's share of the shards."""
        parts = [part for problem in problems for part in _shards(problem)]
        self.solve(parts[self.shard :: self.shards], teacher)

    def _shard(self, problem: Instances[Kind], teacher: Teacher, bar: tqdm) -> Kind:
        solve = solver(teacher.method, threads=self.threads, **teacher.options)

        def parts() -> Iterator[Kind]:
            size = chunk_size(problem.uplink, thread_count(self.threads), slow=True)
            for rows in chunk_rows(len(problem), 0, size):
                yield solve(problem[rows])
                bar.update(len(rows))

        identity = [digest(problem, problem.variables._fields), teacher.options, _code(teacher)]
        key = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]
        path = Path(self.folder, teacher.method, f"{key}.npz")
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            # The lock only saves work: two processes would write the same shard, atomically.
            with locked(path.with_suffix(".lock"), _LONGEST_WAIT):
                if not path.exists():
                    join(parts(), problem).save(path)
        try:
            return cast(Kind, load_solution(path))
        except InputError:
            log.warning("%s is damaged; solving it again", path)
            join(parts(), problem).save(path)
            return cast(Kind, load_solution(path))


def _code(teacher: Teacher) -> list[object]:
    """Return hashes of all that a teacher runs. The network counts only if it gives the start."""
    if teacher.options.get("start") != "network":
        return [source_digest(__name__, skipping=(*_NOT_RUN, "unfold.nn")), library_versions()]
    weights = hashlib.sha256(model_path("unfolded").read_bytes()).hexdigest()
    return [source_digest(__name__, skipping=_NOT_RUN), library_versions(), weights]


def _shards(problem: Instances[Kind]) -> Iterator[Instances[Kind]]:
    return (problem[rows] for rows in chunk_rows(len(problem), 0, SLOW_CHUNK))
