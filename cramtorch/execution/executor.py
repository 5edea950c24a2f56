"""The ways to run a network on a block of checkpoints. Each is used only if it matches a plain call on trial rows."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.func import vmap

from cramtorch.execution.dense import DenseProgram, Unsupported
from cramtorch.execution.folding import Folding
from cramtorch.execution.kernels import Kernels, is_faster_alone
from cramtorch.execution.loading import Block
from cramtorch.execution.products import Products
from cramtorch.execution.runnable import Runnable, agree
from cramtorch.execution.tracing import Trace
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree

# From contexts and their mask to (policies, ..., rows, arms); the first dimension may be left to broadcasting.
Forward = Callable[[Tree, Tensor | None], Tensor]
# A product with few rows runs far below the machine's rate, so policies give way before rows do.
_ENOUGH_ROWS, _ENOUGH_DENSE_ROWS = 2048, 512
# On the CPU, a policy with this much data runs fastest alone, where it gets the faster kernels.
_ENOUGH_BYTES_ALONE = 2**20
# vmap saves Python's cost for each call, and loses on kernels. That pays only where this many calls become one.
_FEWEST_FOR_VMAP = 4
# On less data than this, redirecting a call costs more than a faster kernel saves.
_LEAST_TUNED_BYTES = 2**17
_TENSORS_IN_USE = 4
# An LSTM keeps its gates for all steps, where no trace sees them.
_LSTM_GATES = 4
_LOOPS = ("tuned", "loop")


class BlockExecutor:
    """Built-in policies broadcast over stacked checkpoints. Others run as a `DenseProgram`, under `vmap`, or in a loop.

    Args:
        ends: the first and the last checkpoint; with `contexts` and `available`, a few rows to try each way on.
        tolerance: how far a way's probabilities may be from a plain call's.
        has_one_shape: whether all rows are shaped as those. A replay has the sizes that it saw built in.

    Attributes:
        way: for one checkpoint: "broadcast", "dense", "loop", "tuned" for a loop with `Kernels` and `Folding`, or
            "reload" where `load_state_dict` does more than copy.
        row_bytes: the memory in use at a time, roughly, for one policy on one row.
    """

    def __init__(
        self,
        network: Runnable,
        ends: Block,
        contexts: Tree,
        available: Tensor | None,
        tolerance: float,
        products: Products,
        has_one_shape: bool,
    ) -> None:
        self._network, self._ends, self._trial, self._tolerance = network, ends, (contexts, available), tolerance
        self._products = products
        network.load(ends.part(slice(1, 2)).shared)
        with Trace() as trace:
            traced = network(contexts, available)
        sizes = trace.row_bytes(traced.shape[-2])
        # Many large tensors in turn push each other out of the cache, more than a single one among small ones does.
        in_use = max(*sizes, _TENSORS_IN_USE * sum(sizes) // len(sizes))
        in_use *= _LSTM_GATES if any(call.function is torch.lstm for call in trace.calls) else 1
        self._is_on_cpu = traced.is_cpu
        self.row_bytes = max(16, max(sizes) if network.broadcasts else in_use)
        self.way = "broadcast" if network.broadcasts else "reload"
        if network.broadcasts or not network.can_overwrite(ends.stacked | ends.shared):
            return

        can_tune = traced.is_cpu and not torch.is_autocast_enabled("cpu")
        ways = ["tuned", "loop"] if can_tune and not is_faster_alone(network.called_parts(), trace.calls) else ["loop"]
        if has_one_shape:
            with suppress(Unsupported):
                self._program = DenseProgram(network.tensors(), trace.calls, contexts, traced)
                ways.insert(0, "dense")
        # Under a trace, attention takes another path, which treats some masks otherwise.
        has_attention = any(call.function is nn.functional.multi_head_attention_forward for call in trace.calls)
        self._last = network(contexts, available) if has_attention else traced.clone()
        if "tuned" in ways:
            self._folding = Folding(network.called_parts(), lambda: network(contexts, available))
        self.way = next(filter(self._works, ways), "reload")

    def most_together(self, budget: int, n_rows: int) -> int:
        """How many checkpoints to bind at once for up to `n_rows`, with rows × checkpoints within `budget`."""
        if self._is_on_cpu and self.way != "broadcast" and n_rows * self.row_bytes >= _ENOUGH_BYTES_ALONE:
            return 1
        fitting = budget // min(n_rows, _ENOUGH_DENSE_ROWS if self.way == "dense" else _ENOUGH_ROWS)
        if self.way in ("broadcast", "dense") or (fitting >= _FEWEST_FOR_VMAP and self._can_vmap):
            return max(1, fitting)
        return 1

    def bind(self, block: Block) -> Forward:
        """A block of one policy, or of equal ones, must be used before the next is bound."""
        return self._bind(block, "vmap" if block.stacked and self.way in _LOOPS else self.way)

    def _bind(self, block: Block, way: str) -> Forward:
        network = self._network
        if way == "dense":
            run = self._program.bind(block, self._products)
            return lambda contexts, available: run(contexts)
        if way == "broadcast":
            return lambda contexts, available: network(contexts, available, block.stacked | block.shared)
        if way == "vmap":
            return lambda contexts, available: self._mapped(block, contexts, available)
        (network.load if way == "reload" else network.overwrite)(block.shared)
        if way != "tuned":
            return network
        self._folding.forget()
        return self._tuned

    def _tuned(self, contexts: Tree, available: Tensor | None) -> Tensor:
        n_rows = trees.count_rows(contexts)
        is_trial = contexts is self._trial[0]
        if not is_trial and n_rows * self.row_bytes < _LEAST_TUNED_BYTES:
            return self._network(contexts, available)
        try:
            with Kernels(self._products.for_chunk(n_rows)), self._folding.applied(always=is_trial):
                return self._network(contexts, available)
        except RuntimeError:
            if is_trial:
                raise
            return self._network(contexts, available)

    def _mapped(self, block: Block, contexts: Tree, available: Tensor | None) -> Tensor:
        try:
            return self._vmap(block, contexts, available)
        except torch.OutOfMemoryError:
            raise
        except Exception:
            # These rows took the module down a path that the trial rows did not.
            self._can_vmap = False
            singles = (block.part(slice(place, place + 1)) for place in range(block.size))
            return torch.stack([self.bind(single)(contexts, available) for single in singles])

    def _vmap(self, block: Block, contexts: Tree, available: Tensor | None) -> Tensor:
        return vmap(lambda stacked: self._network(contexts, available, stacked | block.shared))(block.stacked)

    @cached_property
    def _can_vmap(self) -> bool:
        # A warning says that an operation has no batched form, and would run in a loop slower than ours.
        with warnings.catch_warnings(action="error", category=UserWarning):
            return self.way in _LOOPS and self._works("vmap")

    def _works(self, way: str) -> bool:
        try:
            # What the module holds must not show through, so it is given the one checkpoint and asked for the other.
            self._network.load(self._ends.part(slice(0, 1)).shared)
            if way in _LOOPS:
                found = self._bind(self._ends.part(slice(1, 2)), way)(*self._trial)
                return agree(found, self._last, self._tolerance)
            expected = torch.stack([self._network(*self._trial), self._last])
            found = self._vmap(self._ends, *self._trial) if way == "vmap" else self._bind(self._ends, way)(*self._trial)
            return agree(found.expand(2, -1, -1), expected, self._tolerance)
        except Exception:
            return False
