"""The extremes of the logged probabilities."""

import torch
from torch import Tensor

from cramtorch.logs.chunks import Accumulator, Chunk
from cramtorch.logs.log import Log


class LoggedRange(Accumulator):
    """For a single run."""

    def __init__(self, log: Log, finds_smallest: bool) -> None:
        self._log, self._largest_excess = log, log.zeros()
        self._smallest = log.zeros(log.n_steps) + torch.inf if finds_smallest else None

    def add_chunk(self, chunk: Chunk) -> None:
        probabilities, available = chunk.filled_probabilities, chunk.available
        self._largest_excess = self._largest_excess.maximum((probabilities.sum(-1) - 1).abs_().max())
        if self._smallest is not None:
            offered = probabilities if available is None else torch.where(available, probabilities, 1)
            self._smallest.scatter_reduce_(0, self._log.steps.of_rows(chunk.rows), offered.amin(-1).double(), "amin")

    def largest_excess(self) -> float:
        """By how much a row's sum misses 1, at most."""
        return float(self._log.shards.largest(self._largest_excess))

    def smallest(self) -> Tensor:
        """(steps,) the smallest probability of any available arm."""
        assert self._smallest is not None
        return -self._log.shards.largest(-self._smallest)
