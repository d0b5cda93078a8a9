"""Problems and command lines that several test files use."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from unfold.cli import config
from unfold.data.drawing import complex_normal, draw
from unfold.data.scenario import Scenario
from unfold.io.settings import checked, compose
from unfold.nn.model import load_model
from unfold.system.problem import stored

from plain import reflectors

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
SOLVE_FILE = ("solve", "input=a.npz", "output=out.npz")
SOLVE = unfold.solver(threads=1)
ROUGH = ("style.dpi=30", f"style.sheet={ROOT / 'tests/quick.mplstyle'}")
V1 = ROOT / "tests/samples/v1"
FOUR_STEPS = ("train", *TINY_RUN, *NO_TEACHER, "trainer.steps=4", "trainer.validate_every=4")
EXACT_SCENES = [{}, {"si_dB": -90.0}, {"Gamma_r_dB": 24.0}, {"K": 3, "weights": [0.3, 1.0, 2.0]}]
EXACT_SCENES += [CLUTTER, {"P_total_dBm": 21.0, "P_U_dBm": [14.0, 20.0, 20.0, 20.0]}]
FREQUENCY = 3.5e9
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
TINY_TRAINING = ("train", *TINY_RUN, *NO_TEACHER)
SMALL_BATCHES = {"batch_size": 8, "validation_instances": 8}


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


def write_file(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def drawn_downlink(n=3, **settings):
    return unfold.Scenario(**{"link": "downlink", "M": 8, "K": 3} | settings).draw(n)


def squared(array):
    return np.vdot(array, array).real


def kill_when(process, condition):
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.005)
    process.kill()
    process.communicate()


@contextmanager
def disk_full_after(size):
    """Inside the block, every write past `size` bytes fails, as on a full disk."""
    resource = pytest.importorskip("resource")
    limits, bytecode = resource.getrlimit(resource.RLIMIT_FSIZE), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Python would keep it truncated
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        sys.dont_write_bytecode = bytecode


def simulate(problem, solution, count=300_000):
    """Return the users' symbols, each reflector's echo and all that arrives, path by path."""
    p, random = {k: v[0] for k, v in variables(problem).items()}, np.random.default_rng(0)
    (_, _, K, Nt, Nr), phi = problem.sizes, solution.phi[0][:, None]
    symbols = np.exp(0.5j * np.pi * random.integers(4, size=(K, count)))
    sent, probe = (
        np.sqrt(solution.q[0])[:, None] * symbols,
        solution.W[0] @ np.exp(0.5j * np.pi * random.integers(4, size=(Nt, count))),
    )
    echoes, lighting = [], phi * (p["G_t"] @ probe)
    for h_T, h_R, h_RT, rcs in zip(*(x[0].T for x in reflectors(problem)), strict=True):
        back = (
            np.sqrt(rcs) * complex_normal(random, (count,)) * (h_T.conj() @ probe + h_RT @ lighting)
        )
        echoes.append(np.outer(h_R, back) + p["G_r"].conj().T @ (phi * np.outer(h_RT, back)))
    direct = p["h_BU"] @ sent + p["H_s"].conj().T @ probe
    reflected = p["G_r"].conj().T @ (phi * (p["h_RU"] @ sent) + lighting)
    noise = np.sqrt(p["noise_power"]) * complex_normal(random, (Nr, count))
    return symbols, echoes, direct + reflected + sum(echoes) + noise


def events(run):
    return EventAccumulator(f"{run}/tensorboard").Reload()


def series(run, tag):
    return [event.value for event in events(run).Scalars(tag)]


def last_weights(run):
    return torch.load(f"{run}/last.ckpt", weights_only=True)["state_dict"]


def typed_settings(schema, verb, *words):
    overrides = [config.as_override(verb, word, False) for word in words]
    return checked(schema, compose(verb, overrides))
