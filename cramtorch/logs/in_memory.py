"""A log and policies whose tables are in memory already: a user's arrays, or a study's replications."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cramtorch.logs.arm_tables import at_actions, empty_table
from cramtorch.logs.devices import upload
from cramtorch.logs.log import Log, RowSource
from cramtorch.logs.policies import PolicySource, PreparedPolicies, Request


@dataclass(frozen=True)
class TensorRows(RowSource):
    """Attributes:
    tables: (..., rows, arms) each, by name.
    all_contexts: (..., rows, *context_shape), or None where they are not known.
    """

    tables: dict[str, Tensor]
    all_contexts: Tensor | None

    def policy_inputs(self, rows: slice) -> Tensor:
        assert self.all_contexts is not None
        return self.all_contexts.narrow(self._row_dim, rows.start, rows.stop - rows.start)

    def context_table(self, rows: slice) -> Tensor:
        contexts, n_leading = self.policy_inputs(rows), self._row_dim + 1
        return contexts.reshape(*contexts.shape[:n_leading], contexts.shape[n_leading:].numel())

    def table(self, name: str, rows: slice) -> Tensor | None:
        return self.tables[name][..., rows, :] if name in self.tables else None

    @property
    def _row_dim(self) -> int:
        return self.tables["probabilities"].ndim - 2


def log_of_tensors(
    actions: Tensor,
    rewards: Tensor,
    probabilities: Tensor,
    batch_sizes: np.ndarray | Sequence[int],
    *,
    predictions: Tensor | None = None,
    available: Tensor | None = None,
    contexts: Tensor | None = None,
) -> Log:
    tables = {"probabilities": probabilities, "predictions": predictions, "available": available}
    return Log(
        source=TensorRows({name: table for name, table in tables.items() if table is not None}, contexts),
        actions=actions,
        rewards=rewards,
        propensities=at_actions(probabilities, actions).double(),
        chosen_predictions=None if predictions is None else at_actions(predictions, actions),
        batch_sizes=np.asarray(batch_sizes),
        n_arms=probabilities.shape[-1],
        dtype=probabilities.dtype,
        context_bytes=None if contexts is None else contexts.nbytes // rewards.numel(),
        has_mask=available is not None,
        chosen_only_steps=np.zeros(len(batch_sizes), bool),
        recomputed_steps=np.zeros(len(batch_sizes), bool),
    )


class PolicyLookup(PolicySource):
    """Policies whose probabilities were worked out beforehand.

    Args:
        look_up: from ascending steps and a range of the log's rows to (policies, ..., rows, arms).
    """

    def __init__(self, look_up: Callable[[np.ndarray, slice], Tensor], saved_steps: np.ndarray) -> None:
        self._look_up, self.saved_steps = look_up, saved_steps

    def prepare(self, rows: slice, available: Tensor | None) -> PreparedPolicies:
        return _LookupRows(self._look_up, rows.start)


@dataclass(frozen=True)
class _LookupRows(PreparedPolicies):
    look_up: Callable[[np.ndarray, slice], Tensor]
    first_row: int

    def run(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        for steps, _, rows in requests:
            block = self.look_up(steps, slice(self.first_row + rows.start, self.first_row + rows.stop))
            yield empty_table(block.shape, block.dtype, block.device).copy_(block)


def select_replications(log: Log, policies: PolicySource, chosen: np.ndarray) -> tuple[Log, PolicySource]:
    """The log and the policies of the replications at the places `chosen`, of a study."""
    assert isinstance(log.source, TensorRows)
    places = upload(chosen, log.device)
    tables = {name: table[places] for name, table in log.source.tables.items()}
    contexts = None if log.source.all_contexts is None else log.source.all_contexts[places]
    selected = replace(
        log,
        source=TensorRows(tables, contexts),
        actions=log.actions[places],
        rewards=log.rewards[places],
        propensities=log.propensities[places],
        chosen_predictions=None if log.chosen_predictions is None else log.chosen_predictions[places],
    )
    return selected, _SelectedPolicies(log, policies, places)


class _SelectedPolicies(PolicySource):
    """A checkpoint holds the policies of all replications, so all are run and some are kept."""

    def __init__(self, log: Log, policies: PolicySource, places: Tensor) -> None:
        self._log, self._policies, self._places = log, policies, places
        self.saved_steps = policies.saved_steps

    def prepare(self, rows: slice, available: Tensor | None) -> PreparedPolicies:
        return _SelectedRows(self._policies.prepare(rows, self._log.source.table("available", rows)), self._places)


@dataclass(frozen=True)
class _SelectedRows(PreparedPolicies):
    prepared: PreparedPolicies
    places: Tensor

    def run(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        return (torch.index_select(table.mT, 1, self.places).mT for table in self.prepared.run(requests))
