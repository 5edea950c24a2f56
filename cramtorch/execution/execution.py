"""The hot path: checkpoints, reloaded in blocks and run on the log's contexts in chunks that fit the cache."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from cramtorch.calling.policy_calls import restrict
from cramtorch.estimators.log import Log, Tile
from cramtorch.estimators.protocol import WantedRows
from cramtorch.execution.attention import keep_padding_blank
from cramtorch.execution.executor import BlockExecutor
from cramtorch.execution.frozen import Advance, Encoder
from cramtorch.execution.groups import Group, find_distinct, group_contexts, place
from cramtorch.execution.loading import Block, Checkpoints, free_memory, load_blocks
from cramtorch.execution.products import Products
from cramtorch.execution.recall import Recall
from cramtorch.execution.runnable import Runnable
from cramtorch.execution.tiles import VECTOR_ROWS, TileSource, divide, divide_rows
from cramtorch.execution.tracing import TRIAL_ROWS
from cramtorch.structured.segments import SegmentedContexts

# A chunk's size is for each of the first few threads.
CPU_CHUNK_BYTES, CPU_BLOCK_BYTES, _MOST_THREADS = 2**23, 2**26, 4
# Just under the largest block that glibc will keep for reuse.
_KEPT_BYTES = 31 * 2**20
_LONG_CALL_ROWS = 2048


def _prepare_cpu_chunks() -> int:
    """Their size in bytes.

    glibc hands freed memory back to the system, to fault it in again for the next chunk, until it has seen one larger
    block freed. This one is never touched.
    """
    torch.empty(_KEPT_BYTES, dtype=torch.uint8, device="cpu")
    return CPU_CHUNK_BYTES * min(torch.get_num_threads(), _MOST_THREADS)


class ModuleSource(TileSource):
    """Checkpoints that are loaded into a module.

    Args:
        module: a private copy in `eval()` mode, on the log's device.
        contexts: a store's, or one tensor (..., rows, *context_shape).
        precision: "full", or the type to autocast to.
        constant: the names of the tensors that are the same in all checkpoints, and that `module` already holds.
        room: the bytes that joined contexts, features and remembered probabilities may take.

    Attributes:
        advance: told of each piece of work: its policies times its rows, and its seconds with the reader's.
    """

    is_reloaded = True

    def __init__(
        self,
        log: Log,
        module: nn.Module,
        checkpoints: Checkpoints,
        contexts: SegmentedContexts | Tensor,
        precision: str = "full",
        *,
        constant: Collection[str] = (),
        saved_steps: np.ndarray | None = None,
        room: int = 0,
    ) -> None:
        super().__init__(log)
        self.saved_steps, self.first_step = saved_steps, 0 if saved_steps is None else int(saved_steps[0])
        self.advance: Advance = lambda work, seconds: None
        self._checkpoints, self._device, self._room = checkpoints, log.rewards.device, room
        self._precision = None if precision == "full" else getattr(torch, precision)
        self._tolerance = 5e-2 if self._precision else 1e-4

        free, state = free_memory(self._device), module.state_dict()
        self._names = [name for name in state if name not in constant]
        self._chunk_bytes = _prepare_cpu_chunks() if free is None else max(1, free // 32)
        state_bytes = sum(state[name].nbytes for name in self._names)
        self._most_policies = max(1, (CPU_BLOCK_BYTES if free is None else free // 8) // max(1, state_bytes))
        keep_padding_blank(module)
        self._whole = whole = Runnable(module)
        self._executors: dict[Runnable, tuple[BlockExecutor, int]] = {}
        self._products = Products()
        self._recall = Recall((room if free is None else min(room, free)) // 8)

        n_rows = log.rewards.shape[-1]
        if not whole.broadcasts:
            # Each call of a user's module may do work that no row enters, such as an item tower's.
            self._least_rows = min(max(1, n_rows), _LONG_CALL_ROWS)
        if isinstance(contexts, Tensor):
            groups = [Group(whole, np.arange(n_rows), contexts, log.n_arms, log.rewards.ndim - 1)]
        else:
            groups = group_contexts(whole, contexts, room // 2)
        # A policy meets half of the rows on average. Masks would make equal contexts differ.
        most = min(n_rows // 3, 8 * self._tile_entries // (self._block_size * self._row_entries))
        distinct = find_distinct(groups[0], most) if log.available is None and len(groups) == 1 else None
        self._groups: list[Group] | None = place(groups, self._device)
        self._distinct = distinct and (place([distinct[0]], self._device), distinct[1].to(self._device))
        self._needs_default_device = False
        if self._device.type == "cuda" and groups and not whole.broadcasts:
            self._needs_default_device = not self._runs_as_it_is(groups[0])

    def spare_frozen_work(self, advance: Advance) -> None:
        """Do now, once, whatever is the same for every checkpoint. `advance` is told of the rows that are done."""
        groups = self._distinct[0] if self._distinct else self._groups
        if self._whole.broadcasts or not groups:
            return
        with self._running():
            encoder = Encoder(self._whole, self._ends, self.log.available, self._device, self._tolerance)
            encoded = encoder.encode(groups, self._room // 2, advance)
        if encoded and self._distinct:
            self._groups, self._distinct = None, (place(encoded, self._device), self._distinct[1])
        elif encoded:
            self._groups = place(encoded, self._device)

    def sweep(self, steps: np.ndarray, wanted: WantedRows) -> Iterator[Tile]:
        for policies, rows, tile in self._sweep(steps, wanted):
            yield Tile(self.log, policies, rows, restrict(tile, self._available(rows)))

    def probabilities(self, step: int, first_row: int = 0, stop: int | None = None) -> Tensor:
        """Several estimators and checks ask for the same few policies, so the answers are kept while there is room."""
        logged = self.log.probabilities[..., first_row:stop, :]
        asked, whole = slice(first_row, first_row + logged.shape[-2]), logged.new_empty(logged.mT.shape).mT
        missing = self._recall.fill(int(step), asked, whole)
        if missing.start < missing.stop:
            for _, rows, tile in self._sweep(np.array([step]), lambda _: missing):
                whole[..., rows.start - first_row : rows.stop - first_row, :] = tile[0]
            self._recall.keep(
                int(step), missing.start, whole[..., missing.start - first_row : missing.stop - first_row, :]
            )
        return restrict(whole, self._available(asked))

    def _sweep(self, steps: np.ndarray, wanted: WantedRows) -> Iterator[tuple[slice, slice, Tensor]]:
        """As `sweep`, before the mask is applied."""
        start = time.perf_counter()
        for policies, block in self._load(steps):
            block_steps, table = steps[policies], None
            block_rows = wanted(block_steps)
            if self._distinct:
                everything = slice(0, sum(len(group.rows) for group in self._distinct[0]))
                if self._groups is None or everything.stop < block_rows.stop - block_rows.start:
                    table = self._run(block, self._distinct[0], everything, None, None).mT
            for rows in self.stretches(policies, block_rows):
                if self._distinct and table is not None:
                    places = self._distinct[1][..., None, rows]
                    yield policies, rows, table.gather(-1, places.expand(*table.shape[:-1], -1)).mT
                else:
                    yield policies, rows, self._run(block, self._groups or [], rows, block_steps, wanted)
                self.advance(block.size * (rows.stop - rows.start), -start + (start := time.perf_counter()))

    def _load(self, steps: np.ndarray) -> Iterator[tuple[slice, Block]]:
        """Blocks that are halved whenever one does not fit in the device's memory."""
        done = 0
        while done < len(steps):
            groups = self.blocks(slice(done, len(steps)), self._most_policies)
            blocks = load_blocks(self._checkpoints, [steps[group] for group in groups], self._names, self._device)
            for policies in groups:
                try:
                    block = next(blocks)
                except torch.OutOfMemoryError:
                    if policies.stop - policies.start == 1:
                        raise
                    self._most_policies = (policies.stop - policies.start) // 2
                    break
                yield policies, block
                done = policies.stop

    def _run(
        self, block: Block, groups: list[Group], rows: slice, steps: np.ndarray | None, wanted: WantedRows | None
    ) -> Tensor:
        """(policies, ..., rows, arms), with 0 where a part of the block is not `wanted`, and for absent arms."""
        log = self.log
        # Arms lie outermost in memory: torch reduces over a short last dimension slowly.
        tile = log.probabilities.new_zeros(block.size, *log.rewards.shape[:-1], log.n_arms, rows.stop - rows.start).mT
        present: dict[Runnable, list[Group]] = {}
        for group in groups:
            if group.rows[0] < rows.stop and group.rows[-1] >= rows.start:
                present.setdefault(group.network, []).append(group)
        with self._running():
            for network, own in present.items():
                if network not in self._executors:
                    self._executors[network] = self._try_ways([each for each in groups if each.network is network])
                while True:
                    try:
                        self._fill(tile, block, own, rows, steps, wanted, is_alone=len(present) == 1)
                        break
                    except torch.OutOfMemoryError:
                        if self._chunk_bytes <= self._executors[network][0].row_bytes:
                            raise
                        self._chunk_bytes //= 2
        return tile

    def _fill(
        self,
        tile: Tensor,
        block: Block,
        groups: list[Group],
        rows: slice,
        steps: np.ndarray | None,
        wanted: WantedRows | None,
        is_alone: bool,
    ) -> None:
        """Run one network's groups; `is_alone` if no other has rows in the tile."""
        executor, trial_bytes = self._executors[groups[0].network]
        budget = max(1, self._chunk_bytes // executor.row_bytes)
        parts = [group.within(rows) for group in groups]
        longest = max(1, *(part.stop - part.start for part in parts))
        together = executor.most_together(budget, longest) if block.stacked else block.size
        # Narrower contexts than the trial's make smaller tensors.
        budgets = [budget * trial_bytes // group.row_bytes for group in groups]
        for policies in divide(slice(0, block.size), together):
            needed = rows if steps is None or wanted is None else wanted(steps[policies])
            start, stop = max(needed.start, rows.start), min(needed.stop, rows.stop)
            target, step = tile[policies], None
            if steps is not None and policies.stop - policies.start == 1 and start < stop:
                step = int(steps[policies.start])
                missing = self._recall.fill(step, slice(start, stop), target[0, ..., start - rows.start :, :])
                start, stop = missing.start, missing.stop
            if start >= stop:
                continue
            if len(groups) == 1:
                start = max(rows.start, start - (start - stop) % VECTOR_ROWS)
            part = block.part(policies)
            forward = executor.bind(part)
            for group, most in zip(groups, budgets, strict=True):
                for chunk in divide_rows(group.within(slice(start, stop)), most // (part.size if part.stacked else 1)):
                    piece = group.part(chunk)
                    output = forward(*piece.inputs(self.log.available, self._device))
                    target[..., piece.places(self._device, rows.start), : group.n_arms] = output.to(tile.dtype)
            # The diagnostics and each adaptive split ask for late policies on much the same rows before their own.
            if step is not None and block.size > 1 and is_alone and start < (own := min(stop, self.log.starts[step])):
                self._recall.keep(step, start, target[0, ..., start - rows.start : own - rows.start, :])

    def _try_ways(self, groups: list[Group]) -> tuple[BlockExecutor, int]:
        """An executor for the groups' network, and the bytes of a row of the contexts that it was tried on."""
        widest = max(groups, key=lambda group: group.row_bytes)
        inputs = widest.sample(TRIAL_ROWS).inputs(self.log.available, self._device)
        has_one_shape = all(group.shapes == widest.shapes for group in groups)
        executor = BlockExecutor(widest.network, self._ends, *inputs, self._tolerance, self._products, has_one_shape)
        return executor, widest.row_bytes

    def _runs_as_it_is(self, group: Group) -> bool:
        """A module that was written for the CPU may make tensors without naming their device."""
        try:
            with self._running():
                self._whole(*group.sample(2).inputs(self.log.available, self._device))
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:
            return False
        return True

    @cached_property
    def _ends(self) -> Block:
        """Nearly all that changes at all differs between the first checkpoint and the last."""
        steps = np.array([0, self.log.n_steps - 1]) if self.saved_steps is None else self.saved_steps[[0, -1]]
        return next(load_blocks(self._checkpoints, [steps], self._names, self._device))

    @contextmanager
    def _running(self) -> Iterator[None]:
        # Autocast's cache would go on serving the weights of the checkpoint that was loaded before.
        kind = "cuda" if self._device.type == "cuda" else "cpu"
        autocast = torch.autocast(kind, self._precision, bool(self._precision), cache_enabled=False)
        with torch.no_grad(), autocast, self._device if self._needs_default_device else nullcontext():
            yield

    def _available(self, rows: slice) -> Tensor | None:
        return None if self.log.available is None else self.log.available[..., rows, :]
