import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cramtorch.logs.in_memory import log_of_tensors
from cramtorch.reward_models.per_arm import PerArmRewardModel
from tests.logs import whole_chunk


def predict_from_earlier_batches(contexts, actions, rewards, n_arms, sizes):
    log = log_of_tensors(actions, rewards, torch.full((len(actions), n_arms), 1 / n_arms), sizes, contexts=contexts)
    return PerArmRewardModel(log).predict(whole_chunk(log))


def linear_problem(n_rows, n_features, seed=0):
    generator = torch.Generator().manual_seed(seed)
    contexts = torch.randn(n_rows, n_features, generator=generator)
    means = 100 + contexts[:, :3].double()
    actions = torch.randint(3, (n_rows,), generator=generator)
    return 1000 + 50 * contexts, actions, means[torch.arange(n_rows), actions], means


@given(st.lists(st.integers(1, 9), min_size=2, max_size=20), st.data(), st.sampled_from([3, 200]))
def test_no_prediction_depends_on_its_own_batchs_outcomes_or_on_later_rows(sizes, data, n_features):
    step = data.draw(st.integers(0, len(sizes) - 1))
    start, stop = sum(sizes[:step]), sum(sizes[: step + 1])
    contexts, actions, rewards, _ = linear_problem(sum(sizes), n_features)
    before = predict_from_earlier_batches(contexts, actions, rewards, 3, np.array(sizes))
    contexts[stop:] *= -3
    actions[start:] = (actions[start:] + 1) % 3
    rewards[start:] = -rewards[start:]
    after = predict_from_earlier_batches(contexts, actions, rewards, 3, np.array(sizes))
    assert torch.equal(before[:stop], after[:stop])


def test_it_learns_linear_rewards_from_unscaled_contexts_and_gives_an_unpulled_arm_the_mean():
    contexts, actions, rewards, means = linear_problem(2000, 5)
    predictions = predict_from_earlier_batches(contexts, actions, rewards, 4, np.full(100, 20))
    assert (predictions[-200:, :3] - means[-200:]).abs().max() < 0.1
    assert predictions[-1, 3] == pytest.approx(100, abs=0.1)
