"""Small bandits for tests, and the paper's formulas as literal loops."""

import numpy as np
import torch
from torch import nn

import cramtorch

CRAM_ALONE = {"estimators": ["cram"], "questions": False, "diagnostics": False}


def random_log(seed, sizes, n_arms=3):
    """Keywords for `evaluate_arrays`: policies that wander, and actions drawn from them."""
    rng = np.random.default_rng(seed)
    n_rows = sum(sizes)
    probs = 0.7 * rng.dirichlet(np.ones(n_arms), (n_rows, len(sizes))) + 0.3 / n_arms
    batches = np.repeat(np.arange(len(sizes)), sizes)
    actions = np.array([rng.choice(n_arms, p=probs[i, j - 1]) for i, j in enumerate(batches)])
    return {
        "probs": probs,
        "actions": actions,
        "rewards": rng.normal(1, 1, n_rows),
        "batch_size": list(sizes),
        "reward_predictions": rng.normal(1, 0.5, (n_rows, n_arms)),
    }


def literal_cram(probs, actions, rewards, batch_size, reward_predictions):
    """Definitions 1 and 2 for equal batches: the value, and SE by the paper's and by the realized variance."""
    T, B = len(batch_size), batch_size[0]

    def pi(t, i):
        return probs[i][t - 1] if t else np.zeros(probs.shape[2])

    def gamma(t, i):
        total = 0.0
        for a, mu in enumerate(reward_predictions[i]):
            pseudo_reward = (actions[i] == a) * (rewards[i] - mu) / pi(i // B, i)[a] + mu
            total += pseudo_reward * (pi(t, i)[a] - pi(t - 1, i)[a])
        return total

    value = sum(np.mean([gamma(t, i) for i in range(t * B, T * B)]) for t in range(1, T))
    paper = realized = 0.0
    for j in range(2, T + 1):
        G = [sum(gamma(t, k) / (T - t) for t in range(1, j)) for k in range((j - 1) * B, T * B)]
        paper += np.var(G) / B
        realized += np.var(G[:B], ddof=1) / B if B > 1 else np.nan
    return value, paper**0.5, realized**0.5


class Softmax(nn.Module):
    """A user's policy: any body that gives a score for each arm."""

    def __init__(self, body):
        super().__init__()
        self.body = body

    def forward(self, contexts):
        return self.body(contexts).softmax(-1)


class Predicting(Softmax):
    def predict_rewards(self, contexts):
        return self.body(contexts)


def mlp(kind=Predicting, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return kind(nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 3)))


def record(path, policy, sizes, make_contexts=None, seed=0, **options):
    """Record a policy whose trainable weights drift. Returns the same log as keywords for `evaluate_arrays`."""
    generator = torch.Generator().manual_seed(seed)
    make_contexts = make_contexts or (lambda n, generator: torch.randn(n, 4, generator=generator))
    contexts = make_contexts(sum(sizes), generator)
    tables, actions, rewards, predictions = [], [], [], []
    with cramtorch.Recorder(path, seed=seed, **options) as recorder, torch.no_grad():
        for batch in contexts.split(list(sizes)):
            actions.append(recorder.act(policy, batch))
            rewards.append((actions[-1] == 0) + torch.randn(len(batch), generator=generator, dtype=torch.float64))
            recorder.observe(rewards[-1])
            if hasattr(policy, "predict_rewards"):
                predictions.append(policy.eval().predict_rewards(batch.clone()))
            if any(isinstance(module, nn.BatchNorm1d) for module in policy.modules()):
                policy.train()(batch)
            for parameter in policy.parameters():
                if parameter.requires_grad:
                    parameter += 0.05 * torch.randn(parameter.shape, generator=generator)
            tables.append(policy.eval()(contexts.clone()))
    return {
        "probs": torch.stack(tables, 1),
        "actions": torch.cat(actions),
        "rewards": torch.cat(rewards),
        "batch_size": list(sizes),
        "reward_predictions": torch.cat(predictions) if predictions else None,
    }


def numbers(result, names=None):
    """A result's estimates and standard errors, flat, for `pytest.approx`."""
    found = result.estimates | result.questions
    return {f"{name}.{part}": getattr(found[name], part) for name in names or found for part in ("value", "std_error")}


def plain_numbers(arrays):
    """What a store must share with the arrays of its log: all but the estimates that model rewards from contexts."""
    result = cramtorch.evaluate_arrays(**arrays)
    return numbers(result, (result.estimates | result.questions).keys() - {"cram_stable", "cram_weighted", "mixture"})
