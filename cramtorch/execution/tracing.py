"""A record of the torch calls that one forward pass makes. Unlike `torch.fx`, it leaves other threads alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

# A prime, so that a tensor's row dimension is told from a layer's width.
TRIAL_ROWS = 13
# Asked of a tensor, these tell nothing of its values.
LAYOUT_QUERIES = {
    *("__get__", "size", "dim", "ndimension", "__len__", "numel", "nelement", "stride", "element_size", "type"),
    *("is_floating_point", "is_complex", "is_contiguous", "get_device", "result_type"),
}


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any


class Trace(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.calls.append(Call(func, args, kwargs or {}, result))
        return result

    def row_bytes(self, n_rows: int) -> list[int]:
        """The size of each tensor that was made for the `n_rows` rows of the pass, for one row."""
        made = {id(tensor): tensor for tensor in tensors_in([call.result for call in self.calls])}.values()
        sizes = [tensor.nbytes // n_rows for tensor in made if any(length % n_rows == 0 for length in tensor.shape)]
        return sizes or [1]


def tensors_in(nested: Any) -> Iterator[Tensor]:
    if isinstance(nested, Tensor):
        yield nested
    elif isinstance(nested, list | tuple | dict):
        for part in nested.values() if isinstance(nested, dict) else nested:
            yield from tensors_in(part)
