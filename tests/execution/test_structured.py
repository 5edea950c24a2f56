"""Contexts whose lengths and numbers of arms change from batch to batch, against the paper's formula."""

from collections import namedtuple

import numpy as np
import pytest
import torch
from torch import nn

import cramtorch
from cramtorch.execution import blocks, scan
from tests.bandits import literal_cram

Candidates = namedtuple("Candidates", "features prices")
STEPS, SIZE, MOST_ARMS = 9, 4, 5


class Ranker(nn.Module):
    """Any padding would change its output: it averages over all tokens, and its softmax is over all candidates."""

    def __init__(self, is_frozen):
        super().__init__()
        self.text = nn.Sequential(nn.Embedding(6, 32), nn.Linear(32, 32), nn.Tanh()).requires_grad_(not is_frozen)
        self.query = nn.Linear(32, 2)

    def predict_rewards(self, contexts):
        query = self.query(self.text(contexts["user"]["tokens"]).mean(1))
        return (contexts["arms"].features * query[:, None]).sum(-1) - contexts["arms"].prices

    def forward(self, contexts, available=None):
        scores = self.predict_rewards(contexts)
        assert available is None or available.shape == scores.shape
        return scores.softmax(-1)


def draw_contexts(rng):
    length, n_arms = rng.choice([2, 3, 7]), rng.choice([2, 4, MOST_ARMS])
    arms = Candidates(*(torch.tensor(rng.normal(size=(SIZE, n_arms, *more))) for more in ((2,), ())))
    return {"user": {"tokens": torch.tensor(rng.integers(6, size=(SIZE, length)))}, "arms": arms}


@torch.no_grad()
def record_ranker(folder, policy, seed, **options):
    rng = np.random.default_rng(seed)
    batches = [draw_contexts(rng) for _ in range(STEPS)]
    tables, actions, rewards, predictions = [], [], [], []

    def widened(table):
        return nn.functional.pad(table, (0, MOST_ARMS - table.shape[1]))

    with cramtorch.Recorder(folder, seed=seed, **options) as recorder:
        for batch in batches:
            actions.append(recorder.act(policy, batch))
            recorder.observe(rewards.append(torch.tensor(rng.normal(size=SIZE))) or rewards[-1])
            predictions.append(widened(policy.predict_rewards(batch)))
            for parameter in filter(lambda each: each.requires_grad, policy.parameters()):
                parameter += torch.tensor(rng.normal(0, 0.03, parameter.shape))
            tables.append(torch.cat([widened(policy(each)) for each in batches]))
    columns = torch.stack(tables, 1), *map(torch.cat, (actions, rewards, predictions))
    return [column.numpy() for column in columns]


def literal(probs, actions, rewards, predictions):
    # An absent arm is never drawn, so the formula's division by its probability must not give 0/0.
    return literal_cram(np.maximum(probs, 1e-300), actions, rewards, [SIZE] * STEPS, predictions)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("is_frozen", [False, True])
def test_cram_equals_the_papers_formula(tmp_path, monkeypatch, seed, is_frozen):
    torch.manual_seed(seed)
    value, std_error, _ = literal(*record_ranker(tmp_path, policy := Ranker(is_frozen).double(), seed))
    if seed:
        monkeypatch.setitem(scan.CHUNK_ENTRIES, "cpu", 40)
        monkeypatch.setattr(blocks, "CPU_CALL_BYTES", 4000)
    result = cramtorch.evaluate(tmp_path, policy, baseline=Ranker(False).double())
    assert result.estimates["cram"].value == pytest.approx(value, abs=1e-10)
    assert result.estimates["cram"].std_error == pytest.approx(std_error, abs=1e-10)
    assert "lift_over_baseline" in result.questions


@pytest.mark.filterwarnings("ignore:cramtorch. the last policy that was saved")
def test_with_a_checkpoint_every_third_step_all_rows_count_for_the_last_saved_policy(tmp_path):
    torch.manual_seed(0)
    first = (policy := Ranker(True).double()).state_dict()
    first = {name: tensor.clone() for name, tensor in first.items()}
    probs, actions, rewards, _ = record_ranker(tmp_path, policy, 0, checkpoint_every=3)
    estimate = cramtorch.evaluate(tmp_path, policy).estimates["cram_ipw"]

    policy.load_state_dict(first)
    rng, rows = np.random.default_rng(0), np.arange(STEPS * SIZE)
    initial = [policy(draw_contexts(rng)).detach().numpy() for _ in range(STEPS)]
    initial = np.array([initial[row // SIZE][row % SIZE, actions[row]] for row in rows])
    chosen = np.column_stack([initial, probs[rows, :, actions]])
    scores = chosen * (rewards / chosen[rows, rows // SIZE])[:, None]
    gains = [(scores[:, step] - scores[:, step - 3])[step * SIZE :].mean() for step in (3, 6)]
    assert estimate.policy_step == 6
    assert estimate.value == pytest.approx(scores[:, 0].mean() + sum(gains), abs=1e-10)


class Sharpening(nn.Module):
    """A row holds a score for each arm, and the number of arms enters as a plain number."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, scores):
        return 0.9 * (scores * self.scale).softmax(-1) + 0.1 / scores.shape[1]


def test_a_size_that_the_module_reads_is_each_batchs_own(tmp_path):
    torch.manual_seed(0)
    with cramtorch.Recorder(tmp_path, seed=0) as recorder:
        for n_arms in [2, 5] * 3:
            recorder.observe(recorder.act(policy := Sharpening(), torch.randn(9, n_arms)) * 0 + n_arms)
    # A policy that never changes has weights of 1, so the estimate is the mean reward after the first step.
    assert cramtorch.evaluate(tmp_path, policy).estimates["cram_ipw"].value == pytest.approx(3.8, abs=1e-5)
