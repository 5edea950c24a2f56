"""Running a block of checkpoints through one module."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.overrides import TorchFunctionMode

from cramtorch.calling import mask_arguments
from cramtorch.evaluation.checkpoints import Block, State
from cramtorch.policies.policy import Policy


class Runner:
    """Built-in policies broadcast over stacked checkpoints; other modules go through `vmap`, or one at a time.

    Args:
        module: a private copy in `eval()` mode, which is overwritten.

    Attributes:
        can_stack: whether `__call__` takes blocks of more than one policy.
        row_bytes: the largest intermediate tensor, for one policy on one row.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.can_stack = self._broadcasts = isinstance(module, Policy)
        self.row_bytes = 0
        self._loaded: State | None = None
        self._is_tried = self._broadcasts

    def prepare(self, block: Block, contexts: Tensor, available: Tensor | None) -> None:
        """Measure the module, and find out on a few rows whether `vmap` gives what plain calls give."""
        if not self.row_bytes:
            first = block.part(slice(0, 1))
            with _Footprint() as footprint:
                n_rows = self(first, contexts, available).shape[-2]
            self.row_bytes = footprint.row_bytes(n_rows)
        if not self._is_tried and block.stacked:
            self._is_tried = True
            expected = self(block.part(slice(1, 2)), contexts, available)
            try:
                # A warning here says that an operation has no batched form, and would run in a slower loop.
                with warnings.catch_warnings(action="error", category=UserWarning):
                    found = self(block.part(slice(0, 2)), contexts, available)[1]
                self.can_stack = found.is_meta or torch.allclose(found, expected, atol=1e-3)
            except Exception:
                self.can_stack = False

    def __call__(self, block: Block, contexts: Tensor, available: Tensor | None) -> Tensor:
        """(policies, ..., rows, arms), or without the first dimension where the block's policies are all the same."""
        options = mask_arguments(self.module, available)
        if self._broadcasts:
            return functional_call(self.module, block.stacked | block.shared, (contexts,), options, tie_weights=False)
        # A module that works in place must not change the log's contexts.
        contexts = contexts.clone()
        if not block.stacked:
            if block.shared is not self._loaded:
                self.module.load_state_dict(block.shared)
                self._loaded = block.shared
            return self.module(contexts, **options)

        def one(stacked: State) -> Tensor:
            return functional_call(self.module, stacked | block.shared, (contexts,), options, tie_weights=False)

        return vmap(one)(block.stacked)


class _Footprint(TorchFunctionMode):
    """Notes the shape of every tensor that a forward pass makes."""

    def __init__(self) -> None:
        super().__init__()
        self._tensors: list[tuple[torch.Size, int]] = []

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            self._tensors.append((result.shape, result.element_size()))
        return result

    def row_bytes(self, n_rows: int) -> int:
        sizes = (shape.numel() * size for shape, size in self._tensors if any(n % n_rows == 0 for n in shape))
        return max(max(sizes, default=0) // n_rows, 64)
