"""The headline's model for one sequence of policies: from its sums over the rows to the terms of each estimate."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cramtorch.estimators.inputs import EstimatorInputs
from cramtorch.estimators.intervals import Interval, RowTerms, interval_around
from cramtorch.estimators.stable.anchor_scores import AnchorScores, PeriodScores
from cramtorch.estimators.stable.blend import Blend
from cramtorch.estimators.stable.comparisons import PolicyComparisons, PolicyDifferences
from cramtorch.estimators.stable.least_squares import Likelihood, ScoredBaseline, weigh_scores, weights_without_prior
from cramtorch.estimators.stable.pace import Pace, PaceSums
from cramtorch.estimators.stable.policy_tables import PolicyTables
from cramtorch.estimators.stable.posterior import MARGIN, Posterior, Prior, build_prior, fit_posterior
from cramtorch.estimators.stable.ratio_comparisons import RatioComparisons
from cramtorch.estimators.stable.shared_draws import SharedDraws, measure_shared_draws
from cramtorch.logs.chunks import Chunk, TableMaker
from cramtorch.logs.count_noise import CountNoise
from cramtorch.logs.devices import upload


class _Evidence(NamedTuple):
    """What `weigh_scores` gives, and the columns of the scores that it read."""

    likelihood: Likelihood
    row_gains: Tensor
    columns: list[int]


class PolicySequence:
    """The model for the policies as they are, or for their likeliest arms. Its results are in the rewards' own unit.

    Each lift has a fit of its own, so that no number depends on which other questions were asked.
    """

    def __init__(
        self,
        inputs: EstimatorInputs,
        blend: Blend,
        baselines: list[TableMaker],
        transform: Callable[[Tensor], Tensor],
        noise: CountNoise | None,
    ) -> None:
        self._log, self._anchors, self._blend = inputs.log, inputs.anchors, blend
        self._baselines, self._transform = baselines, transform
        self._scores = AnchorScores(self._log, self._anchors, blend, len(baselines))
        self._pace = PaceSums(self._log, self._anchors, noise)
        self._comparisons: PolicyComparisons | RatioComparisons
        if self._log.space.is_listed:
            self._comparisons = PolicyComparisons(self._log, self._anchors, noise)
        else:
            self._comparisons = RatioComparisons(self._log, self._anchors)

    def add(self, chunk: Chunk, blend: Tensor, learners_part: Tensor) -> None:
        tables = PolicyTables(chunk, self._anchors, self._baselines, self._transform)
        self._scores.add(tables, blend)
        if isinstance(self._comparisons, PolicyComparisons):
            self._comparisons.add(tables, chunk.shared(self._blend.predict_in_hindsight), learners_part)
        else:
            self._comparisons.add(tables, self._blend.standardised(chunk.rewards) - chunk.chosen(blend))
        self._pace.add(tables)

    def add_probe(self, probe: Chunk) -> None:
        assert isinstance(self._comparisons, PolicyComparisons)
        self._comparisons.add_probe(probe, probe.shared(self._blend.predict_in_hindsight), self._transform)
        self._pace.add_probe(probe, self._transform)

    @cached_property
    def differences(self) -> PolicyDifferences:
        return self._comparisons.finish()

    @cached_property
    def pace(self) -> Pace:
        return self._pace.finish()

    @cached_property
    def period_scores(self) -> PeriodScores:
        scores = self._scores.finish()
        return self.shared_draws.added_to(scores) if self.shared_draws else scores

    @cached_property
    def shared_draws(self) -> SharedDraws | None:
        noise = self._log.noise
        return measure_shared_draws(self._log, self._anchors, self._scores, noise) if noise else None

    @cached_property
    def posterior(self) -> Posterior:
        return fit_posterior(self._evidence.likelihood, self._prior)

    def value_terms(self) -> RowTerms:
        return self._of_value(self._posterior_terms(self._evidence, self.posterior, self._value_contrasts[-1]))

    def weighted_terms(self) -> RowTerms:
        likelihood = self._evidence.likelihood
        weights = weights_without_prior(likelihood, len(self._anchors))
        value = (weights * likelihood.information).sum(-1)
        return self._of_value(self._terms(self._evidence, weights, value, weights[..., 0], margin=0))

    def lift_terms(self, baseline: ScoredBaseline) -> RowTerms:
        evidence = self._weigh(baseline)
        contrast = torch.eye(evidence.row_gains.shape[-1], dtype=torch.float64, device=self._log.device)[-1]
        return self._posterior_terms(evidence, fit_posterior(evidence.likelihood, self._prior), contrast)

    def curve(self, confidence: float) -> Interval:
        were_run = upload(self._anchors.is_runnable.nonzero()[0], self._log.device)
        values, variances = self.posterior.of(self._value_contrasts[were_run])
        variances = (variances.movedim(-1, 0) + self.period_scores.shared_variance).movedim(0, -1)
        centre, scale = self._blend.centre[..., None], self._blend.scale[..., None]
        variances, (least, most) = (1 + MARGIN) * scale.square() * variances, self._log.value_bounds
        slopes, bounds = [self._variance_slope(variances)], (least[..., None], most[..., None])
        return interval_around(centre + scale * values, variances, confidence, slopes, bounds)

    @cached_property
    def _evidence(self) -> _Evidence:
        return self._weigh(None)

    @cached_property
    def _value_contrasts(self) -> Tensor:
        """(anchors, unknowns): an anchor's value is the target's, less their difference."""
        unknowns = torch.eye(1 + 2 * len(self._anchors), dtype=torch.float64, device=self._log.device)
        return unknowns[0] - unknowns[1 + len(self._anchors) :]

    def _weigh(self, baseline: ScoredBaseline | None) -> _Evidence:
        likelihood, row_gains = weigh_scores(self.period_scores, self.differences.distances, self._anchors, baseline)
        columns = [*range(1 + len(self._anchors)), *([baseline.column] if baseline else [])]
        return _Evidence(likelihood, row_gains, columns)

    @cached_property
    def _prior(self) -> Prior:
        return build_prior(self.differences, self.pace, self._anchors)

    def _variance_slope(self, variances: Tensor) -> Tensor:
        """For `variances` (..., estimates) in the rewards' own unit."""
        per_unit = self.period_scores.variance_slope / self._blend.scale
        return per_unit.nan_to_num(0, 0, 0)[..., None] * variances

    def _of_value(self, terms: RowTerms) -> RowTerms:
        """Unlike a difference, a value has the rewards' level, their skewness and their range."""
        assert terms.least_variance is not None
        offset_variance = terms.offset_variance + self._blend.scale.square() * self.period_scores.shared_variance
        variance = terms.variance_factor * (terms.least_variance + offset_variance)
        slope, offset = self._variance_slope(variance[..., None])[..., 0], terms.offset + self._blend.centre
        return replace(
            terms, offset=offset, offset_variance=offset_variance, variance_slope=slope, bounds=self._log.value_bounds
        )

    def _posterior_terms(self, evidence: _Evidence, posterior: Posterior, contrast: Tensor) -> RowTerms:
        """Given the scales' weights, the posterior mean is linear in the rows' scores. The rest is the prior's."""
        value, variance = (part[..., 0] for part in posterior.of(contrast[None]))
        return self._terms(evidence, posterior.sensitivity(contrast), value, variance, MARGIN)

    def _terms(
        self, evidence: _Evidence, sensitivity: Tensor, value: Tensor, variance: Tensor, margin: float
    ) -> RowTerms:
        """Of an estimate that moves by `sensitivity` (..., unknowns) with the information, in standardised rewards.

        The model pools variances over periods, and rows after a late change can vary more than earlier ones. So the
        rows' part of the variance is the model's or the terms' own, whichever is larger.
        """
        log, periods, scale = self._log, self._anchors.periods, self._blend.scale
        weights = (evidence.row_gains @ sensitivity[..., None, :, None])[..., 0]  # (..., periods, columns)
        mean_scores = self.period_scores.means[..., upload(torch.tensor(evidence.columns), log.device)]
        mean_terms = (weights * mean_scores).sum(-1)  # (..., periods)
        rows_variance = (sensitivity * (evidence.likelihood.precision @ sensitivity[..., None])[..., 0]).sum(-1)
        return RowTerms(
            self._scores.weighted_scores(weights, evidence.columns),
            scale[..., None],
            offset=scale * (value - mean_terms @ periods.sizes),
            expected_terms=periods.repeat(scale[..., None] * mean_terms),
            variance_factor=1 + margin,
            least_variance=scale.square() * rows_variance.minimum(variance),
            offset_variance=scale.square() * (variance - rows_variance).clamp_min(0),
        )
