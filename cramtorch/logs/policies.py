"""What a log's policies must offer: their probabilities on a chunk of its rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor


class Request(NamedTuple):
    """A block of policies on some rows of a chunk.

    Attributes:
        steps: the policies, ascending.
        first_rows: the first row of the chunk that each is wanted on. One at or after `rows.stop` is not wanted.
        rows: of the chunk, with a start and a stop.
    """

    steps: np.ndarray
    first_rows: np.ndarray
    rows: slice


class PreparedPolicies(Protocol):
    """The policies, ready to run on one chunk of rows."""

    def run(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        """(policies, ..., rows, arms) for each request, with finite numbers where a policy is not wanted."""

    def act(self, step: int, rows: slice) -> tuple[Tensor, Tensor | None]:
        """The probabilities and the predicted rewards of one policy, for a step whose tables were not stored."""
        raise LookupError(f"the predictions of policy step {step} cannot be computed again")


class PolicySource(Protocol):
    """Checkpoints, or probabilities that were worked out beforehand.

    Attributes:
        saved_steps: the policies that can be run, ascending. There may be none.
        is_reloaded: whether their probabilities are computed anew, and so might differ from the logged ones.
        checkpoint_bytes: what must be loaded to run one.
    """

    saved_steps: np.ndarray
    is_reloaded: bool = False
    checkpoint_bytes: int = 0

    def prepare(self, rows: slice, available: Tensor | None) -> PreparedPolicies: ...


class NoPolicies(PolicySource):
    """For a log without checkpoints.

    Attributes:
        reason: why those that it has cannot be used, and what to do; None if it has none.
    """

    def __init__(self, reason: str | None = None) -> None:
        self.saved_steps, self.reason = np.zeros(0, int), reason

    def prepare(self, rows: slice, available: Tensor | None) -> PreparedPolicies:
        raise LookupError("the log has no checkpoint")


def latest_saved(saved_steps: np.ndarray, step: int) -> int:
    """The last policy up to `step` that can be run, or else the first that can."""
    return int(saved_steps[max(0, int(saved_steps.searchsorted(step, "right")) - 1)])
