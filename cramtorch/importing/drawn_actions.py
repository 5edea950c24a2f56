"""Importing a log whose actions were drawn from distributions: every step has its checkpoint and log-propensities."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cramtorch.calling import distributions, policy_calls, rounding
from cramtorch.errors import CramError
from cramtorch.importing.replay import Replayer, excess_error, rounding_of
from cramtorch.importing.rows import LoggedDraws
from cramtorch.importing.schedule import ScheduledStep
from cramtorch.importing.writing import write_store
from cramtorch.recording.policy_columns import DISTRIBUTION, add_drawn_actions, policy_columns
from cramtorch.store.schema import LOG_PROPENSITIES
from cramtorch.store.writer import StoreWriter


@dataclass(frozen=True)
class DrawnDraft:
    """All that goes into a store. The checkpoints are compared with the log as they are written."""

    steps: list[ScheduledStep]
    replayer: Replayer
    draws: LoggedDraws

    def write(self, folder: Path) -> None:
        write_store(folder, {}, self.replayer.log.warnings, self._add_steps)

    def _add_steps(self, writer: StoreWriter) -> None:
        replayer, log = self.replayer, self.replayer.log
        printing_error, distances = rounding_of(self.draws.log_propensities), []
        for step in self.steps:
            assert step.checkpoint is not None
            replayer.load(step.checkpoint)
            mask = None if replayer.available is None else replayer.available[step.rows]
            batch = policy_columns(replayer.policy, replayer.contexts(step.rows), mask, writer.schema)
            try:
                add_drawn_actions(batch, replayer.policy, 0, self._actions(batch[DISTRIBUTION], step.rows))
            except CramError as error:
                raise CramError(f"In the step that begins at {log.place(step.rows[0])}, {error}") from None
            replayed, logged = batch[LOG_PROPENSITIES].numpy(), self.draws.log_propensities[step.rows]
            errors = excess_error(replayed, logged, printing_error)
            distances.append(torch.from_numpy(errors).expm1() / 2)
            # Where the two agree to the log's last digit, the checkpoint's value is the same number with more digits.
            batch[LOG_PROPENSITIES] = torch.from_numpy(np.where(errors > 0, logged, replayed))
            batch["rewards"] = torch.from_numpy(log.rewards[step.rows])
            writer.add_step(policy_calls.plain_state(replayer.policy, keep_vars=True), batch, n_arms=1)
        self._check_agreement(torch.cat(distances))

    def _actions(self, distribution: Any, rows: np.ndarray) -> Tensor:
        """(rows, ...) in the shape and type of the policy's own, which a table does not keep."""
        with distributions.seeded(0, torch.device("cpu")):
            like = distributions.draw(distribution, len(rows))
        actions = torch.from_numpy(self.draws.actions[rows])
        if actions.numel() != like.numel():
            raise CramError(
                f"action: the log has {actions.shape[1]} such columns, but the policy's actions have shape "
                f"{tuple(like.shape[1:])}. Name them all with a pattern, as in action='item_*'."
            )
        if not like.is_floating_point() and (actions.to(like.dtype) != actions).any():
            raise CramError(f"action: the policy's actions are of type {like.dtype}, and some of the log's are not.")
        return actions.to(like.dtype).reshape(like.shape)

    def _check_agreement(self, distances: Tensor) -> None:
        allowed = rounding.allowance(policy_calls.is_half_precision(self.replayer.policy, None))
        if allowed.is_exceeded(distances):
            row = np.concatenate([step.rows for step in self.steps])[int(distances.argmax())]
            raise CramError(
                f"log_propensity: the checkpoints give other log-probabilities on {allowed.count_beyond(distances):,} "
                f"of {len(distances):,} rows, most of all at {self.replayer.log.place(row)}. If each was saved after "
                "learning from its step's batch, set saved=after. Check the order of contexts=, and that the actions "
                "are as they were drawn, with all their digits."
            )
