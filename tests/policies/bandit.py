"""Small policies and a bandit loop for the tests of this folder."""

import torch
from torch import nn

from cramtorch.draws import Draws, sample_actions
from cramtorch.policies.registry import build_policy

N_ARMS, WIDTH = 3, 4


class Awkward(nn.Module):
    """Dropout, batch norm, tied weights and a frozen layer."""

    def __init__(self):
        super().__init__()
        self.frozen = nn.Linear(WIDTH, 5).requires_grad_(False)
        self.first, self.second = nn.Linear(5, 5), nn.Linear(5, 5)
        self.second.weight = self.first.weight
        self.norm, self.dropout = nn.BatchNorm1d(5), nn.Dropout(0.3)

    def forward(self, contexts):
        return self.second(self.dropout(self.first(self.norm(self.frozen(contexts))).tanh()))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = nn.GRU(1, 3, batch_first=True)

    def forward(self, contexts):
        return self.gru(contexts.unsqueeze(-1))[0][:, -1]


def make(algorithm, draws=None, module=None, *, settings=None, **spec):
    quick = {"gradient_steps": 2, "replay_size": 8, "learning_rate": 0.02} if algorithm.startswith("neural") else {}
    defaults = {
        "algorithm": {"name": algorithm, **quick, **(settings or {})},
        "network": {"name": "custom" if module else "mlp", "hidden": [6]},
        "context_shape": [WIDTH],
        "n_arms": N_ARMS,
        "steps": 5,
    }
    return build_policy(defaults | spec, draws, module)


def draw_contexts(draws, n_rows=12):
    return draws.normal(n_rows, WIDTH).float()


def snapshot(policy):
    return {name: tensor.clone() for name, tensor in policy.state_dict().items()}


def play(policy, draws, steps=4, reward_scale=1.0):
    """Arm a pays the context's feature a, plus noise. Returns the checkpoints from π_0 on."""
    checkpoints = [snapshot(policy)]
    for _ in range(steps):
        contexts = draw_contexts(draws)
        actions = sample_actions(policy(contexts), draws.uniform(12))
        rewards = contexts.gather(-1, actions.unsqueeze(-1)).squeeze(-1) + draws.normal(12)
        policy.update(contexts, actions, reward_scale * rewards, draws)
        checkpoints.append(snapshot(policy))
    return checkpoints


def trained(algorithm, **options):
    draws = Draws(0)
    policy = make(algorithm, draws, **options)
    play(policy, draws)
    return policy


def close(actual, expected, tolerance=1e-5):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    torch.testing.assert_close(actual.double(), expected, atol=tolerance, rtol=0)
