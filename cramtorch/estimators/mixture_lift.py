"""The lift of the mixture over a fixed policy, for a log without checkpoints: the chosen propensities are enough."""

from cramtorch.estimators.inputs import Estimator, EstimatorInputs
from cramtorch.estimators.intervals import RowTerms, estimate_interval, lift_bounds
from cramtorch.estimators.mixture import Mixture
from cramtorch.estimators.scores import Scorer
from cramtorch.logs.chunks import Chunk, TableMaker

# The confidence with which the mixture's own value bounds its lift.
_SURELY = 0.999


class MixtureLift(Estimator):
    """The mean of S_i(logging policy) − S_i(baseline) over the mixture's rows: a martingale, so exactly unbiased."""

    def __init__(self, inputs: EstimatorInputs, mixture: Mixture, baseline: TableMaker) -> None:
        self._inputs, self._mixture, self._baseline = inputs, mixture, baseline
        self._rows, self._scorer = inputs.log.rows_of(mixture.first_step), Scorer(inputs.predictions)
        self._baseline_scores = inputs.log.row_zeros(self._rows)
        self._squared_ratio_gaps = inputs.log.zeros(*inputs.log.leading)

    def add_chunk(self, chunk: Chunk) -> None:
        if chunk := chunk.from_step(self._mixture.first_step):
            baseline = chunk.shared(self._baseline)
            chosen = chunk.chosen(baseline).double()
            self._baseline_scores[..., chunk.place_in(self._rows)] = self._scorer.of_policy(chunk, baseline, chosen)
            self._squared_ratio_gaps += (chosen / chunk.propensities - 1).square().sum(-1)

    def terms(self) -> RowTerms:
        log, n_rows = self._inputs.log, int(self._inputs.log.rows_left[self._mixture.first_step])
        predicted = self._inputs.chosen_predictions
        noise = log.mean(lambda rows: (log.rewards[..., rows] - predicted[..., rows]).square_(), 1)
        # Where the rows with large weights happen to hold none of a rare reward, their spread is far too small.
        least_variance = noise * log.total(self._squared_ratio_gaps) / n_rows**2
        scores = self._mixture.scores - self._baseline_scores
        # The bounds give way to the estimate, which would be biased if it were moved.
        least, most = lift_bounds(log, estimate_interval(self._mixture.terms(), log, _SURELY))
        lift = log.total(scores.sum(-1)) / n_rows
        return RowTerms(
            scores,
            1 / n_rows,
            variance_factor=n_rows / (n_rows - 1),
            least_variance=least_variance,
            is_skewed=True,
            bounds=(least.minimum(lift), most.maximum(lift)),
        )
