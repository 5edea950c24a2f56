"""A sequence of policies that can be asked for their probabilities on the log's rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from torch import Tensor

from cramtorch.estimators.log import Log, Tile
from cramtorch.estimators.protocol import WantedRows
from cramtorch.execution.loading import free_memory

# Large enough to hide Python's cost for each operation on a tile, small enough to stay in the CPU's cache.
TILE_ENTRIES = {"cpu": 2**20, "cuda": 2**25}
MOST_POLICIES = 50
# Products are fastest on a multiple of this many rows.
VECTOR_ROWS = 16


class TileSource(ABC):
    """The policies π_t of one log.

    Attributes:
        first_step: the earliest policy that is known.
        saved_steps: the policies that can be run, ascending; None if all from `first_step` on can.
        is_reloaded: whether the probabilities are computed anew, and so might differ from the logged ones.
    """

    first_step = 0
    saved_steps: np.ndarray | None = None
    is_reloaded = False
    # Blocks get smaller where tiles would otherwise have fewer rows than this.
    _least_rows = 64

    def __init__(self, log: Log) -> None:
        self.log = log

    @abstractmethod
    def sweep(self, steps: np.ndarray, wanted: WantedRows) -> Iterator[Tile]:
        """Run the policies of `steps`, block by block, each block on the rows that `wanted` names for it."""

    def probabilities(self, step: int, first_row: int = 0, stop: int | None = None) -> Tensor:
        """(..., rows, arms): π_step on the rows from `first_row` to `stop`, or to the end."""
        logged = self.log.probabilities[..., first_row:stop, :]
        whole = logged.new_empty(logged.mT.shape).mT
        for tile in self.sweep(np.array([step]), lambda _: slice(first_row, first_row + logged.shape[-2])):
            whole[..., tile.rows.start - first_row : tile.rows.stop - first_row, :] = tile.probabilities[0]
        return whole

    def blocks(self, policies: slice, most: int) -> list[slice]:
        return divide(policies, min(most, self._block_size))

    def stretches(self, policies: slice, rows: slice) -> list[slice]:
        return divide_rows(rows, self._tile_entries // ((policies.stop - policies.start) * self._row_entries))

    @property
    def _block_size(self) -> int:
        """Python's cost falls with the size of a block, while the recurrence's grows with it and with the rows."""
        balanced = min(max(3000 / max(1, self.log.rewards.numel()) ** 0.5, 8), MOST_POLICIES)
        return max(1, min(int(balanced), self._tile_entries // (self._least_rows * self._row_entries)))

    @cached_property
    def _tile_entries(self) -> int:
        """The estimators make several tensors of a tile's size, some in float64, which a GPU must have room for."""
        free = free_memory(self.log.rewards.device)
        return TILE_ENTRIES["cpu"] if free is None else min(TILE_ENTRIES["cuda"], free // 256)

    @property
    def _row_entries(self) -> int:
        return self.log.rewards.shape[:-1].numel() * self.log.n_arms


def divide(whole: slice, most: int) -> list[slice]:
    """Nearly equal parts of at most `most` (or 1) each."""
    length = whole.stop - whole.start
    n_parts = -(-length // max(1, most))
    return [
        slice(whole.start + length * i // n_parts, whole.start + length * (i + 1) // n_parts) for i in range(n_parts)
    ]


def divide_rows(rows: slice, most: int) -> list[slice]:
    """Parts of one size, the largest power of two up to `most`, after a first part with the rest.

    oneDNN builds and keeps a kernel for each size that it meets.
    """
    edges = sorted({rows.start, *range(rows.stop, rows.start, -(1 << max(1, most).bit_length() - 1))})
    return [slice(start, stop) for start, stop in pairwise(edges)]


def is_whole_chunk(n_rows: int) -> bool:
    return n_rows.bit_count() == 1


class ArraySource(TileSource):
    """Probabilities that were worked out beforehand: `table[i, t]` is π_{t+1} on row i."""

    first_step = 1

    def __init__(self, log: Log, table: Tensor) -> None:
        super().__init__(log)
        self._table = table

    def sweep(self, steps: np.ndarray, wanted: WantedRows) -> Iterator[Tile]:
        for policies in self.blocks(slice(0, len(steps)), len(steps)):
            block = steps[policies] - 1
            columns = slice(block[0], block[-1] + 1) if block[-1] - block[0] < len(block) else block
            for rows in self.stretches(policies, wanted(steps[policies])):
                arms_first = self._table[rows, columns].permute(1, 2, 0).contiguous()
                yield Tile(self.log, policies, rows, arms_first.mT)
