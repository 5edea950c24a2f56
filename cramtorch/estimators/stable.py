"""`cram_stable`: the final policy's value from the trend of the rewards, with no importance weights."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cramtorch.estimators.interval import Interval, normal_interval
from cramtorch.estimators.log import Log, Tile

_MODEL_SHARE_LIMIT = 0.5


@dataclass(frozen=True)
class StableEstimate:
    """Each tensor has the log's leading dimensions.

    Attributes:
        model_share: from 0 to 1, how much of the estimate rests on the reward model instead of on observed rewards.
    """

    interval: Interval
    model_share: Tensor


class StableCram:
    """Regresses each step's mean reward on its policy's modelled gap to the target, and reads the line at no gap.

    Args:
        steps: the policies that are evaluated, ascending, ending with T − 1.
        target: (..., rows, arms) π_{T−1} on the log's rows.
    """

    def __init__(self, log: Log, steps: np.ndarray, target: Tensor) -> None:
        self._log, self._steps = log, steps
        self._target_modelled = log.modelled(target)
        self._gaps = log.rewards.new_zeros(len(steps), *log.rewards.shape[:-1])

    def add(self, tile: Tile) -> None:
        start, stop, _ = tile.rows.indices(self._log.rewards.shape[-1])
        first = max(start, int(self._log.starts[self._log.probe_step]))
        if first < stop:
            gaps = self._target_modelled[..., first:stop] - tile.modelled[..., first - start :]
            self._gaps[tile.policies] += gaps.sum(-1)

    def finish(self, confidence: float) -> StableEstimate:
        log = self._log
        every_step = np.arange(log.n_steps)
        gaps = log.total(self._gaps).movedim(0, -1) / max(int(log.rows_left[log.probe_step]), 1)
        gaps = gaps[..., np.searchsorted(self._steps, every_step)]
        sizes, weights = log.tensor(log.batch_sizes), log.tensor(np.sqrt(every_step))
        weights = weights / (weights * sizes).sum()
        sums = log.step_sums(log.rewards)
        mean, mean_gap = (weights * sums).sum(-1), (weights * sizes * gaps).sum(-1)
        variance = (weights * log.step_sums((log.rewards - mean[..., None]) ** 2)).sum(-1)
        mean_variance = variance * (weights**2 * sizes).sum()
        centred = gaps - mean_gap[..., None]
        spread = (weights * sizes * centred**2).sum(-1)
        precision = (spread + mean_variance).clamp_min(torch.finfo(torch.float64).tiny)
        slope = (mean_variance - (weights * centred * sums).sum(-1)) / precision
        model_variance = mean_gap**2 * mean_variance / precision
        total = mean_variance + model_variance
        interval = normal_interval(mean + slope * mean_gap, total, confidence)
        return StableEstimate(interval, (model_variance / total).nan_to_num())


def stable_warnings(estimate: StableEstimate) -> list[str]:
    """What the reader of a single run's estimate should know."""
    share = float(estimate.model_share)
    if share <= _MODEL_SHARE_LIMIT:
        return []
    return [f"cram_stable: {share:.0%} of the estimate rests on the reward model. Compare it with cram."]
