"""The answers of the default run, by the headline's method and by the published estimator, against their true values.

python scripts/lift_table.py [runs=400] [seed=7400]
"""

import sys

import torch
from scoring import OURS, markdown

from cramtorch.draws import Draws
from cramtorch.evaluation.driver import measure
from cramtorch.evaluation.settings import EvaluationSettings
from cramtorch.experiments.experiment import Experiment
from cramtorch.experiments.study import play_block
from cramtorch.logs.arm_tables import without_exploration

SETTINGS = EvaluationSettings(estimators=(OURS,), diagnostics=False)
QUESTIONS = ("lift_over_uniform", "lift_over_first", "without_exploration")
RUNS_AT_ONCE = 40


def true_answers(experiment: Experiment, replications: range) -> dict[str, torch.Tensor]:
    draws = Draws(experiment.seed, replications)
    policy = experiment.make_policy(draws)
    for step, _ in enumerate(experiment.play(policy, draws)):
        if step == 0:
            first = experiment.true_value(policy)
        elif step == experiment.steps - 1:
            final, greedy = experiment.true_value(policy), experiment.true_value(policy, without_exploration)
    uniform = experiment.dataset.uniform_value()
    return {"lift_over_uniform": final - uniform, "lift_over_first": final - first, "without_exploration": greedy}


def judge(experiment: Experiment, replications: range) -> torch.Tensor:
    """(questions, methods, 3, runs): the error, whether the interval holds the truth, and its width."""
    log, policies, _ = play_block(experiment, replications)
    found, truths = measure(log, policies, SETTINGS), true_answers(experiment, replications)
    figures = [
        torch.stack(
            [each.value - truths[name], (each.low <= truths[name]) & (truths[name] <= each.high), each.high - each.low]
        )
        for name in QUESTIONS
        for each in (found.answers[name], found.questions[name])
    ]
    return torch.stack(figures).unflatten(0, (-1, 2))


def main(runs: str = "400", seed: str = "7400") -> None:
    config = {"algorithm": {"name": "neural_greedy"}, "dataset": {"kind": "digits"}, "seed": int(seed), "device": "cpu"}
    experiment, every, rows = Experiment.from_config(config), range(int(runs)), []
    found = torch.cat([judge(experiment, every[i : i + RUNS_AT_ONCE]) for i in every[::RUNS_AT_ONCE]], -1)
    for name, methods in zip(QUESTIONS, found, strict=True):
        for method, (errors, covered, widths) in zip(("answers", "questions"), methods, strict=True):
            rmse, root_n = errors.square().mean().sqrt(), len(errors) ** 0.5
            figures = [f"{rmse:.3f} ± {errors.square().std() / (2 * rmse * root_n):.3f}"]
            figures += [f"{covered.mean():.3f} ± {covered.std() / root_n:.3f}", f"{widths.median():.2f}"]
            rows.append([f"`{name}`", f"`{method}`", *figures])
    print(markdown("The default run", ["question", "field", "RMSE", "coverage", "median width"], rows))


if __name__ == "__main__":
    main(**dict(argument.split("=", 1) for argument in sys.argv[1:]))
