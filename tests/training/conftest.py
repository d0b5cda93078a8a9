import signal

import pytest

from unfold.cli.main import main
from unfold.training.module import Unfolding

from helpers import FOUR_STEPS


@pytest.fixture(scope="session")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    assert main([*FOUR_STEPS, f"output={folder}"]) == 0
    return folder


@pytest.fixture
def in_step(monkeypatch):
    """Return a function that has a job done in the middle of a step, counted from 1."""
    real = Unfolding.training_step

    def arrange(number, job):
        due = [job]

        def step(module, *arguments):
            if due and module.global_step + 1 == number:
                due.pop()()
            return real(module, *arguments)

        monkeypatch.setattr(Unfolding, "training_step", step)

    return arrange


@pytest.fixture
def in_second_step(in_step):
    """Return a function that has signals arrive in the middle of the second step."""
    return lambda *numbers: in_step(2, lambda: list(map(signal.raise_signal, numbers)))
