import _thread
import threading

import numpy as np
import pytest

import unfold
from unfold.nn.kernel import solver as kernel
from unfold.runtime import threads as pools
from unfold.solvers.exact import algorithm2 as exact
from unfold.solvers.search import descent

from helpers import drawn


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("method", ["unfolded", "search", "exact"])
@pytest.mark.usefixtures("default_handlers")
def test_ctrl_c_stops_every_thread_within_its_instance(monkeypatch, method, threads):
    problem, solve = drawn(20, M=8), unfold.solver(method, threads=threads)
    callers, first = [], threading.Lock()

    def interrupted(step):
        def run(*arguments):
            callers.append(threading.get_ident())
            if first.acquire(blocking=False):
                _thread.interrupt_main()
            if threads > 1:
                assert pools._worker.abandoned.wait(60)
            return step(*arguments)

        return run

    monkeypatch.setattr(kernel, "_WORK_PER_CALL", 0)
    monkeypatch.setattr(kernel.run.solve, "unchecked", interrupted(kernel.run.solve.unchecked))
    monkeypatch.setattr(descent, "minimise", interrupted(descent.minimise))
    monkeypatch.setattr(exact.Exact, "_iterate", interrupted(exact.Exact._iterate))
    with pytest.raises(KeyboardInterrupt):
        solve(problem)
    assert 0 < len(callers) == len(set(callers)) <= threads


@pytest.mark.parametrize(
    ("method", "options"),
    [("unfolded", {}), ("search", {"starts": 1}), ("exact", {"iterations": 1})],
)
def test_threads_may_be_a_numpy_integer(method, options):
    problem = drawn(9, M=2)
    one, two = (unfold.solver(method, threads=x, **options)(problem) for x in (1, np.int32(2)))
    np.testing.assert_array_equal(one.phi, two.phi)
    for threads in (np.int64(0), 1.5):
        with pytest.raises(unfold.InputError, match="threads is"):
            unfold.solver(method, threads=threads, **options)(problem)


def test_a_number_of_threads_in_quotes_is_shown_in_quotes():
    with pytest.raises(unfold.InputError, match="threads is '2'"):
        pools.thread_count("2")


def test_a_job_may_spread_its_own_work_and_an_error_leaves_the_threads_usable():
    def job(divisor):
        pools.stop_if_abandoned()
        return pools.run_each(lambda x: x // divisor, (6, 12), 2)

    with pytest.raises(ZeroDivisionError):
        pools.run_each(job, (1, 0, 2), 2)
    assert pools.run_each(job, (1, 2, 3), 2) == [[6, 12], [3, 6], [2, 4]]
