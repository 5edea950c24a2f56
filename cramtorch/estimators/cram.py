"""The cram estimator (Jia, Imai and Li, Definitions 1 and 2), for any batch sizes and any subsequence of policies.

With L_t the rows that policy t and its successors act on, a row of step j is scored for the signed policy

    u_j = Σ_{t ≤ j} (π_t − π_{t−1}) / L_t,        the first policy's predecessor read as 0,

and the estimate is the sum of these scores. With equal batches, B·u is the paper's g. Scores are linear in the
policy, so the recurrence runs on one number a row.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cramtorch.errors import CramError
from cramtorch.estimators.interval import Interval, normal_interval
from cramtorch.estimators.log import Log, Tile


def ipw_scores(tile: Tile) -> Tensor:
    return tile.chosen * (tile.log.rewards[..., tile.rows] / tile.log.propensities[..., tile.rows])


def aipw_scores(tile: Tile) -> Tensor:
    weighted_residuals = tile.log.residuals[..., tile.rows] / tile.log.propensities[..., tile.rows]
    return torch.addcmul(tile.modelled, tile.chosen, weighted_residuals)


def without_exploration(probabilities: Tensor) -> Tensor:
    """The policy that always takes the likeliest arm, splitting ties evenly. (..., arms) in and out."""
    threshold = probabilities.amax(-1, keepdim=True) * (1 - 1e-6)
    best = torch.ge(probabilities, threshold, out=torch.empty_like(probabilities))
    return best.div_(best.sum(-1, keepdim=True))


def greedy_scores(tile: Tile) -> Tensor:
    return tile.log.scores(without_exploration(tile.probabilities), tile.rows)


class Recurrence:
    """u_t = π_t / L_t + carry_t, with carry_{t+1} = carry_t + π_t (1/L_t − 1/L_{t+1}), a block of policies at a time.

    Attributes:
        left: (policies,) L_t.
        owners: (rows,) the last evaluated policy at or before each row's step, or −1.
    """

    def __init__(self, log: Log, steps: np.ndarray) -> None:
        self.steps = log.tensor(steps).long()
        self.left = log.tensor(log.rows_left[steps])
        self.owners = torch.searchsorted(self.steps, log.row_steps, right=True) - 1
        self.decrements = torch.nn.functional.pad(-(1 / self.left).diff(), (0, 1))
        self._starts: list[int] = log.starts[[*steps, -1]].tolist()

    def matrix(self, policies: slice) -> Tensor:
        """(policies, policies): times the block's policies, plus the carry, it gives each one's u."""
        decrements = self.decrements[policies]
        return decrements.expand(len(decrements), -1).tril(-1) + (1 / self.left[policies]).diag()

    def n_finished(self, tile: Tile) -> int:
        """How many of the tile's first rows no later block is scored on."""
        return max(0, min(self._starts[tile.policies.stop], tile.rows.stop) - tile.rows.start)

    def places(self, tile: Tile) -> Tensor:
        """(policies, finished rows): negative before a row's owner, 0 at it, positive after it."""
        policies = torch.arange(tile.policies.start, tile.policies.stop, device=self.owners.device)
        return policies[:, None] - self.owners[tile.rows][: self.n_finished(tile)]


class Cram:
    """Estimates the value of the last of `steps`, less a baseline's if its scores are given.

    Args:
        steps: the policies that are evaluated, ascending.
        scores: a tile's scores S_i(π_t), as (policies, ..., rows).
        baseline: (..., rows) the scores of a policy that was fixed before the first of `steps`.
    """

    def __init__(
        self, log: Log, steps: np.ndarray, scores: Callable[[Tile], Tensor], baseline: Tensor | None = None
    ) -> None:
        self._log, self._steps, self._scores = log, steps, scores
        self._recurrence = Recurrence(log, steps)
        self._carry = torch.zeros_like(log.rewards) if baseline is None else -baseline / self._recurrence.left[0]
        self._terms = torch.zeros_like(log.rewards)
        self._moments = log.rewards.new_zeros(2, len(steps), *log.rewards.shape[:-1])

    def add(self, tile: Tile) -> None:
        scores, carry = self._scores(tile), self._carry[..., tile.rows]
        flat = scores.flatten(1)
        signed = (self._recurrence.matrix(tile.policies) @ flat).view(scores.shape).add_(carry)
        carry += (self._recurrence.decrements[tile.policies] @ flat).view(carry.shape)
        if n_finished := self._recurrence.n_finished(tile):
            head = signed[..., :n_finished]
            places = self._recurrence.places(tile).view(len(head), *[1] * (head.ndim - 2), n_finished)
            head.masked_fill_(places > 0, 0)
            self._terms[..., tile.rows][..., :n_finished] += (head * (places == 0)).sum(0)
        self._moments[0, tile.policies] += signed.sum(-1)
        self._moments[1, tile.policies] += signed.square_().sum(-1)

    def finish(self, variance: str, confidence: float) -> Interval:
        return normal_interval(self._step_values.sum(-1), self.step_variances(variance).sum(-1), confidence)

    def step_variances(self, variance: str) -> Tensor:
        """(..., steps): each step's part of SE².

        `paper` takes the variance of S(u_j) over step j's rows and all later ones; `realized`, over step j's alone.
        """
        log, sizes = self._log, self._log.tensor(self._log.batch_sizes)
        if variance == "paper":
            owners = torch.searchsorted(self._recurrence.steps, torch.arange(log.n_steps).to(sizes.device), right=True)
            return sizes * torch.nn.functional.pad(self._later[1], (1, 0))[..., owners]
        if single := [step for step in np.flatnonzero(log.batch_sizes == 1) if step >= self._steps[0]]:
            raise CramError(
                f"variance: 'realized' needs 2 or more rows in every batch, but step {single[0] + 1} has 1. "
                "Use variance='paper'."
            )
        deviations = self._terms - (self._step_values / sizes.clamp_min(1))[..., log.row_steps]
        return log.step_sums(deviations.square()) * sizes / (sizes - 1).clamp_min(1)

    def curve(self, confidence: float) -> Interval:
        """(..., policies): each evaluated policy's value, crammed up to it, with all later rows scored on it."""
        means, variances = self._later

        def before(per_step: Tensor) -> Tensor:
            return (per_step.cumsum(-1) - per_step)[..., self._recurrence.steps]

        value = before(self._step_values) + self._recurrence.left * means
        variance = before(self.step_variances("paper")) + self._recurrence.left * variances
        return normal_interval(value, variance, confidence)

    @cached_property
    def _step_values(self) -> Tensor:
        return self._log.step_sums(self._terms)

    @cached_property
    def _later(self) -> tuple[Tensor, Tensor]:
        """(..., policies): the mean and variance of S(u_t) over the rows of step t and later."""
        means, squares = self._log.total(self._moments).movedim(1, -1) / self._recurrence.left
        return means, (squares - means.square()).clamp_min(0)
