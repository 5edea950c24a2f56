"""Policies whose probabilities are counted from random draws: finding one in a module, and seeding its draws."""

import random
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from torch import Tensor, nn

from cramtorch.calling import distributions
from cramtorch.logs.count_noise import CountNoise

# In the order of the fields of `CountNoise`.
_SETTINGS = ("samples", "epsilon", "rows_per_call")


class CountedPolicy(nn.Module):
    """The base of `MonteCarlo`. What sets its noise is in buffers, so that a store keeps it."""

    samples: Tensor
    epsilon: Tensor
    rows_per_call: Tensor


def noise_settings(policy: nn.Module) -> list[str]:
    """The names in its state of what sets the noise; none for a policy whose probabilities are exact."""
    path = next((path for path, part in policy.named_modules() if isinstance(part, CountedPolicy)), None)
    return [] if path is None else [f"{path}.{name}".lstrip(".") for name in _SETTINGS]


def largest_noise(names: Sequence[str], state: Mapping[str, Tensor]) -> CountNoise:
    """From the `noise_settings`, whose tensors may hold the values of several checkpoints."""
    samples, epsilon, rows_per_call = (state[name] for name in names)
    return CountNoise(int(samples.min()), float(epsilon.min()), int(rows_per_call.max()))


def noise_of(policy: nn.Module) -> CountNoise | None:
    """As the policy is now; None if its probabilities are exact."""
    names = noise_settings(policy)
    return largest_noise(names, {name: policy.get_buffer(name) for name in names}) if names else None


def largest_of(earlier: CountNoise | None, later: CountNoise | None) -> CountNoise | None:
    """A noise that covers two checkpoints of a policy whose `epsilon` follows a schedule."""
    return replace(later, epsilon=min(earlier.epsilon, later.epsilon)) if earlier and later else later


@contextmanager
def seeded_draws(policy: nn.Module | None, *key: int) -> Iterator[None]:
    """If the policy counts draws, seed the global generators of torch, NumPy and Python, and then put them back.

    Args:
        key: different ones give independent draws.
    """
    parts = () if policy is None else policy.modules()
    counted = next((part for part in parts if isinstance(part, CountedPolicy)), None)
    if counted is None:
        yield
        return
    torch_seed, numpy_seed, python_seed = np.random.SeedSequence([len(key), *key]).generate_state(3).tolist()
    with distributions.seeded(torch_seed, counted.epsilon.device), keeping_numpy_and_python_state():
        np.random.seed(numpy_seed)
        random.seed(python_seed)
        yield


@contextmanager
def keeping_numpy_and_python_state() -> Iterator[None]:
    """What `torch.random.fork_rng` does, for their global generators."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
