"""Every row that a neural model has seen, kept for each replication."""

import torch
from torch import Tensor

from cramtorch.draws import Draws


class Replay:
    """Columns of the shape (*leading, rows, ...), in storage that doubles when it is full."""

    def __init__(self, leading: tuple[int, ...]) -> None:
        self.leading, self.size = leading, 0
        self._columns: list[Tensor] = []

    def add(self, *batch: Tensor) -> None:
        dim = len(self.leading)
        n_rows = batch[0].shape[dim]
        self._columns = self._columns or [column.narrow(dim, 0, 0) for column in batch]
        for index, (column, rows) in enumerate(zip(self._columns, batch, strict=True)):
            if column.shape[dim] < self.size + n_rows:
                room = column.new_empty(*self.leading, max(self.size, n_rows), *column.shape[dim + 1 :])
                self._columns[index] = column = torch.cat([column, room], dim)
            column.narrow(dim, self.size, n_rows).copy_(rows)
        self.size += n_rows

    def chunks(self, n_rows: int) -> list[tuple[Tensor, ...]]:
        """All rows in order, `n_rows` at a time."""
        dim = len(self.leading)
        return list(
            zip(*(column.narrow(dim, 0, self.size).split(n_rows, dim) for column in self._columns), strict=True)
        )

    def locate(self, draws: Draws, n_minibatches: int, n_rows: int) -> Tensor:
        """Addresses (minibatches, *leading, rows) of rows drawn with replacement, each replication from its own."""
        rows = draws.integers(self.size, n_minibatches, n_rows).movedim(-2, 0)
        capacity = self._columns[0].shape[len(self.leading)]
        replication = torch.arange(rows[0, ..., 0].numel(), device=rows.device).view(*self.leading, 1)
        return (rows + capacity * replication).contiguous()

    def take(self, addresses: Tensor) -> list[Tensor]:
        """Each column at one minibatch of the addresses from `locate`."""
        flat = (column.flatten(0, len(self.leading)) for column in self._columns)
        return [column.index_select(0, addresses.flatten()).unflatten(0, addresses.shape) for column in flat]
