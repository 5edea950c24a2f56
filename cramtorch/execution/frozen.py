"""Work that is the same for every checkpoint is done once for each row, and its results stand in for the contexts.

Each chunk of rows is cut anew, since a module may take another path on other rows. Chunks whose live parts turn out
alike are joined again. A chunk that cannot be cut keeps its contexts and the whole module.
"""

import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from cramtorch.execution.groups import Group, join
from cramtorch.execution.heads import Head, HeadRecorder
from cramtorch.execution.loading import Block
from cramtorch.execution.ranges import divide
from cramtorch.execution.runnable import Runnable, agree
from cramtorch.execution.shortcuts import FrozenParts, Shortcut, cut_at_parts
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree

_CHUNK_BYTES, _WINDOW_BYTES = 2**24, 2**27
# The share of the work that must be frozen for features to be worth keeping in memory, and on disk.
_WORTH_MEMORY, _WORTH_DISK = 0.2, 0.8
# A second number of rows is tried where the first is also the width of some layer.
_TRIAL_ROWS = (7, 11)
_CHECKED_ROWS = 4

# Is told how much more work is done, and the seconds that it took.
Advance = Callable[[int, float], None]
# From contexts and their mask to the live part of the module, its contexts, and the probabilities.
Cut = Callable[[Tree, Tensor | None], tuple[Head | Shortcut, Tree, Tensor]]


@dataclass(frozen=True)
class _Method:
    """Attributes:
    share: of the work, that it spares.
    largest, feature_bytes: the largest intermediate tensor, and the features, for each byte of the contexts.
    """

    cut: Cut
    share: float
    largest: float
    feature_bytes: float


class Encoder:
    """Args:
    ends: the changing tensors of the first and the last checkpoint.
    available: the log's mask.
    tolerance: how far the live part's probabilities may be from the whole module's.
    """

    def __init__(
        self, whole: Runnable, ends: Block, available: Tensor | None, device: torch.device, tolerance: float
    ) -> None:
        self._whole, self._available, self._device, self._tolerance = whole, available, device, tolerance
        self._first, self._last = (ends.part(slice(place, place + 1)).shared for place in (0, 1))
        self._known: list[Head | Shortcut] = []

    def encode(self, groups: list[Group], room: int, advance: Advance) -> list[Group] | None:
        """The same rows as features, or None if that does not pay. Beyond `room` bytes they go to temporary files."""
        n_bytes = sum(group.row_bytes * len(group.rows) for group in groups)
        for method in self._methods(max(groups, key=lambda group: group.row_bytes)):
            size = n_bytes * method.feature_bytes
            if size <= room or (
                method.share >= _WORTH_DISK and 2 * size < shutil.disk_usage(tempfile.gettempdir()).free
            ):
                break
        else:
            return None
        self._whole.load(self._last)
        encoded = []
        for window in divide(slice(0, n_rows := sum(len(g.rows) for g in groups)), int(n_rows * _WINDOW_BYTES / size)):
            chunks = []
            for group in groups:
                stride = int(_CHUNK_BYTES / (method.largest * group.row_bytes))
                for part in divide(group.within(window), stride):
                    start = time.perf_counter()
                    chunks.append(self._cut_or_keep(method.cut, group.part(part)))
                    advance(part.stop - part.start, time.perf_counter() - start)
            for group in join(chunks):
                room -= group.row_bytes * len(group.rows)
                encoded.append(group if room >= 0 else replace(group, tree=trees.map_tree(_paged, group.tree)))
        return encoded

    def _methods(self, group: Group) -> Iterator[_Method]:
        """Those that spare enough, and that give the first checkpoint's probabilities from a pass of the last."""
        for propose in (self._by_calls, self._by_parts)[not self._whole.can_overwrite(self._last) :]:
            for n_rows in _TRIAL_ROWS:
                sample = group.sample(n_rows)
                contexts, available = sample.inputs(self._available, self._device)
                try:
                    self._whole.load(self._last)
                    cut, share, largest, (network, features, _) = propose(contexts, available)
                    if share < _WORTH_MEMORY:
                        return
                    self._whole.load(self._first)
                    network.load(self._first)
                    few = partial(_rearranged, n_rows=n_rows)
                    expected = self._whole(few(contexts), few(available))
                    is_right = self._gives(network, few(features), few(available), expected)
                except torch.OutOfMemoryError:
                    raise
                except Exception:
                    break
                if is_right:
                    n_bytes = sample.row_bytes * n_rows
                    kept = sum(leaf.nbytes for leaf in trees.leaves(features).values())
                    yield _Method(cut, share, largest / n_bytes, max(1, kept) / n_bytes)
                    break

    def _by_calls(self, contexts: Tree, available: Tensor | None) -> tuple[Cut, float, int, tuple]:
        def cut(contexts: Tree, available: Tensor | None) -> tuple[Head, Tree, Tensor]:
            recorder = HeadRecorder(self._whole, self._last, contexts, available)
            return recorder.head, recorder.features, recorder.output

        trial = HeadRecorder(self._whole, self._last, contexts, available)
        share = trial.frozen_work / (trial.frozen_work + trial.live_work)
        return cut, share, trial.largest, (trial.head, trial.features, trial.output)

    def _by_parts(self, contexts: Tree, available: Tensor | None) -> tuple[Cut, float, int, tuple]:
        trial = FrozenParts(self._whole, self._last, contexts, available)
        cut = partial(cut_at_parts, self._whole, trial.parts)
        return cut, trial.spared_work / (trial.frozen_work + trial.live_work), trial.largest, cut(contexts, available)

    def _cut_or_keep(self, cut: Cut, chunk: Group) -> Group:
        n_rows = len(chunk.rows)
        contexts, available = chunk.inputs(self._available, self._device)
        # Where the number of rows is also some other size, one is mistaken for the other. More rows tell them apart.
        for extra in (0, 1, 2) if n_rows > 1 else (1, 2, 4):
            more = partial(_repeated, n_rows=n_rows, extra=extra)
            try:
                network, features, output = cut(more(contexts), more(available))
                few = partial(_rearranged, n_rows=n_rows + extra)
                known = next((each for each in self._known if each.is_like(network, self._last)), None)
                if known is None and self._gives(network, few(features), few(more(available)), few(output)):
                    self._known.append(known := network)
            except torch.OutOfMemoryError:
                raise
            except Exception:
                break
            if known is not None:
                return Group(
                    known, chunk.rows, trees.map_tree(lambda leaf: leaf[:n_rows].cpu(), features), chunk.n_arms
                )
        return chunk

    def _gives(self, network: Runnable, features: Tree, available: Tensor | None, expected: Tensor) -> bool:
        try:
            return agree(network(features, available), expected, self._tolerance)
        except torch.OutOfMemoryError:
            raise
        except Exception:
            return False


def _rearranged(tree: Tree, n_rows: int) -> Tree:
    """A few of the rows, in another order and number: a live part that has a row count built in then fails."""
    places = -np.arange(1, _CHECKED_ROWS + 1 + (n_rows == _CHECKED_ROWS)) % n_rows
    return trees.take_rows(tree, torch.from_numpy(places))


def _repeated(tree: Tree, n_rows: int, extra: int) -> Tree:
    return trees.take_rows(tree, torch.from_numpy(np.arange(n_rows + extra) % n_rows)) if extra else tree


def _paged(tensor: Tensor) -> Tensor:
    """A copy that the system may drop from memory, and read again from a temporary file."""
    if not tensor.numel():
        return tensor
    with tempfile.TemporaryFile() as file:
        # Writing finds a full disk as an OSError, where a mapping would end the process.
        tensor.contiguous().view(-1).view(torch.uint8).numpy().tofile(file)
        return torch.from_numpy(np.memmap(file, mode="r+")).view(tensor.dtype).view(tensor.shape)
