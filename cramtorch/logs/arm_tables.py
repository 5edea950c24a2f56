"""Tables of shape (..., rows, arms), and their reductions over the arms. A table never outlives its chunk of rows."""

import torch
from torch import Tensor

# Torch reduces over a short last dimension slowly, so up to this many arms lie outermost in memory.
_MOST_ARMS_OUTERMOST = 64
_MOST_ARMS_ONE_BY_ONE = 12


def empty_table(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """(..., rows, arms), laid out in memory for fast reductions over the arms."""
    *leading, n_rows, n_arms = shape
    if n_arms > _MOST_ARMS_OUTERMOST:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.empty(*leading, n_arms, n_rows, dtype=dtype, device=device).mT


def arranged(table: Tensor) -> Tensor:
    """The same numbers in the layout of `empty_table`. It is copied only if it has another."""
    if table.shape[-1] > _MOST_ARMS_OUTERMOST:
        return table if table.stride(-1) == 1 else table.contiguous()
    return table if table.stride(-2) == 1 else table.mT.contiguous().mT


def restrict(probabilities: Tensor, available: Tensor | None) -> Tensor:
    """Renormalise (..., rows, arms) over the available arms; uniform over them where they hold no probability."""
    if available is None:
        return probabilities
    kept = probabilities * available
    kept = torch.where(kept.sum(-1, keepdim=True) == 0, available, kept)
    return kept / kept.sum(-1, keepdim=True)
