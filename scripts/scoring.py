"""How the scripts judge an estimator against `split_80_capped`, and keep what they have measured."""

import json
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import Any

import torch
from torch import Tensor

from cramtorch.estimators.registry import WEIGHTED
from cramtorch.experiments.study import FIELDS, Outcomes
from cramtorch.results import Estimate, Findings

OURS, RIVAL, LAST_TENTH = "cram_stable", "split_80_capped", "last_tenth"
SUMMARY_HEADER = [
    "",
    "settings",
    "RMSE, geometric mean",
    "highest",
    "coverage, mean",
    "lowest",
    "width, geometric mean",
]


def kept(path: Path, measure: Callable[..., Outcomes], *arguments: Any) -> Outcomes:
    """What `measure` gave before, or else gives now."""
    if not path.exists():
        print(path.stem, file=sys.stderr)
        found = measure(*arguments)
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part")
        unfinished.write_text(json.dumps({name: column.tolist() for name, column in found.items()}))
        unfinished.replace(path)
    return {name: torch.tensor(column, dtype=torch.float64) for name, column in json.loads(path.read_text()).items()}


def stack_runs(runs: Sequence[dict[str, float]]) -> Outcomes:
    return {name: torch.tensor([run[name] for run in runs], dtype=torch.float64) for name in runs[0]}


def is_covered(outcomes: Outcomes, name: str) -> Tensor:
    truth = outcomes[f"{name}.truth"]
    return (outcomes[f"{name}.ci_low"] <= truth) & (truth <= outcomes[f"{name}.ci_high"])


def share(hits: Tensor) -> str:
    """With its Monte Carlo error."""
    hits = hits.double()[~hits.isnan()]
    return f"{hits.mean():.3f} ± {hits.std() / len(hits) ** 0.5:.3f}" if len(hits) > 1 else "–"


def against_last_tenth(result: Findings, rewards: Tensor, truth: float) -> dict[str, float]:
    """One run's figures for the headline, `cram_weighted`, and the mean reward of the last tenth of its rows."""
    tail = rewards[-len(rewards) // 10 :].double()
    mean, error = float(tail.mean()), float(tail.std()) / len(tail) ** 0.5
    estimates = result.estimates | {LAST_TENTH: Estimate(mean, error, mean - 1.96 * error, mean + 1.96 * error, 0)}
    numbers = {name: vars(estimates[name]) | {"truth": truth} for name in (OURS, WEIGHTED, LAST_TENTH)}
    return {f"{name}.{field}": figures[field] for name, figures in numbers.items() for field in FIELDS}


@dataclass(frozen=True)
class Score:
    """RMSE, bias and mean width are ratios to the rival's RMSE and width. `ratio_error` is by the delta method."""

    ratio: float
    ratio_error: float
    bias: float
    width: float
    coverage: float
    coverage_error: float

    def texts(self) -> list[str]:
        figures = [f"{self.ratio:.2f} ± {self.ratio_error:.2f}", f"{self.coverage:.3f} ± {self.coverage_error:.3f}"]
        return [*figures, f"{self.bias:+.2f}", f"{self.width:.2f}"]


def score(outcomes: Outcomes, name: str, rival: str = RIVAL) -> Score:
    errors, rival_errors = (outcomes[f"{each}.value"] - outcomes[f"{each}.truth"] for each in (name, rival))
    width, rival_width = ((outcomes[f"{each}.ci_high"] - outcomes[f"{each}.ci_low"]).mean() for each in (name, rival))
    squares, rival_squares, root_n = errors.square(), rival_errors.square(), math.sqrt(len(errors))
    ratio = float((squares.mean() / rival_squares.mean()).sqrt())
    ratio_error = ratio * float((squares / squares.mean() - rival_squares / rival_squares.mean()).std()) / (2 * root_n)
    covered = is_covered(outcomes, name).double()
    bias = float(errors.mean() / rival_squares.mean().sqrt())
    coverage, coverage_error = float(covered.mean()), float(covered.std()) / root_n
    return Score(ratio, ratio_error, bias, float(width / rival_width), coverage, coverage_error)


def summary_row(title: str, scores: Sequence[Score]) -> list[str]:
    ratios, coverages = [each.ratio for each in scores], [each.coverage for each in scores]
    ratio_error = geometric_mean(ratios) * math.hypot(*(each.ratio_error / each.ratio for each in scores)) / len(scores)
    coverage_error = math.hypot(*(each.coverage_error for each in scores)) / len(scores)
    figures = [f"{geometric_mean(ratios):.3f} ± {ratio_error:.3f}", f"{max(ratios):.2f}"]
    figures += [f"{fmean(coverages):.3f} ± {coverage_error:.3f}", f"{min(coverages):.3f}"]
    return [title, str(len(scores)), *figures, f"{geometric_mean(each.width for each in scores):.2f}"]


def markdown(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return f"### {title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
