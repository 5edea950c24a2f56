"""The headline and `mixture` against `split_80_capped`, for learners that are not cramtorch's own.

python scripts/headline_table.py [--settings developed|fresh] [--shown features|IDs|nothing] [--runs 400]

Each finished setting is kept in the output folder, so a second call goes on where the first one stopped.
"""

import argparse
from pathlib import Path
from statistics import fmean

import torch
from scoring import OURS, RIVAL, SUMMARY_HEADER, kept, markdown, score, summary_row
from worlds import as_log, make_world, play

from cramtorch.estimators.registry import MIXTURE, WEIGHTED, target_value
from cramtorch.evaluation.driver import measure
from cramtorch.evaluation.late_change import HIGH_LATE_CHANGE
from cramtorch.evaluation.settings import EvaluationSettings
from cramtorch.experiments.study import FIELDS, Outcomes, join

SHOWN = (OURS, MIXTURE, WEIGHTED)
# World, learner, steps, batch size.
SETTINGS = {
    "developed": [
        ("largest", "gradient", 100, 32),
        ("largest", "gradient", 100, 1000),
        ("digits", "gradient", 100, 500),
        ("clicks", "gradient", 60, 2000),
        ("curved", "breaks", 60, 500),
        ("curved", "reckless", 60, 200),
        ("digits", "replay", 60, 20),
        ("digits", "replay", 60, 1000),
        ("digits_noisy", "softmax", 60, 50),
        ("curved", "online", 60, 50),
        ("curved", "online", 60, 2000),
        ("curved", "retrain", 14, 3000),
        ("clicks", "retrain", 14, 10000),
        ("clicks", "ridge", 30, 5000),
        ("curved", "ridge", 100, 20),
        ("null", "replay", 60, 200),
    ],
    # These were made up once the headline's constants were fixed.
    "fresh": [
        ("catalogue", "ridge", 20, 400),
        ("catalogue", "eager", 25, 400),
        ("needle", "eager", 20, 1500),
        ("needle", "gradient", 80, 400),
        ("baskets", "softmax", 50, 200),
        ("rings", "eager", 40, 250),
        ("rings", "retrain", 10, 800),
        ("crowd", "replay", 25, 60),
        ("shelves", "inversegap", 40, 100),
        ("shelves", "forgetful", 50, 80),
        ("segments", "optimist", 60, 50),
        ("segments", "ridge", 500, 1),
    ],
}
EVALUATION = EvaluationSettings(estimators=(*SHOWN, RIVAL), diagnostics=False, questions=False)
RUNS_AT_ONCE, ENTRIES_AT_ONCE = 25, 2_000_000


def replicate(setting: tuple[str, str, int, int], runs: int, seed: int, shown: str) -> Outcomes:
    (world, learner, steps, batch), blocks = setting, []
    for first in range(0, runs, RUNS_AT_ONCE):
        n_runs = min(RUNS_AT_ONCE, runs - first)
        history = play(make_world(world), learner, steps, batch, n_runs, 100_000 * seed + first)
        values, size = history.values, max(1, ENTRIES_AT_ONCE // (steps * batch * history.policies.shape[-1]))
        for block in (slice(start, start + size) for start in range(0, n_runs, size)):
            found, truths, outcomes = measure(*as_log(history, block, shown), EVALUATION), values[block].T, {}
            for name, interval in found.estimates.items():
                columns = (*vars(interval).values(), target_value(found.targets[name], truths))
                outcomes |= {f"{name}.{field}": column for field, column in zip(FIELDS, columns, strict=True)}
            assert found.headline
            blocks.append(outcomes | {"warned": (found.headline.late_change > HIGH_LATE_CHANGE).double()})
    return join(blocks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--settings", choices=SETTINGS, default="developed")
    parser.add_argument("--shown", choices=["features", "IDs", "nothing"], default="features", help="of the contexts")
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--seed", type=int, default=5200, help="the first setting's; each later setting takes the next")
    parser.add_argument("--output", type=Path, default=Path("outputs/headline_table"), help="where settings are kept")
    options = parser.parse_args()
    torch.set_num_threads(1)
    found, warned = {}, {}
    for seed, setting in enumerate(SETTINGS[options.settings], options.seed):
        label = ", ".join(map(str, setting))
        path = options.output / f"{seed} {label} {options.shown} {options.runs}.json"
        outcomes = kept(path, replicate, setting, options.runs, seed, options.shown)
        found[label], warned[label] = [score(outcomes, name) for name in SHOWN], float(outcomes["warned"].mean())
    summary = [summary_row(f"`{name}`", [scores[i] for scores in found.values()]) for i, name in enumerate(SHOWN)]
    print(markdown("Summary", SUMMARY_HEADER, summary))
    print(f"{fmean(warned.values()):.1%} of the runs warn of a late change.\n")
    header = ["world, learner, T, B", "RMSE", "coverage", "bias", "width", "warned", "`mixture`: RMSE", "coverage"]
    rows = [
        [label, *ours.texts(), f"{warned[label]:.2f}", *mixed.texts()[:2]] for label, (ours, mixed, _) in found.items()
    ]
    print(markdown("Each setting", header, rows))


if __name__ == "__main__":
    main()
