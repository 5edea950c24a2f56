"""Cram's recurrence over policies, a block at a time.

With L_t the rows that policy t and its successors act on, a row of step j is scored for the signed policy

    u_j = Σ_{t ≤ j} (π_t − π_{t−1}) / L_t,        the first policy's predecessor read as 0.

With equal batches, B·u is the paper's g. It is computed as u_t = π_t / L_t + carry_t, where
carry_{t+1} = carry_t + π_t (1/L_t − 1/L_{t+1}).
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cramtorch.estimators.log import Log, Tile


@dataclass(frozen=True)
class Window:
    """The recurrence on one tile. A row's owner is the last evaluated policy at or before its step.

    Attributes:
        matrix: (policies + 1, policies). Times the block's policies, plus the carry, it gives each one's u, and then
            the next carry.
        n_finished: how many of the tile's first rows no later block is scored on.
        owners: (finished rows,) the owner's place in the block; negative if it came before.
    """

    matrix: Tensor
    n_finished: int
    owners: Tensor


class Recurrence:
    """What the accumulators of one evaluation share.

    Attributes:
        steps: the policies that are evaluated, ascending; `step_tensor` is the same beside the log.
        left: (policies,) L_t.
        owners: (rows,) the place of each row's owner in `steps`, or −1.
    """

    def __init__(self, log: Log, steps: np.ndarray) -> None:
        self.log, self.steps, self.step_tensor = log, steps, log.tensor(steps).long()
        self.left = log.tensor(log.rows_left[steps])
        self.owners = torch.searchsorted(self.step_tensor, log.row_steps, right=True) - 1
        self._shares = 1 / self.left
        self._decrements = torch.nn.functional.pad(-self._shares.diff(), (0, 1))
        self._starts: list[int] = log.starts[[*steps, -1]].tolist()
        self._latest: tuple[tuple[slice, slice], Window] | None = None

    def window(self, tile: Tile) -> Window:
        policies, rows = place = tile.policies, tile.rows
        if self._latest is None or self._latest[0] != place:
            matrix = self._decrements[policies].expand(policies.stop - policies.start + 1, -1).tril(-1)
            matrix.diagonal().copy_(self._shares[policies])
            n_finished = max(0, min(self._starts[policies.stop], rows.stop) - rows.start)
            owners = self.owners[rows.start : rows.start + n_finished] - policies.start
            self._latest = place, Window(matrix, n_finished, owners)
        return self._latest[1]
