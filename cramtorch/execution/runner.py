"""Running checkpoints on one chunk of the log's rows."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cramtorch.calling import sampling
from cramtorch.execution.blocks import BlockRunner
from cramtorch.execution.groups import Group, find_distinct, group_contexts, place
from cramtorch.execution.loading import Block, CheckpointLoader, Checkpoints
from cramtorch.execution.reloading import ReloadedPolicy
from cramtorch.execution.shortcuts import Target
from cramtorch.logs.arm_tables import arranged, empty_table, restrict
from cramtorch.logs.devices import free_memory, upload
from cramtorch.logs.policies import Request
from cramtorch.logs.ranges import divide
from cramtorch.policies.exploration.wrappers import NetworkPolicy
from cramtorch.structured import trees
from cramtorch.structured.segments import SegmentedContexts

# Contexts are run once each if they occur this often on average. A checkpoint meets only half of the rows.
_FEWEST_REPEATS = 4
# Up to this many arms, a softmax in full precision sums to 1 as nearly as dividing by its sum would make it.
_MOST_EXACTLY_SUMMED_ARMS = 64


class CheckpointRunner:
    """Loads checkpoints into a module and runs them.

    Args:
        module: a private copy in `eval()` mode, on the device.
        saved_steps: the policy steps that have a checkpoint, ascending.
        precision: "full", or the type to autocast to.
        constant: the names of the tensors that are the same in all checkpoints, and that `module` already holds.
        normalises: False for a log that kept a module's probabilities as they came, however their sum was rounded.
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
        normalises: bool = True,
        room: int = 0,
    ) -> None:
        free = free_memory(device)
        self._device, self._room = device, room if free is None else min(room, free // 2)
        policy = ReloadedPolicy(module, checkpoints, int(saved_steps[0]), constant)
        self._loader = CheckpointLoader(checkpoints, policy.changing, device, self._room // 4)
        self.checkpoint_bytes = self._loader.checkpoint_bytes
        autocast = None if precision == "full" else precision
        self.blocks = BlockRunner(policy, device, autocast, self._room // 8)
        self._normalises = normalises

    def prepare(
        self,
        contexts: SegmentedContexts | Tensor,
        available: Tensor | None,
        n_arms: int,
        dtype: torch.dtype,
        place: tuple[int, ...] = (),
    ) -> "PreparedChunk":
        """Nothing is computed until the chunk is run.

        Args:
            contexts: a store's, on the CPU; or a study's, (replications, rows, *context_shape).
            available: (..., rows, arms), on the device.
            place: tells the chunk from all others, and seeds a sampler's draws.
        """
        normalises = self._normalises and (self.blocks.is_half or n_arms > _MOST_EXACTLY_SUMMED_ARMS)
        return PreparedChunk(
            self.blocks, self._loader, contexts, available, n_arms, dtype, self._device, self._room, normalises, place
        )


class PreparedChunk:
    """One chunk's contexts, ready for any checkpoint. It keeps their frozen features."""

    def __init__(
        self,
        blocks: BlockRunner,
        loader: CheckpointLoader,
        contexts: SegmentedContexts | Tensor,
        available: Tensor | None,
        n_arms: int,
        dtype: torch.dtype,
        device: torch.device,
        room: int,
        normalises: bool,
        place: tuple[int, ...],
    ) -> None:
        self._blocks, self._loader, self._contexts, self._available = blocks, loader, contexts, available
        self._n_arms, self._dtype, self._device, self._room = n_arms, dtype, device, room
        self._frozen, self._normalises = blocks.new_frozen_work(room // 2), normalises
        self._place = place
        self._leading: tuple[int, ...] = ()
        if isinstance(contexts, Tensor):
            context_shape: Any = blocks.policy.module.context_shape
            self._leading = contexts.shape[: -1 - len(context_shape)]

    def run(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        """A fresh table (steps, ..., rows, arms) for each request, restricted to the available arms.

        It is finite before a step's first row. Another run may be made while this one is suspended.
        """
        spans = [_wanted_span(request) for request in requests]
        blocks = self._loader.blocks([each.steps[span].tolist() for each, span in zip(requests, spans, strict=True)])
        for (steps, first_rows, rows), span in zip(requests, spans, strict=True):
            table, done = self._empty_table(len(steps), rows), span.start
            if span != slice(0, len(steps)):
                table[: span.start], table[span.stop :] = 0, 0
            while done < span.stop:
                block = next(blocks)
                own, done = slice(done, done + block.size), done + block.size
                if self._blocks.counts_draws:
                    self._count(table[own], block, steps[own], first_rows[own], rows)
                else:
                    self._fill(table[own], block, first_rows[own], rows)
            yield self._restricted(table, rows)

    def act(self, step: int, rows: slice) -> tuple[Tensor, Tensor | None]:
        """A checkpoint's probabilities and predicted rewards, (rows, arms), from plain calls like the Recorder's."""
        policy, state = self._blocks.policy, self._loader.load(int(step))
        module, predict = policy.module, getattr(policy.module, "predict_rewards", None)
        probabilities = Target(self._empty_table(1, rows), rows.start, self._available, self._device, normalises=True)
        predictions = Target(self._empty_table(1 if predict else 0, rows), rows.start, None, self._device)
        plan = self._blocks.plan(Block(1, {}, state), self._groups, probabilities)
        predicted: Any
        with self._blocks.running():
            policy.load(state)
            for group in self._groups:
                for part in map(group.part, divide(group.within(rows), self._blocks.call_rows(plan, group))):
                    contexts, available = probabilities.inputs(part)
                    if isinstance(module, NetworkPolicy) and module.decides_at_once():
                        output, predicted = module.decide(trees.clone(contexts), available)
                    else:
                        output, predicted = policy(contexts, available), predict and predict(trees.clone(contexts))
                    probabilities.write(part, output)
                    if predict:
                        predictions.write(part, predicted)
        return self._restricted(probabilities.table[0], rows), predictions.table[0] if predict else None

    @cached_property
    def _groups(self) -> list[Group]:
        if not isinstance(self._contexts, Tensor):
            return group_contexts(self._contexts, self._room // 8)
        row_dim = len(self._leading)
        return [Group(np.arange(self._contexts.shape[row_dim]), self._contexts, self._n_arms, row_dim)]

    @cached_property
    def _groups_to_run(self) -> tuple[list[Group], Tensor | None]:
        """The groups on the device and, if they hold only the distinct contexts, each row's place among those."""
        groups = self._groups
        # Masks would make equal contexts differ, and each row needs draws of its own.
        may_repeat = self._available is None and len(groups) == 1 and not self._blocks.counts_draws
        if may_repeat and (distinct := find_distinct(groups[0], len(groups[0].rows) // _FEWEST_REPEATS)):
            return place([distinct[0]], self._device), upload(distinct[1], self._device)
        return place(groups, self._device), None

    def _fill(self, table: Tensor, block: Block, first_rows: np.ndarray, rows: slice) -> None:
        groups, places = self._groups_to_run
        if places is None:
            self._blocks.run(block, groups, first_rows, self._target(table, rows.start), self._frozen)
            return
        on_all = np.where(first_rows < rows.stop, 0, len(groups[0].rows))
        # (checkpoints, ..., distinct contexts, arms): a study's checkpoints differ between replications.
        distinct = self._empty_table(block.size, slice(0, len(groups[0].rows)))
        self._blocks.run(block, groups, on_all, self._target(distinct, 0), self._frozen)
        torch.gather(distinct.mT, -1, places[..., None, rows].expand(table.mT.shape), out=table.mT)

    def _count(self, table: Tensor, block: Block, steps: np.ndarray, first_rows: np.ndarray, rows: slice) -> None:
        """Each checkpoint gets draws of its own, even if it equals another. They do not depend on what else is run."""
        for index, (step, first_row) in enumerate(zip(steps.tolist(), first_rows.tolist(), strict=True)):
            one = slice(index, index + 1)
            with sampling.seeded_draws(self._blocks.policy.module, *self._place, step, max(first_row, rows.start)):
                self._fill(table[one], block.part(one), first_rows[one], rows)

    def _target(self, table: Tensor, first_row: int) -> Target:
        return Target(table, first_row, self._available, self._device, self._normalises)

    def _empty_table(self, n_steps: int, rows: slice) -> Tensor:
        """It holds 0 for the arms that some rows lack."""
        shape = (n_steps, *self._leading, rows.stop - rows.start, self._n_arms)
        table = empty_table(shape, self._dtype, self._device)
        return table.zero_() if self._lacks_arms else table

    @cached_property
    def _lacks_arms(self) -> bool:
        segments = [] if isinstance(self._contexts, Tensor) else self._contexts.segments
        return any(segment.n_arms < self._n_arms for segment in segments)

    def _restricted(self, table: Tensor, rows: slice) -> Tensor:
        return table if self._available is None else arranged(restrict(table, self._available[..., rows, :]))


def _wanted_span(request: Request) -> slice:
    """From the first of its steps that is wanted on any row to the last. Those between ride along in their block."""
    wanted = np.flatnonzero(np.maximum(request.first_rows, request.rows.start) < request.rows.stop)
    return slice(int(wanted[0]), int(wanted[-1]) + 1) if len(wanted) else slice(0, 0)
