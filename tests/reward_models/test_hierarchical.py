import numpy as np
import pytest
import torch

from cramtorch.logs.in_memory import log_of_tensors
from cramtorch.reward_models import hierarchical, repeated_contexts
from cramtorch.reward_models.encoder import FeatureEncoder
from cramtorch.reward_models.hierarchical import HierarchicalRewardModel
from tests.logs import whole_chunk


def taught(contexts, actions, rewards, n_seen):
    """Its predictions for the rows after the first `n_seen`, in the rewards' unit."""
    uniform = torch.full((len(actions), 3), 1 / 3, dtype=torch.float64)
    sizes = [n_seen // 3, n_seen - n_seen // 3, len(actions) - n_seen]
    log = log_of_tensors(torch.tensor(actions), torch.tensor(rewards), uniform, sizes, contexts=torch.tensor(contexts))
    model = HierarchicalRewardModel(log, np.array([1, 2]), encoder := FeatureEncoder(log), encoder)
    table = model.predict(whole_chunk(log))
    torch.testing.assert_close(table[range(len(actions)), actions], model.chosen_predictions)
    return (model.origin + model.unit * table[n_seen:]).numpy()


@pytest.mark.parametrize("n_rows", [30, 500])
@pytest.mark.parametrize("has_slopes", [True, False], ids=["slopes for each arm", "a level for each arm"])
def test_it_is_a_gaussian_process_averaged_over_the_arms_penalty(monkeypatch, n_rows, has_slopes):
    if not has_slopes:
        monkeypatch.setattr(hierarchical, "_MANY_ARMS", 0)
        monkeypatch.setattr(hierarchical, "_ROWS_FOR_SLOPES", 1000)
    rng = np.random.default_rng(n_rows)
    x, arms = rng.normal(size=(n_rows + 5, 2)), rng.integers(3, size=n_rows + 5)
    rewards = 40 + 3 * (0.3 * x[:, 0] * arms + 0.5 * x[:, 1] + rng.normal(size=n_rows + 5))
    level, spread, seen = rewards[:n_rows].mean(), rewards[:n_rows].std(), arms[:n_rows]
    standard = (rewards[:n_rows] - level) / spread
    features = np.column_stack([np.full(len(x), 2**0.5), (x - x.mean(0)) / x.std(0)])
    shared = features @ features[:n_rows].T
    own = shared if has_slopes else np.full_like(shared, 2)
    fits, scores = [], []
    for penalty in 5.0 ** np.arange(7):
        kernel = shared[:n_rows] / 64 + own[:n_rows] * (seen[:, None] == seen) / penalty + np.eye(n_rows)
        weights = np.linalg.solve(kernel, standard)
        fits.append([(shared[n_rows:] / 64 + own[n_rows:] * (seen == arm) / penalty) @ weights for arm in range(3)])
        scores.append(-(n_rows + 1) / 2 * np.log(1 + weights @ standard) - np.linalg.slogdet(kernel)[1] / 2)
    expected = level + spread * np.average(fits, 0, np.exp(scores - np.max(scores))).T
    assert taught(x, arms, rewards, n_rows) == pytest.approx(expected, abs=1e-5)


def test_it_remembers_ids_whose_size_means_nothing():
    rng = np.random.default_rng(0)
    means, ids, arms = rng.normal(size=(100, 3)), rng.integers(100, size=6000), rng.integers(3, size=6000)
    predictions = taught(7919 * ids, arms, means[ids, arms] + 0.3 * rng.normal(size=6000), 5000)
    # About 17 rows a cell leave an error of 0.3 / √17.
    assert (predictions - means[ids[5000:]]).std() < 0.1


def test_of_more_ids_than_it_has_room_for_it_remembers_the_commonest(monkeypatch):
    monkeypatch.setattr(repeated_contexts, "MOST_CELLS", 40 * 18)
    rng = np.random.default_rng(0)
    means, arms = rng.normal(size=(340, 3)), rng.integers(3, size=8000)
    ids = np.where(rng.random(8000) < 0.6, rng.integers(40, size=8000), rng.integers(40, 340, size=8000))
    errors = taught(ids, arms, means[ids, arms] + 0.3 * rng.normal(size=8000), 7000) - means[ids[7000:]]
    assert errors[ids[7000:] < 40].std() < 0.1 and errors[ids[7000:] >= 40].std() > 0.8
