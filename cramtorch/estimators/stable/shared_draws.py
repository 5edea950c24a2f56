"""The variance that a sampler adds where the rows of a call share one draw, such as one member of an ensemble.

Their counts then err alike, which the variance of single rows does not show. On its own step an anchor has two
independent counts of one policy, the logged and the fresh, so its score differences there are that noise alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cramtorch.estimators.anchors import Anchors
from cramtorch.estimators.stable.anchor_scores import AnchorScores, PeriodScores
from cramtorch.logs.count_noise import DOUBTFUL_SURPRISE, CountNoise, chi_square_surprise
from cramtorch.logs.log import Log
from cramtorch.logs.ranges import place_in


@dataclass(frozen=True)
class SharedDraws:
    """For a single run, in standardised rewards. A mean of n scores has 1 / n of these variances more.

    Attributes:
        of_logged, of_fresh: (periods,) from the logged counts, which only a step's rows share; and from an anchor's.
        is_beyond_chance: whether the rows are sure to share anything.
    """

    of_logged: Tensor
    of_fresh: Tensor
    is_beyond_chance: bool

    def added_to(self, scores: PeriodScores) -> PeriodScores:
        """The first column is the logging policy's, and every other is less that one."""
        n_periods, n_columns = scores.means.shape
        signs, is_anchor = -scores.means.new_ones(n_columns), scores.means.new_zeros(n_columns)
        signs[0], is_anchor[1 : 1 + n_periods] = 1, 1
        added = self.of_logged[:, None, None] * signs.outer(signs) + self.of_fresh[:, None, None] * is_anchor.diag()
        return replace(scores, covariances=scores.covariances + added)


def measure_shared_draws(log: Log, anchors: Anchors, scores: AnchorScores, noise: CountNoise) -> SharedDraws:
    """(Σ d)² − Σ d² is the sum of the products of different rows' d, whose mean is 0 unless they share draws."""
    periods, sums = anchors.periods, log.zeros(2, len(anchors))
    has_both_counts = anchors.is_runnable & (anchors.steps == periods.first_steps)
    for place, step in enumerate(anchors.steps.tolist()):
        if has_both_counts[place] and (kept := scores.row_scores[1 + place]):
            differences = kept[1][place_in(log.rows_of(step, step + 1), kept[0])].double()
            sums[:, place] = torch.stack([differences.sum(), differences.square().sum()])
    totals, squares = log.total(sums)

    def n_others(n_rows: np.ndarray) -> Tensor:
        """The rows that one of so many shares a call with."""
        return log.tensor(n_rows.clip(1, noise.rows_per_call) - 1)

    step_rows = log.batch_sizes[anchors.steps] * has_both_counts
    products, n_pairs = totals.square() - squares, 2 * log.tensor(step_rows) * n_others(step_rows)
    # The covariance of two rows that share a call. Few steps show it, so it is never taken below that of them all.
    nearby = anchors.pool(products) / anchors.pool(n_pairs).clamp_min(1)
    covariance = nearby.maximum(products.sum() / n_pairs.sum().clamp_min(1)).clamp_min(0)
    ratios = (totals.square() / squares)[squares > 0]
    return SharedDraws(
        of_logged=covariance * n_others(periods.counts / anchors.n_policies),
        of_fresh=covariance * n_others(periods.counts),
        is_beyond_chance=bool(chi_square_surprise(ratios.mean(), len(ratios)) > DOUBTFUL_SURPRISE),
    )
