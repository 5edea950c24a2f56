"""The rows of a store that this process evaluates, and what is worked out from them before any policy is run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cramtorch.diagnostics.checks.fresh_rows import SAMPLE_ROWS, check_fresh_rows
from cramtorch.errors import CramError, StoreError
from cramtorch.estimators.contexts import ContextSummary, summarise_contexts
from cramtorch.estimators.log import Log
from cramtorch.estimators.reward_model import predict_from_earlier_batches
from cramtorch.estimators.shares import RowShare
from cramtorch.logs.shards import Shards
from cramtorch.results import Check
from cramtorch.store.batches import Batches
from cramtorch.store.reader import Store

_ONE_PROCESS = Shards()


@dataclass(frozen=True)
class UsableRows:
    """Attributes:
    batches: this process's rows, with the `sizes` and `floor` of all steps.
    kept: their places among the rows that it read.
    warnings: that some rows cannot be used.
    """

    batches: Batches
    share: RowShare
    kept: Tensor | slice
    warnings: list[str]


def usable_rows(store: Store, missing_rewards: str, shards: Shards = _ONE_PROCESS) -> UsableRows:
    """A missing reward is never read as 0. `store` holds the rows of the steps that `shards` gives this process."""
    if store.batches is None or store.n_steps < 2:
        raise StoreError(
            f"{store.folder}: holds {store.n_steps} finished steps, but cram needs 2 or more: a policy is judged on "
            "later batches. Record more steps."
        )
    batches, is_mine = store.batches, shards.owns(np.arange(store.n_steps))
    row_steps, missing = np.repeat(np.arange(store.n_steps), batches.sizes * is_mine), batches.rewards.isnan().numpy()
    n_missing = shards.total(torch.from_numpy(np.bincount(row_steps[missing], minlength=store.n_steps))).numpy()
    sizes, warnings = batches.sizes, []
    kept: Tensor | slice = slice(None)
    if n_missing.any():
        first_step = int(n_missing.nonzero()[0][0])
        what = f"{n_missing.sum():,} rewards have not arrived, the first of them in step {first_step + 1}"
        assumption = "rewards go missing regardless of context, arm and reward"
        if missing_rewards == "drop":
            sizes, kept = np.trim_zeros(sizes - n_missing, "b"), torch.from_numpy(np.flatnonzero(~missing))
            warnings = [f"{what}. Their rows are left out, which is unbiased only if {assumption}."]
        else:
            sizes, kept = sizes[:first_step], slice(0, int((row_steps < first_step).sum()))
            warnings = [
                f"{what}. Only steps 1 to {first_step} are evaluated; missing_rewards='drop' would use later ones too."
            ]
        if len(sizes) < 2:
            raise CramError(
                f"rewards: {what}, which leaves fewer than 2 steps. Give them to Recorder.observe, or set "
                f"missing_rewards='drop' if {assumption}."
            )
        columns: dict[str, Any] = {
            name: column[kept]
            for name, column in vars(batches).items()
            if isinstance(column, Tensor) and name != "floor"
        }
        batches = replace(batches, contexts=batches.contexts[kept], sizes=sizes, **columns)
    total = shards.total if shards.count > 1 else None
    if batches.floor is not None:
        steps = RowShare(is_mine.astype(int), np.ones(store.n_steps, int), total)
        batches = replace(batches, floor=steps.gather(batches.floor)[: len(sizes)])
    return UsableRows(batches, RowShare(sizes * is_mine[: len(sizes)], sizes, total), kept, warnings)


class PreparedRows:
    """Attributes:
    fresh_rows: the check for rows that were used twice; None if it was not `checked`.
    """

    def __init__(self, store: Store, rows: UsableRows, checked: bool) -> None:
        assert store.batches is not None
        # The table's columns depend on the shapes of all steps, also those that this process has no row of.
        table, batches, share = store.batches.contexts.table()[rows.kept], rows.batches, rows.share
        self._batches, self._share = batches, share
        self._summary = summarise_contexts(table, share=share if share.total else None)
        self.fresh_rows = self._check_fresh_rows(table) if checked else None
        predictions = batches.predictions
        if predictions is None:
            n_arms = batches.probabilities.shape[1]
            predictions = predict_from_earlier_batches(
                table, batches.actions, batches.rewards, n_arms, batches.sizes, share
            )
        self._predictions = predictions

    def log(self, device: torch.device) -> Log:
        batches = self._batches
        chosen_only = (
            torch.zeros(len(batches.actions), dtype=torch.bool) if batches.chosen_only is None else batches.chosen_only
        )
        return Log(
            actions=batches.actions.to(device),
            rewards=batches.rewards.to(device),
            probabilities=batches.probabilities.to(device),
            # Arms lie outermost in memory, as in the tiles that these multiply.
            predictions=self._predictions.to(device).mT.contiguous().mT,
            available=None if batches.available is None else batches.available.to(device),
            sizes=self._share.sizes,
            batch_sizes=batches.sizes,
            total=self._share.add_up,
            contexts=self._summary.select(slice(None), device),
            chosen_only=chosen_only.to(device) if self._share.add_up(chosen_only.sum()) else None,
        )

    def _check_fresh_rows(self, table: Tensor) -> Check:
        summary, actions, rewards, share = self._summary, self._batches.actions, self._batches.rewards, self._share
        if summary.n_identities > 1:
            # Only where some context repeats do the processes need each other's rows, and then in brief.
            summary = ContextSummary(
                share.gather(summary.features), share.gather(summary.identities), summary.n_identities
            )
            table = share.gather(table, max(1, share.n_rows // SAMPLE_ROWS))
            actions, rewards = share.gather(actions), share.gather(rewards)
        return check_fresh_rows(table, summary, actions, rewards)
