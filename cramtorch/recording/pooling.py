"""One Recorder for the rows of all processes. The first process acts for all, so the stored policy is the one that
acted, even where the others' buffers differ from its own."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import torch.distributed as distributed
from torch import Tensor, nn

from cramtorch.calling import policy_calls
from cramtorch.calling.default_device import on_host
from cramtorch.errors import CramError
from cramtorch.recording.policy_columns import choose_actions, policy_columns
from cramtorch.recording.recorder import Recorder
from cramtorch.recording.replay import Resumption, StoredStep, row_hashes
from cramtorch.store.schema import Schema
from cramtorch.structured import trees
from cramtorch.structured.trees import Tree

Answer = TypeVar("Answer")
# Processes that draw for themselves agree on this many distinct rows in a row once in 40,000 runs at most.
_TELLING_ROWS = 6


def ask_first(n_processes: int, work: Callable[[list[Any]], Sequence[Answer]], mine: Any = None) -> Answer:
    """The first process does `work` on what each gives, and each gets its own answer. Its error is raised in all."""
    if n_processes == 1:
        return work([mine])[0]
    is_first = distributed.get_rank() == 0
    given, failure = [None] * n_processes if is_first else None, None
    replies: list[Any] | None = None
    distributed.gather_object(mine, given)
    if given is not None:
        try:
            replies = [(answer, None) for answer in work(given)]
        except Exception as error:
            failure = error
            told = error if isinstance(error, CramError) else CramError(f"the recording process failed: {error!r}")
            replies = [(None, told)] * n_processes
    received: list[Any] = [None]
    distributed.scatter_object_list(received, replies)
    answer, told = received[0]
    if told:
        raise failure or told
    return answer


class Share(NamedTuple):
    """One process's batch. Its first `n_fresh` rows count; the others only make the processes' batches equal."""

    contexts: Tree
    available: Tensor | None
    n_fresh: int


class Decision(NamedTuple):
    """The actions for a share, and their rewards if the store holds them already."""

    actions: Tensor
    rewards: Tensor | None


class PooledRecorder:
    """Makes the shares of a batch one step, or one step each if their shapes differ, since nothing is padded.

    Attributes:
        step: the latest step that was acted on or replayed.
    """

    def __init__(self, recorder: Recorder, replay: Resumption | None, step: int) -> None:
        self.recorder, self.replay, self.step = recorder, replay, step
        # The steps of the current batch, each with how many rows it has from which share.
        self._steps: list[tuple[StoredStep, dict[int, int]]] = []
        self._rows_in_common: set[int] | None = set()

    @on_host()
    def act(self, policy: nn.Module, shares: list[Share], checkpoint: bool = False) -> list[Decision]:
        policy = policy_calls.unwrap(policy)
        self._check_sharded(shares)
        fresh = {rank: _rows(share, slice(share.n_fresh)) for rank, share in enumerate(shares) if share.n_fresh}
        are_alike = len({trees.layout(share[:2]) for share in fresh.values()}) == 1
        self._steps = [
            (
                self._take_step(policy, _join([fresh[rank] for rank in ranks]), checkpoint),
                {r: fresh[r].n_fresh for r in ranks},
            )
            for ranks in ([list(fresh)] if are_alike else [[rank] for rank in fresh])
        ]
        decisions = [Decision(torch.zeros(0, dtype=torch.int64), None)] * len(shares)
        for step, sizes in self._steps:
            for rank, rows in _places(sizes).items():
                decisions[rank] = Decision(step.actions[rows], None if step.rewards is None else step.rewards[rows])
        for rank, share in enumerate(shares):
            if share.n_fresh < trees.count_rows(share.contexts):
                extra = _act_unrecorded(policy, _rows(share, slice(share.n_fresh, None)), [self.step, rank])
                decisions[rank] = Decision(
                    torch.cat([decisions[rank].actions, extra]) if share.n_fresh else extra, None
                )
        return decisions

    def observe(self, rewards: list[Tensor]) -> None:
        """The rewards of all the rows of each share."""
        for step, sizes in self._steps:
            if rows := self.recorder.pending.get(step.number):
                joined = torch.cat([rewards[rank][:size] for rank, size in sizes.items()])
                self.recorder.observe(joined[rows], step.number, rows)

    def _take_step(self, policy: nn.Module, share: Share, checkpoint: bool) -> StoredStep:
        step = None
        if self.replay:
            contexts = policy_calls.as_contexts(share.contexts, policy)
            if not (step := self.replay.find(contexts)):
                self.replay.check_new(contexts)
        if step is None:
            actions = self.recorder.act(policy, share.contexts, share.available, checkpoint=checkpoint)
            step = StoredStep(self.recorder.step, actions.cpu(), None)
        self.step = step.number
        return step

    def _check_sharded(self, shares: list[Share]) -> None:
        if self._rows_in_common is None:
            return
        first = shares[0].contexts
        if not any(share.n_fresh and trees.are_equal(first, share.contexts) for share in shares[1:]):
            self._rows_in_common = None
            return
        self._rows_in_common |= {*row_hashes(first).tolist()}
        if len(self._rows_in_common) >= _TELLING_ROWS:
            raise CramError(
                "batch: two processes got the very same rows, which would count twice. Give each its own: leave "
                "use_distributed_sampler=True, and shard or seed an IterableDataset by trainer.global_rank."
            )


def _rows(share: Share, rows: slice) -> Share:
    contexts = trees.take_rows(share.contexts, rows)
    return Share(contexts, None if share.available is None else share.available[rows], trees.count_rows(contexts))


def _join(shares: list[Share]) -> Share:
    contexts, available = trees.concatenate([share[:2] for share in shares])
    return Share(contexts, available, trees.count_rows(contexts))


def _places(sizes: dict[int, int]) -> dict[int, slice]:
    stops = np.cumsum(list(sizes.values())).tolist()
    return {rank: slice(stop - size, stop) for (rank, size), stop in zip(sizes.items(), stops, strict=True)}


def _act_unrecorded(policy: nn.Module, share: Share, seed: list[int]) -> Tensor:
    with policy_calls.evaluating(policy):
        batch = policy_columns(policy, share.contexts, share.available, Schema())
        choose_actions(batch, policy, np.random.default_rng(seed))
    return batch["actions"]
