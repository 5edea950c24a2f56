"""Linear layers on oneDNN, which fuses the bias and an activation, and on some processors beats `torch.mm`."""

from functools import cache
from typing import Any

import torch
import torch.nn.functional as functional
from torch import Tensor

from cramtorch.execution.ranges import is_whole_chunk

# oneDNN keeps a kernel of about 1 MB for each shape that it has met, so it gets only large products of few shapes.
_MOST_SHAPES, _LEAST_WORK = 48, 2**19
# By the name that torch and oneDNN share, each with its form in place.
ACTIVATIONS = {"relu": Tensor.relu_, "tanh": Tensor.tanh_, "sigmoid": Tensor.sigmoid_}


class Products:
    def __init__(self, most_shapes: int = _MOST_SHAPES) -> None:
        self._most_shapes = most_shapes
        self._shapes: set[tuple[object, ...]] = set()

    def for_chunk(self, n_rows: int) -> "Products":
        """The rows that are left over from whole chunks would use up the shapes that oneDNN may meet."""
        return self if is_whole_chunk(n_rows) else Products(most_shapes=0)

    def linear(
        self, inputs: Tensor, weight: Tensor, bias: Tensor | None = None, activation: str | None = None
    ) -> Tensor:
        """As `torch.nn.functional.linear`, and then one of `ACTIVATIONS`."""
        n_rows = inputs.shape[:-1].numel()
        shape = (n_rows, *weight.shape, bias is None, activation)
        if (
            n_rows * weight.numel() >= _LEAST_WORK
            and (shape in self._shapes or len(self._shapes) < self._most_shapes)
            and weight.ndim == 2
            and all(is_plain(each) for each in (inputs, weight, bias) if each is not None)
            and _has_onednn()
        ):
            self._shapes.add(shape)
            return torch.ops.mkldnn._linear_pointwise.default(inputs, weight, bias, activation or "none", [], "")
        product = functional.linear(inputs, weight, bias)
        return ACTIVATIONS[activation](product) if activation else product


def is_plain(tensor: Any) -> bool:
    """Whether it is a dense float32 tensor on the CPU, outside autocast: all that our kernels are made for."""
    is_dense = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout == torch.strided and not tensor.is_nested
    return is_dense and tensor.dtype == torch.float32 and tensor.is_cpu and not torch.is_autocast_enabled("cpu")


def onednn_outruns_torch() -> bool:
    """Torch's own products come from MKL, which keeps its AVX-512 kernels for Intel's processors."""
    name = torch.cpu.get_capabilities().get("cpu_name", "") if hasattr(torch.cpu, "get_capabilities") else ""
    return _has_onednn() and torch.backends.cpu.get_cpu_capability() == "AVX512" and "Intel" not in name


@cache
def _has_onednn() -> bool:
    """Its entry point is not public, so it is tried first."""
    try:
        weight = torch.tensor([[1.0, -1.0]])
        product = torch.ops.mkldnn._linear_pointwise.default(torch.eye(2), weight, None, "relu", [], "")
    except (AttributeError, RuntimeError):
        return False
    return product.tolist() == [[1], [0]] and torch.backends.cpu.get_cpu_capability().startswith("AVX")
