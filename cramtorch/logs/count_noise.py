"""The sampling noise of probabilities that were counted from a sampler's draws, and how to tell a change from it.

Such a table is ε / K + (1 − ε) · counts / S, where a row's counts are multinomial. Two tables of one policy differ by
chance. Given the m draws of an arm in both, its count in either is hypergeometric whatever the policy is, so the size
of that difference is known exactly.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# A difference is a mismatch if its chance is below e to the minus this; and doubtful, from that one on.
MISMATCH_SURPRISE, DOUBTFUL_SURPRISE = 12.0, 7.0
# A best arm has changed if the lead has moved by this many standard errors. The arms were picked as the extremes.
_BEST_ARM_DEVIATIONS = 4.0
# The squared distance that rounding may put between two rows.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class CountNoise:
    """Tables are (..., rows, arms), with 0 on the arms that are not available.

    Attributes:
        samples: S, the draws behind each row.
        epsilon: ε. Where it followed a schedule, the smallest, at which the noise is largest.
        rows_per_call: so many rows may have shared their draws, and so their noise.
    """

    samples: int
    epsilon: float
    rows_per_call: int

    def variances(self, table: Tensor) -> Tensor:
        """An unbiased estimate of each entry's variance."""
        counts = self._counts(table)
        return self._vote**2 * counts * (self.samples - counts) / (self.samples - 1)

    def gaps(self, one: Tensor, other: Tensor) -> Tensor:
        """E |one − other| for each entry, if both were counted from the same policy."""
        pooled_counts = (self._counts(one) + self._counts(other)).round_().long()
        return self._vote * self._mean_count_gaps.to(one)[pooled_counts]

    def distances(self, one: Tensor, other: Tensor) -> Tensor:
        """(..., rows) the total variation that the noise alone would put between them."""
        return self.gaps(one, other).sum(-1) / 2

    def best_arm_changes(self, before: Tensor, after: Tensor) -> Tensor:
        """(..., rows) 1 where another arm has taken the lead by more than chance explains, and else 0."""
        leaders = torch.stack([before.argmax(-1), after.argmax(-1)], -1)
        old, new = self._counts(before).gather(-1, leaders), self._counts(after).gather(-1, leaders)
        swing = (new - old).diff(dim=-1)[..., 0]
        variance = (old + new).sum(-1)
        return (swing > _BEST_ARM_DEVIATIONS * variance.sqrt()).to(before.dtype)

    def comparison_terms(self, reloaded: Tensor, logged: Tensor) -> Tensor:
        """(3, rows) float64: the squared distance, its mean if both are of the same policy, and 1."""
        n_draws, pooled_counts = 2 * self.samples, self._counts(reloaded) + self._counts(logged)
        expected = self._vote**2 * (pooled_counts * (n_draws - pooled_counts)).sum(-1) / (n_draws - 1) + _ROUNDING
        squares = (reloaded - logged).square().sum(-1)
        return torch.stack([squares.double(), expected.double(), torch.ones_like(squares).double()])

    def surprise(self, step_sums: Tensor) -> float:
        """Minus the logarithm of a bound on the chance of so large a difference, in all steps together or in one.

        At worst all the rows of a call share their noise, and each call adds one χ² degree of freedom.

        Args:
            step_sums: (3, steps) the `comparison_terms`, summed over the rows of each step.
        """
        squares, expected, n_rows = step_sums[:, step_sums[2] > 0]
        if not len(n_rows):
            return 0.0
        ratios, n_calls = squares / expected, (n_rows / self.rows_per_call).clamp_min(1)
        together = chi_square_surprise((ratios * n_calls).sum() / n_calls.sum(), n_calls.sum())
        alone = chi_square_surprise(ratios, n_calls).max() - math.log(len(ratios))
        return float(together.maximum(alone).nan_to_num(math.inf))

    def explains(self, reloaded: Tensor, logged: Tensor) -> bool:
        """Whether two (rows, arms) tables of one step may have been counted from the same policy."""
        return self.surprise(self.comparison_terms(reloaded, logged).sum(-1, keepdim=True)) <= MISMATCH_SURPRISE

    @property
    def _vote(self) -> float:
        """The probability that one draw stands for."""
        return (1 - self.epsilon) / self.samples

    def _counts(self, table: Tensor) -> Tensor:
        floor = self.epsilon / (table > 0).sum(-1, keepdim=True).clamp_min(1)
        return ((table - floor) / self._vote).nan_to_num_(0).clamp_(0, self.samples)

    @cached_property
    def _mean_count_gaps(self) -> Tensor:
        """(2 S + 1,) E |c − c′| given c + c′ = m: twice the hypergeometric distribution's mean absolute deviation."""
        samples = torch.tensor(self.samples, dtype=torch.float64)
        pooled = torch.arange(2 * self.samples + 1, dtype=torch.float64)  # m
        above_mean = (pooled / 2).floor() + 1  # k
        log_ways = _log_binomial(samples, above_mean) + _log_binomial(samples, pooled - above_mean)
        chance = (log_ways - _log_binomial(2 * samples, pooled)).exp()  # P(c = k)
        return 2 * above_mean * (samples - pooled + above_mean) / samples * chance


def beyond_noise(seen: Tensor, noise: Tensor) -> Tensor:
    """What is left of a mean absolute difference without its noise. For normal differences their squares add."""
    return (seen.square() - noise.square()).clamp_min(0).sqrt()


def chance_spread(seen: Tensor, noise: Tensor) -> Tensor:
    """(..., 1) by what share of its mean the noise varies between steps, from sums (..., steps).

    It depends on how many rows share their draws. A real change only adds, so the steps that fall short show it.
    """
    shortfalls = (1 - seen / noise).nan_to_num(0, 0, 0).clamp_min(0)
    return (shortfalls.square().sum(-1, keepdim=True) / (shortfalls > 0).sum(-1, keepdim=True).clamp_min(1)).sqrt()


def chi_square_surprise(ratio: Tensor, degrees: Tensor | int) -> Tensor:
    """Chernoff's bound, for a χ² that is `ratio` times its mean."""
    ratio = ratio.clamp_min(1)
    return degrees / 2 * (ratio - 1 - ratio.log())


def _log_binomial(total: Tensor, chosen: Tensor) -> Tensor:
    return (total + 1).lgamma() - (chosen + 1).lgamma() - (total - chosen + 1).lgamma()
