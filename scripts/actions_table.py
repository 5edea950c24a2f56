"""The headline against the mean reward of the last tenth of the run, where actions cannot be listed.

python scripts/actions_table.py developed|later|lengths [--runs 200] [--seed 40000]

`lengths` trains ever longer texts at one learning rate, to show where the importance ratios become too heavy.
Each finished setting is kept in the output folder, so a second call goes on where the first one stopped.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from action_bandits import DEVELOPED, LATER, Bandit, Text, reinforce
from scoring import LAST_TENTH, OURS, against_last_tenth, kept, markdown, score, stack_runs

from cramtorch.estimators.registry import WEIGHTED
from cramtorch.experiments.study import Outcomes

Setting = tuple[Callable[[], Bandit], int, int, float]
SETTINGS: dict[str, dict[str, Setting]] = {
    "developed": {f"{kind.__name__.lower()}, {t}, {b}": (kind, t, b, rate) for kind, t, b, rate in DEVELOPED},
    "later": {f"{kind.__name__.lower()}, {t}, {b}": (kind, t, b, rate) for kind, t, b, rate in LATER},
    "lengths": {f"{n} tokens, 30, 64": (partial(Text, n), 30, 64, 0.06) for n in (8, 32, 128)},
}


def measure_run(setting: Setting, seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    policy = setting[0]()
    result, rewards = reinforce(policy, *setting[1:], seed)
    return against_last_tenth(result, rewards, policy.true_value()) | {
        "heavy": float(result.checks["overlap"].passed is False),
        "changed_late": float(result.late_change_remedy is not None),
    }


def replicate(setting: Setting, seeds: range) -> Outcomes:
    return stack_runs([measure_run(setting, seed) for seed in seeds])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("settings", choices=SETTINGS)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=40_000, help="the first run's; each later run takes the next")
    parser.add_argument("--output", type=Path, default=Path("outputs/actions_table"), help="where settings are kept")
    options = parser.parse_args()
    torch.set_num_threads(1)
    rows = []
    for number, (label, setting) in enumerate(SETTINGS[options.settings].items()):
        seeds = range(first := options.seed + number * options.runs, first + options.runs)
        outcomes = kept(options.output / f"{first} {label} {options.runs}.json", replicate, setting, seeds)
        ours, weighted, rival = (score(outcomes, name, LAST_TENTH).texts() for name in (OURS, WEIGHTED, LAST_TENTH))
        alarms = [f"{outcomes[name].mean():.2f}" for name in ("heavy", "changed_late")]
        rows.append([label, *ours[:2], ours[3], *alarms, *weighted[:2], rival[1]])
    header = ["action, T, B", "headline: RMSE", "coverage", "width", "`overlap` failed", "warned of a late change"]
    print(markdown("Each setting", [*header, "`cram_weighted`: RMSE", "coverage", "last tenth: coverage"], rows))


if __name__ == "__main__":
    main()
