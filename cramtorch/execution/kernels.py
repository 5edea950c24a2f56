"""Faster CPU kernels for some torch calls of a user's module. Each gives the same numbers, up to rounding."""

from collections.abc import Callable, Iterable
from typing import Any, TypeGuard

import torch
import torch.nn.functional as functional
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cramtorch.execution.attention import attend, multi_head_attention
from cramtorch.execution.products import Products, is_plain, onednn_outruns_torch
from cramtorch.execution.tracing import Call

# torch vectorises a softmax along its last dimension, which does nothing where that is shorter than a vector.
_VECTOR = 16
_SOFTMAXES = (Tensor.softmax, torch.softmax, functional.softmax)
_SOFTMAXES += (Tensor.log_softmax, torch.log_softmax, functional.log_softmax)  # type: ignore[assignment]
_REDIRECTED = {*_SOFTMAXES, functional.linear, torch.conv2d, Tensor.view, torch.gru}
_REDIRECTED |= {functional.scaled_dot_product_attention, functional.multi_head_attention_forward}
_MASKS = ("attn_mask", "key_padding_mask")


class Kernels(TorchFunctionMode):
    """Within it, calls go to the faster kernels."""

    def __init__(self, products: Products) -> None:
        super().__init__()
        self._products = products

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not (func in _REDIRECTED and args and is_plain(first := args[0])):
            return func(*args, **kwargs)
        if func is functional.linear and not kwargs:
            return self._products.linear(*args)
        if func is functional.scaled_dot_product_attention:
            return attend(*args, **kwargs)
        if func is functional.multi_head_attention_forward:
            return multi_head_attention(self._products, *args, **kwargs)
        if func is torch.conv2d and first.ndim == 4:
            # Pooling and activations follow this layout, and pooling is several times faster in it.
            args = (*(tensor.to(memory_format=torch.channels_last) for tensor in args[:2]), *args[2:])
        elif func is Tensor.view and not first.is_contiguous() and not kwargs:
            # These kernels lay their results out in other ways than the module expects.
            func = Tensor.view if isinstance(args[1], torch.dtype) else Tensor.reshape
        elif func in _SOFTMAXES and first.ndim == 2 and first.shape[1] < _VECTOR:
            if (args[1] if len(args) == 2 else kwargs.get("dim")) in (1, -1) and kwargs.get("dtype") is None:
                return func(first.mT.contiguous(), 0).mT
        elif func is torch.gru and first.ndim == 3 and len(args) == 9 and args[3] and not args[6]:
            return _gru(self._products, first, args[1], args[2], n_directions=1 + args[7], batch_first=args[8])
        return func(*args, **kwargs)


def is_faster_alone(parts: Iterable[nn.Module], calls: list[Call]) -> bool:
    """Whether a module of these parts, which made these calls, would lose more under `Kernels` than it gained.

    It would lose torch's fused encoder layer, which is the faster one as long as there is no mask.
    """
    attentions = [call for call in calls if call.function is functional.multi_head_attention_forward]
    if not attentions or onednn_outruns_torch() or any(call.function in (torch.conv2d, torch.gru) for call in calls):
        return False
    if any(call.kwargs.get(name) is not None for call in attentions for name in _MASKS):
        return False
    fused = {id(part.self_attn.in_proj_weight) for part in parts if _has_fused_path(part)}
    return all(fused & set(map(id, call.args)) for call in attentions)


def _has_fused_path(part: nn.Module) -> TypeGuard[nn.TransformerEncoderLayer]:
    """Only torch's own layer, with torch's own attention: a user's may lack any of these attributes."""
    if type(part) is not nn.TransformerEncoderLayer or not isinstance(part.self_attn, nn.MultiheadAttention):
        return False
    return part.self_attn.batch_first and bool(part.activation_relu_or_gelu)


def _gru(
    products: Products, inputs: Tensor, initial: Tensor, weights: list[Tensor], n_directions: int, batch_first: bool
) -> tuple[Tensor, Tensor]:
    """`torch.gru`, with biases."""
    states, finals = (inputs.transpose(0, 1) if batch_first else inputs).contiguous(), torch.empty_like(initial)
    for first in range(0, len(initial), n_directions):
        outputs = [states.new_empty(*states.shape[:2], initial.shape[-1]) for _ in range(n_directions)]
        for cell, output in enumerate(outputs, start=first):
            times = list(zip(states, output, strict=True))[:: 1 if cell == first else -1]
            finals[cell] = _run_gru_cell(products, times, initial[cell], *weights[4 * cell : 4 * cell + 4])
        states = outputs[0] if n_directions == 1 else torch.cat(outputs, -1)
    return (states.transpose(0, 1) if batch_first else states), finals


def _run_gru_cell(products: Products, times: list[tuple[Tensor, Tensor]], hidden: Tensor, *weights: Tensor) -> Tensor:
    """`times` has each step's input, and the place for its output. Returns the last state."""
    (from_input, from_hidden, input_bias, hidden_bias), n_gates = weights, 2 * hidden.shape[-1]
    gates = torch.cat([from_hidden, from_input], 1)[:n_gates], (input_bias + hidden_bias)[:n_gates]
    # tanh(x) = 2 σ(2x) − 1, which is several times faster.
    from_input, from_hidden, input_bias, hidden_bias = (2 * each[n_gates:] for each in weights)
    for now, output in times:
        reset, update = products.linear(torch.cat([hidden, now], 1), *gates, activation="sigmoid").chunk(2, 1)
        new = products.linear(now, from_input, input_bias)
        new.addcmul_(reset, products.linear(hidden, from_hidden, hidden_bias)).sigmoid_().mul_(2).sub_(1)
        hidden = torch.lerp(new, hidden, update, out=output)
    return hidden
