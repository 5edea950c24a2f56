"""Two estimates of the final policy's value from about ten anchor checkpoints, which share all their work.

`cram_weighted` is the least squares alone, and `cram_stable` adds a prior. They are our extensions, not the paper's,
and their coverage is measured rather than proved: docs/stable.md has the model, and docs/results.md the measurements.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from cramtorch.estimators.heavy_ratios import RatioMoments
from cramtorch.estimators.inputs import Estimator, EstimatorInputs
from cramtorch.estimators.intervals import Interval, RowTerms, lift_bounds
from cramtorch.estimators.stable.blend import TINY, Blend
from cramtorch.estimators.stable.least_squares import ScoredBaseline
from cramtorch.estimators.stable.pace import Pace
from cramtorch.estimators.stable.policy_sequence import PolicySequence
from cramtorch.estimators.stable.posterior import MARGIN
from cramtorch.logs.arm_tables import without_exploration
from cramtorch.logs.chunks import Chunk


class StableCram(Estimator):
    """It reads the rows from step `inputs.since` on. With baselines, even none, it also gives the answers."""

    def __init__(self, inputs: EstimatorInputs) -> None:
        log = self._log = inputs.log
        self._anchors, self._blend, self._baselines = inputs.anchors, Blend(inputs), inputs.baselines or {}
        self._policy = PolicySequence(inputs, self._blend, [*self._baselines.values()], lambda same: same, log.noise)
        # The likeliest arm of a logging policy cannot be known from its propensities.
        has_greedy = inputs.baselines is not None and log.knows_every_arm
        # That of a counted policy is itself drawn at random, and its noise is left in, which widens the interval.
        self._greedy = PolicySequence(inputs, self._blend, [], without_exploration, None) if has_greedy else None
        # On step 0's rows, for each baseline: the sums of its ratios, of ratios times rewards, and of squared ratios.
        self._opening_sums = log.zeros(len(self._baselines), 3, *log.leading)

    def add_chunk(self, chunk: Chunk) -> None:
        anchors, sequences = self._anchors, [each for each in (self._policy, self._greedy) if each]
        # Asking for all the rows at once makes one call of the target.
        chunk.policy(anchors.target)
        if later := chunk.within(anchors.periods.rows):
            blend, learners_part = self._blend.predict(later)
            for sequence in sequences:
                sequence.add(later, blend, learners_part)
        # On the earliest rows the late anchors' ratios are heavy, and say nothing of how they differ.
        if self._log.space.is_listed and (probe := chunk.from_step(anchors.since, anchors.probe_stop)):
            for sequence in sequences:
                sequence.add_probe(probe)
        if anchors.opening_size and (opening := chunk.from_step(0, 1)):
            self._add_opening(opening)

    def terms(self) -> RowTerms:
        return self._policy.value_terms()

    def weighted_terms(self) -> RowTerms:
        """Those of `cram_weighted`. The target must have acted."""
        return self._policy.weighted_terms()

    def answers(self, value: Interval) -> Iterator[tuple[str, RowTerms]]:
        """`without_exploration`, and the lift over each baseline, one at a time. `value` is the headline."""
        if self._greedy:
            yield "without_exploration", self._greedy.value_terms()
        for place, name in enumerate(self._baselines):
            opening = self._opening_value(place) if self._anchors.opening_size else None
            terms = self._policy.lift_terms(ScoredBaseline(1 + len(self._anchors) + place, opening))
            yield name, replace(terms, bounds=lift_bounds(self._log, value))

    def curve(self, confidence: float) -> Interval:
        """(..., the anchors that were run): the value of each."""
        return self._policy.curve(confidence)

    def model_share(self) -> Tensor:
        """(...) from 0 to 1: the share of the target's decisions whose worth is modelled rather than measured."""
        return (self._policy.posterior.reliance * self._policy.differences.distances).sum(-1).clamp(0, 1)

    @property
    def pace(self) -> Pace:
        return self._policy.pace

    def row_variance(self) -> Tensor:
        """(...) n more rows of the target would add the precision n / this to its estimate."""
        return (1 + MARGIN) * self._blend.scale.square() * self._policy.period_scores.covariances[..., -1, 0, 0]

    def variance_inflation(self) -> float:
        """The factor by which a sampler's shared draws raise the variance of a mean score; 1 unless they surely do."""
        if not ((shared := self._policy.shared_draws) and shared.is_beyond_chance):
            return 1.0
        sizes = self._anchors.periods.sizes
        of_single_rows = self._policy.period_scores.covariances[:, 0, 0] - shared.of_logged
        return 1 + float(shared.of_fresh @ sizes / (of_single_rows @ sizes))

    def _add_opening(self, opening: Chunk) -> None:
        rewards, logged = self._blend.standardised(opening.rewards), opening.filled_probabilities.clamp_min(TINY)
        for sums, make_baseline in zip(self._opening_sums, self._baselines.values(), strict=True):
            baseline = opening.shared(make_baseline)
            ratios = opening.chosen(baseline) / opening.propensities
            squared_ratios = (baseline.square() / logged).sum(-1).double().maximum(ratios.square())
            sums += torch.stack([ratios, ratios * rewards, squared_ratios]).sum(-1)

    def _opening_value(self, baseline: int) -> tuple[Tensor, Tensor]:
        """The first policy explores most, so its few rows can say as much of a baseline as all later ones."""
        log, size = self._log, self._anchors.opening_size
        rewards = self._blend.standardised(log.rewards[..., log.rows_of(0, 1)])
        level = log.total(rewards.sum(-1)) / size
        variance = log.total((rewards - level[..., None]).square().sum(-1)) / size
        ratios, weighted_rewards, squared_ratios = log.total(self._opening_sums[baseline])
        if not log.space.is_listed:
            moments = RatioMoments.of_sums(log.zeros() + size, ratios, squared_ratios)
            squared_ratios = size * (moments.mean_square.clamp_min(1) + moments.added_variance(len(self._anchors)))
        # Rare rewards may not show in one step, so the variance is taken as at least that of the later ones.
        return level + (weighted_rewards - level * ratios) / size, size**2 / (squared_ratios * variance.clamp_min(1))


class WeightedCram(Estimator):
    """`cram_weighted`, which is read off the headline's sums."""

    def __init__(self, stable: StableCram) -> None:
        self.stable, self.helpers = stable, (stable,)

    def terms(self) -> RowTerms:
        return self.stable.weighted_terms()
