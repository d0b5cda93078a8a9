"""`unfold generate`."""

from collections.abc import Iterator
from dataclasses import dataclass

from omegaconf import DictConfig

from unfold.cli.outputs import check_output, chunks, summarise
from unfold.data.sources import SourceSettings
from unfold.errors import require, require_counts
from unfold.io.formats.containers import write_arrays
from unfold.io.settings import checked
from unfold.methods import convergence_advice
from unfold.system.instances import saved
from unfold.system.problem import Problem, concatenate
from unfold.system.solution import stored_designs
from unfold.training.cache import Cache, Teacher

_MOTION = ("correlation", "doppler_hz", "slot_seconds")


@dataclass(kw_only=True)
class GenerateSettings(SourceSettings):
    """The keys of conf/generate.yaml."""

    output: str | None
    draws: int
    correlation: float | None
    doppler_hz: float | None
    slot_seconds: float | None
    chunk: int | None
    mat_version: str | None
    teacher: Teacher
    cache: Cache

    def parts(self) -> Iterator[Problem]:
        """Yield the draws a chunk at a time, or the slots of a trajectory one by one."""
        parts = chunks("drawing", self.draws, self.scenario.M, self.chunk)
        motion = {name: getattr(self, name) for name in _MOTION}
        if set(motion.values()) == {None}:
            return (self.drawn(rows, "generate") for rows in parts)
        slots = self.scenario.trajectory(1, self.draws, **motion, seed=self.seed, split="generate")
        return (next(slots) for rows in parts for _ in rows)


def run(config: DictConfig, overrides: list[str]) -> int:
    """Write draws of a scenario, and the teacher's designs in the same file."""
    s = checked(GenerateSettings, config)
    require_counts(1, draws=s.draws)
    has_teacher, sharded = s.teacher.method != "none", s.cache.shard is not None
    require(has_teacher or not sharded, "cache.shard divides a teacher's work; add teacher=exact")
    output = "" if sharded else check_output(s.output, s.mat_version)
    if s.stated() is not None:
        require(
            not has_teacher and s.correlation is None and s.doppler_hz is None,
            "for a formulation, generate writes independent draws and no teacher's designs; use "
            "solve for those",
        )
        instances = s.draw(s.draws, s.seed, "generate")
        instances.save(output, s.mat_version)
        print(f"{instances!r}\nsaved {output}")
        return 0
    problem = concatenate(s.parts(), s.draws)
    if sharded:
        s.cache.fill([problem], s.teacher)
        return 0
    solution = s.cache.solve([problem], s.teacher)[0] if has_teacher else None
    designs = {} if solution is None else stored_designs(solution)
    write_arrays(output, saved(problem) | designs, s.mat_version)
    print(f"{problem}\nsaved {output}")
    advice = convergence_advice(False, "teacher.options")
    return 0 if solution is None else summarise(solution, advice)
