"""A long solve shows its progress, and Ctrl-C stops it in every thread."""

import _thread
import signal
import threading

import numpy as np
import pytest
from helpers import drawn

import unfold
from unfold.cli import outputs
from unfold.nn.kernel import solver as kernel
from unfold.runtime import threads as pools
from unfold.runtime.progress import progress
from unfold.solvers.exact import algorithm2 as exact
from unfold.solvers.search import descent
from unfold.training import cache


@pytest.fixture(autouse=True)
def _default_handler():
    """A test runner that was started in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def updates(monkeypatch):
    """The counts by which the progress bars advance."""
    counts = []

    def noting(*arguments):
        bar = progress(*arguments)
        update = bar.update
        bar.update = lambda count: (counts.extend([count] * bool(count)), update(count))
        return bar

    for module in (outputs, cache):
        monkeypatch.setattr(module, "progress", noting)
    return counts


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("method", ["unfolded", "search", "exact"])
def test_ctrl_c_stops_every_thread_within_its_instance(monkeypatch, method, threads):
    problem, solve = drawn(20, M=8), unfold.solver(method, threads=threads)
    unfold.solver()(problem[0])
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
    monkeypatch.setattr(kernel, "_kernel", [interrupted(*kernel._kernel)])
    monkeypatch.setattr(descent, "minimise", interrupted(descent.minimise))
    monkeypatch.setattr(exact.Exact, "_iterate", interrupted(exact.Exact._iterate))
    with pytest.raises(KeyboardInterrupt):
        solve(problem)
    assert 0 < len(callers) == len(set(callers)) <= threads


def test_the_kernel_pauses_within_a_large_instance_and_gives_the_same_design(monkeypatch):
    problem, solve = drawn(2, M=4, K=64, Nr=64), unfold.solver(threads=1, most_layers=5)
    unfold.solver()(drawn(1))
    (real,), pauses = kernel._kernel, []
    monkeypatch.setattr(kernel, "_kernel", [lambda *x: pauses.append(real(*x)) or pauses[-1]])
    monkeypatch.setattr(kernel, "_WORK_PER_CALL", kernel._WORK_PER_CALL // 8)
    paused = solve(problem)
    assert len(pauses) > 2 * len(problem) and pauses[0][1] > 0
    monkeypatch.setattr(kernel, "_WORK_PER_CALL", 2**60)
    for ours, whole in zip(paused.designs, solve(problem).designs, strict=True):
        np.testing.assert_array_equal(ours, whole)


@pytest.mark.parametrize(
    ("users", "words", "expected"),
    [
        (4, "threads=1", [20]),
        (4, "threads=1 method=search options.starts=1 options.iterations=1", [16, 4]),
        (64, "threads=1 model_file=short.npz", [16, 4]),
        (64, "threads=2 model_file=short.npz", [20]),
        (64, "threads=2 method=search options.starts=1 options.iterations=1", [2, 1]),
    ],
)
def test_chunks_follow_the_work_and_the_threads(cli, updates, users, words, expected):
    drawn(sum(expected), K=users, Nr=users, Gamma_r_dB=None).save("a.npz")
    unfold.nn.Network(1, branches=1).save("short.npz")
    cli("solve", "input=a.npz", "output=b.npz", *words.split())
    assert updates == expected


def test_a_teacher_shows_progress_within_a_shard(updates):
    problem = drawn(3, M=4, K=64, Nr=64, Gamma_r_dB=None)
    teacher = cache.Teacher("search", {"starts": 1, "iterations": 1})
    solved, stored = (cache.Cache(threads=1).solve([problem], teacher)[0] for _ in range(2))
    assert updates == [1, 1, 1, 3]
    np.testing.assert_array_equal(solved.phi, stored.phi)
