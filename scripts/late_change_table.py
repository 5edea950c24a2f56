"""The headline, `cram_weighted` and the warning of a late change, for learners whose training changes.

python scripts/late_change_table.py habits|tables [--runs 200] [--seed 70000]
python scripts/late_change_table.py histories|later [--runs 1000] [--seed 70000]

`habits` and `tables` play each of their settings that often. `histories` and `later` play that many generated
histories, the latter with events that were not used in development. Finished parts are kept in the output folder.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from habits import History, common_habits, overfitted_tables, play
from histories import EVENTS, LATER_EVENTS, generate
from scoring import OURS, RIVAL, is_covered, kept, markdown, score, share, stack_runs

from cramtorch.estimators.registry import WEIGHTED
from cramtorch.experiments.study import FIELDS, Outcomes, join
from cramtorch.results import Estimate

HISTORIES_AT_ONCE, N_WORST = 100, 8
WITH_RIVAL = {"estimators": [OURS, WEIGHTED, RIVAL], "diagnostics": False, "questions": False}
WITH_LIFTS = {"quick": True}


def measure_run(history: History, seed: int, evaluation: dict[str, Any]) -> dict[str, float]:
    result, true_value = play(history, seed, **evaluation)
    outcome, remedy = {}, result.late_change_remedy
    for name, estimate in result.estimates.items():
        numbers = vars(estimate) | {"truth": true_value(estimate.policy_step)}
        outcome |= {f"{name}.{field}": numbers[field] for field in FIELDS}

    def covers(estimate: Estimate, truth: float) -> float:
        return float(estimate.ci_low <= truth <= estimate.ci_high)

    lift = result.answers.get("lift_over_uniform")
    true_lift = outcome[f"{OURS}.truth"] - float(history.world.means(history.world.population).mean())
    return outcome | {
        "late_change": math.nan if result.late_change is None else result.late_change,
        "warned": float(remedy is not None),
        "has_warnings": float(bool(result.warnings)),
        "lift_covered": covers(lift, true_lift) if lift else math.nan,
        "firm_covered": covers(remedy.checkpoint, true_value(remedy.checkpoint.policy_step)) if remedy else math.nan,
    }


def replicate(histories: Sequence[History], seeds: range, evaluation: dict[str, Any]) -> Outcomes:
    return stack_runs([measure_run(history, seed, evaluation) for history, seed in zip(histories, seeds, strict=True)])


def coverage_table(groups: dict[str, Outcomes]) -> str:
    header = ["", "runs", "headline", "missed with no warning", "its lift", "firm checkpoint", "`cram_weighted`"]
    rows = []
    for title, outcomes in groups.items():
        covered = is_covered(outcomes, OURS)
        silent_misses = ~covered & (outcomes["has_warnings"] == 0)
        hits = (covered, silent_misses, outcomes["lift_covered"], outcomes["firm_covered"])
        rows.append([title, f"{len(covered):,}", *map(share, (*hits, is_covered(outcomes, WEIGHTED)))])
    return markdown("Coverage", header, rows)


def report_settings(settings: list[History], runs: int, first_seed: int, folder: Path) -> None:
    found, rows = {}, []
    for number, history in enumerate(settings):
        seeds = range(first_seed + number * runs, first_seed + (number + 1) * runs)
        path = folder / f"{seeds.start} {history.label.replace(':', ',')} {runs}.json"
        outcomes = found[history.label] = kept(path, replicate, [history] * runs, seeds, WITH_RIVAL)
        ours, weighted = (score(outcomes, name).texts() for name in (OURS, WEIGHTED))
        pace = [f"{outcomes['late_change'].nanmedian():.1f}", f"{outcomes['warned'].mean():.2f}"]
        rows.append([history.label, *pace, *ours[:2], ours[3], *weighted[:2], weighted[3]])
    header = ["habit: world, T, B", "`late_change`", "warned", "headline: RMSE", "coverage", "width"]
    print(markdown("Each setting", [*header, "`cram_weighted`: RMSE", "coverage", "width"], rows))
    print(coverage_table({"all": join(list(found.values()))}))


def report_histories(kind: str, runs: int, first_seed: int, folder: Path) -> None:
    seeds = range(first_seed, first_seed + runs)
    histories = [generate(seed, LATER_EVENTS if kind == "later" else EVENTS) for seed in seeds]
    blocks = []
    for first in range(0, runs, HISTORIES_AT_ONCE):
        part = slice(first, first + HISTORIES_AT_ONCE)
        path = folder / f"{seeds[first]} {kind} {len(seeds[part])}.json"
        blocks.append(kept(path, replicate, histories[part], seeds[part], WITH_LIFTS))
    outcomes = join(blocks)
    groups = {"all": outcomes["warned"] >= 0, "warned": outcomes["warned"] == 1, "not warned": outcomes["warned"] == 0}
    print(coverage_table({title: {k: v[rows] for k, v in outcomes.items()} for title, rows in groups.items()}))

    errors = (outcomes[f"{OURS}.value"] - outcomes[f"{OURS}.truth"]) / outcomes[f"{OURS}.std_error"]
    misses = (~is_covered(outcomes, OURS)).nonzero()[:, 0]
    worst = misses[errors[misses].abs().argsort(descending=True)[:N_WORST]]
    rows = [
        [str(seeds[i]), histories[i].label, f"{errors[i]:+.1f}", f"{outcomes['late_change'][i]:.1f}"]
        for i in worst.tolist()
    ]
    print(markdown("The worst misses", ["seed", "history", "error in standard errors", "`late_change`"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=["habits", "tables", "histories", "later"])
    parser.add_argument("--runs", type=int, help="200 for each setting, or 1,000 histories")
    parser.add_argument("--seed", type=int, default=70_000, help="the first run's; each later run takes the next")
    parser.add_argument("--output", type=Path, default=Path("outputs/late_change_table"), help="where parts are kept")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.kind in ("habits", "tables"):
        settings = common_habits() if options.kind == "habits" else overfitted_tables()
        report_settings(settings, options.runs or 200, options.seed, options.output)
    else:
        report_histories(options.kind, options.runs or 1000, options.seed, options.output)


if __name__ == "__main__":
    main()
