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
def in_second_step(monkeypatch):
    """Return a function that has signals arrive in the middle of the second step."""

    def arrange(*numbers):
        real, due = Unfolding.training_step, [(), numbers]

        def step(*arguments):
            for number in due.pop(0) if due else ():
                signal.raise_signal(number)
            return real(*arguments)

        monkeypatch.setattr(Unfolding, "training_step", step)

    return arrange
