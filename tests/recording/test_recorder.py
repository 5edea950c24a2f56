import numpy as np
import pytest
import torch
from torch import nn

import cramtorch
from cramtorch import CramError, Recorder
from cramtorch.store.reader import Store
from tests.bandits import Softmax, mlp, numbers, record

CONTEXTS = torch.ones(3, 4)


class Fixed(nn.Module):
    def __init__(self, row):
        super().__init__()
        self.row = row

    def forward(self, contexts):
        return torch.tensor(self.row).expand(len(contexts), -1)


def test_actions_follow_the_logged_probabilities_and_respect_masks(tmp_path):
    with Recorder(tmp_path, seed=0) as recorder:
        free = recorder.act(Fixed([0.5, 0.0, 0.3, 0.2]), torch.zeros(20000, 1))
        masked = recorder.act(Fixed([0.5, 0.0, 0.3, 0.2]), torch.zeros(20000, 1), [[0, 1, 1, 1]] * 20000)
    assert (free.bincount() / 20000).tolist() == pytest.approx([0.5, 0, 0.3, 0.2], abs=0.012)
    assert (masked.bincount() / 20000).tolist() == pytest.approx([0, 0, 0.6, 0.4], abs=0.012)
    assert 1 not in free and masked.min() == 2
    batches = Store(tmp_path).batches
    assert batches.probabilities[-1].tolist() == pytest.approx([0, 0, 0.6, 0.4])
    assert batches.available[[0, -1]].tolist() == [[True] * 4, [False, True, True, True]]


def test_acting_leaves_modes_statistics_and_the_random_state_alone(tmp_path):
    policy = Softmax(nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 3), nn.Dropout().eval()))
    random_state = torch.get_rng_state()
    with Recorder(tmp_path) as recorder:
        recorder.act(policy, CONTEXTS[:1])
    assert [module.training for module in policy.body] == [True, True, True, False]
    assert policy.body[0].num_batches_tracked == 0
    assert torch.equal(torch.get_rng_state(), random_state)


def test_arrays_lists_and_tensors_are_all_accepted(tmp_path):
    with Recorder(tmp_path) as recorder:
        for contexts in (CONTEXTS, CONTEXTS.double(), np.ones((3, 4))[::-1], CONTEXTS.tolist(), list(CONTEXTS)):
            recorder.record(mlp(), contexts, np.array([0, 1, 2]), [True, False, True])
    assert torch.equal(Store(tmp_path).batches.contexts.plain, torch.ones(15, 4))


def test_a_batch_of_one_row_may_be_cut_from_a_wider_table(tmp_path):
    table = torch.tensor([[0.5, 7.0], [1.5, 9.0]], dtype=torch.float64)
    with Recorder(tmp_path) as recorder:
        recorder.record(mlp(), CONTEXTS[:1], [0], table[1:, 1])
    assert Store(tmp_path).batches.rewards.tolist() == [9.0]


def test_a_reopened_recorder_takes_the_rewards_that_were_still_out_and_draws_as_an_unbroken_one(tmp_path):
    contexts = torch.randn(50, 4)
    with Recorder(tmp_path / "unbroken", seed=0) as recorder:
        for _ in range(2):
            recorder.act(mlp(), contexts)
            recorder.observe(contexts[:, 0])
    with Recorder(tmp_path / "reopened", seed=0) as recorder:
        first = recorder.act(mlp(), contexts)
        recorder.observe(contexts[2:, 0], rows=np.arange(50) >= 2)
    with Recorder(tmp_path / "reopened", seed=0, resume=True) as recorder:
        assert recorder.pending == {1: [0, 1]}
        assert not torch.equal(recorder.act(mlp(), contexts), first)
        recorder.observe(contexts[:, 0])
        recorder.observe(contexts[[1, 0], 0], step=1, rows=[1, 0])
        assert recorder.pending == {}
    unbroken, reopened = (numbers(cramtorch.evaluate(tmp_path / name, mlp())) for name in ("unbroken", "reopened"))
    assert reopened == unbroken


def test_a_missing_reward_is_never_read_as_zero(tmp_path):
    with Recorder(tmp_path, seed=0) as recorder:
        for step in range(1, 7):
            recorder.act(mlp(Softmax), CONTEXTS)
            if step != 5:
                recorder.observe(*([[5.0 + step] * 2, step, [0, 2]] if step == 4 else [[5.0 + step] * 3]))
    prefix = cramtorch.evaluate(tmp_path, mlp(Softmax))
    assert (prefix.n_steps, prefix.estimates["cram_ipw"].value) == (3, pytest.approx(7.5))
    assert "4 rewards have not arrived" in prefix.warnings[0]
    dropped = cramtorch.evaluate(tmp_path, mlp(Softmax), missing_rewards="drop")
    assert (dropped.n_rows, dropped.estimates["cram_ipw"].value) == (14, pytest.approx((21 + 24 + 18 + 33) / 11))
    assert "unbiased only if" in dropped.warnings[0]


@pytest.mark.parametrize("n_steps", [0, 1])
def test_fewer_than_two_steps_give_no_estimate(tmp_path, n_steps):
    with Recorder(tmp_path) as recorder:
        for _ in range(n_steps):
            recorder.observe(recorder.act(mlp(), CONTEXTS))
    with pytest.raises(CramError, match="2 or more"):
        cramtorch.evaluate(tmp_path, mlp())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda r: r.act(mlp().body, CONTEXTS), "not scores or logits"),
        (lambda r: r.act(Fixed([0.5, 0.5]), CONTEXTS), r"returned shape \(3, 2\).*3 rows × 3 arms"),
        (lambda r: r.act("policy", CONTEXTS), "give a torch.nn.Module"),
        (lambda r: r.act(mlp(), [[1, 1, 1, 1], [1, np.nan, 1, 1]]), "contexts: row 1 holds nan"),
        (lambda r: r.act(mlp(), []), "contexts: there are no rows"),
        (lambda r: r.act(mlp(), CONTEXTS, [[1, 1, 1], [0, 0, 0], [1, 1, 1]]), "row 1 has no available arm"),
        (lambda r: r.act(mlp(), CONTEXTS, [[1, 1]] * 3), "available: has shape"),
        (lambda r: r.act(type(mlp())(nn.Linear(4, 3)), CONTEXTS), "must keep its architecture"),
        (lambda r: r.record(mlp(), CONTEXTS, [1, 2, 3], [0, 0, 0]), "row 2 holds 3.*subtract 1"),
        (lambda r: r.record(mlp(), CONTEXTS, [0, 0, 0], [0, 0]), "rewards: has shape"),
        (lambda r: r.record(mlp(), CONTEXTS, [1, 0, 1], available=[[0, 1, 1]] * 3), "row 1 holds arm 0.*probability 0"),
        (lambda r: r.record(mlp(), CONTEXTS, [0] * 3, probabilities=[[1.0, 0, 0]] * 3), "not what the policy gives"),
        (lambda r: r.observe([np.nan, 1], rows=[1, 2]), "row 0 holds nan.*give it later"),
        (lambda r: r.observe([1, 1, 1]), "row 0 of step 2 has its reward already"),
        (lambda r: r.observe([1, 1, 1], step=1), "step 1 has all its rewards"),
        (lambda r: r.observe([1], step=3, rows=[0]), "there is no step 3"),
        (lambda r: r.observe([1], rows=[3]), "from 0 to 2"),
        (lambda r: r.observe([1, 2], rows=[1, 1]), "named twice"),
    ],
)
def test_a_mistake_is_named_and_stores_nothing(tmp_path, mistake, message):
    with Recorder(tmp_path) as recorder:
        recorder.record(mlp(), CONTEXTS, [0, 1, 2], [0, 0, 1])
        recorder.act(mlp(), CONTEXTS)
        recorder.observe(1.0, rows=0)
        with pytest.raises(CramError, match=message):
            mistake(recorder)
        assert (recorder.step, recorder.pending) == (2, {2: [1, 2]})
    assert (Store(tmp_path).n_steps, Store(tmp_path).n_reward_entries) == (2, 1)


def test_recording_a_policy_with_active_dropout_warns(tmp_path):
    with Recorder(tmp_path) as recorder, pytest.warns(UserWarning, match="sampled in eval"):
        recorder.record(Softmax(nn.Dropout()), CONTEXTS, [0, 1, 2], [0, 0, 1])


def test_a_closed_recorder_says_so(tmp_path):
    with Recorder(tmp_path) as recorder:
        pass
    with pytest.raises(CramError, match="closed"):
        recorder.act(mlp(), CONTEXTS)


def test_a_users_recorder_draws_live_curves(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    arrays = record(tmp_path / "store", mlp(), [5] * 4, tensorboard=tmp_path / "board")
    events = EventAccumulator(str(tmp_path / "board")).Reload()
    curves = [[event.value for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]]
    assert pytest.approx(arrays["rewards"].view(4, 5).mean(1).tolist()) in curves
    last_change = float((arrays["probs"][:15, 2] - arrays["probs"][:15, 1]).abs().mean(0).max())
    assert pytest.approx(last_change, abs=1e-6) in [curve[-1] for curve in curves]
