"""The one pass over a log: each chunk is read once, shown to every accumulator, and dropped."""

import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cramtorch.logs.chunks import Accumulator, Chunk, Tile
from cramtorch.logs.devices import free_memory
from cramtorch.logs.log import Log
from cramtorch.logs.policies import PolicySource, Request

# The entries of a chunk's table: enough to hide Python's cost for each operation, and few enough for the cache.
CHUNK_ENTRIES = {"cpu": 2**20, "cuda": 2**23}
# A chunk grows up to this many times as large where its rows would be too few to pay for a call or for a load.
_MOST_GROWTH, _FEWEST_ROWS = 4, 64
# A ratio is one float64, but the headline holds those of all its anchors on every row of a chunk.
_ENTRIES_OF_A_RATIO = 8
_TABLES_A_TILE, _MOST_POLICIES = 2, 50
# Outside the sweep, the headline and the checks run about this many policies on each row.
_PASSES_OUTSIDE_SWEEP = 6

# Is told how much more work is done, as policies times rows, and the seconds that it took.
Advance = Callable[[int, float], None]


def chunk_rows(log: Log, checkpoint_bytes: int) -> int:
    """The most rows of a chunk."""
    row_entries = log.leading.numel() * log.n_arms if log.space.is_listed else _ENTRIES_OF_A_RATIO
    return rows_of_table(_usual_entries(log), row_entries, checkpoint_bytes)


def rows_of_table(usual_entries: int, row_entries: int, checkpoint_bytes: int) -> int:
    wanted = max(usual_entries, _FEWEST_ROWS * row_entries, checkpoint_bytes // 4)
    return max(1, min(wanted, _MOST_GROWTH * usual_entries) // row_entries)


def _usual_entries(log: Log) -> int:
    free = free_memory(log.device)
    return CHUNK_ENTRIES["cpu"] if free is None else min(CHUNK_ENTRIES["cuda"], free // 2048)


class Scan:
    """Shows the rows from `first_step` on to `accumulators`, in their order.

    Args:
        swept_steps: the policies of which accumulators may ask for tiles, ascending.
        most_rows: a further bound on the rows of a chunk.
    """

    def __init__(
        self,
        log: Log,
        policies: PolicySource,
        accumulators: Sequence[Accumulator],
        swept_steps: np.ndarray,
        first_step: int = 0,
        most_rows: int | None = None,
    ) -> None:
        self._log, self._policies, self._accumulators, self._swept_steps = log, policies, accumulators, swept_steps
        self._rows = log.rows_of(first_step)
        self._most_rows = min(chunk_rows(log, policies.checkpoint_bytes), most_rows or log.n_rows)
        self._tile_rows = _TABLES_A_TILE * _usual_entries(log) // (log.leading.numel() * log.n_arms)

        wishes = [(each, each.first_steps_wanted(swept_steps)) for each in accumulators]
        self._tile_readers = [each for each, wish in wishes if wish is not None]
        unwanted = np.full(len(swept_steps), log.n_steps)
        first_steps = np.min([unwanted, *(wish for _, wish in wishes if wish is not None)], 0)
        self._first_rows = log.starts[first_steps]

    @property
    def work(self) -> int:
        """Roughly how many times a policy will be run on a row."""
        swept = (self._rows.stop - self._first_rows).sum()
        return int(swept) + _PASSES_OUTSIDE_SWEEP * (self._rows.stop - self._rows.start)

    def run(self, advance: Advance | None = None) -> None:
        started = time.perf_counter()
        for work in self._read_chunks():
            if advance:
                finished = time.perf_counter()
                advance(work, finished - started)
                started = finished

    def _read_chunks(self) -> Iterator[int]:
        """Yields each amount of work as it is done."""
        for rows in self._log.ranges(self._most_rows, self._rows):
            chunk = Chunk(self._log, self._policies, rows)
            for accumulator in self._accumulators:
                accumulator.add_chunk(chunk)
            yield _PASSES_OUTSIDE_SWEEP * len(chunk)
            for tile in self._sweep(chunk):
                for accumulator in self._tile_readers:
                    accumulator.add_tile(tile)
                yield len(tile.probabilities) * len(tile.chunk)
            for accumulator in self._accumulators:
                accumulator.end_chunk(chunk)

    def _sweep(self, chunk: Chunk) -> Iterator[Tile]:
        """Every policy that is wanted on the chunk. Those that it holds already are copied in, not run again."""
        steps, stop = self._swept_steps, chunk.rows.stop
        wanted = np.flatnonzero(self._first_rows < stop)
        if not len(wanted):
            return
        first_rows = self._first_rows.clip(chunk.rows.start, stop)
        is_held = np.isin(steps, chunk.steps_run)
        rows_to_run = np.where(is_held, stop, first_rows) - chunk.rows.start

        size, end = max(1, min(self._tile_rows // len(chunk), _MOST_POLICIES)), int(wanted[-1]) + 1
        blocks = [slice(start, min(start + size, end)) for start in range(int(wanted[0]), end, size)]
        parts = [chunk.within(slice(int(first_rows[block].min()), stop)) for block in blocks]
        requests = [
            Request(steps[block], rows_to_run[block], part.place_in(chunk))
            for block, part in zip(blocks, parts, strict=True)
        ]
        for block, part, table in zip(blocks, parts, chunk.prepared_policies.run(requests), strict=True):
            for place in np.flatnonzero(is_held[block]).tolist():
                own = chunk.within(slice(int(first_rows[block][place]), stop))
                table[place, ..., own.place_in(part), :] = own.policy(int(steps[block][place]))
            yield Tile(part, block, table)
