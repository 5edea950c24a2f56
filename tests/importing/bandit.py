"""A bandit that ran without cramtorch, and what it left behind."""

from functools import cache

import numpy as np
import pandas as pd
import torch
from torch import nn

N_STEPS, BATCH_SIZE = 12, 6


class Softmax(nn.Module):
    def __init__(self):
        super().__init__()
        self.scores = nn.Linear(2, 3)

    def forward(self, contexts):
        return self.scores(contexts.flatten(1)).softmax(-1)


def probabilities(state, contexts):
    scores = np.exp(contexts @ state["scores.weight"].double().numpy().T + state["scores.bias"].double().numpy())
    return scores / scores.sum(1, keepdims=True)


@cache
def _play(drift):
    random = np.random.default_rng(0)
    walk = torch.tensor(random.normal(size=(3, 3)) + drift * random.normal(size=(N_STEPS + 1, 3, 3)).cumsum(0)).float()
    states = [{"scores.weight": state[:, :2].clone(), "scores.bias": state[:, 2].clone()} for state in walk / 2]
    rows = []
    for step in range(N_STEPS):
        contexts = random.normal(size=(BATCH_SIZE, 2)).round(3)
        for context, chances in zip(contexts, probabilities(states[step], contexts), strict=True):
            action = random.choice(3, p=chances)
            rows.append([step + 1, *context, action, round(random.normal(action * context[0]), 3), chances[action]])
    return pd.DataFrame(rows, columns=["step", "x0", "x1", "action", "reward", "propensity"]), states


def play(drift=0.3):
    """The log, and the states π_0 to π_T, of which all but the last acted."""
    log, states = _play(drift)
    return log.copy(), list(states)


def cram_ipw(log, states):
    """Definition 1 of the paper, term by term. The first policy is compared with none."""
    contexts, actions, steps = log[["x0", "x1"]].to_numpy(), log["action"].to_numpy(), log["step"].to_numpy()
    chosen = [probabilities(state, contexts)[np.arange(len(log)), actions] for state in states]
    weighted = (log["reward"] / log["propensity"]).to_numpy()
    changes = {t: chosen[t] - (chosen[t - 1] if t > 1 else 0) for t in range(1, steps.max())}
    return sum((change * weighted)[steps > t].mean() for t, change in changes.items())


def save(folder, states, name="policy_{}.pt", write=torch.save):
    for number, state in enumerate(states):
        (path := folder / name.format(number)).parent.mkdir(parents=True, exist_ok=True)
        write(state, path)
    return folder
