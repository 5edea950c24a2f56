"""Blocks of checkpoints, delivered to the device as they are needed."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import groupby
from typing import Protocol

import torch
from torch import Tensor

from cramtorch.logs.devices import free_memory, upload
from cramtorch.logs.ranges import divide

State = dict[str, Tensor]
_CPU_BLOCK_BYTES = 2**26


class Checkpoints(Protocol):
    @property
    def is_in_memory(self) -> bool: ...

    def checkpoints(self, policy_steps: Sequence[int], names: Sequence[str]) -> tuple[State, State]:
        """The named tensors of π_t for each t: those that differ, stacked, and those that all share."""


class MemoryCheckpoints:
    """A study's checkpoints. As in a store, a tensor that did not change is kept once."""

    is_in_memory = True

    def __init__(self) -> None:
        self._states: list[State] = []

    def append(self, state: State) -> None:
        before = self._states[-1] if self._states else {}
        self._states.append(
            {
                name: before[name] if name in before and torch.equal(before[name], now) else now.clone()
                for name, now in state.items()
            }
        )

    def checkpoints(self, policy_steps: Sequence[int], names: Sequence[str]) -> tuple[State, State]:
        states = [self._states[step] for step in policy_steps]
        shared = {name: states[0][name] for name in names if states[0][name] is states[-1][name]}
        return {name: torch.stack([state[name] for state in states]) for name in names if name not in shared}, shared


@dataclass(frozen=True)
class Block:
    """Consecutive checkpoints: `stacked` tensors have a leading dimension of `size`, `shared` ones do not."""

    size: int
    stacked: State
    shared: State

    def part(self, policies: slice) -> "Block":
        """A single policy's tensors lose the leading dimension."""
        size = policies.stop - policies.start
        if size == 1:
            return Block(1, {}, self.shared | {name: tensor[policies.start] for name, tensor in self.stacked.items()})
        if size == self.size:
            return self
        return Block(size, {name: tensor[policies] for name, tensor in self.stacked.items()}, self.shared)

    def whole(self, name: str) -> Tensor:
        """(size, ...): one tensor of every checkpoint."""
        return (
            self.stacked[name]
            if name in self.stacked
            else self.shared[name].expand(self.size, *self.shared[name].shape)
        )


class CheckpointLoader:
    """Loads the changing tensors of checkpoints, and caches them until they take `room` bytes.

    Every chunk of rows asks for the same checkpoints in the same order, so nothing is gained by evicting any.

    Args:
        state: tensors like those to load, by name.
    """

    def __init__(self, checkpoints: Checkpoints, state: State, device: torch.device, room: int) -> None:
        self._checkpoints, self._names, self._device = checkpoints, list(state), device
        self.checkpoint_bytes, free = sum(tensor.nbytes for tensor in state.values()), free_memory(device)
        block_bytes = _CPU_BLOCK_BYTES if free is None else free // 8
        # It is halved whenever a block does not fit on the device.
        self._most_together = max(1, block_bytes // max(1, self.checkpoint_bytes))
        self._most_joined = self._most_together // 16
        self._room = 0 if isinstance(checkpoints, MemoryCheckpoints) else room
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" else None
        # For each step, its block and its place there.
        self._cache: dict[int, tuple[Block, int]] = {}

    def load(self, step: int) -> State:
        return next(self.blocks([[step]])).shared

    def blocks(self, step_lists: Sequence[list[int]]) -> Iterator[Block]:
        """Blocks that hold the steps of each list in turn. No block spans two lists."""
        parts = self._parts(step_lists)
        if sum(map(len, step_lists)) <= self._most_together:
            # Small blocks that were cached in between the caller's large tables would keep their memory from reuse.
            parts = iter(list(parts))
        for steps in step_lists:
            n_left, joined = len(steps), []
            while n_left:
                joined.append(next(parts))
                n_left -= joined[-1].size
                # The cache breaks a list into parts, and small checkpoints are cheaper to join again than to run apart.
                if not n_left or len(steps) > self._most_joined:
                    yield self._join(joined)
                    joined = []

    def _join(self, parts: list[Block]) -> Block:
        if len(parts) == 1:
            return parts[0]
        stacked = {name: torch.cat([part.whole(name) for part in parts]) for name in self._names}
        return Block(sum(part.size for part in parts), stacked, {})

    def _parts(self, step_lists: Sequence[list[int]]) -> Iterator[Block]:
        waiting = deque(part for steps in step_lists for part in self._divide(steps))
        while waiting:
            try:
                for block in self._read_ahead(list(waiting)):
                    waiting.popleft()
                    yield block
            except torch.OutOfMemoryError:
                if len(waiting[0]) == 1 and not self._cache:
                    raise
                self._cache, self._room, self._most_together = {}, 0, max(1, len(waiting[0]) // 2)
                waiting = deque(part for steps in waiting for part in self._divide(steps))

    def _divide(self, steps: list[int]) -> list[list[int]]:
        """Runs of steps that lie side by side in one cached block, and runs of steps that are not cached."""

        def source(place: int) -> tuple[int, int] | None:
            cached = self._cache.get(steps[place])
            return cached and (id(cached[0]), cached[1] - place)

        runs = ([steps[place] for place in places] for _, places in groupby(range(len(steps)), source))
        return [run[part] for run in runs for part in divide(slice(0, len(run)), self._most_together)]

    def _read_ahead(self, runs: list[list[int]]) -> Iterator[Block]:
        """While one block is in use, the next is read and, on CUDA, copied on its own stream."""
        cached = [self._cached(steps) for steps in runs]
        missing = deque(steps for steps, block in zip(runs, cached, strict=True) if block is None)
        if len(missing) < 2 or (self._stream is None and self._checkpoints.is_in_memory):
            # A thread would only compete for the interpreter.
            for steps, block in zip(runs, cached, strict=True):
                yield block or self._cached(steps) or self._receive(steps, *self._read(steps))
            return
        with ThreadPoolExecutor(1) as reader:
            coming = reader.submit(self._read, missing.popleft())
            for steps, block in zip(runs, cached, strict=True):
                if block is None:
                    block = self._receive(steps, *coming.result())
                    if missing:
                        coming = reader.submit(self._read, missing.popleft())
                yield block

    def _cached(self, steps: list[int]) -> Block | None:
        block, first = self._cache.get(steps[0], (None, 0))
        for place, step in enumerate(steps, start=first):
            other, other_place = self._cache.get(step, (None, 0))
            if other is not block or other_place != place:
                return None
        return block and block.part(slice(first, first + len(steps)))

    def _read(self, steps: list[int]) -> tuple[Block, torch.cuda.Event | None]:
        """The block, and on CUDA the event of its arrival."""
        states = self._checkpoints.checkpoints(steps, self._names)
        with nullcontext() if self._stream is None else torch.cuda.stream(self._stream):
            stacked, shared = ({name: upload(t, self._device) for name, t in state.items()} for state in states)
        return Block(len(steps), stacked, shared), self._stream.record_event() if self._stream else None

    def _receive(self, steps: list[int], block: Block, arrival: torch.cuda.Event | None) -> Block:
        tensors = (block.stacked | block.shared).values()
        if arrival is not None:
            computing = torch.cuda.current_stream(self._device)
            computing.wait_event(arrival)
            for tensor in tensors:
                tensor.record_stream(computing)
        if (size := sum(tensor.nbytes for tensor in tensors)) <= self._room:
            self._room -= size
            self._cache |= {step: (block, place) for place, step in enumerate(steps)}
        return block
