"""A `TileSource` over a `CheckpointRunner`, with the whole log as one chunk."""

import time
from collections.abc import Callable, Collection, Iterator

import numpy as np
from torch import Tensor, nn

from cramtorch.estimators.log import Log, Tile
from cramtorch.estimators.protocol import WantedRows
from cramtorch.execution.loading import Checkpoints
from cramtorch.execution.recall import Recall
from cramtorch.execution.runner import CheckpointRunner, Request
from cramtorch.execution.tiles import TileSource
from cramtorch.policies.policy import Policy
from cramtorch.structured.segments import SegmentedContexts

_LONG_CALL_ROWS = 2048


class ModuleSource(TileSource):
    """Checkpoints that are loaded into a module. The arguments are those of `CheckpointRunner`.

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
        self.advance: Callable[[int, float], None] = lambda work, seconds: None
        steps = np.arange(log.n_steps) if saved_steps is None else saved_steps
        runner = CheckpointRunner(
            module, checkpoints, steps, log.rewards.device, precision, constant=constant, room=room
        )
        self._chunk = runner.prepare(contexts, log.available, log.n_arms, log.probabilities.dtype)
        self._recall = Recall(room // 8)
        if not isinstance(module, Policy):
            self._least_rows = min(max(1, log.rewards.shape[-1]), _LONG_CALL_ROWS)

    def spare_frozen_work(self, advance: Callable[[int, float], None]) -> None:
        """The runner does it when the first checkpoint is run."""

    def sweep(self, steps: np.ndarray, wanted: WantedRows) -> Iterator[Tile]:
        blocks, requests = [], []
        for policies in self.blocks(slice(0, len(steps)), len(steps)):
            block = steps[policies]
            first_rows = np.array([wanted(block[place : place + 1]).start for place in range(len(block))])
            for rows in self.stretches(policies, wanted(block)):
                blocks.append(policies)
                requests.append(Request(block, first_rows, rows))
        start = time.perf_counter()
        for policies, (block, _, rows), table in zip(blocks, requests, self._chunk.run(requests), strict=True):
            yield Tile(self.log, policies, rows, table)
            self.advance(len(block) * (rows.stop - rows.start), -start + (start := time.perf_counter()))

    def probabilities(self, step: int, first_row: int = 0, stop: int | None = None) -> Tensor:
        logged = self.log.probabilities[..., first_row:stop, :]
        asked, whole = slice(first_row, first_row + logged.shape[-2]), logged.new_empty(logged.mT.shape).mT
        missing = self._recall.fill(int(step), asked, whole)
        if missing.start < missing.stop:
            table = super().probabilities(step, missing.start, missing.stop)
            whole[..., missing.start - first_row : missing.stop - first_row, :] = table
            self._recall.keep(int(step), missing.start, table)
        return whole
