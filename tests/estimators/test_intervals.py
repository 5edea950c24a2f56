import numpy as np
import pytest
import torch
from scipy import stats

from cramtorch.estimators.intervals import RowTerms, estimate_interval
from cramtorch.estimators.stable.estimator import StableCram
from tests.estimators.test_stable import play
from tests.logs import inputs_of, policies_of, scan

LOG = play([1.0, 1.0], [3, 4])


def test_equal_weights_give_the_mean_and_its_usual_standard_error():
    scores = np.array([3.0, 1, 4, 1, 5, 9, 2])
    found = estimate_interval(RowTerms(torch.tensor(scores), 1 / 7, variance_factor=7 / 6), LOG, 0.9)
    low, high = stats.norm.interval(0.9, scores.mean(), stats.sem(scores))
    assert [float(part) for part in vars(found).values()] == pytest.approx([25 / 7, stats.sem(scores), low, high])


def test_unequal_weights_give_the_sandwich_variance_unless_a_model_says_more():
    terms = {"scores": torch.tensor([1.0, 3.0]), "weights": torch.tensor([0.75, 0.25])}
    # The mean is 1.5, and each row's error is 0.375 in size.
    assert float(estimate_interval(RowTerms(**terms), LOG, 0.95).std_error) == pytest.approx(0.375 * 2**0.5)
    assert float(estimate_interval(RowTerms(**terms, least_variance=torch.tensor(4.0)), LOG, 0.95).std_error) == 2
    assert float(estimate_interval(RowTerms(**terms, modelled_variance=torch.tensor(0.0)), LOG, 0.95).std_error) == 0


def test_the_headlines_terms_weigh_all_rows_alike_if_the_policy_never_changes():
    log = play([1.0] * 30, [400] * 30, predicted=np.zeros(2))
    inputs = inputs_of(log, policies_of([log.source.tables["probabilities"]] * 30))
    terms, rewards = scan(inputs, StableCram(inputs)).terms(), log.rewards[400:]
    assert float(terms.offset) == pytest.approx(float(rewards.mean()), abs=1e-6)
    torch.testing.assert_close(
        terms.weights * terms.scores * len(rewards), rewards - rewards.mean(), rtol=0.1, atol=1e-6
    )
