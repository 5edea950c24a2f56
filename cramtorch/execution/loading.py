"""Blocks of checkpoints, delivered to the device as they are needed."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

State = dict[str, Tensor]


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


def load_blocks(
    checkpoints: Checkpoints, groups: list[np.ndarray], names: list[str], device: torch.device
) -> Iterator[Block]:
    """A block for each group of steps. While one is in use, the next is read and, on CUDA, copied on its own stream."""
    stream = torch.cuda.Stream(device) if device.type == "cuda" else None

    def move(tensor: Tensor) -> Tensor:
        if stream is None or tensor.is_cuda:
            return tensor.to(device)
        with torch.cuda.stream(stream):
            return upload(tensor, device)

    def load(steps: np.ndarray) -> tuple[Block, torch.cuda.Event | None]:
        stacked, shared = (
            {name: move(t) for name, t in state.items()} for state in checkpoints.checkpoints(steps.tolist(), names)
        )
        return Block(len(steps), stacked, shared), stream.record_event() if stream else None

    if stream is None and (checkpoints.is_in_memory or len(groups) == 1):
        # A thread would only compete for the interpreter.
        yield from (load(steps)[0] for steps in groups)
        return
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(load, groups[0])
        for following in [*groups[1:], None]:
            block, copied = coming.result()
            if following is not None:
                coming = reader.submit(load, following)
            if copied is not None:
                computing = torch.cuda.current_stream(device)
                computing.wait_event(copied)
                for tensor in (block.stacked | block.shared).values():
                    tensor.record_stream(computing)
            yield block


def free_memory(device: torch.device) -> int | None:
    """None on the CPU, whose limit is its cache."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """The host does not wait for the copy to a GPU."""
    if tensor.is_cpu and device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)
