"""Whether the contexts, and the rewards of a fixed policy, kept their distribution.

The rewards as logged move with the policy, so they say nothing. A few checkpoints are each scored on the rows after
them instead: without drift such scores keep their mean, however the learner moves on.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cramtorch.diagnostics.checks.change_points import (
    Change,
    Series,
    Timeline,
    describe_moment,
    describe_window,
    latest_change,
)
from cramtorch.diagnostics.checks.same_arms import ArmChange
from cramtorch.estimators.inputs import EstimatorInputs
from cramtorch.logs.arm_tables import empty_table, expectation
from cramtorch.logs.chunks import Accumulator, Chunk, Sample
from cramtorch.results import Check
from cramtorch.reward_models.encoder import ContextEncoder

_CONTEXT_LEVEL, _REWARD_LEVEL = 0.003, 0.008
# The anchor checkpoints that are followed are those nearest to having these shares of the rows after them.
_ROWS_AFTER = (0.85, 0.6, 0.35, 0.15)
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


class ContextDrift(Accumulator):
    """Follows each feature, for its place; and its distance from the centre, for its spread."""

    def __init__(self, timeline: Timeline, encoder: ContextEncoder) -> None:
        self._timeline, self._encoder = timeline, encoder
        self._sums = timeline.log.zeros(3, *timeline.log.leading, encoder.n_features, len(timeline))

    def add_chunk(self, chunk: Chunk) -> None:
        features = chunk.shared(self._encoder.of_chunk).mT.contiguous()
        for sums, per_row in zip(self._sums, (features, features.abs(), features.square()), strict=True):
            self._timeline.add(sums, per_row, chunk.rows)

    def finish(self) -> Change:
        timeline = self._timeline
        places, distances, squares = timeline.log.total(self._sums) / timeline.sizes
        means, squares = torch.cat([places, distances], -2), squares.tile(2, 1)
        shares = timeline.sizes / timeline.rows_left[0]
        variances = (squares @ shares - (means @ shares).square()).clamp_min(_ROUNDING)
        return latest_change(timeline, Series(means, squares, variances[..., None] / timeline.sizes), _CONTEXT_LEVEL)


class RewardDrift(Accumulator):
    """Follows the AIPW scores of the uniform policy, of a few checkpoints on the rows after them, and of each arm.

    All sums are of standardised rewards. Regressing those on the predictions makes up for a model that is poor, or in
    another unit.

    Attributes:
        probes: the name of each policy that is followed.
    """

    def __init__(self, timeline: Timeline, inputs: EstimatorInputs) -> None:
        log = self._log = inputs.log
        self._timeline, self._predictions = timeline, inputs.predictions
        self._first_step = int(timeline.first_steps[timeline.first_steps >= log.first_logged_step][0])
        self._checkpoints = _choose_checkpoints(inputs)
        self._n_policies, self._n_arms = 1 + len(self._checkpoints), log.n_arms * (log.n_arms <= _MOST_ARMS)
        self.probes = ["the uniform policy"]
        for place, step in enumerate(self._checkpoints):
            self.probes.append(f"the {'settled part of the ' * bool(place)}policy that acted at step {step + 1}")
        self.probes += [f"always taking arm {arm}" for arm in range(self._n_arms)]

        rows = log.rows_of(self._first_step)
        rewards, predicted = log.rewards[..., rows], inputs.chosen_predictions[..., rows]
        self._level, self._predicted_level = (
            log.mean(each, self._first_step)[..., None] for each in (rewards, predicted)
        )
        rewards, predicted = rewards - self._level, predicted - self._predicted_level
        self._variance = log.mean(rewards.square(), self._first_step)[..., None]
        self._unit = torch.where(self._variance > 0, self._variance.sqrt(), 1)
        slope = log.mean(rewards * predicted, self._first_step) / log.mean(predicted.square(), self._first_step)
        self._slope = slope.nan_to_num(0, 0, 0).clamp(0, 1)[..., None] / self._unit

        shape = (*log.leading, len(self.probes), len(timeline))
        # Of each policy's mass; its modelled value, and the square of that; and the squares of its importance ratio,
        # of its weighted residual, and of its score; and of its score itself.
        self._masses, self._modelled, self._scores = log.zeros(3, *shape)
        self._squared_modelled, self._squared_ratios, self._squared_corrections, self._squared_scores = log.zeros(
            4, *shape
        )
        self._squared_residuals = log.zeros(*log.leading)
        # On a sample of the rows: their number, and the sums of Σ_a π² / p and of the part of π that is not measured.
        self._n_sampled, (self._expected_squares, self._unmeasured) = log.zeros(len(timeline)), log.zeros(2, *shape)

    def add_chunk(self, chunk: Chunk) -> None:
        if not (chunk := chunk.from_step(self._first_step)):
            return
        log, predictions = self._log, chunk.shared(self._predictions)
        level, slope = (each[..., None].to(predictions.dtype) for each in (self._predicted_level, self._slope))
        model = (predictions - level).mul_(slope).to(log.dtype)
        residuals = (chunk.rewards - self._level) / self._unit - chunk.chosen(model)
        self._squared_residuals += residuals.square().sum(-1)

        for place, (part, policy) in enumerate(self._policies(chunk)):
            own = part.place_in(chunk)
            ratios = self._ratios(part.chosen(policy), part.propensities)
            self._timeline.add(self._masses[..., place, :], policy.sum(-1), part.rows)
            modelled = expectation(policy, model[..., own, :])
            self._add_scores(slice(place, place + 1), part, modelled[..., None], ratios[..., None], residuals[..., own])
            sample = part.sample()
            sums = [
                each.sum(-1, keepdim=True)
                for each in self._coverage(sample.of(policy), sample.of(part.filled_probabilities))
            ]
            self._add_coverage(slice(place, place + 1), part, sample, sums, ratios[..., None])
        sample = chunk.sample()
        self._timeline.add(self._n_sampled, self._n_sampled.new_ones(len(sample.rows)), sample.rows)
        if self._n_arms:
            offered = (
                model.new_ones(()).expand_as(model) if chunk.available is None else chunk.available.to(model.dtype)
            )
            taken_ratios = self._ratios(torch.ones_like(residuals), chunk.propensities).to(model.dtype)
            ratios = empty_table(model.shape, model.dtype, model.device).zero_()
            ratios.scatter_(-1, chunk.actions[..., None], taken_ratios[..., None])
            arms = slice(self._n_policies, None)
            modelled = model if chunk.available is None else model * offered
            self._add_scores(arms, chunk, modelled, ratios, residuals.to(model.dtype))
            coverage = self._coverage(sample.of(offered), sample.of(chunk.filled_probabilities))
            self._add_coverage(arms, chunk, sample, coverage, ratios)

    def finish(self, arms: ArmChange | None) -> Change:
        series = self._series()
        if arms is None:
            return latest_change(self._timeline, series, _REWARD_LEVEL)
        masks_are_shared = arms.masks_are_shared[..., None, None]
        # An arm that is missing from whole steps has no value there to compare.
        series.variances[..., self._n_policies :, :].masked_fill_(masks_are_shared, torch.inf)
        jitter = series.jitter().amax(-2, keepdim=True).clamp_min(1)
        series = replace(series, dispersion=torch.where(masks_are_shared, jitter, 1))
        # Other arms bring other rewards, which is not drift.
        return latest_change(self._timeline, series, _REWARD_LEVEL, arms.change.start())

    def _policies(self, chunk: Chunk) -> Iterator[tuple[Chunk, Tensor]]:
        """Each followed policy that has rows in the chunk, with those rows."""
        yield chunk, chunk.uniform_policy()
        for place, step in enumerate(self._checkpoints):
            if part := chunk.from_step(step):
                # What two checkpoints share is seldom given up later, so its importance ratios stay small.
                policy = part.policy(step)
                yield part, policy.minimum(part.policy(self._checkpoints[place - 1])) if place else policy

    def _ratios(self, policy: Tensor, logged: Tensor) -> Tensor:
        """π / p, up to the number of rows: beyond it no draw can be expected, and that part of π is not measured."""
        return (policy / logged).nan_to_num_(0).clamp_max_(self._log.n_rows)

    def _coverage(self, policy: Tensor, logged: Tensor) -> Sequence[Tensor]:
        """For each arm, the terms of the expected squared ratio, and the part of the policy that is not measured."""
        ratios = self._ratios(policy, logged)
        measured = ratios * logged
        return ratios.mul_(measured), policy - measured

    def _add_scores(self, probes: slice, part: Chunk, modelled: Tensor, ratios: Tensor, residuals: Tensor) -> None:
        """`modelled` and `ratios` are (..., rows, probes)."""
        corrections = ratios * residuals[..., None]
        scores = modelled + corrections
        for sums, per_row in (
            (self._modelled, modelled),
            (self._scores, scores),
            (self._squared_modelled, modelled.square()),
            (self._squared_ratios, ratios.square()),
            (self._squared_corrections, corrections.square()),
            (self._squared_scores, scores.square()),
        ):
            self._timeline.add(sums[..., probes, :], per_row.mT, part.rows)

    def _add_coverage(
        self, probes: slice, part: Chunk, sample: Sample, coverage: Sequence[Tensor], ratios: Tensor
    ) -> None:
        expected_squares, unmeasured = coverage
        if self._log.has_chosen_only_steps:
            # The other arms' probabilities are a guess there, which a large ratio may prove too hopeful.
            expected_squares = expected_squares.maximum(sample.of(ratios.square() * part.is_chosen_only))
        rows = part.rows if sample.places is None else sample.rows
        self._timeline.add(self._expected_squares[..., probes, :], expected_squares.mT, rows)
        self._timeline.add(self._unmeasured[..., probes, :], unmeasured.mT, rows)

    def _series(self) -> Series:
        log, timeline = self._log, self._timeline
        first_steps = np.array([self._first_step, *self._checkpoints, *[self._first_step] * self._n_arms])
        first_steps = first_steps.clip(self._first_step)
        n_rows = log.tensor(log.rows_left[first_steps])[:, None]

        def overall_mean(sums: Tensor) -> Tensor:
            return log.total(sums).sum(-1, keepdim=True) / n_rows

        # The settled part of a policy is scaled to sum to 1 on average. Each scale also undoes the standardising.
        masses = overall_mean(self._masses)
        masses[..., self._n_policies :, :].fill_(1)
        scales, unit, level = 1 / masses.clamp_min(1e-6), self._unit[..., None], self._level[..., None]
        centred_means = unit * scales * log.total(self._scores) / timeline.sizes
        centred_squares = (unit * scales).square() * log.total(self._squared_scores) / timeline.sizes

        # Residuals are often larger where the policies disagree.
        weighted_noise = (overall_mean(self._squared_corrections) / overall_mean(self._squared_ratios)).nan_to_num(0)
        plain_noise = log.total(self._squared_residuals)[..., None, None] / n_rows[0]
        noise = unit.square() * weighted_noise.maximum(plain_noise)
        modelled_variances = (overall_mean(self._squared_modelled) - overall_mean(self._modelled).square()).clamp_min(0)
        modelled_variances *= (unit * scales).square()
        n_sampled = log.total(self._n_sampled).clamp_min(1)
        expected_squares = (scales.square() * log.total(self._expected_squares) / n_sampled).clamp_min(1)
        unmeasured = scales * log.total(self._unmeasured) / n_sampled

        reward_variance = self._variance[..., None]
        rounding = _ROUNDING**2 * (reward_variance + _ROUNDING * level.square()) + 1e-100
        variances = (modelled_variances + noise * expected_squares + rounding) / timeline.sizes
        # What is unmeasured is a bias, which more periods do not average out.
        variances += len(timeline) * unmeasured.square() * (reward_variance + modelled_variances)
        is_scored = log.tensor(timeline.first_steps >= first_steps[:, None]) > 0

        shares = [(1 - _ARMS_SHARE) / self._n_policies] * self._n_policies
        shares += [_ARMS_SHARE / log.n_arms] * self._n_arms
        means = level + centred_means
        squares = centred_squares + level * (means + centred_means)
        return Series(means, squares, torch.where(is_scored, variances, torch.inf), level_shares=shares)


def _choose_checkpoints(inputs: EstimatorInputs) -> list[int]:
    """Anchors of the headline, since those are run on the later rows anyway."""
    if not len(inputs.policies.saved_steps):
        return []
    log, anchors = inputs.log, inputs.anchors
    steps = anchors.steps[anchors.is_runnable]
    # A policy that has only one step after it cannot be compared over time.
    steps = steps[: max(1, int((steps < log.n_steps - 1).sum()))]
    gaps = np.abs(log.rows_left[steps, None] / log.n_rows - _ROWS_AFTER)
    return np.unique(steps[gaps.argmin(0)]).tolist() if len(steps) else []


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
