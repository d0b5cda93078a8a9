"""`unfold generate`."""

from dataclasses import dataclass

from omegaconf import DictConfig

from unfold.cli.outputs import check_output, chunks, summarise
from unfold.datasets.cache import Cache, Teacher
from unfold.datasets.sources import SourceSettings
from unfold.errors import require
from unfold.methods import convergence_advice
from unfold.settings.compose import checked
from unfold.storage.containers import write_arrays
from unfold.system.problem import concatenate, describe, stored
from unfold.system.solution import stored_designs


@dataclass(kw_only=True)
class GenerateSettings(SourceSettings):
    """The keys of conf/generate.yaml."""

    output: str | None
    draws: int
    chunk: int | None
    mat_version: str | None
    teacher: Teacher
    cache: Cache


def run(config: DictConfig, overrides: list[str]) -> int:
    """Write draws of a scenario, and the teacher's designs in the same file."""
    s = checked(GenerateSettings, config)
    require(s.draws > 0, f"draws is {s.draws}; expected 1 or more")
    taught, sharded = s.teacher.method != "none", s.cache.shard is not None
    require(taught or not sharded, "cache.shard divides a teacher's work; add teacher=exact")
    output = "" if sharded else check_output(s.output, s.mat_version)
    parts = chunks("drawing", s.draws, s.scenario.M, s.chunk)
    problem = concatenate((s.drawn(rows, "generate") for rows in parts), s.draws)
    if sharded:
        s.cache.fill([problem], s.teacher)
        return 0
    solution = s.cache.solve([problem], s.teacher)[0] if taught else None
    designs = {} if solution is None else stored_designs(solution)
    write_arrays(output, stored(problem) | designs, s.mat_version)
    print(f"{describe(problem)}\nsaved {output}")
    advice = convergence_advice(None, "teacher.options")
    return 0 if solution is None else summarise(solution, advice)
