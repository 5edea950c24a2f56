"""What the evaluator calls for a checkpoint: a policy module, or the part of one that learns."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from cramtorch.calling.policy_calls import mask_arguments
from cramtorch.execution.loading import State
from cramtorch.policies.policy import Policy
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree


class Runnable:
    """A whole module: a private copy in `eval()` mode, which is overwritten.

    Attributes:
        broadcasts: whether it takes stacked checkpoints as they are, as built-in policies do.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module, self.broadcasts = module, isinstance(module, Policy)
        self._tensors = module.state_dict(keep_vars=True)

    def tensors(self) -> State:
        """Every tensor that a call may read besides the contexts, by name."""
        return self._tensors

    def called_parts(self) -> Iterable[nn.Module]:
        """The submodules that a call may go through."""
        return self.module.modules()

    def can_overwrite(self, names: Iterable[str]) -> bool:
        """Whether these are all tensors that a pass reads, rather than extra state that loading turns into values."""
        return not any(name.rpartition(".")[2] == "_extra_state" for name in names)

    def load(self, state: State) -> None:
        """Take on a checkpoint's changing tensors by `load_state_dict`, with whatever hooks the module has for it."""
        self.module.load_state_dict(self.module.state_dict() | state)
        self._tensors = self.module.state_dict(keep_vars=True)

    def overwrite(self, state: State) -> None:
        """The same without the hooks, at a fraction of the cost."""
        for name, tensor in state.items():
            self._tensors[name].copy_(tensor)

    def __call__(self, contexts: Tree, available: Tensor | None, state: State | None = None) -> Tensor:
        """The probabilities of the checkpoint that it holds, or of one with the tensors of `state`."""
        # A user's module that works in place must not change the log's contexts.
        contexts = contexts if self.broadcasts else trees.clone(contexts)
        options = mask_arguments(self.module, available)
        if state is None:
            return self.module(contexts, **options)
        return functional_call(self.module, state, (contexts,), options, tie_weights=False)


@contextmanager
def intercepted(parts: Iterable[nn.Module], handle: Callable[..., Any]) -> Iterator[None]:
    """A call of one of `parts`, hooks and all, becomes `handle(part, call, *args, **kwargs)`."""
    before = {part: vars(part).get("_call_impl") for part in parts}
    for part in before:
        vars(part)["_call_impl"] = partial(handle, part, part._call_impl)
    try:
        yield
    finally:
        for part, call in before.items():
            vars(part).pop("_call_impl")
            vars(part).update({"_call_impl": call} if call else {})


def agree(found: Tensor, expected: Tensor, tolerance: float) -> bool:
    """Whether two ways of running a checkpoint gave the same probabilities."""
    if found.shape != expected.shape:
        return False
    return found.is_meta or torch.allclose(found.to(expected), expected, atol=tolerance, equal_nan=True)
