"""Output checks, progress and summaries for the verbs that write one file of arrays."""

import logging
import os
from collections.abc import Generator
from pathlib import Path

import numpy as np

from unfold.errors import require
from unfold.io.formats.containers import check_writable
from unfold.runtime.progress import progress
from unfold.system.problem import chunk_rows
from unfold.system.solution import BaseSolution

log = logging.getLogger(__name__)
_MOST_LISTED = 10


def check_output(output: str | None, mat_version: str | None, *inputs: str | None) -> str:
    """Refuse, before the work starts, an output that cannot or must not be written."""
    require(output, "output=FILE is missing: a .npz or .mat file to write")
    path = Path(str(output))
    check_writable(path, mat_version)
    require(not path.is_dir(), f"output {path} is a folder; expected a file")
    for name in inputs:
        same = name and path.exists() and Path(name).exists() and path.samefile(name)
        require(not same, f"output {path} is also an input; choose another file")
    above = next(parent for parent in path.absolute().parents if parent.exists())
    require(above.is_dir() and os.access(above, os.W_OK), f"output {path}: cannot write in {above}")
    return str(path)


def chunks(description: str, n: int, M: int, size: int | None) -> Generator[range, None, None]:
    """Yield ranges of instances that bound the working memory, and show the progress."""
    require(size is None or size > 0, f"chunk is {size}; expected 1 or more")
    with progress(description, n) as bar:
        for rows in chunk_rows(n, M, size):
            yield rows
            bar.update(len(rows))


def summarise(solution: BaseSolution, advice: str | None) -> int:
    """Print the mean rate, what failed and what did not converge; return the exit status.

    There is no `advice` for a method that is not meant to converge.
    """
    if advice and (unconverged := np.count_nonzero(~solution.converged)):
        log.warning(
            "%d of %d did not converge and may be short of the best rate; %s",
            *(unconverged, len(solution), advice),
        )
    summary = str(solution).partition("\n")[0]
    return report_failures(summary, solution.feasible, solution.status, "status")


def report_failures(summary: str, feasible: np.ndarray, reasons: np.ndarray, stored_as: str) -> int:
    """Print a summary and the first reasons of infeasible designs; return the exit status."""
    failed = np.flatnonzero(~feasible)
    print(summary)
    for index in failed[:_MOST_LISTED]:
        log.warning("instance %d: %s", index, reasons[index])
    if len(failed) > _MOST_LISTED:
        log.warning("and %d more; see `%s` in the output", len(failed) - _MOST_LISTED, stored_as)
    return 3 if len(failed) else 0
