"""The hot path: checkpoints, reloaded in blocks and run on the log's contexts in chunks that fit the cache."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from cramtorch.calling import restrict
from cramtorch.errors import CramError
from cramtorch.estimators.log import Log, Tile
from cramtorch.estimators.splitting import WantedRows
from cramtorch.evaluation.checkpoints import Block, Checkpoints, load_blocks
from cramtorch.evaluation.runner import Runner
from cramtorch.evaluation.source import Source, divide

CPU_CHUNK_BYTES, CPU_BLOCK_BYTES = 2**22, 2**26
# A prime, so that a tensor's row dimension is told from a layer's width.
_TRIAL_ROWS = 13
_FEWEST_ROWS = 128


def free_memory(device: torch.device) -> int | None:
    """None on the CPU, whose limit is its cache."""
    return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None


class ModuleSource(Source):
    """Args:
    module: a private copy in `eval()` mode, on the log's device.
    contexts: (..., rows, *context_shape). They move to the device once if they take under a quarter of its memory.
    precision: "full", or the type to autocast to.
    """

    is_reloaded = True

    def __init__(
        self, log: Log, module: nn.Module, checkpoints: Checkpoints, contexts: Tensor, precision: str = "full"
    ) -> None:
        super().__init__(log)
        self._device = log.rewards.device
        free = free_memory(self._device)
        self._contexts = contexts if free and contexts.nbytes > free // 4 else contexts.to(self._device)
        self._runner, self._checkpoints = Runner(module), checkpoints
        self._precision = None if precision == "full" else getattr(torch, precision)
        self._chunk_bytes = free // 32 if free else CPU_CHUNK_BYTES
        # One block is in use while the next arrives.
        state_bytes = sum(tensor.nbytes for tensor in module.state_dict().values())
        self._most_policies = max(1, (free // 8 if free else CPU_BLOCK_BYTES) // max(1, state_bytes))

    def sweep(self, steps: np.ndarray, wanted: WantedRows) -> Iterator[Tile]:
        done = 0
        while done < len(steps):
            groups = [
                slice(done + part.start, done + part.stop)
                for part in self.blocks(len(steps) - done, self._most_policies)
            ]
            blocks = load_blocks(self._checkpoints, [steps[policies] for policies in groups], self._device)
            for policies in groups:
                try:
                    block = next(blocks)
                except torch.OutOfMemoryError:
                    self._most_policies = _halve(policies.stop - policies.start, 1)
                    break
                for rows in self.stretches(policies, wanted(steps[policies])):
                    yield Tile(self.log, policies, rows, self._run(block, rows))
                done = policies.stop

    def _run(self, block: Block, rows: slice) -> Tensor:
        logged = self.log.probabilities[..., rows, :]
        # Arms lie outermost in memory: torch reduces over a short last dimension slowly.
        tile = logged.new_empty(block.size, *logged.mT.shape).mT
        # Autocast's cache would go on serving the weights of the checkpoint that was loaded before.
        with torch.autocast(
            "cuda" if tile.is_cuda else "cpu", self._precision, bool(self._precision), cache_enabled=False
        ):
            while True:
                try:
                    self._fill(tile, block, rows)
                    break
                except torch.OutOfMemoryError:
                    self._chunk_bytes = _halve(self._chunk_bytes, self._runner.row_bytes)
        return restrict(tile, self._available(rows))

    def _fill(self, tile: Tensor, block: Block, rows: slice) -> None:
        runner = self._runner
        trial = slice(0, min(_TRIAL_ROWS, self.log.rewards.shape[-1]))
        runner.prepare(block, self._rows(trial), self._available(trial))
        budget = max(1, self._chunk_bytes // runner.row_bytes)
        # A product with too few rows runs far below the machine's rate, so policies give way before rows do.
        most_policies = block.size if not block.stacked else budget // _FEWEST_ROWS if runner.can_stack else 1
        for policies in divide(slice(0, block.size), most_policies):
            part = block.part(policies)
            for chunk in divide(rows, budget // (part.size if part.stacked else 1)):
                place = slice(chunk.start - rows.start, chunk.stop - rows.start)
                tile[policies, ..., place, :] = runner(part, self._rows(chunk), self._available(chunk))

    def _rows(self, rows: slice) -> Tensor:
        contexts = self._contexts.narrow(self.log.rewards.ndim - 1, rows.start, rows.stop - rows.start)
        if contexts.is_cpu and self._device.type == "cuda":
            return contexts.pin_memory().to(self._device, non_blocking=True)
        return contexts

    def _available(self, rows: slice) -> Tensor | None:
        return None if self.log.available is None else self.log.available[..., rows, :]


def _halve(size: int, least: int) -> int:
    if size <= max(least, 1):
        raise CramError("device: one checkpoint on one row does not fit in its memory. Use device=cpu.")
    return size // 2
