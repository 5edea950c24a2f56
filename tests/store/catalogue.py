"""A bandit that uses all of format 3, and whose every step follows from its number."""

import torch
from torch import nn

import cramtorch

N_ARMS, N_ROWS = 260, 16


def policy_at(step=0, kind=cramtorch.Boltzmann):
    network = nn.Linear(2, N_ARMS, bias=False)
    network.weight.data = torch.arange(2.0 * N_ARMS).view(N_ARMS, 2) * 37 % 521 / 256 - 1
    network.weight.data[:, 0] *= 1 + step / 4
    return kind(network, epsilon=0.2, outputs="rewards")


def batch_at(step):
    """The contexts and the mask. The third step is too small to leave its tables out, and the second has no mask."""
    n_rows = 2 if step == 2 else N_ROWS
    contexts = (step + 1.3 * torch.arange(2.0 * n_rows)).view(n_rows, 2).cos()
    return contexts, None if step == 1 else (torch.arange(N_ARMS) + torch.arange(n_rows)[:, None]) % 5 > 0


def play(folder, steps, make_policy=policy_at, **options):
    """Goes on where the store ends, and returns the recorder, closed."""
    with cramtorch.Recorder(folder, resume=True, seed=0, **options) as recorder:
        for step in steps:
            recorder.observe(recorder.act(make_policy(step), *batch_at(step)) % 3 / 2)
    return recorder
