"""Watching the tensor operations that a user's code runs in this thread."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode


class OperationWatcher(TorchDispatchMode):
    """Within this context, `notice` is shown each operator and its arguments by name, before it runs."""

    def __init__(self, notice: Callable[[Any, dict[str, Any]], None]) -> None:
        super().__init__()
        self._notice = notice

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Skipping it would import it, which takes seconds.
        return False

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        names = (argument.name for argument in operator._schema.arguments)
        self._notice(operator, dict(zip(names, args, strict=False)) | (kwargs or {}))
        return operator(*args, **(kwargs or {}))


def tensors_in(*arguments: Any) -> list[Tensor]:
    """An operator's argument may be a list of tensors."""
    items = (item for each in arguments for item in (each if isinstance(each, list | tuple) else [each]))
    return [item for item in items if isinstance(item, Tensor)]


def storage_key(tensor: Tensor) -> int | None:
    """Equal for tensors that share their memory; None for one without any of its own."""
    if nn.parameter.is_lazy(tensor) or tensor.layout != torch.strided:
        return None
    try:
        return tensor.untyped_storage().data_ptr() or None
    except RuntimeError:  # A subclass may only wrap other tensors.
        return None
