"""Writing an imported store: all of it, or nothing."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cramtorch.calling import policy_calls, rounding, sampling
from cramtorch.errors import StoreError
from cramtorch.importing.arms import Numbering
from cramtorch.importing.replay import Replayer
from cramtorch.importing.rows import LoggedRows
from cramtorch.importing.schedule import ScheduledStep
from cramtorch.policies.functions import FUNCTION_ARMS, FunctionPolicy
from cramtorch.policies.policy import Policy
from cramtorch.recording.policy_columns import policy_columns
from cramtorch.store.atomic_files import sync_folder
from cramtorch.store.compaction import is_large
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
        notes, policy = {"arm_names": list(self.numbering.names)}, self.replayer.policy if self.replayer else None
        if isinstance(policy, FunctionPolicy) and policy.arms:
            notes[FUNCTION_ARMS] = list(policy.arms)
        with sampling.seeded_draws(policy):
            write_store(folder, notes, self.log.warnings, self._add_steps)

    def _add_steps(self, writer: StoreWriter) -> None:
        policy = self.replayer.policy if self.replayer else None
        spec = policy.spec if isinstance(policy, Policy) else None
        has_every_policy = all(step.checkpoint is not None for step in self.steps)
        for is_saved, batch, n_arms in self._batches():
            is_reproducible = False
            is_acting = is_saved and "probabilities" in batch
            if policy is not None and is_acting and (has_every_policy or is_large(batch["probabilities"])):
                own = policy_columns(policy, batch["contexts"], batch.get("available"), writer.schema)
                is_reproducible = rounding.is_repeat(own["probabilities"], batch["probabilities"], batch["actions"])
                is_reproducible &= not policy_calls.is_half_precision(policy, None)
                is_reproducible &= not sampling.noise_settings(policy)
                if has_every_policy:
                    # Then the policy's reward predictions and its floor can be kept too.
                    batch = own | batch | {"probabilities": batch["probabilities"].to(own["probabilities"].dtype)}
            state = policy_calls.plain_state(policy, keep_vars=True) if policy is not None and is_saved else None
            writer.add_step(state, batch, spec, n_arms, is_reproducible=is_reproducible)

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


def write_store(
    folder: Path, notes: dict[str, Any], warnings: Sequence[str], add_steps: Callable[[StoreWriter], None]
) -> None:
    """Write beside the folder and rename, since the first steps alone would pass for a whole store."""
    target, notes = folder.resolve(), notes | ({"cramtorch_warnings": list(warnings)} if warnings else {})
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".importing-", dir=target.parent) as scratch:
            with closing(StoreWriter(draft := Path(scratch, "store"), notes=notes)) as writer:
                add_steps(writer)
            if target.exists():
                target.rmdir()
            draft.rename(target)
        sync_folder(target.parent)
    except (OSError, StoreError) as error:
        # The writer's own advice is to resume, which an import cannot.
        cause = getattr(error if isinstance(error, OSError) else error.__context__, "strerror", None) or error
        raise StoreError(f"{folder}: cannot write the store: {cause}. Mend that, and import again.") from error
