"""A log reduced to a dozen periods: what each one earned, and how far its policies were from the target."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cramtorch.estimators.log import Log

_MOST_PERIODS = 12
# The floor of denominators. Rewards are standardised first, so it means the same in any unit.
TINY = 1e-12


@dataclass(frozen=True)
class Periods:
    """Rewards are in standard deviations from their mean: a reward r stands here as (r − `centre`) / `scale`.

    Attributes:
        sizes: (periods,) n_j, the rows.
        ages: (periods,) ℓ_j, the share of all rows that came later.
        means: (..., periods) y_j, the mean reward without the luck of the draw of actions.
        variances: (..., periods) s_j², of one such reward.
        distances: (..., periods) δ_j, the total variation from the acting policies to the target.
        gaps: (..., periods) d_j, by how much the reward model prefers the target to them.
        calibration: (...) c, from 0 to 1, the part of a predicted difference that the rewards have borne out.
        centre, scale, skewness: (...) of the rewards. The scale of constant rewards is 0.
    """

    sizes: Tensor
    ages: Tensor
    means: Tensor
    variances: Tensor
    distances: Tensor
    gaps: Tensor
    calibration: Tensor
    centre: Tensor
    scale: Tensor
    skewness: Tensor


class Calendar:
    """Groups the steps from 1 on into periods that shorten toward the end, where the target is.

    Attributes:
        sizes: (periods,) the rows of each period, in all shards.
        ages: (steps,) the share of all rows that came after each step.
    """

    def __init__(self, log: Log) -> None:
        self._log = log
        ages = log.rows_left[1:] / log.rows_left[1]
        used = 1 + np.flatnonzero(log.batch_sizes[1:])
        # Slot 0 takes step 0, whose logged numbers may be placeholders, and the steps without rows.
        slots = np.zeros(log.n_steps)
        slots[used] = 1 + np.unique(-np.floor(_MOST_PERIODS * ages[used] ** (2 / 3)), return_inverse=True)[1]
        self._n_slots, self._slots = int(slots.max()) + 1, log.tensor(slots).long()
        self._step_sizes = log.tensor(log.batch_sizes)
        self.ages, self.sizes = log.tensor(ages), self._pool(self._step_sizes)

    def sums(self, per_row: Tensor) -> Tensor:
        """(..., rows) to (..., periods)."""
        return self._pool(self._log.step_sums(per_row))

    def mean(self, per_row: Tensor) -> Tensor:
        """(..., rows) to (...)."""
        return self.sums(per_row).sum(-1) / self.sizes.sum()

    def recent_sum(self, per_row: Tensor) -> Tensor:
        """(..., rows) to (...), a row's weight rising from 0 at the start to 1 at the end."""
        return self._pool(self._log.step_sums(per_row) * (1 - self.ages)).sum(-1)

    def step_means(self, per_step: Tensor) -> Tensor:
        """(..., steps) to (..., periods), each step counting by its rows."""
        return self._pool(per_step * self._step_sizes) / self.sizes

    def deviations(self, per_row: Tensor) -> Tensor:
        """(..., rows) less the mean of each row's period."""
        means = torch.nn.functional.pad(self.sums(per_row) / self.sizes, (1, 0))
        return per_row - means[..., self._slots[self._log.row_steps]]

    def _pool(self, per_step: Tensor) -> Tensor:
        return per_step.new_zeros(*per_step.shape[:-1], self._n_slots).index_add_(-1, self._slots, per_step)[..., 1:]


def summarise_periods(log: Log, distances: Tensor, gaps: Tensor) -> Periods:
    """Args:
    distances: (..., rows) the total variation from each row's logged probabilities to the target's.
    gaps: (..., steps) in the rewards' own unit.
    """
    calendar = Calendar(log)
    centre = calendar.mean(log.rewards)
    scale = calendar.mean((log.rewards - centre[..., None]).square()).sqrt()
    # Constant rewards differ from their mean by its rounding.
    scale = scale * (scale > 1e-12 * centre.abs())
    per_unit = torch.where(scale > 0, 1 / scale, 0)[..., None]
    rewards = (log.rewards - centre[..., None]) * per_unit

    deviations = calendar.deviations(rewards)
    steadied = rewards - _luck(log, calendar, deviations, per_unit)
    shrinkage, calibration = _calibrate(calendar, log.chosen(log.predictions) * per_unit, deviations)
    return Periods(
        sizes=calendar.sizes,
        ages=calendar.step_means(calendar.ages),
        means=calendar.sums(steadied) / calendar.sizes,
        variances=_smooth_variances(calendar.sums(calendar.deviations(steadied).square()), calendar.sizes),
        distances=calendar.sums(distances) / calendar.sizes,
        # The bound keeps covariances well conditioned whatever the model predicts for arms that are never taken.
        gaps=(calendar.step_means(gaps) * per_unit * shrinkage[..., None]).clamp(-100, 100),
        calibration=calibration,
        centre=centre,
        scale=scale,
        skewness=calendar.mean(rewards**3),
    )


def _luck(log: Log, calendar: Calendar, deviations: Tensor, per_unit: Tensor) -> Tensor:
    """(..., rows) the part of each reward that comes from which action happened to be drawn.

    It is a regression on two controls whose mean is exactly 0: the surprises in the drawn arm's prediction and in its
    probability.
    """
    units = torch.stack([per_unit, torch.ones_like(per_unit)])
    surprises, variances = map(
        torch.stack, zip(_surprise(log, log.predictions), _surprise(log, log.probabilities), strict=True)
    )
    controls = surprises * units
    gram = calendar.recent_sum(controls[:, None] * controls).movedim((0, 1), (-2, -1))
    # Until a rare arm is drawn a control is tiny and of one sign, and would get a huge coefficient without this ridge.
    ridge = 0.02 * calendar.recent_sum(variances * units.square()).movedim(0, -1) + TINY
    moments = calendar.recent_sum(controls * deviations).movedim(0, -1)
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge)).L
    return (torch.cholesky_solve(moments[..., None], factor).movedim(-2, 0) * controls).sum(0)


def _surprise(log: Log, per_arm: Tensor) -> tuple[Tensor, Tensor]:
    """f(x_i, a_i) − E f(x_i, a) and its variance, both (..., rows), for a drawn from the logged probabilities."""
    differences = log.chosen(per_arm).to(per_arm.dtype)[..., None] - per_arm
    weighted = log.probabilities * differences
    surprises = weighted.sum(-1).double()
    return surprises, ((weighted * differences).sum(-1).double() - surprises.square()).clamp_min(0)


def _calibrate(calendar: Calendar, predictions: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """From the slope of rewards on predictions: the factor by which the gaps shrink, and the slope c after that.

    The factor is 1 unless the slope is surely below 1/2, as for predictions in another unit or of the wrong sign.
    """
    predictions = calendar.deviations(predictions)
    squares, products = calendar.recent_sum(predictions.square()) + TINY, calendar.recent_sum(predictions * deviations)
    highest_slope = products / squares + 2 / squares.sqrt()
    shrinkage = (2 * highest_slope).clamp(0, 1)
    return shrinkage, (shrinkage * products / (shrinkage.square() * squares + 15)).clamp(0, 1)


def _smooth_variances(squares: Tensor, sizes: Tensor) -> Tensor:
    """Pool each period's sum of squares with its neighbours', and with two rows of the overall variance of 1."""
    order = torch.arange(len(sizes), dtype=sizes.dtype, device=sizes.device)
    nearness = 0.5 ** (order[:, None] - order).abs()
    return (squares @ nearness + 2) / ((sizes - 1) @ nearness + 2)
