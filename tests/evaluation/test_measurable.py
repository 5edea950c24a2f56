import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import cramtorch
from cramtorch.estimators.registry import ESTIMATORS


def clicks(seed, n_steps, batch_size, floor):
    """A greedy policy that takes new arms at every step, with rewards of 0 or 1."""
    rng, n_rows = np.random.default_rng(seed), n_steps * batch_size
    probs = floor + (1 - 3 * floor) * np.eye(3)[rng.integers(3, size=(n_rows, n_steps))]
    acting = probs[np.arange(n_rows), np.arange(n_rows) // batch_size]
    actions = (acting.cumsum(1) < rng.random((n_rows, 1))).sum(1)
    rewards = np.append([0.0, 1.0], rng.random(n_rows - 2) < 0.4)
    return {"probs": probs[:, 1:], "actions": actions, "rewards": rewards, "batch_size": batch_size}


def test_the_lift_of_a_policy_that_never_explores_is_not_measurable(tmp_path):
    torch.manual_seed(0)
    policy = cramtorch.EpsilonGreedy(torch.nn.Linear(5, 3), epsilon=0.0)
    with cramtorch.Recorder(tmp_path / "store", seed=0) as recorder:
        for contexts in torch.randn(10, 50, 5):
            recorder.observe(torch.bernoulli(0.1 + 0.5 * (recorder.act(policy, contexts) == contexts[:, :3].argmax(1))))
    result = cramtorch.evaluate(tmp_path / "store", policy, quick=True)
    assert list(result.not_measurable) == ["answers.lift_over_uniform"]
    assert "Its lift over uniform is not measurable: too few rows took the actions of the uniform" in repr(result)
    # The uniform policy is worth between 0 and 1.
    lift, headline = result.answers["lift_over_uniform"], result.headline
    assert (lift.ci_low, lift.ci_high) == pytest.approx((headline.ci_low - 1, headline.ci_high))
    assert lift.std_error < 1


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(8, 30), st.integers(1, 20), st.sampled_from([0, 1e-6, 0.01]))
def test_none_of_our_intervals_goes_far_beyond_what_the_rewards_allow(seed, n_steps, batch_size, floor):
    result, room = cramtorch.evaluate_arrays(**clicks(seed, n_steps, batch_size, floor), quick=True), 0.5 + 1e-9
    for value in (result.headline, result.estimates["cram_weighted"], result.answers["without_exploration"]):
        assert -room <= value.ci_low <= value.value <= value.ci_high <= 1 + room
    lift, curve = result.answers["lift_over_uniform"], result.learning_curve
    assert -1 - 2 * room <= lift.ci_low <= lift.value <= lift.ci_high <= 1 + 2 * room
    assert -room <= min(curve.ci_low) <= max(curve.ci_high) <= 1 + room


def test_a_published_estimate_keeps_its_numbers_and_is_shown_as_not_measurable():
    result = cramtorch.evaluate_arrays(**clicks(0, 30, 20, 0.002), variance="paper")
    cram = result.estimates["cram_ipw"]
    assert cram.ci_high - cram.ci_low == pytest.approx(2 * 1.959964 * cram.std_error)
    assert cram.ci_low < 0 < 1 < cram.ci_high
    assert "importance weights" in result.not_measurable["cram_ipw"]
    (row,) = (line for line in result.details().splitlines() if line.startswith("cram_ipw "))
    assert "not measurable" in row
    assert result.not_measurable.keys() <= {*ESTIMATORS, *result.to_frame().index} - {"mixture"}
