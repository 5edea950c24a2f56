"""Writing an imported store: all of it, or nothing."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cramtorch.calling import policy_calls
from cramtorch.errors import StoreError
from cramtorch.importing.arms import Numbering
from cramtorch.importing.replay import Replayer
from cramtorch.importing.rows import LoggedRows
from cramtorch.importing.schedule import ScheduledStep
from cramtorch.policies.policy import Policy
from cramtorch.recording.recorder import Recorder
from cramtorch.store.atomic_files import sync_folder
from cramtorch.store.writer import StoreWriter


@dataclass(frozen=True)
class Draft:
    """All that goes into a store.

    Attributes:
        replayer: None for a log without checkpoints.
        available, distributions: (rows, arms) for the log's rows, or None.
        replayed: (rows, arms) the probabilities of the steps that have a checkpoint, in their order.
    """

    log: LoggedRows
    steps: list[ScheduledStep]
    numbering: Numbering
    available: np.ndarray | None
    distributions: np.ndarray | None
    replayer: Replayer | None = None
    replayed: np.ndarray | None = None

    def write(self, folder: Path) -> None:
        """Write beside the folder and rename, since the first steps alone would pass for a whole store."""
        target, notes = folder.resolve(), {"arm_names": list(self.numbering.names)}
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".importing-", dir=target.parent) as scratch:
                with Recorder(draft := Path(scratch, "store"), notes=notes, round_trip=False) as recorder:
                    if all(step.checkpoint is not None for step in self.steps):
                        self._record(recorder)
                    else:
                        self._add_steps(recorder.writer)
                        recorder.writer.close()
                if target.exists():
                    target.rmdir()
                draft.rename(target)
            sync_folder(target.parent)
        except (OSError, StoreError) as error:
            # The writer's own advice is to resume, which an import cannot.
            cause = getattr(error if isinstance(error, OSError) else error.__context__, "strerror", None) or error
            raise StoreError(f"{folder}: cannot write the store: {cause}. Mend that, and import again.") from error

    def _record(self, recorder: Recorder) -> None:
        """With every step's policy at hand, its reward predictions and its floor are kept too."""
        assert self.replayer is not None
        for _, batch, _ in self._batches():
            rewards = batch.pop("rewards")
            arrived = ~rewards.isnan()
            recorder.record(self.replayer.policy, **batch, rewards=rewards if arrived.all() else None)
            if arrived.any() and not arrived.all():
                recorder.observe(rewards[arrived], rows=arrived)

    def _add_steps(self, writer: StoreWriter) -> None:
        policy = self.replayer.policy if self.replayer else None
        spec = policy.spec if isinstance(policy, Policy) else None
        for is_saved, batch, n_arms in self._batches():
            writer.add_step(
                policy_calls.plain_state(policy) if policy is not None and is_saved else None, batch, spec, n_arms
            )

    def _batches(self) -> Iterator[tuple[bool, dict[str, Any], int]]:
        """For each step: whether it has a checkpoint, which is then loaded; its columns; and its number of arms."""
        log, replayer, start = self.log, self.replayer, 0
        for step in self.steps:
            rows, saved = step.rows, step.successor if step.checkpoint is None else step.checkpoint
            n_arms = replayer.count_arms(rows) if replayer else len(self.numbering.names)
            columns = {"actions": self.numbering.actions[rows], "rewards": log.rewards[rows]}
            if step.checkpoint is not None and self.replayed is not None:
                columns["probabilities"] = self.replayed[start : (start := start + len(rows)), :n_arms]
            elif self.distributions is not None and step.successor is None:
                columns["probabilities"] = self.distributions[rows, :n_arms]
            elif log.propensities is not None:
                columns["propensities"] = np.minimum(log.propensities[rows], 1)
            if self.available is not None:
                columns["available"] = self.available[rows, :n_arms]
            if replayer and saved is not None:
                replayer.load(saved)
            contexts = replayer.contexts(rows) if replayer else log.contexts.forms[0](rows)
            yield (
                saved is not None,
                {"contexts": contexts} | {k: torch.from_numpy(v) for k, v in columns.items()},
                n_arms,
            )
