"""A chunk of a log's rows: the only place where the arms axis exists. Whoever reads it reduces it there and then."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cramtorch.logs.arm_tables import arranged, at_actions, join_rows, take_rows, uniform_like
from cramtorch.logs.devices import upload
from cramtorch.logs.log import Log
from cramtorch.logs.policies import PolicySource, PreparedPolicies, Request
from cramtorch.logs.ranges import place_in

# Variances and diagnostics that are dear to compute come from about this many rows × arms, or this many rows.
_SAMPLE_ENTRIES, _LEAST_SAMPLE_ROWS = 2**20, 500

# Gives a table (..., rows, arms) for the rows of a chunk, such as a fixed policy's probabilities.
TableMaker = Callable[["Chunk"], Tensor]


@dataclass
class _Cache:
    """What all the parts of one chunk share, so that nothing is read or run twice."""

    rows: slice
    values: dict[Hashable, Any] = field(default_factory=dict)
    policy_pieces: dict[int, list[tuple[slice, Tensor]]] = field(default_factory=dict)


class Sample(NamedTuple):
    """Evenly spaced rows of a chunk.

    Attributes:
        rows: their places in the log's shard.
        places: their places in the chunk; None if they are all its rows.
    """

    rows: np.ndarray
    places: Tensor | None

    def of(self, table: Tensor) -> Tensor:
        """The sample's rows of the chunk's `table` (..., rows, arms)."""
        return table if self.places is None else take_rows(table, self.places)


class Chunk:
    """Consecutive rows of a log. Its tables are (..., rows, arms), are made on first use, and must not be changed."""

    def __init__(self, log: Log, policies: PolicySource, rows: slice, cache: _Cache | None = None) -> None:
        self.log, self.rows = log, rows
        self._policies, self._cache = policies, cache or _Cache(rows)

    def __len__(self) -> int:
        return self.rows.stop - self.rows.start

    def within(self, rows: slice) -> "Chunk":
        """The part that lies in a range of the log's rows. It may be empty."""
        start = min(max(rows.start, self.rows.start), self.rows.stop)
        stop = max(min(rows.stop, self.rows.stop), start)
        return Chunk(self.log, self._policies, slice(start, stop), self._cache)

    def from_step(self, first_step: int, stop_step: int | None = None) -> "Chunk":
        return self.within(self.log.rows_of(first_step, stop_step))

    def place_in(self, larger: "Chunk | slice") -> slice:
        """Where its rows are in a chunk, or a range of the log's rows, that holds them."""
        return place_in(self.rows, larger if isinstance(larger, slice) else larger.rows)

    def sample(self, stride: int | None = None) -> Sample:
        """Every `stride`-th row. Rows are counted across shards, so the sample is the same however they are split."""
        log = self.log
        stride = stride or -(-log.n_rows // max(_LEAST_SAMPLE_ROWS, _SAMPLE_ENTRIES // log.n_arms))
        if stride == 1:
            return Sample(np.arange(self.rows.start, self.rows.stop), None)
        if log.shards.count == 1:
            places = np.arange(-self.rows.start % stride, len(self), stride)
        else:
            places = np.flatnonzero(log.row_numbers(self.rows) % stride == 0)
        return Sample(self.rows.start + places, upload(places, log.device))

    def shared(self, make: Callable[["Chunk"], Tensor], row_dim: int = -2) -> Tensor:
        """These rows of what `make` gives for the whole chunk. It is called once, however many ask."""
        return self._own_rows(self._once(make), row_dim)

    def chosen(self, table: Tensor) -> Tensor:
        """(..., rows) the entries of `table` at the actions taken, in its own type."""
        return at_actions(table, self.actions)

    @property
    def actions(self) -> Tensor:
        return self.log.actions[..., self.rows]

    @property
    def rewards(self) -> Tensor:
        return self.log.rewards[..., self.rows]

    @property
    def propensities(self) -> Tensor:
        return self.log.propensities[..., self.rows]

    @property
    def available(self) -> Tensor | None:
        """None where every arm always was."""
        return self.shared(Chunk._read_mask) if self.log.has_mask else None

    @property
    def probabilities(self) -> Tensor:
        """Those of the logging policy. On a row that `is_chosen_only`, the other arms have 0."""
        return self._own_rows(self._once(Chunk._read_logged)[0], -2)

    @property
    def predictions(self) -> Tensor | None:
        """The learner's own predicted rewards, from before it learned from the row; None if it made none."""
        predictions = self._once(Chunk._read_logged)[1]
        return None if predictions is None else self._own_rows(predictions, -2)

    @property
    def is_chosen_only(self) -> Tensor:
        """(rows, 1) bool, where only the chosen action's probability is known."""
        return self.shared(Chunk._mark_chosen_only)

    @property
    def filled_probabilities(self) -> Tensor:
        """`probabilities`, with equal shares where they are not known. It depends on the draw: never score with it."""
        return self.shared(Chunk._fill_evenly) if self.log.has_chosen_only_steps else self.probabilities

    def uniform_policy(self) -> Tensor:
        if self.log.space.is_listed:
            return uniform_like(self.probabilities, self.available)
        return self._read("uniform", self.rows)

    def policy(self, step: int) -> Tensor:
        """The probabilities of π_step. It is run only on the rows that it has not met yet."""
        pieces = self._cache.policy_pieces.setdefault(step, [])
        tables, position = [], self.rows.start
        while position < self.rows.stop:
            found = next((piece for piece in pieces if piece[0].start <= position < piece[0].stop), None)
            if found is None:
                stop = min([self.rows.stop, *(rows.start for rows, _ in pieces if rows.start > position)])
                pieces.append(found := (slice(position, stop), self._run(step, position, stop)))
            rows, table = found
            tables.append(table[..., position - rows.start : self.rows.stop - rows.start, :])
            position = rows.stop
        return join_rows(tables)

    @property
    def steps_run(self) -> list[int]:
        """The policies whose probabilities on some rows of the whole chunk are held already."""
        return list(self._cache.policy_pieces)

    @property
    def prepared_policies(self) -> PreparedPolicies:
        """For the whole chunk."""
        return self._once(Chunk._prepare)

    def _once(self, make: Callable[["Chunk"], Any]) -> Any:
        cache = self._cache
        if make not in cache.values:
            cache.values[make] = make(Chunk(self.log, self._policies, cache.rows, cache))
        return cache.values[make]

    def _own_rows(self, whole: Tensor, row_dim: int) -> Tensor:
        if self.rows == self._cache.rows:
            return whole
        return whole.narrow(row_dim, self.rows.start - self._cache.rows.start, len(self))

    def _prepare(self) -> PreparedPolicies:
        return self._policies.prepare(self.rows, self.available)

    def _run(self, step: int, start: int, stop: int) -> Tensor:
        rows = slice(start - self._cache.rows.start, stop - self._cache.rows.start)
        (table,) = self.prepared_policies.run([Request(np.array([step]), np.array([rows.start]), rows)])
        return table[0]

    def _read(self, name: str, rows: slice) -> Any:
        table = self.log.source.table(name, rows)
        return None if table is None else upload(arranged(table), self.log.device)

    def _read_mask(self) -> Tensor:
        return self._read("available", self.rows)

    def _read_logged(self) -> tuple[Tensor, Tensor | None]:
        """The probabilities and the predictions: from the log, or from each step's checkpoint."""
        log = self.log
        if not log.recomputed_steps.any():
            return self._read("probabilities", self.rows), self._read("predictions", self.rows)
        probabilities: list[Tensor] = []
        predictions: list[Any] = []
        for step, rows in log.steps.split(self.rows):
            if log.recomputed_steps[step]:
                acting, predicted = self.prepared_policies.act(step, self.within(rows).place_in(self))
                self._cache.policy_pieces.setdefault(step, []).append((rows, acting))
            else:
                acting, predicted = self._read("probabilities", rows), self._read("predictions", rows)
            probabilities.append(acting)
            predictions.append(predicted)
        return join_rows(probabilities), None if log.chosen_predictions is None else join_rows(predictions)

    def _mark_chosen_only(self) -> Tensor:
        return self.log.steps.repeat(upload(self.log.chosen_only_steps, self.log.device), self.rows)[:, None]

    def _fill_evenly(self) -> Tensor:
        probabilities, available = self.probabilities, self.available
        is_unknown = (probabilities == 0) & self.is_chosen_only
        is_unknown = is_unknown if available is None else is_unknown & available
        rest = (1 - probabilities.sum(-1, keepdim=True)).clamp_min(0)
        return torch.where(is_unknown, rest / is_unknown.sum(-1, keepdim=True), probabilities)


@dataclass(frozen=True, eq=False)
class Tile:
    """A block of policies on some rows of a chunk. Where a policy is not wanted it holds finite, meaningless numbers.

    Attributes:
        policies: the block's place in the list of steps that are swept.
        probabilities: (policies, ..., rows, arms).
    """

    chunk: Chunk
    policies: slice
    probabilities: Tensor
    _values: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def from_step(self, first_step: int, stop_step: int | None = None) -> "Tile":
        part = self.chunk.from_step(first_step, stop_step)
        return Tile(part, self.policies, self.probabilities[..., part.place_in(self.chunk), :])

    def shared(self, make: Callable[["Tile"], Any]) -> Any:
        """What `make` gives for this tile. It is called once, however many ask."""
        if make not in self._values:
            self._values[make] = make(self)
        return self._values[make]


class Accumulator:
    """Reduces each chunk to a few numbers a row, or to sums. Estimators, checks and diagnostics are accumulators."""

    def add_chunk(self, chunk: Chunk) -> None:
        """Called once for each chunk, in the order of the rows."""

    def first_steps_wanted(self, swept_steps: np.ndarray) -> np.ndarray | None:
        """For each policy of the sweep, the step from whose rows on it is wanted; None if no tile is."""
        return None

    def add_tile(self, tile: Tile) -> None:
        """Called after `add_chunk` for each block of policies, in the order of their steps, if any is wanted."""

    def end_chunk(self, chunk: Chunk) -> None:
        """Called after the chunk's last tile."""
