"""Random effects for contexts that repeat: u(x) of a context, and v(x, a) of a context with an arm."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cramtorch.logs.log import Log
from cramtorch.reward_models.encoder import FeatureEncoder
from cramtorch.reward_models.ridge import add_rows

_PENALTIES = (0.1, 1.0, 5.0, 25.0, 125.0, 3125.0)
# Only the commonest contexts are remembered, so that there are at most this many pairs of a context and an arm.
MOST_CELLS = 2**21


def posterior_weights(n_rows: Tensor, residual_squares: Tensor, log_determinants: Tensor) -> Tensor:
    """Of the candidates along the first dimension, with the noise variance integrated out, from a prior near 1."""
    return (-(n_rows + 1) / 2 * (residual_squares.clamp_min(0) + 1).log() - log_determinants / 2).softmax(0)


class RepeatedContexts:
    """What a regression leaves unexplained in each context that repeats.

    Attributes:
        identities: (..., rows) from 1 on, and 0 for a context that is not remembered.
    """

    def __init__(self, log: Log, encoder: FeatureEncoder, n_columns: int) -> None:
        assert encoder.identities is not None
        self._log, self.identities = log, encoder.identities
        n_identities = min(encoder.n_identities, 1 + MOST_CELLS // max(log.n_arms, n_columns))
        if n_identities < encoder.n_identities:
            self.identities = _keep_commonest(log, encoder.identities, encoder.n_identities, n_identities)
        self._penalties = log.tensor(np.array(_PENALTIES))
        # This shard's sums: of each context's design rows, and of 1, r and r² in each cell of a context and an arm.
        self._designs = log.zeros(*log.leading, n_identities, n_columns)
        self._cells = log.zeros(3, *log.leading, n_identities, log.n_arms)

    def add(self, rows: slice, design: Tensor) -> None:
        """`design` is (..., rows, columns): 1, the features and the reward."""
        identities, rewards = self.identities[..., rows], design[..., -1]
        add_rows(self._designs, identities, design)
        powers = torch.stack([design[..., 0], rewards, rewards.square()]) * (identities > 0)
        self._cells.flatten(-2).scatter_add_(-1, self._cells_of(rows).expand_as(powers), powers)

    def at_actions(self, effects: Tensor, rows: slice) -> Tensor:
        """(..., rows) each row's entry of `effects` (..., identities, arms)."""
        return effects.flatten(-2).gather(-1, self._cells_of(rows))

    def effects(self, regression: Callable[[Tensor], Tensor], per_spread: Tensor) -> Tensor:
        """(..., identities, arms) u + v from the rows so far, in standard deviations of the rewards.

        Args:
            regression: from (..., identities, 1 + features) to its predictions for each arm.
            per_spread: (...) the reciprocal of that standard deviation.
        """
        counts, sums, squares = self._log.total(self._cells)
        designs = self._log.total(self._designs)
        fitted = regression(designs[..., :-1] / designs[..., :1].clamp_min(1))
        raw_residuals = sums - counts * fitted
        residual_squares = (squares - fitted * (sums + raw_residuals)).sum((-2, -1)) * per_spread.square()
        residuals = raw_residuals.mul_(
            per_spread[..., None, None]
        )  # (..., identities, arms), summed over a cell's rows

        cell_penalty, context_penalty = self._choose_penalties(counts, residuals, residual_squares)
        shrinkage = cell_penalty / (counts + cell_penalty)
        context_weights = (shrinkage * counts).sum(-1, keepdim=True) + context_penalty
        context_effects = (shrinkage * residuals).sum(-1, keepdim=True) / context_weights
        return shrinkage * (context_effects + residuals / cell_penalty)

    def _choose_penalties(self, counts: Tensor, residuals: Tensor, residual_squares: Tensor) -> tuple[Tensor, Tensor]:
        """(..., 1, 1) those of v and of u: their geometric means under the posterior, over a grid of pairs."""
        context_penalties = self._penalties.view(-1, *[1] * (counts.ndim - 1))
        unexplained, log_determinants = [], []
        for cell_penalty in _PENALTIES:
            inflation = 1 + counts / cell_penalty
            context_weights, deflated = (counts / inflation).sum(-1), residuals / inflation
            by_cells = (deflated * residuals).sum((-2, -1)) / cell_penalty
            by_contexts = (deflated.sum(-1).square() / (context_weights + context_penalties)).sum(-1)
            unexplained.append(residual_squares - by_cells - by_contexts)
            of_contexts = (context_weights / context_penalties).log1p_().sum(-1)
            log_determinants.append(inflation.log_().sum((-2, -1)) + of_contexts)
        weights = posterior_weights(counts.sum((-2, -1)), torch.cat(unexplained), torch.cat(log_determinants))
        weights = weights.unflatten(0, (len(_PENALTIES), -1))[..., None]  # (cell penalties, context penalties, ..., 1)
        log_penalties = context_penalties.log()
        return (
            (weights.sum(1) * log_penalties).sum(0).exp()[..., None],
            (weights.sum(0) * log_penalties).sum(0).exp()[..., None],
        )

    def _cells_of(self, rows: slice) -> Tensor:
        return self.identities[..., rows] * self._log.n_arms + self._log.actions[..., rows]


def _keep_commonest(log: Log, identities: Tensor, n_identities: int, n_kept: int) -> Tensor:
    """The commonest contexts are numbered anew from 1 to `n_kept` − 1, and the others become 0."""
    counts = identities.new_zeros(*log.leading, n_identities).scatter_add_(-1, identities, torch.ones_like(identities))
    commonest = 1 + log.total(counts)[..., 1:].argsort(descending=True, stable=True)[..., : n_kept - 1]
    numbers = torch.arange(1, n_kept, device=log.device).expand_as(commonest)
    return torch.zeros_like(counts).scatter_(-1, commonest, numbers).gather(-1, identities)
