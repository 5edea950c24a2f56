"""Coverage for a user's policy-gradient loop, which has no `predict_rewards`, so that our own reward model serves.

    python scripts/own_loop_coverage.py [replications=200]

The loop is the README's. It is stopped while it still learns fast, and again once it has slowed down.
"""

import sys
import tempfile

import torch
from torch import nn

import cramtorch


def errors(seed: int, n_steps: int) -> list[list[float]]:
    """The error of `cram_stable` and of `cram`, and whether each interval holds the truth."""
    torch.manual_seed(seed)
    policy = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 3), nn.Softmax(-1))
    optimizer = torch.optim.Adam(policy.parameters(), lr=0.003)
    with tempfile.TemporaryDirectory() as store:
        with cramtorch.Recorder(store, seed=seed) as recorder:
            for contexts in torch.randn(n_steps, 32, 8):
                optimizer.step()
                actions = recorder.act(policy, contexts)
                recorder.observe(rewards := (actions == contexts[:, :3].argmax(1)).float())
                optimizer.zero_grad()
                (-(rewards - 0.5) * policy(contexts)[range(32), actions].log()).mean().backward()
        result = cramtorch.evaluate(
            store, policy, estimators=["cram_stable", "cram"], diagnostics=False, questions=False
        )
    contexts = torch.randn(100_000, 8)
    truth = policy(contexts).gather(1, contexts[:, :3].argmax(1, keepdim=True)).mean().item()
    return [[e.value - truth, e.ci_low <= truth <= e.ci_high] for e in result.estimates.values()]


def main(replications: str = "200") -> None:
    print("| steps | estimator | bias | RMSE | coverage |\n" + "| --- " * 5 + "|")
    for n_steps in (30, 100):
        runs = torch.tensor([errors(seed, n_steps) for seed in range(int(replications))])
        for name, (error, covered) in zip(("cram_stable", "cram"), runs.permute(1, 2, 0), strict=True):
            bias, coverage = (f"{part.mean():.3f} ± {part.std() / len(part) ** 0.5:.3f}" for part in (error, covered))
            print(f"| {n_steps} | `{name}` | {bias} | {error.square().mean().sqrt():.3f} | {coverage} |", flush=True)


if __name__ == "__main__":
    main(**dict(argument.split("=", 1) for argument in sys.argv[1:]))
