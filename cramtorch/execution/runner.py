"""Running checkpoints on one chunk of the log's rows."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cramtorch.execution.attention import keep_padding_blank
from cramtorch.execution.executor import BlockExecutor
from cramtorch.execution.frozen import Encoder
from cramtorch.execution.groups import Group, find_distinct, group_contexts, place
from cramtorch.execution.loading import Block, CheckpointLoader, Checkpoints, free_memory
from cramtorch.execution.products import Products
from cramtorch.execution.ranges import VECTOR_ROWS, divide, divide_rows
from cramtorch.execution.runnable import Runnable
from cramtorch.execution.tracing import TRIAL_ROWS
from cramtorch.logs.arm_tables import arranged, empty_table, restrict
from cramtorch.policies.exploration.wrappers import NetworkPolicy
from cramtorch.structured import trees
from cramtorch.structured.segments import SegmentedContexts

# A call's size is for each of the first few threads.
CPU_CALL_BYTES, CPU_BLOCK_BYTES, _MOST_THREADS = 2**23, 2**26, 4
# Just under the largest block that glibc will keep for reuse.
_KEPT_BYTES = 31 * 2**20


class Request(NamedTuple):
    """Some checkpoints' probabilities on some rows of a chunk.

    Attributes:
        steps: ascending policy steps, all with a checkpoint.
        first_rows: for each step, the first row of the chunk that it is wanted on; `rows.stop` or more if on none.
        rows: of the chunk, with explicit start and stop.
    """

    steps: np.ndarray
    first_rows: np.ndarray
    rows: slice


def _prepare_cpu_calls() -> int:
    """Their size in bytes.

    glibc hands freed memory back to the system, to fault it in again for the next call, until it has seen one larger
    block freed. This one is never touched.
    """
    torch.empty(_KEPT_BYTES, dtype=torch.uint8, device="cpu")
    return CPU_CALL_BYTES * min(torch.get_num_threads(), _MOST_THREADS)


class CheckpointRunner:
    """Loads checkpoints into a module and runs them.

    Args:
        module: a private copy in `eval()` mode, on the device.
        saved_steps: the policy steps that have a checkpoint, ascending.
        precision: "full", or the type to autocast to.
        constant: the names of the tensors that are the same in all checkpoints, and that `module` already holds.
        room: the bytes that cached checkpoints, and one chunk's joined contexts and frozen features, may take.

    Attributes:
        checkpoint_bytes: the size of one checkpoint's changing tensors.
    """

    def __init__(
        self,
        module: nn.Module,
        checkpoints: Checkpoints,
        saved_steps: np.ndarray,
        device: torch.device,
        precision: str = "full",
        *,
        constant: Collection[str] = (),
        room: int = 0,
    ) -> None:
        self.device, self.room, self._saved_steps = device, room, saved_steps
        self._precision = None if precision == "full" else getattr(torch, precision)
        self.tolerance = 5e-2 if self._precision else 1e-4
        free, state = free_memory(device), module.state_dict()
        names = [name for name in state if name not in constant]
        self.checkpoint_bytes = sum(state[name].nbytes for name in names)
        self.call_bytes = _prepare_cpu_calls() if free is None else max(1, free // 32)
        block_bytes = CPU_BLOCK_BYTES if free is None else free // 8
        cache_bytes = (room if free is None else min(room, free)) // 4
        most_together = block_bytes // max(1, self.checkpoint_bytes)
        self.loader = CheckpointLoader(checkpoints, names, device, most_together, cache_bytes)
        keep_padding_blank(module)
        self.whole = Runnable(module)
        # A module without frozen weights has too little frozen work to look for.
        self.has_frozen_weights = not self.whole.broadcasts and any(state[name].ndim > 1 for name in constant)
        self.executors: dict[Runnable, tuple[BlockExecutor, int]] = {}
        self.products = Products()
        self.needs_default_device: bool | None = None if device.type == "cuda" and not self.whole.broadcasts else False

    def prepare(
        self, contexts: SegmentedContexts | Tensor, available: Tensor | None, n_arms: int, dtype: torch.dtype
    ) -> "PreparedChunk":
        """Nothing is computed until the chunk is run.

        Args:
            contexts: a store's, on the CPU; or a study's, (replications, rows, *context_shape).
            available: (..., rows, arms), on the device.
        """
        return PreparedChunk(self, contexts, available, n_arms, dtype)

    @cached_property
    def ends(self) -> Block:
        """Nearly all that changes at all differs between the first checkpoint and the last."""
        first, last = (self.loader.load(int(step)) for step in self._saved_steps[[0, -1]])
        return Block(2, {name: torch.stack([first[name], last[name]]) for name in first}, {})

    @contextmanager
    def running(self) -> Iterator[None]:
        # Autocast's cache would go on serving the weights of the checkpoint that was loaded before.
        kind = "cuda" if self.device.type == "cuda" else "cpu"
        autocast = torch.autocast(kind, self._precision, bool(self._precision), cache_enabled=False)
        with torch.no_grad(), autocast, self.device if self.needs_default_device else nullcontext():
            yield


class PreparedChunk:
    """One chunk's contexts, ready for any checkpoint."""

    def __init__(
        self,
        runner: CheckpointRunner,
        contexts: SegmentedContexts | Tensor,
        available: Tensor | None,
        n_arms: int,
        dtype: torch.dtype,
    ) -> None:
        self._runner, self._contexts, self._available = runner, contexts, available
        self._n_arms, self._dtype, self._device = n_arms, dtype, runner.device
        self._leading: tuple[int, ...] = ()
        if isinstance(contexts, Tensor):
            self._leading = tuple(contexts.shape[: -1 - len(runner.whole.module.context_shape)])  # type: ignore[arg-type]

    def run(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        """A fresh table (steps, ..., rows, arms) for each request. It is finite before a step's first row."""
        wanted = [np.flatnonzero(np.maximum(each.first_rows, each.rows.start) < each.rows.stop) for each in requests]
        blocks = self._runner.loader.blocks([r.steps[w].tolist() for r, w in zip(requests, wanted, strict=True)])
        for (steps, first_rows, rows), places in zip(requests, wanted, strict=True):
            table, done = self._zeros(len(steps), rows), 0
            while done < len(places):
                block = next(blocks)
                own = places[done : done + block.size]
                if own[-1] - own[0] < block.size:
                    self._fill(table[own[0] : own[-1] + 1], block, first_rows[own], rows)
                else:
                    for index, at in enumerate(own):
                        self._fill(table[at : at + 1], block.part(slice(index, index + 1)), first_rows[[at]], rows)
                done += block.size
            yield self._restricted(table, rows)

    def act(self, step: int, rows: slice) -> tuple[Tensor, Tensor | None]:
        """A checkpoint's probabilities and predicted rewards, (rows, arms), from plain calls as the Recorder's."""
        whole, (probabilities, predictions) = self._runner.whole, self._zeros(2, rows)
        policy, predict = whole.module, getattr(whole.module, "predict_rewards", None)
        groups = self._whole_groups
        predicted: Any
        with self._runner.running():
            whole.load(self._runner.loader.load(int(step)))
            for group in groups:
                for part in divide(group.within(rows), 2048):
                    piece = group.part(part)
                    contexts, available = piece.inputs(self._available, self._device)
                    if isinstance(policy, NetworkPolicy) and policy.decides_at_once():
                        output, predicted = policy.decide(trees.clone(contexts), available)
                    else:
                        output, predicted = whole(contexts, available), predict and predict(trees.clone(contexts))
                    places = piece.places(self._device, rows.start)
                    probabilities[places, : group.n_arms] = output.to(self._dtype)
                    if predict:
                        predictions[places, : group.n_arms] = predicted.to(self._dtype)
        return self._restricted(probabilities, rows), predictions if predict else None

    def _zeros(self, n_steps: int, rows: slice) -> Tensor:
        shape = (n_steps, *self._leading, rows.stop - rows.start, self._n_arms)
        return empty_table(shape, self._dtype, self._device).zero_()

    def _restricted(self, table: Tensor, rows: slice) -> Tensor:
        return table if self._available is None else arranged(restrict(table, self._available[..., rows, :]))

    @cached_property
    def _whole_groups(self) -> list[Group]:
        runner, contexts = self._runner, self._contexts
        if isinstance(contexts, Tensor):
            row_dim = len(self._leading)
            groups = [Group(runner.whole, np.arange(contexts.shape[row_dim]), contexts, self._n_arms, row_dim)]
        else:
            groups = group_contexts(runner.whole, contexts, runner.room // 4)
        if runner.needs_default_device is None:
            runner.needs_default_device = not self._runs_as_it_is(groups[0])
        return groups

    @cached_property
    def _layout(self) -> tuple[list[Group], Tensor | None]:
        """The groups to run and, if they hold only the distinct contexts, each row's place among those."""
        runner, groups, places = self._runner, self._whole_groups, None
        # Masks would make equal contexts differ.
        may_repeat = self._available is None and len(groups) == 1
        if may_repeat and (distinct := find_distinct(groups[0], min(len(groups[0].rows) // 8, 2048))):
            groups, places = [distinct[0]], distinct[1].to(self._device)
        if runner.has_frozen_weights:
            with runner.running():
                encoder = Encoder(runner.whole, runner.ends, self._available, self._device, runner.tolerance)
                groups = encoder.encode(groups, runner.room // 2, lambda work, seconds: None) or groups
        return place(groups, self._device), places

    def _fill(self, table: Tensor, block: Block, first_rows: np.ndarray, rows: slice) -> None:
        groups, places = self._layout
        if places is None:
            self._run(table, block, groups, first_rows, rows)
            return
        everything = slice(0, sum(len(group.rows) for group in groups))
        distinct = empty_table((block.size, everything.stop, self._n_arms), self._dtype, self._device).zero_()
        self._run(distinct, block, groups, np.zeros_like(first_rows), everything)
        table.copy_(distinct[:, places[..., rows]])

    def _run(self, table: Tensor, block: Block, groups: list[Group], first_rows: np.ndarray, rows: slice) -> None:
        runner = self._runner
        present: dict[Runnable, list[Group]] = {}
        for group in groups:
            if group.rows[0] < rows.stop and group.rows[-1] >= rows.start:
                present.setdefault(group.network, []).append(group)
        with runner.running():
            for network, own in present.items():
                if network not in runner.executors:
                    runner.executors[network] = self._try_ways([each for each in groups if each.network is network])
                while True:
                    try:
                        self._run_network(table, block, own, first_rows, rows)
                        break
                    except torch.OutOfMemoryError:
                        if runner.call_bytes <= runner.executors[network][0].row_bytes:
                            raise
                        runner.call_bytes //= 2

    def _run_network(
        self, table: Tensor, block: Block, groups: list[Group], first_rows: np.ndarray, rows: slice
    ) -> None:
        executor, trial_bytes = self._runner.executors[groups[0].network]
        budget = max(1, self._runner.call_bytes // executor.row_bytes)
        parts = [group.within(rows) for group in groups]
        longest = max(1, *(part.stop - part.start for part in parts))
        together = executor.most_together(budget, longest) if block.stacked else block.size
        # Narrower contexts than the trial's make smaller tensors.
        budgets = [budget * trial_bytes // group.row_bytes for group in groups]
        for policies in divide(slice(0, block.size), together):
            start, part = max(int(first_rows[policies].min()), rows.start), block.part(policies)
            if len(groups) == 1:
                start = max(rows.start, start - (start - rows.stop) % VECTOR_ROWS)
            forward = executor.bind(part)
            for group, most in zip(groups, budgets, strict=True):
                most //= part.size if part.stacked else 1
                for call_rows in divide_rows(group.within(slice(start, rows.stop)), most):
                    piece = group.part(call_rows)
                    output = forward(*piece.inputs(self._available, self._device))
                    places = piece.places(self._device, rows.start)
                    table[policies][..., places, : group.n_arms] = output.to(table.dtype)

    def _try_ways(self, groups: list[Group]) -> tuple[BlockExecutor, int]:
        """An executor for the groups' network, and the bytes of a row of the contexts that it was tried on."""
        runner, widest = self._runner, max(groups, key=lambda group: group.row_bytes)
        inputs = widest.sample(TRIAL_ROWS).inputs(self._available, self._device)
        has_one_shape = all(group.shapes == widest.shapes for group in groups)
        executor = BlockExecutor(widest.network, runner.ends, *inputs, runner.tolerance, runner.products, has_one_shape)
        return executor, widest.row_bytes

    def _runs_as_it_is(self, group: Group) -> bool:
        """A module that was written for the CPU may make tensors without naming their device."""
        try:
            with self._runner.running():
                self._runner.whole(*group.sample(2).inputs(self._available, self._device))
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:
            return False
        return True
