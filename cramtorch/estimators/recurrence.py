"""Cram's recurrence over policies, a block at a time.

With L_t the rows that policy t and its successors act on, a row of step j is scored for the signed policy

    u_j = Σ_{t ≤ j} (π_t − π_{t−1}) / L_t,        the first policy's predecessor read as 0.

With equal batches, B·u is the paper's g. It is computed as u_t = π_t / L_t + carry_t, where
carry_{t+1} = carry_t + π_t (1/L_t − 1/L_{t+1}).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cramtorch.logs.chunks import Chunk, Tile
from cramtorch.logs.log import Log, Periods

# The cost of a product grows with the square of its policies.
_POLICIES_A_PRODUCT = 8


class RecurrenceBlock(NamedTuple):
    """The recurrence for one block of policies. A row's owner is the last swept policy at or before its step.

    Attributes:
        tile: the block on the rows from its first policy's own on.
        matrix: (policies + 1, policies). Times the block's policies, plus the carry, it gives each one's u, and then
            the next carry.
        finished: the tile's first rows, whose owners are in the block, so that no later block is scored on them.
        owners: (finished rows,) each owner's place in the block.
    """

    tile: Tile
    matrix: Tensor
    finished: Chunk
    owners: Tensor

    def advance(self, carry: Tensor, scores: Tensor) -> Tensor:
        """(policies, ..., rows) S(u_t) from S(π_t). `carry` (..., rows) is changed to the next block's."""
        advanced = scores.new_empty(len(scores) + 1, carry.numel())
        advanced[0], flat_scores = carry.flatten(), scores.flatten(1)
        for start in range(0, len(scores), _POLICIES_A_PRODUCT):
            stop = min(start + _POLICIES_A_PRODUCT, len(scores))
            advanced[start + 1 : stop + 1] = advanced[start]
            advanced[start : stop + 1].addmm_(self.matrix[start : stop + 1, start:stop], flat_scores[start:stop])
        carry.copy_(advanced[-1].view_as(carry))
        return advanced[:-1].view(-1, *carry.shape)


class Recurrence:
    """Attributes:
    steps: the policies that are swept, ascending.
    periods: the rows that each of them owns.
    rows_left: (policies,) L_t.
    """

    def __init__(self, log: Log, steps: np.ndarray) -> None:
        self.log, self.steps, self.periods = log, steps, Periods(log, steps)
        self.rows_left = log.tensor(log.rows_left[steps])
        self._shares = 1 / self.rows_left
        self._decrements = torch.nn.functional.pad(-self._shares.diff(), (0, 1))
        self._edges: list[int] = [*steps.tolist(), log.n_steps]

    def block(self, tile: Tile) -> RecurrenceBlock | None:
        """None if all the tile's rows come before its policies. Call it through `tile.shared`."""
        policies = tile.policies
        later = tile.from_step(self._edges[policies.start])
        if not later.chunk:
            return None
        matrix = self._decrements[policies].expand(policies.stop - policies.start + 1, -1).tril(-1)
        matrix.diagonal().copy_(self._shares[policies])
        finished = later.chunk.from_step(0, self._edges[policies.stop])
        return RecurrenceBlock(later, matrix, finished, self.periods.of_rows(finished.rows) - policies.start)
