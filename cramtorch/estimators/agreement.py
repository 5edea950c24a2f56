"""Whether the reloaded policies are the ones that acted."""

import numpy as np
import torch
from torch import Tensor

from cramtorch.estimators.cram import Recurrence
from cramtorch.estimators.log import Log, Tile


class Agreement:
    """Compares each policy's probabilities on its own step's rows with the logged ones.

    Args:
        tolerance: the total variation distance that rounding may account for.
    """

    def __init__(self, log: Log, steps: np.ndarray, tolerance: float) -> None:
        self._log, self._recurrence, self._tolerance = log, Recurrence(log, steps), tolerance
        self._differs = torch.zeros_like(log.rewards)

    def add(self, tile: Tile) -> None:
        if not (n_rows := self._recurrence.n_finished(tile)):
            return
        rows = slice(tile.rows.start, tile.rows.start + n_rows)
        policies = tile.probabilities[..., :n_rows, :]
        owners = (self._recurrence.owners[rows] - tile.policies.start).clamp_min(0)
        acted = self._recurrence.steps[tile.policies][owners] == self._log.row_steps[rows]
        reloaded = policies.gather(0, owners[:, None].expand(1, *policies.shape[1:])).squeeze(0)
        distances = (reloaded - self._log.probabilities[..., rows, :]).abs().sum(-1) / 2
        self._differs[..., rows] += acted & ~(distances <= self._tolerance)

    def finish(self) -> Tensor:
        """(..., steps) how many of each step's rows differ."""
        return self._log.step_sums(self._differs)
