"""The evaluator, on users' modules, against the N×T×K array that a plain loop fills."""

import numpy as np
import pytest
import torch
from torch import nn

import cramtorch
from cramtorch.execution import blocks, scan
from tests.bandits import CRAM_ALONE, Predicting, Softmax, mlp, numbers, plain_numbers, record

SIZES = [6, 3, 9, 2] * 5


class Tokens(nn.Module):
    """Integer contexts, and an output layer that is tied to the embedding."""

    def __init__(self):
        super().__init__()
        self.embedding, self.output = nn.Embedding(7, 5), nn.Linear(5, 7)
        self.output.weight = self.embedding.weight

    def forward(self, tokens):
        return self.output(self.embedding(tokens).mean(1))[:, :3]


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(2, 3, batch_first=True)

    def forward(self, contexts):
        return self.lstm(contexts.view(-1, 2, 2))[0][:, -1]


class Unruly(nn.Linear):
    """Branches on its weights, and overwrites its input."""

    def forward(self, contexts):
        return super().forward(contexts.mul_(2)) * (2 if self.bias.sum().item() > 0 else 1)


class Residual(nn.Module):
    """Dense layers in no simple chain, with a learned temperature and a frozen part that is not alone on the input."""

    def __init__(self):
        super().__init__()
        self.frozen, self.second, self.last = (
            nn.Linear(4, 4).requires_grad_(False),
            nn.Linear(4, 4),
            nn.Linear(4, 3, False),
        )
        self.temperature, self.offset = nn.Parameter(torch.tensor(2.0)), nn.Parameter(torch.zeros(3))

    def forward(self, contexts):
        hidden = self.frozen(contexts)
        hidden = nn.functional.leaky_relu(self.second(hidden.relu()), 0.3, inplace=True) + hidden - contexts
        return (1 - self.last(hidden)) / self.temperature + self.offset


def frozen_backbone():
    convolution = nn.Sequential(nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 5, 2), nn.Flatten()).requires_grad_(False)
    return nn.Sequential(convolution, nn.ReLU(inplace=True), nn.Linear(15, 6).requires_grad_(False), nn.Linear(6, 3))


BODIES = {
    "mlp": (lambda: mlp().body, None),
    "dropout and batch norm": (
        lambda: nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.GELU(), nn.Linear(8, 3)),
        None,
    ),
    "tied weights": (Tokens, lambda n, generator: torch.randint(7, (n, 4), generator=generator)),
    "images": (
        lambda: nn.Sequential(nn.Conv2d(1, 2, 3), nn.Flatten(), nn.Linear(8, 3)),
        lambda n, generator: torch.randn(n, 1, 4, 4, generator=generator),
    ),
    "frozen backbone": (frozen_backbone, None),
    "all frozen": (lambda: nn.Linear(4, 3).requires_grad_(False), None),
    "recurrent": (Recurrent, None),
    "unruly": (lambda: Unruly(4, 3), None),
    "residual": (Residual, None),
    "repeated contexts": (
        lambda: mlp().body,
        lambda n, generator: torch.eye(4)[torch.randint(4, (n,), generator=generator)],
    ),
}


@pytest.mark.parametrize("name", BODIES)
def test_a_store_gives_what_a_plain_loop_gives(tmp_path, monkeypatch, name):
    torch.manual_seed(0)
    make_body, make_contexts = BODIES[name]
    arrays = record(tmp_path, Predicting(make_body()), SIZES, make_contexts)
    expected = plain_numbers(arrays)
    monkeypatch.setitem(scan.CHUNK_ENTRIES, "cpu", 150)
    monkeypatch.setattr(blocks, "CPU_CALL_BYTES", 2000)
    result = cramtorch.evaluate(tmp_path, Predicting(make_body()))
    assert {name: numbers(result)[name] for name in expected} == pytest.approx(expected, abs=1e-6)


def test_evaluation_changes_neither_the_module_nor_the_random_state(tmp_path):
    policy = Softmax(BODIES["dropout and batch norm"][0]())
    record(tmp_path, policy, SIZES)
    policy.train().body[1].eval()
    state, random_state = {name: t.clone() for name, t in policy.state_dict().items()}, torch.get_rng_state()
    cramtorch.evaluate(tmp_path, policy, baseline=policy)
    assert all(torch.equal(tensor, state[name]) for name, tensor in policy.state_dict().items())
    assert policy.training and not policy.body[1].training
    assert torch.equal(torch.get_rng_state(), random_state)


def test_without_predict_rewards_aipw_still_beats_ipw_on_rewards_with_an_offset(tmp_path):
    policy, rng = mlp(Softmax), np.random.default_rng(0)
    with cramtorch.Recorder(tmp_path, seed=0) as recorder:
        for _ in range(20):
            contexts = rng.normal(size=(20, 4))
            recorder.act(policy, contexts)
            recorder.observe(100 + contexts[:, 0])
            policy.body[2].bias.data += torch.tensor([0.1, 0, 0])
    estimates = cramtorch.evaluate(tmp_path, policy).estimates
    assert estimates["cram"].std_error < estimates["cram_ipw"].std_error / 10


def test_the_wrong_architecture_or_none_is_refused(tmp_path):
    record(tmp_path, mlp(), SIZES)
    with pytest.raises(cramtorch.CramError, match="Pass the architecture"):
        cramtorch.evaluate(tmp_path)
    with pytest.raises(cramtorch.CramError, match=r"body.0.bias is absent in this module"):
        cramtorch.evaluate(tmp_path, Softmax(nn.Linear(4, 3)))
    same_shapes = mlp()
    same_shapes.body[1] = nn.Sigmoid()
    with pytest.raises(cramtorch.CramError, match="differ from the logged probabilities"):
        cramtorch.evaluate(tmp_path, same_shapes)


def test_max_policies_runs_that_many_checkpoints_with_the_last_among_them(tmp_path):
    arrays = record(tmp_path, mlp(), SIZES)
    result = cramtorch.evaluate(tmp_path, mlp(), max_policies=5)
    steps = result.value_curve.policy_steps
    assert (len(steps), steps[0], steps[-1]) == (5, 1, 19)
    starts, rows = np.cumsum([0, *SIZES]), np.arange(100)
    chosen = arrays["probs"][rows, :, arrays["actions"]].double().numpy()
    weighted = arrays["rewards"].numpy() / chosen[rows, np.repeat(np.arange(20), SIZES) - 1]
    scores = [0 * weighted, *(chosen[:, step - 1] * weighted for step in steps)]
    gains = [(scores[m + 1] - scores[m])[starts[step] :].mean() for m, step in enumerate(steps)]
    assert result.estimates["cram_ipw"].value == pytest.approx(sum(gains), abs=1e-6)


def test_a_store_larger_than_the_memory_allowed_is_streamed(tmp_path):
    policy = Predicting(nn.Linear(4000, 3))
    record(tmp_path, policy, SIZES, lambda n, generator: torch.randn(n, 4000, generator=generator) / 60)
    expected = numbers(cramtorch.evaluate(tmp_path, policy))
    assert numbers(cramtorch.evaluate(tmp_path, policy, memory_mb=1)) == pytest.approx(expected, abs=1e-6)


def test_lower_precision_moves_the_estimate_a_little(tmp_path):
    record(tmp_path, mlp(), SIZES)
    full, low = (cramtorch.evaluate(tmp_path, mlp(), precision=p).estimates["cram"] for p in ("full", "bfloat16"))
    assert 0 < abs(low.value - full.value) < 0.1 * full.std_error


@pytest.mark.cuda
@pytest.mark.parametrize("name", BODIES)
def test_cuda_agrees_with_the_cpu(tmp_path, name):
    make_body, make_contexts = BODIES[name]
    arrays = record(tmp_path, Predicting(make_body()), [9, 6, 9], make_contexts, round_trip=False)
    on_gpu = cramtorch.evaluate(tmp_path, Predicting(make_body()), device="cuda", **CRAM_ALONE)
    assert not any("on the CPU" in warning for warning in on_gpu.warnings)
    assert numbers(on_gpu) == pytest.approx(numbers(cramtorch.evaluate_arrays(**arrays, **CRAM_ALONE)), abs=1e-3)
