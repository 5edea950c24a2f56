"""Whether the actions were drawn from the logged probabilities.

For any h(x, a) that is known before the draw, h(x_i, a_i) − Σ_a p_i(a) h(x_i, a) then has mean 0 and a known variance,
whatever the learner does. Each test adds that up for one h between 0 and 1.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cramtorch.estimators.inputs import EstimatorInputs
from cramtorch.estimators.mixture import normalised_probabilities
from cramtorch.logs.chunks import Accumulator, Chunk
from cramtorch.logs.log import Periods
from cramtorch.results import Check

_LEVEL = 0.01
# Among more arms than this, each arm is tested against the contexts only if the arms have this many rows on average.
_MANY_ARMS, _ROWS_FOR_CONTEXTS = 64, 20
# The stretches of the run that are tested, in tenths of its rows: a fault may set in late, or be mended.
_STRETCHES = ((0, 10), (0, 1), (0, 5), (3, 7), (5, 10), (9, 10))
# The surprise −log(p / largest p) is the best test of a wrong temperature. It is cut off here to keep it bounded.
_MOST_SURPRISE = 4.0
_RARE = 0.1
_KINDS = (
    "the likeliest arm was",
    "unlikely arms were",
    "arms of very low probability were",
    "the best predicted arm was",
)


class ActionsCheck(Accumulator):
    """For a single run."""

    def __init__(self, inputs: EstimatorInputs) -> None:
        log = self._log = inputs.log
        self._predictions, self._encoder, first_step = inputs.predictions, inputs.encoder, log.first_logged_step
        tenths = 10 - np.ceil(10 * log.rows_left[:-1] / log.rows_left[first_step]).clip(1, 10)
        self._tenths = Periods(log, np.maximum(tenths.searchsorted(np.arange(10)), first_step))
        # The sums of h that were seen and that were expected, and their variances: for each kind of arm, and each arm.
        self._of_kinds, self._of_arms = log.zeros(3, len(_KINDS), 10), log.zeros(3, log.n_arms, 10)
        # The same excess and variance for h = an arm's indicator times a feature.
        has_rows = log.n_arms <= _MANY_ARMS or log.n_rows >= _ROWS_FOR_CONTEXTS * log.n_arms
        self._of_features = log.zeros(2, log.n_arms, self._encoder.n_features if self._encoder and has_rows else 0)

    def add_chunk(self, chunk: Chunk) -> None:
        if not (chunk := chunk.within(self._tenths.rows)):
            return
        logged = chunk.shared(normalised_probabilities)
        self._tenths.add(self._of_kinds, _kinds_of_arms(chunk, logged, chunk.shared(self._predictions)), chunk.rows)

        arm_variances = torch.addcmul(logged, logged, logged, value=-1)
        cells = chunk.actions * len(self._tenths) + self._tenths.of_rows(chunk.rows)
        self._of_arms[0].view(-1).index_add_(0, cells, torch.ones_like(chunk.rewards))
        self._tenths.add(self._of_arms[1], logged.mT, chunk.rows)
        self._tenths.add(self._of_arms[2], arm_variances.mT, chunk.rows)
        if self._encoder and self._of_features.numel():
            features = chunk.shared(self._encoder.of_chunk).clamp(-1, 1).to(logged.dtype)
            excess = logged.neg().scatter_add_(-1, chunk.actions[:, None], logged.new_ones(len(chunk), 1))
            self._of_features[0] += excess.mT @ features
            self._of_features[1] += arm_variances.mT @ features.square_()

    def finish(self) -> Check:
        log, n_kinds = self._log, len(_KINDS)
        sums = log.total(torch.cat([self._of_kinds, self._of_arms], 1)).cpu()
        seen, expected, variances = torch.stack([sums[..., start:stop].sum(-1) for start, stop in _STRETCHES], 1)
        chances = _chance(seen - expected, variances)  # (stretches, tests)
        # Half of the level goes to the kinds, and a quarter each to the arms and the features. Whole runs count most.
        test_shares = torch.tensor([0.5 / n_kinds] * n_kinds + [0.25 / log.n_arms] * log.n_arms)
        stretch_shares = torch.tensor([0.5] + [0.5 / (len(_STRETCHES) - 1)] * (len(_STRETCHES) - 1))
        chances /= test_shares * stretch_shares[:, None]
        if chances.min() < _LEVEL:
            # The first test that failed is the easiest to tell: the whole run comes before its parts.
            stretch, test = (chances < _LEVEL).nonzero()[0].tolist()
            return _failure(_describe(stretch, test, float(seen[stretch, test]), float(expected[stretch, test])))
        excess, variances = log.total(self._of_features).cpu()
        if excess.numel() and _chance(excess, variances).min() * excess.numel() < _LEVEL / 4:
            return _failure("they follow the contexts in a way that the probabilities do not")
        return Check(True, "The actions agree with the logged probabilities.")


def _kinds_of_arms(chunk: Chunk, logged: Tensor, predictions: Tensor) -> Tensor:
    """(3, kinds, rows): h at the action taken, its mean and its variance, for each of `_KINDS`."""
    # Dividing by this sum once more gives an h that is 1 on all arms a mean of exactly 1, and so no excess by rounding.
    total = logged.sum(-1)

    def of_indicator(table: Tensor, compare: Callable[..., Tensor], bound: Tensor | float) -> Tensor:
        indicator = compare(table, bound, out=torch.empty_like(logged))
        seen, mean = chunk.chosen(indicator), indicator.mul_(logged).sum(-1) / total
        return torch.stack([seen, mean, mean * (1 - mean)])

    largest = logged.amax(-1, keepdim=True)
    log_ratios = (logged / largest).clamp_min_(math.exp(-_MOST_SURPRISE)).log_()
    weighted = log_ratios * logged
    seen_surprise, mean_surprise = chunk.chosen(log_ratios) / -_MOST_SURPRISE, weighted.sum(-1) / -_MOST_SURPRISE
    surprise_variance = (weighted.mul_(log_ratios).sum(-1) / _MOST_SURPRISE**2 - mean_surprise.square()).clamp_min_(0)
    # An arm that cannot be drawn is predicted far below all others.
    predictions = predictions.add(logged.sign().sub_(1), alpha=1e30)
    kinds = (
        of_indicator(logged, torch.ge, largest),
        torch.stack([seen_surprise, mean_surprise, surprise_variance]),
        of_indicator(logged, torch.lt, _RARE / logged.shape[-1]),
        of_indicator(predictions, torch.ge, predictions.amax(-1, keepdim=True)),
    )
    return torch.stack(kinds, 1)


def _chance(excess: Tensor, variance: Tensor) -> Tensor:
    """Two-sided. Of sums of terms within ±1 that have this variance, a Poisson count has the longest tail."""
    variance = variance.clamp_min(1e-300)
    return 2 * torch.special.gammainc(variance + excess.abs(), variance).masked_fill(excess.abs() < 0.5, 1)


def _describe(stretch: int, test: int, seen: float, expected: float) -> str:
    where = "" if stretch == 0 else "from {}% to {}% of the run, ".format(*(10 * k for k in _STRETCHES[stretch]))
    what = _KINDS[test] if test < len(_KINDS) else f"arm {test - len(_KINDS)} was"
    how_often = f"{seen:,.0f} times, where the probabilities give about {expected:,.0f}"
    if test == 1:
        how_often = "too often" if seen > expected else "too seldom"
    return f"{where}{what} taken {how_often}"


def _failure(evidence: str) -> Check:
    return Check(
        False,
        f"The actions were not drawn from the logged probabilities: {evidence}. Every estimate relies on those "
        "probabilities, so all may be biased, the headline too. Draw the actions with Recorder.act, or put whatever "
        "changes them (an argmax, exploration, a temperature, a rule) inside the policy, and check that rows and arms "
        "line up.",
    )
