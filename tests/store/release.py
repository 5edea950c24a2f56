"""How `released/pinned` and `released/pickles` were made, each by a checkout of the release that it stands for:

    PYTHONPATH=<checkout of 0.1.0, 84984e3> python release.py pickles/0.1.0.pickle
    PYTHONPATH=<checkout of 0.2.0, e503fd3> python release.py pickles/0.2.0.pickle
    PYTHONPATH=<checkout of 0.2.0, e503fd3> python release.py pinned

The policies are float64, so that another order of operations cannot move an estimate by 1e-10.
"""

import json
import pickle
import sys
import tempfile
from itertools import product
from pathlib import Path

import torch
from torch import nn

import cramtorch

STORES = ["predicting", "masked"]
SETTINGS = [
    {"variance": variance, "split_weights": weights}
    for variance, weights in product(["paper", "realized"], ["NS", "NO", "CS", "CO", "uniform"])
]


class Policy(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 4)).double()
        for place, weight in enumerate(self.parameters()):
            weight.data = (seed + place + 1.7 * torch.arange(weight.numel()).double()).sin().view_as(weight) / 2

    def forward(self, contexts):
        return 0.8 * (3 * self.body(contexts)).softmax(-1) + 0.05


class Predicting(Policy):
    def predict_rewards(self, contexts):
        return self.body(contexts)


def record(folder, seed=0):
    """Ten steps of unequal sizes. The store called "masked" has masks and no reward predictions."""
    is_masked, generator = folder.name == "masked", torch.Generator().manual_seed(seed)
    policy = Policy() if is_masked else Predicting()
    optimizer = torch.optim.SGD(policy.parameters(), lr=0.2)
    with cramtorch.Recorder(folder, seed=seed) as recorder:
        for n_rows in [8, 6, 9, 7, 8, 5, 10, 8, 7, 9]:
            contexts = torch.randn(n_rows, 3, generator=generator, dtype=torch.float64)
            available = torch.rand(n_rows, 4, generator=generator).argsort(1) < 3 if is_masked else None
            actions = recorder.act(policy, contexts, available)
            rewards = (actions == contexts.argmax(1)) + torch.rand(n_rows, generator=generator, dtype=torch.float64)
            recorder.observe(rewards)
            optimizer.zero_grad()
            (policy.body(contexts)[range(n_rows), actions] - rewards).square().mean().backward()
            optimizer.step()
    return folder


def label(settings):
    return " ".join(settings.values())


def published_numbers(store, settings):
    """The value and standard error of each published estimator and question, and the value curve with its band."""
    policy = Policy() if store.name == "masked" else Predicting()
    result = cramtorch.evaluate(store, policy, baseline=Policy(seed=1), **settings)
    estimators = ["cram", "cram_ipw", "split_60", "split_80", "split_80_ipw", "split_80_capped"]
    estimates = {name: result.estimates[name] for name in estimators} | result.questions
    curve = {f"curve.{part}": getattr(result.value_curve, part) for part in ("value", "ci_low", "ci_high")}
    return {name: [each.value, each.std_error] for name, each in estimates.items()} | curve


def write_pinned(folder):
    stores = [record(folder / name) for name in STORES]
    expected = {store.name: {label(each): published_numbers(store, each) for each in SETTINGS} for store in stores}
    (folder / "expected.json").write_text(json.dumps(expected))


def write_pickle(path):
    with tempfile.TemporaryDirectory() as scratch:
        a, b = (cramtorch.evaluate(record(Path(scratch, str(seed)), seed), Predicting()) for seed in (0, 1))
    found = {"result": a, "cram": a.estimates["cram"].value}
    if hasattr(cramtorch, "compare"):
        found["comparison"] = cramtorch.compare({"a": a, "b": b})
        found["study"] = cramtorch.study("linear_greedy", "synthetic", steps=6, replications=3)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    target = Path(__file__).parent / "released" / sys.argv[1]
    (write_pickle if target.suffix else write_pinned)(target)
