"""Which tensors of a forward pass depend on the contexts, and which on what the policy learns.

A tensor is *live* if it depends on a state tensor that changes during the run. All other work is *frozen*: it is the
same for every checkpoint.
"""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from cramtorch.execution.tracing import tensors_in

# These take only the type and device of their other tensor.
_CONVERSIONS = ("to", "type_as")
# A multiply-add in a matrix product costs about this share of writing one number.
_PRODUCT_COST = 1 / 24


class Dependence(TorchFunctionMode):
    """Follows one pass without keeping its tensors alive.

    Attributes:
        live: each live tensor, with whatever a subclass notes of it.
        of_rows: the tensors that depend on the contexts.
        frozen_work, live_work: rough costs, in numbers written.
        largest: the bytes of the largest tensor that depends on the contexts.
    """

    def __init__(self, changing: dict[Any, Tensor], inputs: Iterable[Tensor]) -> None:
        super().__init__()
        self.live: Any = WeakIdKeyDictionary({tensor: note for note, tensor in changing.items()})
        self.of_rows: Any = WeakIdKeyDictionary(dict.fromkeys(inputs, True))
        self.frozen_work = self.live_work = 0.0
        self.largest = 1

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        operands = list(tensors_in(args[0] if name in _CONVERSIONS else (args, kwargs)))
        is_live = any(operand in self.live for operand in operands)
        result = (self.call_live if is_live else self.call_frozen)(func, args, kwargs)
        made = [args[0]] if name == "__setitem__" else list(tensors_in(result))
        if any(operand in self.of_rows for operand in operands):
            self.of_rows.update(dict.fromkeys(made, True))
            self.largest = max(self.largest, 0, *(tensor.nbytes for tensor in made))
        if is_live:
            self.live.update({tensor: None for tensor in made if tensor not in self.live})
            self.live_work += _work(name, operands, made)
        else:
            self.frozen_work += _work(name, operands, made)
        return result

    def call_live(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs)

    def call_frozen(self, func: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs)


def _work(name: str, operands: list[Tensor], made: list[Tensor]) -> float:
    if not made or (made[0]._base is not None and any(_base(each) is made[0]._base for each in operands)):
        return 0
    size, first = made[0].numel(), operands[0] if operands else made[0]
    if "embedding" in name or name in ("__getitem__", "index_select"):
        return size
    if "matmul" in name or name in ("mm", "bmm", "einsum"):
        return size * (1 + _PRODUCT_COST * first.shape[-1:].numel())
    # Each weight of a layer is used once for each position of its output.
    weights = sum(each.numel() for each in operands[1:] if each.ndim > 1)
    width = made[0].shape[1] if name.startswith("conv") and made[0].ndim > 1 else made[0].shape[-1:].numel()
    is_layer = any(kind in name for kind in ("linear", "conv", "attention_forward", "gru", "lstm", "rnn"))
    return max(size, first.numel()) + is_layer * _PRODUCT_COST * weights * size / max(1, width)


def _base(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base
