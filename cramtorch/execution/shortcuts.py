"""The ways to run checkpoints on a group of rows that are faster than plain calls.

Each writes into a `Target` and returns the rows that it could not run, and plain calls then run those.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from cramtorch.calling.policy_calls import autocasting, check_output, mask_arguments, normalised
from cramtorch.execution.groups import Group
from cramtorch.execution.loading import Block
from cramtorch.execution.programs import Program, tensors_in
from cramtorch.execution.reloading import ReloadedPolicy
from cramtorch.execution.stacking import StackedProgram
from cramtorch.execution.threads import Workers
from cramtorch.execution.tracing import Source
from cramtorch.logs.ranges import divide, divide_rows
from cramtorch.structured.trees import Tree

TRIAL_ROWS = 8
# Each program costs a trace, and oneDNN keeps a kernel for each shape.
_MOST_PROGRAMS, _FEWEST_REPLAYED_ROWS = 64, 16


@dataclass(frozen=True)
class Target:
    """Where probabilities go, and the mask that a call needs.

    Attributes:
        table: (checkpoints, ..., rows, arms), for the chunk's rows from `first_row` on.
        available: (..., rows, arms), for all of the chunk's rows.
        normalises: whether rows are divided by their sums, as the Recorder's are, since rounding may be large.
    """

    table: Tensor
    first_row: int
    available: Tensor | None
    device: torch.device
    normalises: bool = False

    def part(self, checkpoints: slice) -> "Target":
        return replace(self, table=self.table[checkpoints])

    def inputs(self, group: Group) -> tuple[Tree, Tensor | None]:
        return group.inputs(self.available, self.device)

    def read(self, group: Group) -> Tensor:
        return self.table[..., group.places(self.device, self.first_row), : group.n_arms]

    def write(self, group: Group, probabilities: Tensor) -> None:
        if probabilities.shape[-2:] != (len(group.rows), group.n_arms):
            check_output("policy", probabilities, len(group.rows), group.n_arms)
        places = group.places(self.device, self.first_row)
        self.table[..., places, : group.n_arms] = self.finished(probabilities)

    def finished(self, probabilities: Tensor) -> Tensor:
        probabilities = probabilities.to(self.table.dtype)
        return normalised(probabilities) if self.normalises else probabilities


class _Replay(NamedTuple):
    """A program, and the part of its output that holds a group's rows."""

    program: Program
    inputs: list[Tensor]
    group: Group
    output_rows: slice


class Broadcasting:
    """A built-in policy takes stacked checkpoints as they are."""

    def __init__(self, policy: ReloadedPolicy) -> None:
        self._module = policy.module

    def run(self, block: Block, group: Group, most_rows: int, target: Target) -> list[Group]:
        for rows in divide_rows(slice(0, len(group.rows)), most_rows):
            contexts, available = target.inputs(part := group.part(rows))
            state, options = block.stacked | block.shared, mask_arguments(self._module, available)
            target.write(part, functional_call(self._module, state, (contexts,), options, tie_weights=False))
        return []


class Stacking:
    """A module of dense layers runs for many checkpoints at once, as a `StackedProgram`."""

    def __init__(self, policy: ReloadedPolicy) -> None:
        self._policy = policy
        self._programs: dict[Hashable, StackedProgram | None] = {}

    def add(self, group: Group, program: Program | None, dtype: torch.dtype) -> bool:
        """Translate a trace of the group's rows. Returns whether that was possible."""
        self._programs[group.shapes] = None
        inputs = [tensor for tensor in tensors_in(group.tree) if tensor.is_floating_point()]
        if program and all(tensor.dtype == dtype for tensor in inputs):
            with suppress(Exception):
                self._programs[group.shapes] = StackedProgram(program, self._policy.changing, dtype)
        return self._programs[group.shapes] is not None

    def run(self, block: Block, group: Group, most_rows: int, target: Target) -> list[Group]:
        if group.shapes not in self._programs and len(self._programs) < _MOST_PROGRAMS:
            self._policy.load(block.part(slice(0, 1)).shared)
            trace = self._policy.trace(*target.inputs(group.sample(TRIAL_ROWS)), Source.ROWS | Source.CHECKPOINT)
            self.add(group, trace.program, trace.output.dtype)
        if (program := self._programs.get(group.shapes)) is None:
            return [group]
        forward = program.bind(block)

        def run_part(part: Group) -> None:
            target.write(part, forward(tensors_in(target.inputs(part))))

        parts = [group.part(rows) for rows in divide(slice(0, len(group.rows)), most_rows)]
        return list(filterfalse(_attempting(run_part), parts))


class Replaying:
    """One trace serves all calls of its shape. No user's code runs in a replay, so threads can share the rows.

    Args:
        room: the bytes that the programs' constants may take.
    """

    def __init__(self, policy: ReloadedPolicy, workers: Workers, room: int) -> None:
        self._policy, self._workers, self._room = policy, workers, room
        self._programs: dict[tuple[Hashable, int], Program | None] = {}

    def run(self, group: Group, most_rows: int, target: Target) -> list[Group]:
        replays, left = [], []
        most_rows = min(most_rows, max(_FEWEST_REPLAYED_ROWS, len(group.rows) // self._workers.count))
        # The short part comes last, where it evens out the threads' loads.
        for rows in reversed(divide_rows(slice(0, len(group.rows)), most_rows)):
            part, n_rows = group.part(rows), rows.stop - rows.start
            # Rows are repeated up to a power of two, so that few shapes are traced.
            n_padded = 1 << (max(n_rows, min(most_rows // 2, _FEWEST_REPLAYED_ROWS)) - 1).bit_length()
            inputs = target.inputs(part if n_padded == n_rows else part.take(np.arange(n_padded) % n_rows))
            key = group.shapes, n_padded
            if program := self._programs.get(key):
                replays.append(_Replay(program, tensors_in(inputs), part, slice(n_rows)))
            elif key in self._programs or len(self._programs) >= _MOST_PROGRAMS or self._room < 0:
                left.append(part)
            else:
                output, program, _ = self._policy.trace(*inputs, Source.ROWS | Source.CHECKPOINT)
                target.write(part, output[:n_rows])
                self._programs[key] = program
                self._room -= program.constant_bytes if program else 0
        failed = _replay_all(replays, self._workers, target)
        if len(failed) > len(replays) / 2:
            # The module's path depends on its rows, so each would be run twice.
            self._programs |= {key: None for key in self._programs if key[0] == group.shapes}
        return left + failed


class FrozenWork:
    """Whatever is the same for every checkpoint is computed once for each row of one chunk.

    The first checkpoint to need a piece of a group is traced on it. The program holds the frozen results that later
    operations read, and serves those very rows alone.

    Args:
        room: the bytes that those results may take. Later pieces get plain calls.
    """

    def __init__(self, policy: ReloadedPolicy, workers: Workers, room: int) -> None:
        self._policy, self._workers, self._room = policy, workers, room
        self._pieces: dict[Group, dict[int, Program | None]] = {}
        self._piece_rows: dict[Group, int] = {}

    def forget(self) -> None:
        """Free the results. Pieces are then traced again, perhaps at another size."""
        self._pieces, self._piece_rows, self._room = {}, {}, self._room // 2

    def run(self, group: Group, wanted: slice, most_rows: int, target: Target) -> list[Group]:
        """Run the `wanted` part of one of the chunk's groups."""
        programs, size = self._pieces.setdefault(group, {}), self._piece_rows.setdefault(group, most_rows)
        replays, left = [], []
        for start in range(wanted.start - wanted.start % size, wanted.stop, size):
            rows = slice(max(start, wanted.start), min(start + size, wanted.stop))
            part, output_rows = group.part(rows), slice(rows.start - start, rows.stop - start)
            if program := programs.get(start):
                replays.append(_Replay(program, [], part, output_rows))
            elif start in programs or self._room <= 0:
                left.append(part)
            else:
                piece = group.part(slice(start, min(start + size, len(group.rows))))
                output, program, _ = self._policy.trace(*target.inputs(piece), Source.CHECKPOINT)
                target.write(part, output[output_rows])
                self._room -= program.constant_bytes if program else 0
                programs[start] = program if self._room >= 0 else None
        return left + _replay_all(replays, self._workers, target)


def _replay_all(replays: list[_Replay], workers: Workers, target: Target) -> list[Group]:
    """Returns the rows of those that diverged or failed."""

    def run(replay: _Replay) -> None:
        target.write(replay.group, replay.program.run(replay.inputs)[replay.output_rows])

    with autocasting(target.device, None):
        return [replay.group for replay in workers.failures(_attempting(run), replays)]


def _attempting(work: Callable[..., None]) -> Callable[..., bool]:
    def attempt(item: object) -> bool:
        try:
            with torch.inference_mode():
                work(item)
        except torch.OutOfMemoryError:
            raise
        except Exception:
            return False
        return True

    return attempt
