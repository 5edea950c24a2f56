"""What the runner loads, runs and returns for a request."""

import threading

import numpy as np
import pytest
import torch
from torch import nn

import cramtorch
from cramtorch.execution import blocks, planning
from cramtorch.execution.groups import Group
from cramtorch.execution.planning import Shortcut
from cramtorch.logs.policies import Request
from cramtorch.store.reader import Store
from tests.bandits import Softmax, mlp
from tests.execution.comparison import record, torch_threads

ROWS = slice(0, 60)
CALLS = []


class Counting(nn.Linear):
    """No shortcut can follow it, so each call is seen."""

    def forward(self, contexts):
        CALLS.append(len(contexts))
        return super().forward(contexts) * (1 + self.bias.tolist()[0])


def recurrent():
    class Recurrent(nn.GRU):
        def forward(self, contexts):
            CALLS.append(threading.get_ident())
            return super().forward(contexts[..., None])[0][:, -1]

    return Softmax(Recurrent(1, 3, batch_first=True))


def convolutional():
    layers = nn.Unflatten(1, (1, 2, 2)), nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()
    return Softmax(nn.Sequential(*layers))


def frozen():
    return Softmax(nn.Sequential(nn.Linear(4, 64).requires_grad_(False), nn.Tanh(), nn.Linear(64, 3)))


@pytest.fixture
def run(tmp_path):
    torch.manual_seed(0)
    return record(tmp_path, mlp(), torch.randn(60, 4), n_steps=6)


@pytest.fixture
def loaded_steps(monkeypatch):
    load, steps_loaded = Store.checkpoints, []

    def noting(self, steps, names=None):
        steps_loaded.extend(steps if names else [])
        return load(self, steps, names)

    monkeypatch.setattr(Store, "checkpoints", noting)
    return steps_loaded


@pytest.mark.parametrize(
    ("make", "n_threads", "shortcut"),
    [
        (mlp, 1, Shortcut.STACKING),
        (lambda: cramtorch.EpsilonGreedy(mlp().body), 2, Shortcut.STACKING),
        (frozen, 1, Shortcut.FROZEN_WORK),
        (convolutional, 1, Shortcut.REPLAYING),
        (recurrent, 2, Shortcut.REPLAYING),
        (recurrent, 1, Shortcut.NONE),
    ],
)
def test_each_module_takes_the_shortcut_that_suits_it(tmp_path, make, n_threads, shortcut):
    torch.manual_seed(0)
    with torch_threads(n_threads):
        assert record(tmp_path, make(), torch.randn(60, 4)).check() is shortcut


def test_threads_run_none_of_the_modules_code_and_leave_torchs_threads_as_they_were(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "_LEAST_OPERATION_WORK", 1)
    run, counts = record(tmp_path, recurrent(), torch.randn(128, 4)), []
    CALLS.clear()
    with torch_threads(2):
        run.check(runner := run.runner())
        assert any(thread.name.startswith("cramtorch") for thread in threading.enumerate())
        (thread := threading.Thread(target=lambda: counts.append(torch.get_num_threads()))).start()
        thread.join()
        assert [*counts, torch.get_num_threads()] == [2, 2]
    assert set(CALLS) == {threading.get_ident()}
    assert runner.blocks.shortcut is Shortcut.REPLAYING


def test_a_checkpoint_that_is_wanted_on_no_row_is_not_loaded(run, loaded_steps):
    request = Request(np.arange(5), np.array([70, 30, 0, 59, 60]), slice(10, 60))
    (table,) = run.prepare(run.runner()).run([request])
    assert sorted(loaded_steps) == [1, 2, 3]
    assert not table[[0, 4]].any()
    for step, first in [(1, 30), (2, 10), (3, 59)]:
        torch.testing.assert_close(table[step, first - 10 :], run.expected[step, first:])


@pytest.mark.parametrize(("room", "n_loads"), [(2**20, 6), (0, 3 * (2 + 6))])
def test_checkpoints_are_loaded_once_for_all_chunks_if_there_is_room(run, loaded_steps, room, n_loads):
    run.check(run.runner(room=room), n_chunks=3)
    assert len(loaded_steps) == n_loads


@pytest.mark.parametrize("make", [mlp, frozen, lambda: Softmax(Counting(4, 3))])
def test_another_run_may_be_made_while_one_is_suspended(tmp_path, make):
    run = record(tmp_path, make(), torch.randn(60, 4), n_steps=6)
    chunk = run.prepare(run.runner(room=2**15))
    requests = [Request(steps, np.zeros(2, int), ROWS) for steps in np.arange(6).reshape(3, 2)]
    tables = []
    for table in chunk.run(requests):
        tables.append(table)
        (single,) = chunk.run([Request(np.array([3]), np.array([0]), ROWS)])
        torch.testing.assert_close(single[0], run.expected[3])
    torch.testing.assert_close(torch.cat(tables), run.expected)


def test_a_context_that_repeats_is_run_once_for_each_checkpoint(tmp_path):
    run = record(tmp_path, Softmax(Counting(4, 3)), torch.eye(4)[torch.arange(200) % 4])
    CALLS.clear()
    run.check(n_chunks=1)
    # The trial has eight rows. Then come two single checkpoints, and all five.
    assert CALLS == [8] + [4] * (2 + 5)


@pytest.mark.parametrize("outputs", ["rewards", "logits"])
def test_acting_gives_probabilities_and_predictions_from_one_call(tmp_path, outputs):
    policy = cramtorch.Boltzmann(Counting(4, 3), outputs=outputs)
    available = torch.tensor([[True, False, True]]).repeat(60, 1)
    scores = policy.network(contexts := torch.randn(60, 4)).detach()
    run = record(tmp_path, policy, contexts, available=available)
    CALLS.clear()
    probabilities, predictions = run.prepare(run.runner()).act(0, slice(10, 30))
    torch.testing.assert_close(probabilities, run.expected[0, 10:30])
    torch.testing.assert_close(predictions, scores[10:30] if outputs == "rewards" else None)
    assert CALLS == [8, 20]


def test_calls_and_blocks_are_halved_until_they_fit_in_memory(run, monkeypatch):
    fetch, load, refusals = Group.inputs, Store.checkpoints, set()

    def few_rows(self, *args):
        if len(self.rows) > 10:
            refusals.add("rows")
            raise torch.OutOfMemoryError
        return fetch(self, *args)

    def few_checkpoints(self, steps, names=None):
        if len(steps) > 1:
            refusals.add("checkpoints")
            raise torch.OutOfMemoryError
        return load(self, steps, names)

    monkeypatch.setattr(Group, "inputs", few_rows)
    monkeypatch.setattr(Store, "checkpoints", few_checkpoints)
    run.check()
    assert refusals == {"rows", "checkpoints"}


@pytest.mark.parametrize("make", [frozen, convolutional])
def test_a_replay_under_autocast_casts_each_checkpoints_own_weights(tmp_path, monkeypatch, make):
    monkeypatch.setattr(planning, "_LEAST_OPERATION_WORK", 1)
    torch.manual_seed(0)
    run = record(tmp_path, make(), torch.randn(60, 4))
    with torch_threads(2):
        assert run.check(run.runner(precision="bfloat16"), tolerance=0.02) is not Shortcut.NONE


@pytest.mark.cuda
@pytest.mark.parametrize(("make", "shortcut"), [(mlp, Shortcut.STACKING), (frozen, Shortcut.FROZEN_WORK)])
def test_on_a_gpu_the_same_shortcuts_are_taken(tmp_path, monkeypatch, make, shortcut):
    monkeypatch.setattr(blocks, "_SHORTEST_PIECE", 10)
    assert record(tmp_path, make(), torch.randn(60, 4)).check(device="cuda", tolerance=1e-3) is shortcut
