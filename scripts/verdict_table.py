"""The verdict beside the published estimator's error, for each built-in algorithm.

python scripts/verdict_table.py [replications=100] [seed=1]
"""

import sys

from cramtorch.evaluation.verdict import verdict
from cramtorch.experiments.experiment import Experiment
from cramtorch.experiments.study import EFFECTIVE_SHARE, replicate, summarise
from cramtorch.policies.registry import ALGORITHMS


def main(replications: str = "100", seed: str = "1") -> None:
    print(
        "| dataset | algorithm | RMSE of `cram` | of `split_80_capped` | ratio | stable | unstable |\n"
        + "| --- " * 7
        + "|"
    )
    for dataset in ("synthetic", "wine"):
        rows = []
        for algorithm in ALGORITHMS:
            config = {"algorithm": {"name": algorithm}, "dataset": {"kind": dataset}, "seed": int(seed)}
            evaluation = {"estimators": ["cram", "split_80_capped"]}
            outcomes = replicate(Experiment.from_config(config | {"evaluation": evaluation}), int(replications))
            cram, split = summarise(outcomes)
            levels = [verdict(share) for share in outcomes[EFFECTIVE_SHARE].tolist()]
            shares = " | ".join(f"{levels.count(level) / len(levels):.0%}" for level in ("stable", "unstable"))
            errors = " | ".join(f"{row.rmse:.3f} ± {row.rmse_mc_error:.3f}" for row in (cram, split))
            rows.append(
                (ratio := cram.rmse / split.rmse, f"| {dataset} | `{algorithm}` | {errors} | {ratio:.1f} | {shares} |")
            )
        print(*(line for _, line in sorted(rows)), sep="\n", flush=True)


if __name__ == "__main__":
    main(**dict(argument.split("=", 1) for argument in sys.argv[1:]))
