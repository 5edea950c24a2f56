"""The global random streams of PyTorch, NumPy and Python, which users' code draws from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from cramtorch.calling.sampling import keeping_numpy_and_python_state


def seed_globally(seed: int) -> None:
    torch.manual_seed(seed)
    np.random.seed(divmod(seed, 2**32))
    random.seed(seed)


@contextmanager
def keeping_random_state() -> Iterator[None]:
    """Whatever is seeded or drawn inside, the caller's streams go on as they would have."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with keeping_numpy_and_python_state(), torch.random.fork_rng(devices):
        yield
