import shutil
from pathlib import Path

import pytest
import torch

from helpers import (
    NO_TEACHER,
    TINY_RUN,
    assert_same_run,
    disk_full_after,
    finish,
    kill_when,
    posix,
    start,
)

FORTY_STEPS = ("train", *TINY_RUN, *NO_TEACHER, "trainer.steps=40", "trainer.validate_every=10")


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_weights(cli):
    def step():
        path = Path("killed/last.ckpt")
        return torch.load(path, weights_only=True)["global_step"] if path.exists() else 0

    kill_when(start(*FORTY_STEPS, "output=killed"), step)
    assert 0 < step() < 40
    shutil.copytree("killed", "early", ignore=shutil.ignore_patterns("*.ckpt", "*.npz"))
    cli(*FORTY_STEPS, "output=whole")
    for run in ("killed", "early"):
        cli("train", f"resume={run}")
        assert_same_run(run, "whole")


@posix
def test_a_run_resumes_after_a_full_disk(cli):
    text = finish(
        start(*FORTY_STEPS, "trainer.steps=4", "output=full", **disk_full_after(20_000)), 2
    )
    assert "File too large" in text and "Traceback" not in text
    cli("train", "resume=full")
    cli(*FORTY_STEPS, "trainer.steps=4", "output=whole")
    assert_same_run("full", "whole")
