"""The log's contexts, arranged for few and large calls. Rows of equal shapes are joined; none is ever padded."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cramtorch.execution.loading import free_memory, upload
from cramtorch.execution.runnable import Runnable
from cramtorch.execution.tracing import TRIAL_ROWS
from cramtorch.structured import trees
from cramtorch.structured.segments import SegmentedContexts
from cramtorch.structured.trees import Tree

_SAMPLE_ROWS = 2048


@dataclass(frozen=True, eq=False)
class Group:
    """Rows that one network can take in one call.

    Attributes:
        rows: their places in the log, ascending.
        tree: their contexts, each tensor with `row_dim` leading dimensions before the rows.
    """

    network: Runnable
    rows: np.ndarray
    tree: Tree
    n_arms: int
    row_dim: int = 0

    @property
    def shapes(self) -> Hashable:
        return self.n_arms, *((name, leaf.dtype, leaf.shape[1:]) for name, leaf in trees.leaves(self.tree).items())

    @cached_property
    def row_bytes(self) -> int:
        return max(1, sum(leaf.nbytes for leaf in trees.leaves(self.tree).values()) // max(1, len(self.rows)))

    def within(self, rows: slice) -> slice:
        """The part of the group that lies in a range of the log's rows."""
        return slice(*self.rows.searchsorted((rows.start, rows.stop)).tolist())

    def part(self, part: slice) -> "Group":
        tree = trees.map_tree(lambda leaf: leaf.narrow(self.row_dim, part.start, part.stop - part.start), self.tree)
        return replace(self, rows=self.rows[part], tree=tree)

    def sample(self, n_rows: int) -> "Group":
        """Exactly so many rows, spread over the group or repeated."""
        places = np.linspace(0, len(self.rows) - 1, n_rows).round().astype(int)

        def take(leaf: Tensor) -> Tensor:
            return leaf.index_select(self.row_dim, upload(torch.from_numpy(places), leaf.device))

        return replace(self, rows=self.rows[places], tree=trees.map_tree(take, self.tree))

    def places(self, device: torch.device, first_row: int = 0) -> slice | Tensor:
        """An index of the rows, in a table that begins at `first_row`."""
        start, stop = int(self.rows[0]) - first_row, int(self.rows[-1]) + 1 - first_row
        # Only a sample, which is small, may hold a row twice.
        if stop - start == len(self.rows) and (len(self.rows) > TRIAL_ROWS or (np.diff(self.rows) == 1).all()):
            return slice(start, stop)
        return upload(torch.from_numpy(self.rows - first_row), device)

    def inputs(self, available: Tensor | None, device: torch.device) -> tuple[Tree, Tensor | None]:
        """The contexts on the device, and their part of the log's mask."""
        mask = None if available is None else available[..., self.places(device), : self.n_arms]
        return trees.map_tree(lambda leaf: upload(leaf, device), self.tree), mask


def group_contexts(network: Runnable, contexts: SegmentedContexts, room: int) -> list[Group]:
    """Joining copies, so contexts of more than `room` bytes stay in their segments."""
    groups = [
        Group(network, np.arange(rows.start, rows.stop), tree, n_arms) for rows, tree, n_arms in contexts.pieces()
    ]
    return join(groups) if contexts.nbytes <= room else groups


def join(groups: list[Group]) -> list[Group]:
    """One group for each network and set of shapes."""
    alike: dict[Hashable, list[Group]] = {}
    for group in groups:
        alike.setdefault((group.network, group.shapes), []).append(group)
    return [parts[0] if len(parts) == 1 else _concatenate(parts) for parts in alike.values()]


def _concatenate(parts: list[Group]) -> Group:
    rows = np.concatenate([part.rows for part in parts])
    columns = map(torch.cat, zip(*(trees.leaves(part.tree).values() for part in parts), strict=True))
    tree = trees.map_tree(lambda _: next(columns), parts[0].tree)
    if (np.diff(rows) < 0).any():
        order = rows.argsort()
        rows, tree = rows[order], trees.take_rows(tree, torch.from_numpy(order))
    return replace(parts[0], rows=rows, tree=tree)


def place(groups: list[Group], device: torch.device) -> list[Group]:
    """Contexts move to the device once if they take under a quarter of its free memory, and chunk by chunk if not."""
    free = free_memory(device)
    if free is not None and sum(group.row_bytes * len(group.rows) for group in groups) > free // 4:
        return groups
    return [replace(group, tree=trees.to_device(group.tree, device)) for group in groups]


def find_distinct(group: Group, most: int) -> tuple[Group, Tensor] | None:
    """The distinct contexts and each row's place among them, if there are at most `most`."""
    values, row_dim = group.tree, group.row_dim
    if not isinstance(values, Tensor) or not values.is_cpu or not values.numel():
        return None
    rows = values.flatten(0, row_dim)
    as_bytes = rows.reshape(len(rows), -1).contiguous().view(torch.uint8).numpy()
    sample = as_bytes[: min(_SAMPLE_ROWS, 64 + len(rows) // 16)]
    # Equal rows have equal sums, so this settles the usual case without a loop over rows.
    sums = (sample.view(np.uint32) if sample.shape[1] % 4 == 0 else sample).sum(1)
    if len(np.unique(sums)) > min(most, 0.99 * len(sample)):
        return None
    places: dict[bytes, int] = {}
    found = np.empty(len(rows), dtype=np.int64)
    for start in range(0, len(rows), _SAMPLE_ROWS):
        keys = as_bytes[start : start + _SAMPLE_ROWS].view(f"V{as_bytes.shape[1]}").ravel().tolist()
        found[start : start + len(keys)] = [places.setdefault(key, len(places)) for key in keys]
        if len(places) > most:
            return None
    firsts = torch.from_numpy(np.unique(found, return_index=True)[1])
    distinct = Group(group.network, np.arange(len(firsts)), rows[firsts], group.n_arms)
    return distinct, torch.from_numpy(found).view(values.shape[: row_dim + 1])
