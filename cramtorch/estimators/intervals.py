"""The one routine that makes a confidence interval, from the per-row terms that every estimator gives."""

from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from cramtorch.logs.devices import large_zeros
from cramtorch.logs.log import Log

Bounds = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Interval:
    """Each field has the log's leading dimensions."""

    value: Tensor
    std_error: Tensor
    low: Tensor
    high: Tensor


@dataclass(frozen=True)
class RowTerms:
    """An estimate as `offset` + Σ_i `weights`_i · `scores`_i, over the last rows of a log.

    By default its variance is Σ_i e_i², where e_i = `weights`_i · (`scores`_i − the estimate) is a row's error.

    Attributes:
        scores: (..., rows), for the rows of this shard.
        offset: (...) what no row contributes, such as a prior's part.
        expected_terms: (..., rows) what to take from each weighted score for its error, in place of the default.
        variance_factor: a correction of the variance, as for few rows.
        least_variance: (...) a bound from a model, for rows that may have missed their rare large values.
        offset_variance: (...) that of the offset.
        modelled_variance: (...) replaces Σ_i e_i², for an estimator that has a variance formula of its own.
        variance_slope: (...) how fast the variance is known to grow with the true value.
        is_skewed: whether to allow for the slope that the errors' third moment shows, too.
        bounds: (...) the least and the most that the estimated quantity can be.
    """

    scores: Tensor
    weights: Tensor | float = 1.0
    offset: Tensor | float = 0.0
    expected_terms: Tensor | None = None
    variance_factor: float = 1.0
    least_variance: Tensor | None = None
    offset_variance: Tensor | float = 0.0
    modelled_variance: Tensor | None = None
    variance_slope: Tensor | None = None
    is_skewed: bool = False
    bounds: Bounds | None = None


def estimate_interval(terms: RowTerms, log: Log, confidence: float) -> Interval:
    """Over the rows of all shards."""
    weighted_scores = large_zeros(terms.scores.shape, torch.float64, log.device).copy_(terms.scores).mul_(terms.weights)
    value = terms.offset + log.total(weighted_scores.sum(-1))
    slopes = [] if terms.variance_slope is None else [terms.variance_slope]
    if terms.modelled_variance is not None:
        return interval_around(value, terms.modelled_variance, confidence, slopes, terms.bounds)

    expected_terms = terms.weights * value[..., None] if terms.expected_terms is None else terms.expected_terms
    errors = weighted_scores.sub_(expected_terms)
    variance = log.total(errors.square().sum(-1))
    if terms.least_variance is not None:
        variance = variance.maximum(terms.least_variance)
    if terms.is_skewed:
        slopes.append((log.total(errors.pow_(3).sum(-1)) / variance).nan_to_num(0, 0, 0))
    variance = terms.variance_factor * (variance + terms.offset_variance)
    return interval_around(value, variance, confidence, slopes, terms.bounds)


def interval_around(
    value: Tensor,
    variance: Tensor,
    confidence: float,
    variance_slopes: list[Tensor] | None = None,
    bounds: Bounds | None = None,
) -> Interval:
    """The normal interval, joined for each slope with all θ for which (θ − value)² ≤ z² (variance + slope (θ − value)).

    That is Wilson's interval in general form: a run that saw few of a rare reward also saw too little variance.
    """
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    std_error = variance.clamp_min(0).sqrt()
    below = above = radius = z * std_error
    for slope in variance_slopes or ():
        shift = z**2 * slope / 2
        reach = torch.hypot(radius, shift)
        below, above = below.maximum(reach - shift), above.maximum(reach + shift)
    if bounds is None:
        return Interval(value, std_error, value - below, value + above)
    # The interval goes with an estimate that is moved into the bounds, or it could shrink to a point there.
    value = value.clamp(*bounds)
    largest_deviation = (bounds[1] - bounds[0]) / 2
    return Interval(
        value, std_error.minimum(largest_deviation), (value - below).clamp(*bounds), (value + above).clamp(*bounds)
    )


def lift_bounds(log: Log, value: Interval) -> Bounds:
    """Of the lift, over any baseline, of a policy that has this `value`."""
    least, most = log.value_bounds
    return value.low - most, value.high - least
