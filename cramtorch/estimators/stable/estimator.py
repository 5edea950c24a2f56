"""`cram_stable`: a Bayesian estimate of the final policy's value, from about ten anchor checkpoints.

It is our extension, not the paper's. It is biased, its interval allows for that, and the coverage is measured rather
than proved: docs/stable.md has the model, and docs/results.md the measurements.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from cramtorch.estimators.inputs import Estimator, EstimatorInputs
from cramtorch.estimators.intervals import Interval, RowTerms, interval_around
from cramtorch.estimators.stable.anchor_scores import AnchorScores, PeriodScores
from cramtorch.estimators.stable.blend import TINY, Blend
from cramtorch.estimators.stable.comparisons import PolicyComparisons, PolicyDifferences
from cramtorch.estimators.stable.least_squares import ScoredBaseline, weigh_scores
from cramtorch.estimators.stable.policy_tables import PolicyTables
from cramtorch.estimators.stable.posterior import Posterior, Prior, build_prior, fit_posterior
from cramtorch.logs.arm_tables import without_exploration
from cramtorch.logs.chunks import Chunk, TableMaker
from cramtorch.logs.devices import upload


class StableCram(Estimator):
    """It reads the rows from step `inputs.since` on. With baselines, even none, it also gives the answers."""

    def __init__(self, inputs: EstimatorInputs) -> None:
        log = self._log = inputs.log
        self._anchors, self._blend, self._baselines = inputs.anchors, Blend(inputs), inputs.baselines or {}
        self._policy = _PolicySequence(inputs, self._blend, [*self._baselines.values()], lambda same: same)
        # The likeliest arm of a logging policy cannot be known from its propensities.
        has_greedy = inputs.baselines is not None and not log.has_chosen_only_steps
        self._greedy = _PolicySequence(inputs, self._blend, [], without_exploration) if has_greedy else None
        # On step 0's rows, for each baseline: the sums of its ratios, of ratios times rewards, and of squared ratios.
        self._opening_sums = log.zeros(len(self._baselines), 3, *log.leading)

    def add_chunk(self, chunk: Chunk) -> None:
        anchors, sequences = self._anchors, [each for each in (self._policy, self._greedy) if each]
        # Asking for all the rows at once makes one call of the target.
        chunk.policy(anchors.target)
        hindsight = self._blend.predict_in_hindsight(chunk)
        if later := chunk.within(anchors.periods.rows):
            blend, learners_part = self._blend.predict(later)
            for sequence in sequences:
                sequence.add(later, blend, learners_part, hindsight[..., later.place_in(chunk), :])
        if probe := chunk.from_step(anchors.since, anchors.probe_stop):
            for sequence in sequences:
                sequence.add_probe(probe, hindsight[..., probe.place_in(chunk), :])
        if anchors.opening_size and (opening := chunk.from_step(0, 1)):
            self._add_opening(opening)

    def terms(self) -> RowTerms:
        return self._policy.value_terms()

    def answers(self) -> Iterator[tuple[str, RowTerms]]:
        """`without_exploration`, and the lift over each baseline, one at a time."""
        if self._greedy:
            yield "without_exploration", self._greedy.value_terms()
        for place, name in enumerate(self._baselines):
            opening = self._opening_value(place) if self._anchors.opening_size else None
            yield name, self._policy.lift_terms(ScoredBaseline(1 + len(self._anchors) + place, opening))

    def curve(self, confidence: float) -> Interval:
        """(..., the anchors that were run): the value of each."""
        return self._policy.curve(confidence)

    def model_share(self) -> Tensor:
        """(...) from 0 to 1: the share of the target's decisions whose worth is modelled rather than measured."""
        return (self._policy.posterior.reliance * self._policy.differences.distances).sum(-1).clamp(0, 1)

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
        # Rare rewards may not show in one step, so the variance is taken as at least that of the later ones.
        return level + (weighted_rewards - level * ratios) / size, size**2 / (squared_ratios * variance.clamp_min(1))


class _PolicySequence:
    """The model for the policies as they are, or for their likeliest arms. Its results are in the rewards' own unit.

    Each lift has a fit of its own, so that no number depends on which other questions were asked.
    """

    def __init__(
        self, inputs: EstimatorInputs, blend: Blend, baselines: list[TableMaker], transform: Callable[[Tensor], Tensor]
    ) -> None:
        self._log, self._anchors, self._blend = inputs.log, inputs.anchors, blend
        self._baselines, self._transform = baselines, transform
        self._scores = AnchorScores(self._log, self._anchors, blend, len(baselines))
        self._comparisons = PolicyComparisons(self._log, self._anchors)

    def add(self, chunk: Chunk, blend: Tensor, learners_part: Tensor, hindsight: Tensor) -> None:
        tables = PolicyTables(chunk, self._anchors, self._baselines, self._transform)
        self._scores.add(tables, blend)
        self._comparisons.add(tables, hindsight, learners_part)

    def add_probe(self, probe: Chunk, hindsight: Tensor) -> None:
        self._comparisons.add_probe(probe, hindsight, self._transform)

    @cached_property
    def differences(self) -> PolicyDifferences:
        return self._comparisons.finish()

    @property
    def posterior(self) -> Posterior:
        return self._value_fit[0]

    def value_terms(self) -> RowTerms:
        terms = self._terms(*self._value_fit, self._value_contrasts[-1], list(range(1 + len(self._anchors))))
        assert terms.modelled_variance is not None
        slope = self._variance_slope(terms.modelled_variance[..., None])[..., 0]
        return replace(terms, offset=terms.offset + self._blend.centre, variance_slope=slope)

    def lift_terms(self, baseline: ScoredBaseline) -> RowTerms:
        posterior, row_gains = self._fit(baseline)
        contrast = torch.eye(row_gains.shape[-1], dtype=row_gains.dtype, device=row_gains.device)[-1]
        return self._terms(posterior, row_gains, contrast, [*range(1 + len(self._anchors)), baseline.column])

    def curve(self, confidence: float) -> Interval:
        were_run = upload(self._anchors.is_runnable.nonzero()[0], self._log.device)
        values, variances = self.posterior.of(self._value_contrasts[were_run])
        centre, scale = self._blend.centre[..., None], self._blend.scale[..., None]
        variances = scale.square() * variances
        return interval_around(centre + scale * values, variances, confidence, [self._variance_slope(variances)])

    @cached_property
    def _period_scores(self) -> PeriodScores:
        return self._scores.finish()

    @cached_property
    def _value_fit(self) -> tuple[Posterior, Tensor]:
        return self._fit(None)

    @cached_property
    def _value_contrasts(self) -> Tensor:
        """(anchors, unknowns): an anchor's value is the target's, less their difference."""
        unknowns = torch.eye(1 + 2 * len(self._anchors), dtype=torch.float64, device=self._log.device)
        return unknowns[0] - unknowns[1 + len(self._anchors) :]

    def _fit(self, baseline: ScoredBaseline | None) -> tuple[Posterior, Tensor]:
        likelihood, row_gains = weigh_scores(self._period_scores, self.differences.distances, self._anchors, baseline)
        return fit_posterior(likelihood, self._prior), row_gains

    @cached_property
    def _prior(self) -> Prior:
        return build_prior(self.differences, self._anchors)

    def _variance_slope(self, variances: Tensor) -> Tensor:
        """For `variances` (..., estimates) in the rewards' own unit."""
        per_unit = self._period_scores.variance_slope / self._blend.scale
        return per_unit.nan_to_num(0, 0, 0)[..., None] * variances

    def _terms(self, posterior: Posterior, row_gains: Tensor, contrast: Tensor, columns: list[int]) -> RowTerms:
        """Given the scenarios' weights, the posterior mean is linear in the rows' scores. The rest is the prior's."""
        log, periods, scale = self._log, self._anchors.periods, self._blend.scale
        value, variance = (part[..., 0] for part in posterior.of(contrast[None]))
        weights = (row_gains @ posterior.sensitivity(contrast)[..., None, :, None])[..., 0]  # (..., periods, columns)
        score_sums = self._period_scores.means[..., upload(torch.tensor(columns), log.device)] * periods.sizes[:, None]
        from_rows = (weights * score_sums).sum((-2, -1))

        row_terms = self._scores.weighted_scores(weights, columns)
        return RowTerms(
            row_terms, scale[..., None], scale * (value - from_rows), modelled_variance=scale.square() * variance
        )
