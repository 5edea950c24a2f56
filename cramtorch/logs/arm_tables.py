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


def uniform_like(probabilities: Tensor, available: Tensor | None) -> Tensor:
    """The uniform policy on the same (..., rows, arms). Without a mask it takes no memory."""
    return restrict(probabilities.new_full((), 1 / probabilities.shape[-1]).expand_as(probabilities), available)


def without_exploration(probabilities: Tensor) -> Tensor:
    """The policy that always takes the likeliest arm, splitting ties evenly. (..., arms) in and out."""
    threshold = probabilities.amax(-1, keepdim=True) * (1 - 1e-6)
    is_likeliest = torch.ge(probabilities, threshold, out=torch.empty_like(probabilities))
    return is_likeliest.div_(is_likeliest.sum(-1, keepdim=True))


def at_actions(table: Tensor, actions: Tensor) -> Tensor:
    """(..., rows) each row's entry at its action. `table` may have further leading dimensions."""
    (*leading, n_rows, n_arms), (*leading_strides, row_stride, arm_stride) = table.shape, table.stride()
    if n_arms == 1:
        return table[..., 0].clone()
    # `gather` is several times faster along one long dimension, so the rows and arms are read as one.
    span = (n_rows - 1) * row_stride + (n_arms - 1) * arm_stride + 1 if n_rows else 0
    places = torch.add(row_stride * torch.arange(n_rows, device=actions.device), actions, alpha=arm_stride)
    return table.as_strided((*leading, span), (*leading_strides, 1)).gather(-1, places.expand(*leading, n_rows))


def expectation(policy: Tensor, table: Tensor) -> Tensor:
    """(..., rows) Σ_a policy · table. `policy` may have further leading dimensions."""
    if policy.shape[-1] > _MOST_ARMS_ONE_BY_ONE:
        return (policy * table).sum(-1)
    (first_arm, first_entries), *others = zip(policy.unbind(-1), table.unbind(-1), strict=True)
    total = first_arm * first_entries
    for arm, entries in others:
        total.addcmul_(arm, entries)
    return total


def linear_table(features: Tensor, coefficients: Tensor) -> Tensor:
    """(..., rows, arms) from `features` (..., rows, width) and each arm's `coefficients` (..., arms, width)."""
    if coefficients.shape[-2] > _MOST_ARMS_OUTERMOST:
        return features @ coefficients.mT
    return (coefficients @ features.mT).mT


def take_rows(table: Tensor, places: Tensor) -> Tensor:
    """The rows at `places` (..., rows), in the table's own layout."""
    if table.stride(-1) == 1:
        return table.gather(-2, places[..., None].expand(*table.shape[:-2], -1, table.shape[-1]))
    return table.mT.gather(-1, places[..., None, :].expand(*table.mT.shape[:-1], -1)).mT


def stack_tables(tables: list[Tensor], dim: int) -> Tensor:
    """Along a new dimension, which lies before the rows."""
    if tables[0].shape[-1] > _MOST_ARMS_OUTERMOST:
        return torch.stack(tables, dim)
    return torch.stack([table.mT for table in tables], dim).mT


def join_rows(tables: list[Tensor]) -> Tensor:
    """Tables of consecutive rows as one. A single table is not copied."""
    if len(tables) == 1:
        return tables[0]
    if tables[0].shape[-1] > _MOST_ARMS_OUTERMOST:
        return torch.cat(tables, -2)
    return torch.cat([table.mT for table in tables], -1).mT
