"""Running a user's network under a fixed set of dropout masks, which do not depend on the batch."""

import threading
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cramtorch.calling.policy_calls import uncompiled
from cramtorch.errors import CramError

_OF_CHANNELS = (nn.Dropout1d, nn.Dropout2d, nn.Dropout3d)


def find_dropout(network: nn.Module) -> dict[nn.Module, float]:
    """Each dropout layer's rate; 0 inside a frozen part, about which there is no doubt, unless all are in one."""
    layers = {name: part for name, part in network.named_modules() if isinstance(part, (nn.Dropout, *_OF_CHANNELS))}
    rates = [layer.p * _is_beside_learning(network, name) for name, layer in layers.items()]
    rates = rates if any(rates) else [layer.p for layer in layers.values()]
    if not any(rates):
        raise CramError("network: has no nn.Dropout layer with a rate above 0. Add one, or use EpsilonGreedy.")
    return dict(zip(layers.values(), rates, strict=True))


def run_with_dropout(
    call: Callable[[], Tensor], layers: Sequence[nn.Module], rates: Tensor, seed: Tensor, n_masks: int
) -> Tensor:
    """(1 + `n_masks`, ...): what `call` gives in `eval()` mode, and then under each mask."""
    thread = threading.get_ident()
    known_rates, known_seed = ([0.5] * len(layers), 0) if rates.is_meta else (rates.tolist(), int(seed))

    def run(choice: Tensor) -> Tensor:
        """`choice` is one-hot over the masks."""
        visits: Counter[int] = Counter()

        def drop(number: int, layer: nn.Module, args: Any, output: Tensor) -> Tensor | None:
            if threading.get_ident() != thread:
                return None
            visits[number] += 1
            dim, rate = 1 if isinstance(layer, _OF_CHANNELS) else output.ndim - 1, known_rates[number]
            draws = _uniform(known_seed, number, visits[number], output.shape[dim], n_masks)
            masks = np.pad((draws >= rate) / max(1 - rate, 1e-9), ((0, 0), (1, 0)), constant_values=1)
            mask = torch.from_numpy(masks).to(output) @ choice.to(output)
            return output * mask.reshape(-1, *[1] * (output.ndim - 1 - dim))

        with ExitStack() as hooks:
            for number in np.flatnonzero(known_rates).tolist():
                hooks.enter_context(layers[number].register_forward_hook(partial(drop, number)))
            output = call()
        if not visits:
            raise CramError("network: none of its dropout layers was called. Call one as a module in its forward.")
        return output

    choices = torch.eye(1 + n_masks, device=rates.device)
    # Compiled code would not see hooks that were added after it was made.
    with uncompiled():
        # Recurrent layers, branches on values and some writes in place have no batched form.
        with suppress(RuntimeError), warnings.catch_warnings(action="ignore", category=UserWarning):
            return torch.vmap(run)(choices)
        return torch.stack([run(choice) for choice in choices])


def _is_beside_learning(network: nn.Module, name: str) -> bool:
    """Whether the smallest part around this layer that has parameters has one that learns."""
    while name:
        name = name.rpartition(".")[0]
        if parameters := [*network.get_submodule(name).parameters()]:
            return any(parameter.requires_grad for parameter in parameters)
    return False


@lru_cache(maxsize=256)
def _uniform(seed: int, layer: int, visit: int, width: int, n_masks: int) -> np.ndarray:
    """(width, masks). A unit's draws are the same at any width, and NumPy keeps a raw stream in every release."""
    return np.random.PCG64([seed, layer, visit]).random_raw((width, n_masks)) / 2**64
