"""A chunk's contexts, arranged for few and large calls. Rows of equal shapes are joined; none is ever padded."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from cramtorch.logs.devices import free_memory, upload
from cramtorch.structured import trees
from cramtorch.structured.segments import SegmentedContexts
from cramtorch.structured.trees import Tree

_SAMPLE_ROWS = 2048


@dataclass(frozen=True, eq=False)
class Group:
    """Rows that a module can take in one call.

    Attributes:
        rows: their places in the chunk, ascending. Only a sample may hold one twice.
        tree: their contexts, each tensor with `row_dim` leading dimensions before the rows.
    """

    rows: np.ndarray
    tree: Tree
    n_arms: int
    row_dim: int = 0
    is_sample: bool = False

    @cached_property
    def shapes(self) -> Hashable:
        return self.n_arms, trees.layout(self.tree)

    @cached_property
    def row_bytes(self) -> int:
        return max(1, sum(leaf.nbytes for leaf in trees.leaves(self.tree).values()) // max(1, len(self.rows)))

    def within(self, rows: slice) -> slice:
        """The part of the group that lies in a range of the chunk's rows."""
        return slice(*self.rows.searchsorted((rows.start, rows.stop)).tolist())

    def part(self, part: slice) -> "Group":
        tree = trees.map_tree(lambda leaf: leaf.narrow(self.row_dim, part.start, part.stop - part.start), self.tree)
        return Group(self.rows[part], tree, self.n_arms, self.row_dim)

    def sample(self, n_rows: int) -> "Group":
        """Exactly so many rows, spread over the group or repeated."""
        return self.take(np.linspace(0, len(self.rows) - 1, n_rows).round().astype(int))

    def take(self, places: np.ndarray) -> "Group":
        def select(leaf: Tensor) -> Tensor:
            return leaf.index_select(self.row_dim, upload(places, leaf.device))

        return Group(self.rows[places], trees.map_tree(select, self.tree), self.n_arms, self.row_dim, is_sample=True)

    def places(self, device: torch.device, first_row: int = 0) -> slice | Tensor:
        """An index of the rows, in a table that begins at `first_row`."""
        start, stop = int(self.rows[0]) - first_row, int(self.rows[-1]) + 1 - first_row
        if stop - start == len(self.rows) and not self.is_sample:
            return slice(start, stop)
        return upload(self.rows - first_row, device)

    def inputs(self, available: Tensor | None, device: torch.device) -> tuple[Tree, Tensor | None]:
        """The contexts on the device, and their part of the chunk's mask."""
        mask = None if available is None else available[..., self.places(device), : self.n_arms]
        return trees.map_tree(lambda leaf: upload(leaf, device), self.tree), mask


def group_contexts(contexts: SegmentedContexts, room: int) -> list[Group]:
    """One group for each set of shapes. Joining copies, so contexts beyond `room` bytes stay in their segments."""
    segments = [Group(np.arange(rows.start, rows.stop), tree, n_arms) for rows, tree, n_arms in contexts.pieces()]
    if len(segments) == 1 or contexts.nbytes > room:
        return segments
    alike: dict[Hashable, list[Group]] = {}
    for segment in segments:
        alike.setdefault(segment.shapes, []).append(segment)
    return [
        Group(
            np.concatenate([part.rows for part in parts]), trees.concatenate([p.tree for p in parts]), parts[0].n_arms
        )
        for parts in alike.values()
    ]


def place(groups: list[Group], device: torch.device) -> list[Group]:
    """Contexts move to the device once if they take under a quarter of its free memory, and call by call if not."""
    free = free_memory(device)
    if free is not None and sum(group.row_bytes * len(group.rows) for group in groups) > free // 4:
        return groups
    return [replace(group, tree=trees.map_tree(partial(upload, device=device), group.tree)) for group in groups]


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
    distinct = Group(np.arange(len(firsts)), rows[firsts], group.n_arms)
    return distinct, torch.from_numpy(found).view(values.shape[: row_dim + 1])
