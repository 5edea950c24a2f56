import json
from pathlib import Path

import numpy as np
import pytest
import torch

from cramtorch import evaluate_arrays
from cramtorch.estimators.intervals import estimate_interval
from cramtorch.estimators.splitting import Split
from cramtorch.logs.in_memory import log_of_tensors
from tests.bandits import random_log
from tests.logs import inputs_of, policies_of, scan

REFERENCES = sorted((Path(__file__).parents[1] / "reference").glob("split_*.json"))


@pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)
@pytest.mark.parametrize("weights", ["NS", "NO", "CS", "CO", "uniform"])
@pytest.mark.parametrize("chunk_rows", [None, 7])
def test_splitting_matches_zhan_et_al(path, weights, chunk_rows):
    case = json.loads(path.read_text())
    size = case["batch_size"]

    def after_a_training_batch(name):
        rows = torch.tensor(case[name], dtype=torch.int64 if name == "actions" else torch.float64)
        rows = rows.transpose(0, 1) if name == "probs" else rows
        return torch.cat([rows[:size], rows])

    table, actions, rewards, mu = map(after_a_training_batch, ("probs", "actions", "rewards", "reward_predictions"))
    rows = torch.arange(len(table))
    sizes = np.full(len(table) // size, size)
    log = log_of_tensors(actions, rewards, table[rows, rows // size - 1], sizes, predictions=mu)
    inputs, target = (
        inputs_of(log, policies_of([None, *table.unbind(1)]), split_weights=weights),
        after_a_training_batch("target"),
    )
    split = Split(inputs, 1, is_modelled=True, cap=None, target=lambda chunk: target[chunk.rows])
    found = estimate_interval(scan(inputs, *split.helpers, split, most_rows=chunk_rows).terms(), log, 0.95)
    assert float(found.value) == pytest.approx(case["expected"][weights]["value"], abs=1e-10)
    assert float(found.std_error) == pytest.approx(case["expected"][weights]["std_error"], abs=1e-10)


@pytest.mark.parametrize(
    ("name", "step", "cap", "modelled"),
    [
        ("split_80", 9, np.inf, 1),
        ("split_60", 7, np.inf, 1),
        ("split_80_ipw", 9, np.inf, 0),
        ("split_80_capped", 9, 3, 1),
    ],
)
def test_each_split_scores_its_own_policy_on_the_later_rows(name, step, cap, modelled):
    log = random_log(3, [40] * 12)
    rows = np.arange(40 * step, 480)
    actions, mu, target = log["actions"][rows], modelled * log["reward_predictions"][rows], log["probs"][rows, step - 1]
    ratios = log["probs"][rows, step - 1, actions] / log["probs"][rows, rows // 40 - 1, actions]
    assert ratios.max() > 3
    scores = (target * mu).sum(1) + np.minimum(ratios, cap) * (log["rewards"][rows] - mu[rows - rows[0], actions])
    estimate = evaluate_arrays(**log, split_weights="uniform").estimates[name]
    assert estimate.policy_step == step
    assert (estimate.value, estimate.std_error) == pytest.approx((scores.mean(), scores.std() / len(rows) ** 0.5))


def test_a_split_that_holds_out_one_row_is_left_out_rather_than_given_no_variance():
    assert {"split_60", "split_80"} & evaluate_arrays(**random_log(0, [1] * 4)).estimates.keys() == {"split_60"}
