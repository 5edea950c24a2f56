"""Runs of which only some steps have a checkpoint."""

import numpy as np
import pytest
import torch

from cramtorch.evaluation.driver import measure
from cramtorch.evaluation.findings import build_findings
from cramtorch.evaluation.settings import EvaluationSettings
from cramtorch.logs.in_memory import log_of_tensors
from tests.bandits import random_log
from tests.logs import policies_of

SIZES = np.array([6, 3, 9, 2] * 5)


@pytest.mark.parametrize("saved", [[0, 5, 10, 15], [0, 1, 7, 19], [0]])
def test_cram_runs_over_the_saved_policies_and_counts_the_rows_between(saved):
    arrays = random_log(0, SIZES)
    table, actions, rewards = (torch.tensor(arrays[name]) for name in ("probs", "actions", "rewards"))
    rows, starts = np.arange(100), np.cumsum([0, *SIZES])
    logged = table[rows, np.repeat(np.arange(20), SIZES)]
    log, settings = log_of_tensors(actions, rewards, logged, SIZES), EvaluationSettings()
    result = build_findings(measure(log, policies_of(table.unbind(1), saved), settings), settings)

    steps = saved[1:] if 1 in saved else saved
    scores = [0, *(table[rows, step, actions] * rewards / logged[rows, actions] for step in steps)]
    gains = [(scores[m + 1] - scores[m])[starts[step] :].mean() for m, step in enumerate(steps)]
    assert result.estimates["cram_ipw"].value == pytest.approx(float(sum(gains)), abs=1e-10)
    assert result.estimates["cram"].policy_step == result.estimates["cram_stable"].policy_step == saved[-1]
    split = max(step for step in saved if step <= 16)
    held_out = (table[rows, split, actions] * rewards / logged[rows, actions])[starts[split] :]
    assert result.estimates["split_80_ipw"].policy_step == split
    assert result.estimates["split_80_ipw"].value == pytest.approx(float(held_out.mean()), abs=1e-10)
    assert any(f"Only {len(saved)} of the 20 steps" in warning for warning in result.warnings)
