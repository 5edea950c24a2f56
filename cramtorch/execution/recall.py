"""Probabilities that were worked out once and will be asked for again, by another estimator or check."""

from torch import Tensor


class Recall:
    """Keeps pieces of policies' tables (..., rows, arms) until they take `room` bytes."""

    def __init__(self, room: int) -> None:
        self._room = room
        self._pieces: dict[int, list[tuple[int, Tensor]]] = {}

    def keep(self, step: int, first_row: int, table: Tensor) -> None:
        """It is copied."""
        if 0 < table.nbytes <= self._room:
            self._room -= table.nbytes
            self._pieces.setdefault(step, []).append((first_row, table.clone()))

    def fill(self, step: int, rows: slice, out: Tensor) -> slice:
        """Copy what is known of both ends of `rows` into `out`, which is for those rows. Returns the rows between."""
        start, stop = rows.start, rows.stop
        while start < stop:
            for first, table in self._pieces.get(step, ()):
                low, high = max(start, first), min(stop, first + table.shape[-2])
                if low < high and (low == start or high == stop):
                    out[..., low - rows.start : high - rows.start, :] = table[..., low - first : high - first, :]
                    start, stop = (high, stop) if low == start else (start, low)
                    break
            else:
                break
        return slice(start, stop)
