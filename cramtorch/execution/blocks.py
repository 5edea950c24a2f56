"""Running one block of checkpoints on a chunk's rows, by the shortcut that suits the module or by plain calls."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

import numpy as np
import torch

from cramtorch.calling import policy_calls, rounding, sampling
from cramtorch.execution.groups import Group
from cramtorch.execution.loading import Block
from cramtorch.execution.planning import Plan, Shortcut
from cramtorch.execution.reloading import ReloadedPolicy, Trace
from cramtorch.execution.shortcuts import TRIAL_ROWS, Broadcasting, FrozenWork, Replaying, Stacking, Target
from cramtorch.execution.threads import Workers
from cramtorch.execution.tracing import Costs, Source
from cramtorch.logs.devices import free_memory
from cramtorch.logs.ranges import divide, divide_rows
from cramtorch.policies.policy import Policy

# What one call may take, for each of the first few threads.
CPU_CALL_BYTES, _MOST_THREADS = 2**23, 4
# Just under the largest block that glibc will keep for reuse.
_KEPT_BYTES = 31 * 2**20
# A product on fewer rows runs far below the machine's rate, so checkpoints give way before rows do.
_ENOUGH_STACKED_ROWS, _ENOUGH_BROADCAST_ROWS = 512, 2048
# Beyond this many arms, a softmax is fastest along the arms.
_MOST_STACKED_ARMS = 64
# A traced call is slow to start, and a later checkpoint may want only the last rows of a piece.
_FROZEN_PIECE_CALLS, _FEWEST_PIECES, _SHORTEST_PIECE = 2, 8, 256
_N_SPOT_CHECKS = 3


class BlockRunner:
    """Holds what is decided once for a module: the shortcut, its programs, and the size of a call.

    Args:
        autocast: the name of the type to autocast to, if any.
        room: the bytes that the programs' constants may take.

    Attributes:
        is_half: whether the module computes in half precision.
        counts_draws: whether its probabilities are counted from a sampler's draws. Then it takes no shortcut.
        shortcut: known after the first run. It becomes `NONE` if it ever disagrees with a plain call.
    """

    def __init__(self, policy: ReloadedPolicy, device: torch.device, autocast: str | None, room: int) -> None:
        self.policy, self._device, self._autocast = policy, device, autocast
        self.is_half = policy_calls.is_half_precision(policy.module, autocast)
        self.counts_draws = bool(sampling.noise_settings(policy.module))
        self.shortcut = Shortcut.NONE
        self._workers = Workers(device)
        self._stacking, self._replaying = Stacking(policy), Replaying(policy, self._workers, room)
        self._plan: Plan | None = None
        self._n_checks: Counter[bool] = Counter()
        self._needs_default_device = False
        if (free := free_memory(device)) is None:
            _keep_freed_memory()
            self._call_bytes = CPU_CALL_BYTES * min(torch.get_num_threads(), _MOST_THREADS)
        else:
            self._call_bytes = max(1, free // 64)

    def new_frozen_work(self, room: int) -> FrozenWork:
        return FrozenWork(self.policy, self._workers, room)

    def run(
        self, block: Block, groups: list[Group], first_rows: np.ndarray, target: Target, frozen: FrozenWork
    ) -> None:
        """Fill the target, perhaps with zeros before a checkpoint's first row. Calls are halved until they fit."""
        plan = self.plan(block, groups, target)
        while True:
            try:
                with self.running():
                    return self._run(plan, block, groups, first_rows, target, frozen)
            except torch.OutOfMemoryError:
                if self._call_bytes <= plan.row_bytes // _MOST_THREADS:
                    raise
                self._call_bytes //= 2
                frozen.forget()

    def plan(self, block: Block, groups: list[Group], target: Target) -> Plan:
        if self._plan is None:
            widest = max(groups, key=lambda group: group.row_bytes)
            try:
                self._plan = self._make_plan(block, widest, target)
            except RuntimeError as error:
                if self._device.type != "cuda" or isinstance(error, torch.OutOfMemoryError):
                    raise
                # A module that was written for the CPU may make tensors without naming their device.
                self._needs_default_device = True
                self._plan = self._make_plan(block, widest, target)
        return self._plan

    def call_rows(self, plan: Plan, group: Group) -> int:
        return plan.call_rows(self._call_bytes, group.row_bytes)

    @contextmanager
    def running(self) -> Iterator[None]:
        autocast = policy_calls.autocasting(self._device, self._autocast)
        with torch.no_grad(), autocast, self._device if self._needs_default_device else nullcontext():
            yield

    def _make_plan(self, block: Block, group: Group, target: Target) -> Plan:
        if self.counts_draws:
            # A replay would repeat one call's draws, and no spot check could tell that from their noise.
            untraced = Trace(torch.empty(TRIAL_ROWS, group.n_arms), None, Costs())
            return Plan.from_trial(untraced, TRIAL_ROWS, group.row_bytes)
        is_built_in = isinstance(self.policy.module, Policy) and self.policy.module.lists_arms
        with self.running():
            self.policy.load(block.part(slice(0, 1)).shared)
            varying = Source.NOTHING if is_built_in else Source.ROWS | Source.CHECKPOINT
            trial = self.policy.trace(*target.inputs(group.sample(TRIAL_ROWS)), varying)
        plan = Plan.from_trial(trial, TRIAL_ROWS, group.row_bytes)
        may_stack = not self.is_half and group.n_arms <= _MOST_STACKED_ARMS
        if is_built_in:
            self.shortcut = Shortcut.BROADCASTING
        elif plan.has_frozen_work and self.policy.can_replay:
            self.shortcut = Shortcut.FROZEN_WORK
        elif may_stack and self._stacking.add(group, trial.program, trial.output.dtype):
            self.shortcut = Shortcut.STACKING
        elif plan.is_faster_replayed or (plan.is_faster_shared and self._workers.count > 1):
            self.shortcut = Shortcut.REPLAYING
        return plan

    def _run(
        self, plan: Plan, block: Block, groups: list[Group], first_rows: np.ndarray, target: Target, frozen: FrozenWork
    ) -> None:
        rows = slice(target.first_row, target.first_row + target.table.shape[-2])
        present = [group for group in groups if group.rows[0] < rows.stop and group.rows[-1] >= rows.start]
        for checkpoints in divide(slice(0, block.size), self._most_together(plan, block, present, rows)):
            own_block, own_target = block.part(checkpoints), target.part(checkpoints)
            own_rows = slice(min(max(rows.start, int(first_rows[checkpoints].min())), rows.stop), rows.stop)
            if own_rows.start > rows.start:
                own_target.table[..., : own_rows.start - rows.start, :].zero_()
            parts = [(group, part) for group in present if (part := group.within(own_rows)).start < part.stop]
            left = self._take_shortcut(plan, own_block, parts, own_target, frozen)
            self._call_plainly(plan, own_block, left, own_target)
            n_taken = sum(part.stop - part.start for _, part in parts) - sum(len(group.rows) for group in left)
            if n_taken and not self._passes_spot_check(own_block, parts[-1][0].part(parts[-1][1]), own_target):
                self.shortcut = Shortcut.NONE
                self._call_plainly(plan, own_block, [group.part(part) for group, part in parts], own_target)

    def _call_plainly(self, plan: Plan, block: Block, groups: list[Group], target: Target) -> None:
        # Equal checkpoints are run once.
        for alike in divide(slice(0, block.size), 1 if block.stacked else block.size) if groups else ():
            self.policy.load(block.part(alike).shared)
            own_target = target.part(alike)
            for group in groups:
                for part in map(group.part, divide_rows(slice(0, len(group.rows)), self.call_rows(plan, group))):
                    own_target.write(part, self.policy(*target.inputs(part)))

    def _most_together(self, plan: Plan, block: Block, groups: list[Group], rows: slice) -> int:
        if not block.stacked:
            return block.size
        if self.shortcut not in (Shortcut.STACKING, Shortcut.BROADCASTING) or not groups:
            return 1
        enough_rows = _ENOUGH_STACKED_ROWS if self.shortcut is Shortcut.STACKING else _ENOUGH_BROADCAST_ROWS
        fitting = self._fitting_rows(plan, max(groups, key=lambda group: group.row_bytes))
        return fitting // min(rows.stop - rows.start, enough_rows)

    def _fitting_rows(self, plan: Plan, group: Group) -> int:
        # Each call of a built-in policy has a high fixed cost.
        n_calls = 2 if self.shortcut is Shortcut.BROADCASTING else 1
        return plan.fitting_rows(n_calls * self._call_bytes, group.row_bytes)

    def _take_shortcut(
        self, plan: Plan, block: Block, parts: list[tuple[Group, slice]], target: Target, frozen: FrozenWork
    ) -> list[Group]:
        """Returns the rows that are left for plain calls."""
        if self.shortcut in (Shortcut.REPLAYING, Shortcut.FROZEN_WORK):
            self.policy.load(block.shared)
        if not self.policy.can_replay and self.shortcut is not Shortcut.BROADCASTING:
            self.shortcut = Shortcut.NONE
        left = []
        for group, part in parts:
            stacked_rows = self._fitting_rows(plan, group) // (block.size if block.stacked else 1)
            worker_rows = plan.call_rows(self._call_bytes // self._workers.count, group.row_bytes)
            is_worth_sharing = part.stop - part.start >= min(worker_rows, plan.fewest_rows)
            if self.shortcut is Shortcut.BROADCASTING:
                left += Broadcasting(self.policy).run(block, group.part(part), stacked_rows, target)
            elif self.shortcut is Shortcut.STACKING:
                left += self._stacking.run(block, group.part(part), stacked_rows, target)
            elif self.shortcut is Shortcut.FROZEN_WORK:
                longest = max(_SHORTEST_PIECE, len(group.rows) // _FEWEST_PIECES)
                left += frozen.run(group, part, min(_FROZEN_PIECE_CALLS * self.call_rows(plan, group), longest), target)
            elif self.shortcut is Shortcut.REPLAYING and (plan.is_faster_replayed or is_worth_sharing):
                left += self._replaying.run(group.part(part), worker_rows, target)
            else:
                left.append(group.part(part))
        return left

    def _passes_spot_check(self, block: Block, group: Group, target: Target) -> bool:
        """A shortcut's first results, of single checkpoints and of blocks, are compared with plain calls."""
        is_block = bool(block.stacked)
        if self.shortcut is Shortcut.BROADCASTING or self._n_checks[is_block] >= _N_SPOT_CHECKS:
            return True
        self._n_checks[is_block] += 1
        sample, last = group.sample(TRIAL_ROWS), slice(block.size - 1, block.size)
        self.policy.load(block.part(last).shared)
        expected, found = self.policy(*target.inputs(sample)), target.part(last).read(sample)[0]
        distances, allowance = rounding.distances(found, target.finished(expected)), rounding.allowance(self.is_half)
        if self.is_half:
            return not allowance.is_exceeded(distances)
        return bool((distances <= allowance.repeat_distance).all())


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system, to fault it in again, until it has seen one larger block freed.

    Once is enough. A second such block would come from the heap, and could grow it with every evaluation.
    """
    torch.empty(_KEPT_BYTES, dtype=torch.uint8, device="cpu")
