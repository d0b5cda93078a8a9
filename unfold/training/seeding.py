"""The global random generators, which a user's module may draw from, as dropout does."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng


def seed_globally(seed: int) -> None:
    """Seed the global generators of PyTorch, NumPy and Python."""
    torch.default_generator.manual_seed(seed)  # torch.manual_seed takes a millisecond
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
    np.random.seed(seed)
    random.seed(seed)


def seed_minibatch(seed: int, number: int) -> None:
    """Seed them for one minibatch of a run, so that neither resuming nor the ranks matter."""
    seed_globally(int(np.random.SeedSequence([seed, number]).generate_state(1)[0]))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed them inside the block, and give the caller's states back after it."""
    with isolate_rng(include_cuda=torch.cuda.is_initialized()):
        seed_globally(seed)
        yield
