"""Rerun the experiments of the cram paper, draw their figures and print their tables.

    python scripts/paper.py [--quick | --replications N] [--data FOLDER] [--output FOLDER] [EXPERIMENT ...]

`real` runs on every table in the data folder. Labels come from the folder's manifest.csv (columns `file` and `label`)
if there is one, and are the last column otherwise. What an earlier call finished in the same output folder is kept.
"""

import argparse
import contextlib
import csv
import json
import sys
from pathlib import Path

import pandas as pd
import paper_figures

from cramtorch.cli.main import main as cramtorch

SYNTHETIC = ("methods", "steps", "signal", "decay")
TABLES = {".csv", ".tsv", ".data", ".arff", ".parquet", ".xlsx", ".npz"}


def sweep(name: str, folder: Path, overrides: list[str]) -> pd.DataFrame:
    """A row for each job and estimator. The ratio is to the job's first estimator, which is cram."""
    with contextlib.redirect_stdout(sys.stderr):
        cramtorch(["study", f"experiment=paper_{name}", f"output_dir={folder}", "resume=true", *overrides])
    frames = []
    for job in json.loads((folder / "sweep.json").read_text()):
        if job["error"]:
            print(f"Left out: {folder / job['folder']}: {job['error']}")
            continue
        frame = pd.read_csv(folder / job["folder"] / "summary.csv").assign(**job["settings"])
        frames.append(
            frame.assign(ratio=frame.rmse / frame.rmse[0], value_ratio=frame.mean_truth / frame.mean_truth[0])
        )
    return pd.concat(frames) if frames else pd.DataFrame()


def real(data: Path, folder: Path, overrides: list[str]) -> pd.DataFrame:
    if (data / "manifest.csv").exists():
        labels = {row["file"]: row["label"] for row in csv.DictReader((data / "manifest.csv").read_text().splitlines())}
    else:
        labels = {path.name: "null" for path in sorted(data.iterdir()) if path.suffix.lower() in TABLES}
    return pd.concat(
        sweep(
            "real", folder / Path(name).name, [f"dataset.path={data / name}", f"dataset.label={label}", *overrides]
        ).assign(table=Path(name).stem)
        for name, label in labels.items()
    )


def markdown(frame: pd.DataFrame, keys: list[str]) -> str:
    """A row for each job: each estimator's RMSE and coverage, with their Monte Carlo errors."""
    estimators = list(frame.estimator.unique())
    lines = [[*keys, "true value", "bias of cram", *(f"`{name}`" for name in estimators)]]
    lines.append(["---"] * len(lines[0]))
    for settings, job in frame.groupby(keys, sort=False):
        cram = job.iloc[0]
        cells = (f"{row.rmse:.3f} ± {row.rmse_mc_error:.3f} · {row.coverage:.3f}" for row in job.itertuples())
        lines.append(
            [*map(str, settings), f"{cram.mean_truth:.3f}", f"{cram.bias:.4f} ± {cram.bias_mc_error:.4f}", *cells]
        )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiments", nargs="*", help=f"{', '.join(SYNTHETIC)} or real; by default all that can run")
    parser.add_argument("--quick", action="store_true", help="50 replications, and 4 for each table")
    parser.add_argument("--replications", type=int, help="by default the presets': 2,000, and 200 for each table")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--output", type=Path, default=Path("outputs/paper"))
    arguments = parser.parse_args()
    possible = [*SYNTHETIC, *(["real"] if arguments.data else [])]
    if unknown := set(arguments.experiments) - set(possible):
        parser.error(f"{unknown.pop()}: choose from {', '.join(SYNTHETIC)}, or real with --data.")

    for name in arguments.experiments or possible:
        count = (4 if name == "real" else 50) if arguments.quick else arguments.replications
        overrides = [f"replications={count}"] if count else []
        folder = arguments.output / name
        frame = real(arguments.data, folder, overrides) if name == "real" else sweep(name, folder, overrides)
        getattr(paper_figures, name)(frame).savefig(arguments.output / f"paper_{name}.png", dpi=100)
        keys = [key for key in ("table", "algorithm", "dataset.beta", "clipping.decay", "steps") if key in frame]
        print(f"\n## {name}\n\n{markdown(frame, keys)}\n", flush=True)


if __name__ == "__main__":
    main()
