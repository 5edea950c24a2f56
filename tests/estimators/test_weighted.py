import numpy as np
import pytest
import torch

from cramtorch import evaluate_arrays
from cramtorch.estimators.stable.least_squares import Likelihood, weights_without_prior
from tests.bandits import random_log
from tests.estimators.test_stable import estimate, play


def test_two_steps_give_the_mean_reward_of_the_second_and_no_margin():
    log = play([1.0, 1.0], [7, 30], predicted=np.zeros(2))
    found, rewards = estimate(log, [1.0, 1.0]).weighted, log.rewards[7:].numpy()
    assert float(found.value) == pytest.approx(rewards.mean())
    assert float(found.std_error) == pytest.approx((rewards.var() * 32 / 31 / 30) ** 0.5, rel=1e-3)


def test_a_policy_that_never_changes_gets_the_error_of_all_rows():
    table = np.ones(30)
    found = estimate(play(table, [200] * 30, predicted=np.zeros(2)), table).weighted
    assert float(found.std_error) == pytest.approx(5800**-0.5, rel=0.05)


def test_a_last_policy_that_shares_nothing_with_the_others_gets_the_mean_of_its_own_rows():
    table = np.append(np.zeros(19), 1.0)
    log = play(table, [100] * 20, predicted=np.zeros(2))
    assert float(estimate(log, table).weighted.value) == pytest.approx(float(log.rewards[-100:].mean()), abs=1e-6)


def test_the_change_is_weighed_against_the_last_rows_by_their_variances():
    """π_1 and π_2 take arm 1 with the chances 0.5 and 0.6, and the noise is 1. A row of the first step measures V(π_1)
    with variance 1. One of the second measures V(π_2) with variance 1, and the change with Σ_a (π_1 − π_2)² / π_2.
    """
    table, first_rows, last_rows = np.array([0.5, 0.5, 0.6]), 40_000, 2000
    change_variance = 1.02 * (0.1**2 / 0.6 + 0.1**2 / 0.4) / last_rows
    least_variance = 1 / (last_rows + 1 / (1 / first_rows + change_variance))
    found = estimate(play(table, [10, first_rows, last_rows]), table).weighted
    assert float(found.std_error) == pytest.approx(least_variance**0.5, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_it_solves_the_least_squares_in_which_only_the_targets_difference_is_known(seed):
    rng = np.random.default_rng(seed)
    design, seen = rng.normal(size=(12, 7)), rng.normal(size=12)
    design[:, 2] = 0
    weights = weights_without_prior(Likelihood(torch.tensor(design.T @ design), torch.tensor(design.T @ seen)), 3)
    estimator = np.linalg.pinv(design[:, :6])[0]
    assert weights.numpy() @ design.T @ seen == pytest.approx(estimator @ seen)
    assert float(weights[0]) == pytest.approx(estimator @ estimator)


def test_rows_that_vary_more_after_a_change_widen_the_interval():
    table = np.append(np.zeros(19), 1.0)
    log = play(table, [100] * 20, predicted=np.zeros(2))
    log.rewards[-100:] *= 4
    own_error = float(log.rewards[-100:].std(correction=0)) / 10
    assert float(estimate(log, table).weighted.std_error) == pytest.approx(own_error, rel=1e-4)


def test_it_covers_a_policy_that_jumps_about():
    table = np.random.default_rng(0).uniform(0.05, 0.95, 25)
    found = estimate(play(table, [30] * 25, leading=(200,), predicted=np.zeros(2)), table).weighted
    # 0.95, less three Monte Carlo errors.
    assert ((found.low <= table[-1]) & (table[-1] <= found.high)).double().mean() > 0.9


def test_it_is_the_same_alone_and_under_quick():
    log = random_log(0, [15] * 8)
    everything, quick = evaluate_arrays(**log), evaluate_arrays(**log, quick=True)
    alone = evaluate_arrays(**log, estimators=["cram_weighted"])
    assert list(alone.estimates) == ["cram_weighted"]
    assert (alone.headline, alone.answers, alone.learning_curve) == (None, {}, None)
    assert alone.estimates["cram_weighted"] == quick.estimates["cram_weighted"] == everything.estimates["cram_weighted"]
    assert alone.late_change == quick.late_change == everything.late_change
