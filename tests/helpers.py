"""Problems and command lines that several test files use."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from unfold.data.drawing import draw
from unfold.data.scenario import Scenario
from unfold.nn.model import load_model
from unfold.system.problem import stored

ROOT = Path(__file__).parents[1]
TINY_RUN = (
    "scenario.M=8",
    "model.layers=3",
    "model.most_layers=8",
    "trainer.steps=6",
    "trainer.batch_size=4",
    "trainer.validate_every=3",
    "trainer.validation_instances=4",
)
CLUTTER = {"scatter_positions": [[8, 1, 9], [7, -5, 2]], "scatter_rcs": [10.0, 3.0]}
SCENE = CLUTTER | {  # a second target and clutter, all of them also seen through the surface
    "scatter_Gamma_dB": [0.0, None],
    "ris_echo": True,
    "ris_position": [2.0, -12.0, 3.0],
    "user_box": [[0, -105, 1.5], [10, -95, 1.5]],
    "exponent_ris_target": 0.5,
}
NO_TEACHER = ("loss=rate", "teacher=none")


def drawn(n=4, seed=0, **settings):
    return draw(Scenario(**settings), range(n), seed)


def variables(problem):
    return {name: np.array(value) for name, value in stored(problem).items()}


def assert_same_problem(a, b, rtol=1e-12):
    assert a.sizes == b.sizes
    for name, value in stored(a).items():
        np.testing.assert_allclose(value, getattr(b, name), rtol=rtol, err_msg=name)


def assert_same_weights(a, b):
    assert a.weights.keys() == b.weights.keys()
    for name, value in a.weights.items():
        np.testing.assert_array_equal(value, b.weights[name], err_msg=name)


def assert_same_run(a, b):
    assert_same_weights(load_model(a), load_model(b))
    first, second = (torch.load(f"{run}/last.ckpt", weights_only=True) for run in (a, b))
    assert first["global_step"] == second["global_step"]
    torch.testing.assert_close(first["state_dict"], second["state_dict"], rtol=0, atol=0)


def start(*words, **options):
    """Start `unfold` as a process of its own."""
    command = [sys.executable, "-m", "unfold", *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, **pipes, **options)


def finish(process, status=0):
    output = process.communicate(timeout=400)[0]
    assert process.returncode == status, output
    return output
