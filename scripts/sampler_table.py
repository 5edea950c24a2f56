"""The headline and `cram_weighted` for a linear Thompson sampler that can only draw, under `MonteCarlo`.

python scripts/sampler_table.py [--runs 200] [--seed 80000]

Each run has a world of its own: clicks on 6 arms, logistic in 5 features, over 30 steps of 100 rows. All the rows of a
call share one draw from the posterior. The rival is the mean reward of the last tenth of the rows.
"""

import argparse
import tempfile
from pathlib import Path

import torch
from scoring import LAST_TENTH, OURS, against_last_tenth, kept, markdown, score, share, stack_runs
from torch import Tensor, nn

import cramtorch
from cramtorch.estimators.registry import WEIGHTED
from cramtorch.experiments.study import Outcomes

N_ARMS, N_FEATURES, N_STEPS, BATCH_SIZE = 6, 5, 30, 100
SAMPLES, EPSILON, NOISE_SCALE, TRUTH_ROWS = 64, 0.05, 0.5, 100_000


class LinearThompson(nn.Module):
    """A Bayesian linear regression for each arm. The first column of the contexts is 1."""

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("precisions", torch.eye(1 + N_FEATURES).repeat(N_ARMS, 1, 1))
        self.register_buffer("moments", torch.zeros(N_ARMS, 1 + N_FEATURES, 1))
        self.register_buffer("means", torch.zeros(N_ARMS, 1 + N_FEATURES, 1))
        self.register_buffer("roots", NOISE_SCALE * self.precisions)

    def forward(self, contexts: Tensor) -> Tensor:
        weights = torch.baddbmm(self.means, self.roots, torch.randn_like(self.means))
        return (contexts @ weights[..., 0].T).argmax(1)

    def predict_rewards(self, contexts: Tensor) -> Tensor:
        return contexts @ self.means[..., 0].T

    def learn(self, contexts: Tensor, actions: Tensor, rewards: Tensor) -> None:
        own_rows = nn.functional.one_hot(actions, N_ARMS).T[..., None] * contexts  # (arms, rows, features)
        self.precisions += own_rows.mT @ own_rows
        self.moments += own_rows.mT @ rewards[:, None]
        covariances = self.precisions.inverse()
        self.means, self.roots = covariances @ self.moments, NOISE_SCALE * torch.linalg.cholesky(covariances)

    def true_value(self, contexts: Tensor, mean_rewards: Tensor) -> float:
        """With exploration. Each row gets a draw of its own, from the posterior of its arms' rewards."""
        spreads = (contexts @ self.roots).norm(dim=-1).T
        arms = torch.normal(self.predict_rewards(contexts), spreads).argmax(1)
        return float((1 - EPSILON) * mean_rewards.gather(1, arms[:, None]).mean() + EPSILON * mean_rewards.mean())


def draw_rows(n_rows: int, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Contexts, and each arm's chance of a click."""
    contexts = nn.functional.pad(torch.randn(n_rows, N_FEATURES), (1, 0), value=1)
    return contexts, (contexts @ weights).sigmoid()


def measure_run(seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    weights, sampler, all_rewards = 0.5 * torch.randn(1 + N_FEATURES, N_ARMS), LinearThompson(), []
    policy = cramtorch.MonteCarlo(sampler, N_ARMS, SAMPLES, EPSILON)
    with tempfile.TemporaryDirectory() as folder:
        with cramtorch.Recorder(Path(folder, "store"), seed=seed) as recorder:
            for step in range(N_STEPS):
                contexts, chances = draw_rows(BATCH_SIZE, weights)
                actions = recorder.act(policy, contexts)
                rewards = chances.gather(1, actions[:, None])[:, 0].bernoulli()
                recorder.observe(rewards)
                all_rewards.append(rewards)
                if step < N_STEPS - 1:
                    sampler.learn(contexts, actions, rewards)
        result = cramtorch.evaluate(Path(folder, "store"), policy, quick=True, progress=False)
    truth = sampler.true_value(*draw_rows(TRUTH_ROWS, weights))
    return against_last_tenth(result, torch.cat(all_rewards), truth) | {
        "warned": float(bool(result.warnings)),
        "warned_late": float(result.late_change_remedy is not None),
        "failed_check": float(any(check.passed is False for check in result.checks.values())),
    }


def replicate(seeds: range) -> Outcomes:
    return stack_runs([measure_run(seed) for seed in seeds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=80_000, help="the first run's; each later run takes the next")
    parser.add_argument("--output", type=Path, default=Path("outputs/sampler_table"), help="where the runs are kept")
    options = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(options.seed, options.seed + options.runs)
    outcomes = kept(options.output / f"{options.seed} {options.runs}.json", replicate, seeds)
    rows = []
    for title, name in (("the headline", OURS), ("`cram_weighted`", WEIGHTED)):
        rmse_ratio, coverage, *_ = score(outcomes, name, LAST_TENTH).texts()
        rows += [[f"{title}: coverage", coverage]]
        rows += [[f"{title}: RMSE, as a ratio to the last tenth's mean reward", rmse_ratio]]
    rows += [["runs with any warning or failed check", share(outcomes["warned"].maximum(outcomes["failed_check"]))]]
    rows += [["with a failed check", share(outcomes["failed_check"])]]
    rows += [["with the warning of a late change", share(outcomes["warned_late"])]]
    print(markdown("A Thompson sampler under `MonteCarlo`", ["", f"{options.runs} runs"], rows))


if __name__ == "__main__":
    main()
