"""Attention for a module whose torch calls are watched or redirected.

Torch's attention modules then leave their fused path, for one that is slower and that treats padding otherwise.
"""

import math
from typing import Any

import torch
import torch.nn.functional as functional
from torch import Tensor, nn

from cramtorch.execution.products import Products

# Torch's kernel has a cost for each row and head, which outweighs the work on few keys and narrow heads.
_MOST_KEYS, _MOST_WIDTH, _FEWEST_ROWS = 50, 32, 16
# Within this factor of 1, a softmax's denominator is as exact in float32 as if the largest score had been taken off.
_SAFE_SUM = 2.0**90
_LOG2_E = math.log2(math.e)


def attend(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    **options: Any,
) -> Tensor:
    """As `torch.nn.functional.scaled_dot_product_attention`."""
    is_usual = query.ndim == 4 and query.shape[:2] == key.shape[:2] == value.shape[:2] and not dropout_p
    if is_usual and len(query) >= _FEWEST_ROWS and 0 < key.shape[2] <= _MOST_KEYS and key.shape[3] <= _MOST_WIDTH:
        mask = attn_mask
        if mask is not None and mask.dtype == torch.bool:
            mask = query.new_zeros(mask.shape).masked_fill_(~mask, -math.inf)
        if is_causal:
            future = query.new_full((query.shape[2], key.shape[2]), -math.inf).triu_(1)
            mask = future if mask is None else mask + future
        if (attended := _attend_to_few(query, key, value, mask, options.get("scale"))) is not None:
            return attended
    return functional.scaled_dot_product_attention(query, key, value, attn_mask, dropout_p, is_causal, **options)


def _attend_to_few(
    query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, scale: float | None
) -> Tensor | None:
    """Head by head, since one head's matrices are evenly spaced and need no copy. None if a score is out of range."""
    (n_rows, n_heads, length, width), n_keys = query.shape, key.shape[2]
    weights = query.new_empty(n_heads, n_rows, length, n_keys)
    for scores, queries, keys in zip(weights, query.unbind(1), key.mT.unbind(1), strict=True):
        scores.baddbmm_(queries, keys, beta=0, alpha=_LOG2_E * (width**-0.5 if scale is None else scale))
    if mask is not None:
        weights.transpose(0, 1).add_(mask, alpha=_LOG2_E)
    sums = weights.exp2_() @ weights.new_ones(n_keys)
    least, most = sums.aminmax()
    if not 1 / _SAFE_SUM < float(least) <= float(most) < _SAFE_SUM:
        return None
    mixed = query.new_empty(n_heads, n_rows, length, value.shape[3])
    for head, own, values in zip(mixed, weights, value.unbind(1), strict=True):
        torch.bmm(own, values, out=head)
    # Heads lie side by side in memory, as the next layer wants them.
    attended = query.new_empty(n_rows, length, n_heads, value.shape[3]).transpose(1, 2)
    torch.div(mixed, sums[..., None], out=attended.transpose(0, 1))
    return attended


def multi_head_attention(products: Products, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor | None]:
    """As `torch.nn.functional.multi_head_attention_forward`, in the form in which a mode receives it.

    Raises RuntimeError if a query has no key left, where torch's own paths differ from each other.
    """
    query, key, value, _, n_heads, weight, bias, key_bias, _, adds_zero, dropout, out_weight, out_bias = args
    has_extras = key_bias is not None or adds_zero or kwargs["static_k"] is not None or kwargs["static_v"] is not None
    if query.ndim != 3 or weight is None or has_extras or (dropout and kwargs["training"]):
        return functional.multi_head_attention_forward(*args, **kwargs)

    if query is key is value:
        parts = products.linear(query.transpose(0, 1), weight, bias).chunk(3, -1)
    else:
        layers = zip((query, key, value), weight.chunk(3), [None] * 3 if bias is None else bias.chunk(3), strict=True)
        parts = tuple(products.linear(inputs.transpose(0, 1), matrix, offset) for inputs, matrix, offset in layers)
    query, key, value = (part.unflatten(-1, (n_heads, -1)).transpose(1, 2) for part in parts)

    # The module has made both masks additive.
    mask, padding = kwargs["attn_mask"], kwargs["key_padding_mask"]
    if mask is not None and mask.ndim == 3:
        mask = mask.unflatten(0, (-1, n_heads))
    if padding is not None:
        mask = padding[:, None, None] if mask is None else mask + padding[:, None, None]
    if mask is not None and mask.amax(-1).isneginf().any():
        raise RuntimeError("a query has no key to attend to")

    weights = None
    if kwargs["need_weights"]:
        scores = (query * query.shape[-1] ** -0.5) @ key.mT
        weights = (scores if mask is None else scores.add_(mask)).softmax(-1)
    attended = attend(query, key, value, mask) if weights is None else weights @ value
    output = products.linear(attended.transpose(1, 2).flatten(2), out_weight, out_bias).transpose(0, 1)
    return output, weights.mean(1) if weights is not None and kwargs["average_attn_weights"] else weights


def keep_padding_blank(module: nn.Module) -> None:
    """In a plain call, an encoder gives zeros for the padding at the ends of rows. Make it always do so."""
    for part in module.modules():
        if type(part) is nn.TransformerEncoder and part.use_nested_tensor:
            part.register_forward_hook(_blank_padding, with_kwargs=True, prepend=True)


def _blank_padding(encoder: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: Tensor) -> Tensor:
    given = dict(zip(("src", "mask", "src_key_padding_mask"), args, strict=False)) | kwargs
    padding = given.get("src_key_padding_mask")
    if padding is None or given.get("mask") is not None or not torch.overrides.has_torch_function((output,)):
        return output
    if output.ndim != 3 or torch.is_autocast_enabled() or not torch.backends.mha.get_fastpath_enabled():
        return output
    padding = padding.bool()
    # If any row has padding before its end, torch skips none.
    is_skipped = padding & (padding[:, 1:] >= padding[:, :-1]).all()
    zeros = output.new_zeros(output.shape[-1])
    return torch.where(is_skipped[..., None], zeros if encoder.norm is None else encoder.norm(zeros), output)
