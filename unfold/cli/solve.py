"""`unfold solve`."""

import logging
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from unfold.cli.outputs import check_output, chunks, report_failures, summarise
from unfold.data.inputs import InputSettings
from unfold.errors import require
from unfold.io.settings import checked
from unfold.methods import MethodSolver, convergence_advice, solver, tracked
from unfold.nn.kinds import has_fixed_depth
from unfold.nn.model import load_model, model_path
from unfold.runtime.threads import thread_count
from unfold.system.instances import Instances
from unfold.system.pilots import Received
from unfold.system.problem import chunk_size
from unfold.system.protocols import AnyProblem
from unfold.system.solution import join

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class SolveSettings(InputSettings):
    """The keys of conf/solve.yaml."""

    output: str | None
    method: str
    model_file: str | None
    layer: str | None
    device: str | None
    threads: int | None
    outage: float
    min_rate_outage: float | None = None
    options: dict[str, Any]
    sequence: bool
    chunk: int | None
    mat_version: str | None


def _solve_formulation(s: SolveSettings, solve: MethodSolver, problem: AnyProblem, to: Path) -> int:
    from unfold.system.formulation.chunks import PartlySolved  # it loads PyTorch
    from unfold.system.formulation.solution import FormulationSolution

    require(not s.sequence and s.chunk is None, "sequence and chunk are for the paper's problem")
    try:
        designs = solve(problem)
    except PartlySolved as stop:
        stop.solution.save(part := to.with_stem(f"{to.stem}_first"), s.mat_version)
        log.warning("the first %d of %d designs are in %s", len(stop.solution), len(problem), part)
        raise
    assert isinstance(designs, FormulationSolution)
    designs.save(to, s.mat_version)
    if count := np.count_nonzero(designs.feasible & ~designs.converged):
        log.warning(
            "%d of %d are feasible, but fail the test for a local optimum; see `converged` in the "
            "output, and compare with method=search",
            *(count, len(designs)),
        )
    return report_failures(str(designs), designs.feasible, designs.reason, "reason")


def run(config: DictConfig, overrides: list[str]) -> int:
    """Solve a file, one chunk at a time."""
    s = checked(SolveSettings, config)
    model = s.model_file and str(model_path(s.model_file))
    output = check_output(s.output, s.mat_version, s.input, model)
    common = {name: getattr(s, name) for name in ("threads", "outage", "min_rate_outage")}
    for name in ("method", "model", *common):
        require(name not in s.options, f"options.{name}: set it as {name}=, without the prefix")
    named = {name: getattr(s, name) for name in ("layer", "device") if getattr(s, name)}
    solve = solver(s.method, s.model_file, **common | named | s.options)
    problem = s.read()
    log.info("%s", problem)
    if isinstance(problem, Received):
        require(not s.sequence and s.chunk is None, "pilots take no sequence or chunk")
        (designs := solve(problem)).save(output, s.mat_version)
        return summarise(designs, None)
    if not isinstance(problem, Instances):
        return _solve_formulation(s, solve, problem, Path(output))
    shipped = solve.row(problem).model
    size = chunk_size(problem.uplink, thread_count(s.threads), slow=shipped is None)
    parts = chunks(s.method, len(problem), problem.sizes.M, size if s.chunk is None else s.chunk)
    slots = (problem[index] for rows in parts for index in rows)
    solved = tracked(solve, slots) if s.sequence else (solve(problem[rows]) for rows in parts)
    with closing(parts):  # ends the bar before any message
        solution = join(solved, problem)
    solution.save(output, s.mat_version)
    is_fixed = shipped and has_fixed_depth(load_model(model or shipped))
    return summarise(solution, None if is_fixed else convergence_advice(shipped is not None))
