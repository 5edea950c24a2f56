"""Ridge regression from sufficient statistics in float64. Every regression of an evaluation is solved here."""

from typing import NamedTuple

import torch
from torch import Tensor

from cramtorch.logs.log import Log

# Rows are read about this many numbers at a time, and packed in groups of up to this many that share an arm.
_ENTRIES_AT_ONCE, _GROUP_ROWS = 2**19, 64


class RidgeFit(NamedTuple):
    """Attributes:
    coefficients: (..., features, targets).
    log_determinant: (...) of I + gram / penalties, which the marginal likelihood needs.
    """

    coefficients: Tensor
    log_determinant: Tensor


def solve_ridge(gram: Tensor, products: Tensor, penalties: Tensor) -> RidgeFit:
    """(XᵀX + diag(penalties))⁻¹ XᵀY.

    Args:
        gram, products: XᵀX as (..., features, features), and XᵀY as (..., features, targets).
        penalties: (..., features), positive.
    """
    penalised = gram + penalties.diag_embed()
    if gram.shape[-1] == 1:
        # LAPACK's cost for each matrix would outweigh the work, as there may be one for each of a catalogue's arms.
        return RidgeFit(products / penalised, (penalised[..., 0] / penalties).log()[..., 0])
    factor = torch.linalg.cholesky_ex(penalised).L
    log_determinant = (factor.diagonal(dim1=-2, dim2=-1).square() / penalties).log().sum(-1)
    return RidgeFit(torch.cholesky_solve(products, factor), log_determinant)


def design_matrix(features: Tensor, rewards: Tensor) -> Tensor:
    """(..., rows, 2 + features) in float64: a column of ones, the features, and the rewards."""
    design = rewards.new_empty(*rewards.shape, features.shape[-1] + 2)
    design[..., 0], design[..., 1:-1], design[..., -1] = 1, features, rewards
    return design


def fitting_ranges(log: Log, rows: slice, n_features: int) -> list[slice]:
    """Parts of `rows` that fit the cache, unless that would leave an arm too few rows to pay for its group."""
    cached_rows = _ENTRIES_AT_ONCE // (log.leading.numel() * (n_features + 2))
    return log.ranges(max(cached_rows, min(_GROUP_ROWS * log.n_arms, 8 * cached_rows)), rows)


def add_arm_moments(moments: Tensor, actions: Tensor, design: Tensor) -> None:
    """Add each row's outer product to its arm's.

    Args:
        moments: (..., arms, first columns, columns). It may hold the products of only the design's first columns.
        actions, design: (..., rows) and (..., rows, columns).
    """
    n_rows, (n_arms, n_first, _) = actions.shape[-1], moments.shape[-3:]
    if n_arms == 1:
        moments[..., 0, :, :] += design[..., :n_first].mT @ design
        return
    group_rows = min(_GROUP_ROWS, n_rows // n_arms // 2)
    if group_rows <= 1:
        add_rows(moments.flatten(-2), actions, (design[..., :n_first, None] * design[..., None, :]).flatten(-2))
        return
    # Rows are sorted by arm and padded with zeros to whole groups, so that one batched product serves all arms.
    counts = actions.new_zeros(moments.shape[:-2]).scatter_add_(-1, actions, torch.ones_like(actions))
    padding = -counts % group_rows
    sorted_actions, order = actions.sort(stable=True)
    places = torch.arange(n_rows, device=actions.device) + (padding.cumsum(-1) - padding).gather(-1, sorted_actions)
    packed = design.new_zeros(*actions.shape[:-1], (n_rows // group_rows + n_arms) * group_rows, design.shape[-1])
    add_rows(packed, torch.empty_like(places).scatter_(-1, order, places), design)

    groups = packed.unflatten(-2, (-1, group_rows))
    group_arms = actions.new_zeros(groups.shape[:-2]).scatter_(-1, places // group_rows, sorted_actions)
    add_rows(moments.flatten(-2), group_arms, (groups[..., :n_first].mT @ groups).flatten(-2))


def add_rows(sums: Tensor, places: Tensor, values: Tensor) -> None:
    """Add `values` (..., rows, columns) to the rows of `sums` (..., places, columns) that `places` names."""
    leading = places.shape[:-1]
    offsets = sums.shape[-2] * torch.arange(leading.numel(), device=places.device).view(*leading, 1)
    sums.view(-1, sums.shape[-1]).index_add_(0, (offsets + places).flatten(), values.flatten(0, -2))
