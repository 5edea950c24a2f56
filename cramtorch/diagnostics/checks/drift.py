"""Whether the contexts, and the rewards of a fixed policy, kept their distribution.

The rewards as logged move with the policy, so they say nothing. A few checkpoints are each scored on the rows after
them instead: without drift such scores keep their mean, however the learner moves on.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cramtorch.calling.policy_calls import uniform_like
from cramtorch.diagnostics.checks.change_points import (
    Change,
    Series,
    Timeline,
    describe_moment,
    describe_window,
    latest_change,
)
from cramtorch.diagnostics.checks.same_arms import ArmChange
from cramtorch.estimators.protocol import PolicySource, latest_saved
from cramtorch.results import Check

_CONTEXT_LEVEL, _REWARD_LEVEL = 0.003, 0.008
# The shares of the rows that follow each checkpoint. They add up to two passes.
_ROWS_AFTER = (0.9, 0.6, 0.35, 0.15)
# Up to this many arms are also followed one by one, on this share of the level.
_MOST_ARMS, _ARMS_SHARE = 20, 0.15
# Far more than float32's error, as a share of a value's size, and far less than any noise that matters.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Drift:
    """Attributes:
    contexts: None where they are not known.
    probes: the name of each policy whose rewards were followed.
    """

    contexts: Change | None
    rewards: Change
    probes: list[str]

    def start(self) -> Tensor:
        return self.rewards.start() if self.contexts is None else self.rewards.start().maximum(self.contexts.start())


def find_drift(timeline: Timeline, policies: PolicySource, arms: ArmChange | None) -> Drift:
    log, contexts = timeline.log, None
    if log.contexts is not None and log.contexts.features.shape[-1]:
        contexts = latest_change(timeline, _context_series(timeline, log.contexts.features), _CONTEXT_LEVEL)

    series, probes = _reward_series(timeline, policies, arms)
    if arms is not None:
        jitter = series.jitter().amax(-2, keepdim=True).clamp_min(1)
        series = replace(series, dispersion=torch.where(arms.masks_are_shared[..., None, None], jitter, 1))
    # Other arms bring other rewards, which is not drift.
    return Drift(
        contexts, latest_change(timeline, series, _REWARD_LEVEL, arms.change.start() if arms else None), probes
    )


def _context_series(timeline: Timeline, features: Tensor) -> Series:
    """Each feature, for its place; and its distance from the centre, for its spread."""
    means = torch.cat([timeline.means(features), timeline.means(features.abs())], -2)
    squares = timeline.means(features.square()).tile(2, 1)
    shares = timeline.sizes / timeline.rows_left[0]
    variances = (squares @ shares - (means @ shares).square()).clamp_min(_ROUNDING)
    return Series(means, squares, variances.unsqueeze(-1) / timeline.sizes)


def _reward_series(timeline: Timeline, policies: PolicySource, arms: ArmChange | None) -> tuple[Series, list[str]]:
    """The values of some fixed policies, and their names."""
    log, known = timeline.log, timeline.steps[timeline.steps >= policies.first_step]
    places = np.searchsorted(-log.rows_left[known], -np.array(_ROWS_AFTER) * log.rows_left[0])
    whole = _Scorer(timeline, int(known[0]))
    uniform = uniform_like(log.probabilities, log.available)
    parts = {"the uniform policy": whole.of_policy(uniform[..., whole.rows, :])}
    previous = None
    wanted = known[places.clip(max=max(0, len(known) - 2))].tolist()
    if policies.saved_steps is not None and not len(policies.saved_steps):
        wanted = []
    for step in sorted({latest_saved(policies.saved_steps, step) for step in wanted}):
        policy = policies.probabilities(step, int(log.starts[step]))
        if previous is None:
            name, probe = f"the policy that acted at step {step + 1}", policy
        else:
            # What two checkpoints share is seldom given up later, so its importance weights stay small.
            name = f"the settled part of the policy that acted at step {step + 1}"
            probe = policy.minimum(previous[..., previous.shape[-2] - policy.shape[-2] :, :])
        parts[name], previous = _Scorer(timeline, step).of_policy(probe), policy

    names, tables, shares = list(parts), list(parts.values()), [(1 - _ARMS_SHARE) / len(parts)] * len(parts)
    if log.n_arms <= _MOST_ARMS:
        names += [f"always taking arm {arm}" for arm in range(log.n_arms)]
        shares += [_ARMS_SHARE / log.n_arms] * log.n_arms
        tables.append(whole.of_each_arm())
        if arms is not None:
            # An arm that is missing from whole steps has no value there to compare.
            tables[-1][2].masked_fill_(arms.masks_are_shared[..., None, None], torch.inf)
    means, squares, variances = torch.cat(tables, -2)
    return Series(means, squares, variances, level_shares=shares), names


class _Scorer:
    """AIPW scores, on the rows from `step` on, of policies that were fixed before them.

    Its methods give the first fields of a `Series`, stacked as (3, ..., policies, periods).
    """

    def __init__(self, timeline: Timeline, step: int) -> None:
        self._timeline, self._log, self._step = timeline, (log := timeline.log), step
        self.rows, self._n_rows = (rows := slice(int(log.starts[step]), None)), int(log.rows_left[step])
        self._logged = log.probabilities[..., rows, :]
        # Regressing the rewards on the predictions makes up for a model that is absent, or in another unit.
        rewards, predicted = log.rewards[..., rows, None], log.chosen(log.predictions[..., rows, :], rows)[..., None]
        self._level, self._predicted_level = self._mean(rewards), self._mean(predicted)
        rewards, predicted = rewards - self._level, predicted - self._predicted_level
        slope = self._mean(rewards * predicted) / self._mean(predicted.square())
        self._slope, self._reward_variance = slope.nan_to_num(0, 0, 0).clamp(0, 1), self._mean(rewards.square())
        self._residuals = rewards - self._slope * predicted

    def of_policy(self, policy: Tensor) -> Tensor:
        """`policy` is (..., rows, arms), and may be a part of one: it is scaled to sum to 1 on average."""
        masses = policy.sum(-1, keepdim=True).double()
        scale = 1 / self._mean(masses).clamp_min(1e-6)
        ratios, measured = self._ratios(policy)
        return self._summarise(
            scale * (self._log.modelled(policy, self.rows)[..., None] - self._predicted_level * masses),
            scale * self._log.chosen(ratios, self.rows)[..., None],
            scale.square() * (measured * ratios).sum(-1, keepdim=True),
            scale * (policy - measured).sum(-1, keepdim=True),
        )

    def of_each_arm(self) -> Tensor:
        log = self._log
        offered = torch.ones_like(self._logged) if log.available is None else log.available[..., self.rows, :].float()
        ratios, measured = self._ratios(offered)
        is_taken = log.actions[..., self.rows, None] == torch.arange(log.n_arms, device=ratios.device)
        modelled = offered * (log.predictions[..., self.rows, :] - self._predicted_level)
        return self._summarise(modelled, ratios * is_taken, measured * ratios, offered - measured)

    def _ratios(self, policy: Tensor) -> tuple[Tensor, Tensor]:
        """π / p, and the part of π that is measured: no draw can be expected where that exceeds the number of rows."""
        ratios = (policy / self._logged).nan_to_num_(0).clamp_max_(self._n_rows)
        return ratios, ratios * self._logged

    def _summarise(self, predicted: Tensor, weights: Tensor, expected_squares: Tensor, unmeasured: Tensor) -> Tensor:
        """Each is (..., rows, policies): Σ_a π μ, centred; the drawn π / p; Σ_a π² / p; and π's unmeasured part."""
        timeline, mean = self._timeline, self._mean
        if self._log.chosen_only is not None:
            # The other arms' probabilities are a guess there, which a large weight may prove too hopeful.
            expected_squares = expected_squares.maximum(weights.square() * self._log.chosen_only[self.rows, None])
        modelled, corrections = self._slope * predicted, weights * self._residuals
        # Residuals are often larger where the policies disagree.
        weighted = (mean(corrections.square()) / mean(weights.square())).nan_to_num(0)
        noise, spread = weighted.maximum(mean(self._residuals.square())).mT, mean(modelled.square()).mT
        spread = (spread - mean(modelled).mT.square()).clamp_min(0)
        rounding = _ROUNDING**2 * (self._reward_variance + _ROUNDING * self._level.square()) + 1e-100

        scores = modelled.add_(corrections).add_(self._level)
        means, squares, expected_squares, unmeasured = (
            timeline.means(each, self.rows.start) for each in (scores, scores.square(), expected_squares, unmeasured)
        )
        variances = (spread + noise * expected_squares.clamp_min(1) + rounding) / timeline.sizes
        # What is unmeasured is a bias, which more periods do not average out.
        variances += len(timeline.steps) * unmeasured.square() * (self._reward_variance + spread)
        is_scored = self._log.tensor(timeline.steps) >= self._step
        return torch.stack([means, squares, torch.where(is_scored, variances, torch.inf)])

    def _mean(self, per_row: Tensor) -> Tensor:
        return self._log.total(per_row.sum(-2, keepdim=True, dtype=torch.float64)) / self._n_rows


def check_drift(timeline: Timeline, drift: Drift, start: int) -> Check:
    """For a single run, whose latest arms and conditions hold from period `start` on."""
    causes, contexts, rewards = [], drift.contexts, drift.rewards
    if contexts is not None and contexts.found:
        causes.append(f"The contexts drifted: their distribution changed {describe_moment(timeline, contexts)}.")
    if rewards.found:
        causes.append(
            f"The rewards drifted {describe_moment(timeline, rewards)}: {drift.probes[int(rewards.quantity)]} "
            f"was worth about {float(rewards.before):.3g} before and {float(rewards.after):.3g} after."
        )
    if causes:
        advice = "Look for what changed, and evaluate again if it goes on: no interval allows for future drift."
        return Check(False, " ".join([*causes, describe_window(timeline, start, "conditions"), advice]))
    if not rewards.could_tell:
        return Check(None, "There are too few steps with the same arms to compare one policy's rewards over time.")
    if contexts is None:
        return Check(True, "No drift shows in the rewards of fixed policies. The contexts are not known.")
    return Check(True, "No drift shows in the contexts, or in the rewards of fixed policies.")
