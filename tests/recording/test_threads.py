"""A Recorder and a module that threads share."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from cramtorch import CramError, Recorder
from cramtorch.store.reader import Store
from tests.bandits import Softmax, mlp

CONTEXTS = torch.ones(2, 4)


def in_a_new_thread(work, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


class Yielding(Softmax):
    """Lets other threads run in the middle of a call, and then needs to be in `eval()` mode still."""

    def forward(self, contexts):
        time.sleep(0.001)
        assert not self.training
        return super().forward(contexts)


def test_every_call_is_stored_and_each_reward_stays_with_its_batch(tmp_path):
    policy = mlp(Yielding)
    recorders = [Recorder(tmp_path / name, reward_range=(0, 99)) for name in "ab"]

    def serve(thread):
        recorder = recorders[thread % 2]
        for number in range(10 * thread, 10 * thread + 8):
            recorder.act(policy, torch.full((1, 4), float(number)))
            time.sleep(0.002)
            recorder.observe([number], step=recorder.step if number % 2 else None)
            recorder.live()

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(serve, range(6)))
    assert all(module.training for module in policy.modules())
    for recorder in recorders:
        recorder.close()
        store = Store(recorder.writer.folder)
        assert store.n_steps == 24 and store.rewards.tolist() == store.context_table(slice(0, 24))[:, 0].tolist()


def test_rewards_without_a_step_never_go_to_another_threads_batch_in_silence(tmp_path):
    with Recorder(tmp_path) as recorder:
        in_a_new_thread(recorder.act, mlp(), CONTEXTS)
        with pytest.warns(UserWarning, match="another thread logged"):
            recorder.observe([1, 1])
        recorder.act(mlp(), CONTEXTS)
        in_a_new_thread(recorder.act, mlp(), CONTEXTS)
        assert recorder.step == 2
        recorder.observe([2, 2])
        with pytest.raises(CramError, match="several threads act"):
            recorder.observe([2, 2])
        assert (recorder.step, recorder.pending) == (3, {3: [0, 1]})


def test_other_threads_never_see_old_weights_and_never_get_a_random_number_twice(tmp_path):
    policy, seen, drawn = mlp(Softmax), [], []

    def elsewhere():
        seen.append(policy.body[2].bias[0].item())
        drawn.append(torch.rand((), dtype=torch.float64).item())

    # The function is not rebound to a copy of the module, as it is reached through a class.
    outside = type("Outside", (), {"look": staticmethod(elsewhere)})
    policy.register_forward_pre_hook(lambda *_: in_a_new_thread(outside.look))
    with Recorder(tmp_path) as recorder:
        for step in range(4):
            policy.body[2].bias.data[0] = step
            recorder.act(policy, CONTEXTS)
    assert len(seen) > 8 and seen == sorted(seen) and len(set(drawn)) == len(drawn)


def test_training_in_another_thread_is_reported_and_leaves_the_store_whole(tmp_path, caplog):
    policy, done = Softmax(nn.Linear(4, 20_000)).eval(), threading.Event()

    @torch.no_grad()
    def train():
        while not done.wait(1e-4):
            policy.body.weight.add_(1e-6)

    with ThreadPoolExecutor(1) as pool, Recorder(tmp_path, round_trip=False) as recorder:
        pool.submit(train)
        try:
            for _ in range(20):
                recorder.act(policy, CONTEXTS)
        finally:
            done.set()
    assert Store(tmp_path).n_steps == 20 and caplog.text.count("weights changed while a step was recorded") == 1
