"""How far a policy's importance ratios can be trusted, where they are all that is known of it.

Ratios have the mean 1. Rows on which they do not, or on which a few ratios carry the sum, have not sampled the tail:
their spread then understates the noise, and the policy's unseen part is valued by the baseline.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# A mean this many standard errors from 1 is put down to chance: when a variance is raised, and when a user is warned.
_DEVIATIONS_TO_WIDEN, _DEVIATIONS_TO_WARN = 1.5, 3.0
# Many rows whose ratios are worth only this many have their variance doubled.
_DOUBLING_ROWS = 50.0
# Ratios are heavy if they are worth fewer rows than this number and this share; or leave this much of a policy unseen.
_FEW_EFFECTIVE_ROWS, _SMALL_SHARE, MOST_UNSEEN = 20.0, 0.2, 0.05


class RatioMoments(NamedTuple):
    """Over `n_rows` rows, the mean of the ratios and that of their squares. The fields broadcast."""

    n_rows: Tensor
    mean: Tensor
    mean_square: Tensor

    @classmethod
    def of_sums(cls, n_rows: Tensor, sums: Tensor, squares: Tensor) -> "RatioMoments":
        n_rows = n_rows.clamp_min(1)
        return cls(n_rows, sums / n_rows, squares / n_rows)

    @property
    def variance(self) -> Tensor:
        return (self.mean_square - self.mean.square()).clamp_min(0)

    @property
    def effective_rows(self) -> Tensor:
        """Kish's (Σ w)² / Σ w², and at least 1."""
        return (self.n_rows * self.mean.square() / self.mean_square).nan_to_num(0, 0, 0).clamp_min(1)

    def unseen_share(self, deviations: float = _DEVIATIONS_TO_WARN) -> Tensor:
        """How far the mean is from 1, beyond what chance explains."""
        by_chance = deviations**2 * self.variance / self.n_rows
        return ((1 - self.mean).square() - by_chance).clamp_min(0).sqrt()

    @property
    def is_heavy(self) -> Tensor:
        rests_on_few = self.effective_rows < (_SMALL_SHARE * self.n_rows).clamp_max(_FEW_EFFECTIVE_ROWS)
        # The ratios of a few rows say little about their mean.
        least_unseen = (2 / self.n_rows.sqrt()).clamp_min(MOST_UNSEEN)
        return torch.logical_or(rests_on_few, self.unseen_share() > least_unseen)

    def added_variance(self, n_repeats: int = 1) -> Tensor:
        """What to add to the variance of one row's score, in units of a residual's. It is 0 where all ratios are 1.

        The unseen share may be a deviation of the rewards better or worse than the baseline. That is a bias, which
        neither these rows nor the `n_repeats` sets of rows that measure the same policy average out.
        """
        concentration = (1 / self.effective_rows - 1 / self.n_rows).clamp_min(0)
        squared_bias = self.unseen_share(_DEVIATIONS_TO_WIDEN).square()
        return _DOUBLING_ROWS * concentration * self.variance + n_repeats * self.n_rows * squared_bias
