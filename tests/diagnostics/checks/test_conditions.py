"""`same_arms`, `drift`, and the step from which the latest conditions hold."""

import numpy as np
import pytest
import torch

import cramtorch
from cramtorch.diagnostics.checks.conditions import Conditions
from cramtorch.logs.in_memory import log_of_tensors
from scripts.checks_table import SOUND, Bandit, alarms, play
from tests.diagnostics.checks.runs import Fixed, failures, record
from tests.logs import inputs_of, policies_of, scan


def read_conditions(log, policies):
    return scan(inputs := inputs_of(log, policies), Conditions(inputs, inputs.encoder))


def conditions(seed=0, **bandit):
    return read_conditions(*play(Bandit(**bandit), np.random.default_rng(seed)))


def test_an_arm_added_at_step_71_is_named_and_the_headline_is_for_the_later_rows(tmp_path):
    torch.manual_seed(0)
    masks, policy = torch.ones(100, 10, 4, dtype=torch.bool), Fixed(0.25, 0.25, 0.25, 0.25)
    masks[:70, :, 3] = False
    record(tmp_path, policy, torch.randn(100, 10, 3), lambda step, x, actions: (actions == 3).float(), masks)
    result = cramtorch.evaluate(tmp_path, policy, diagnostics=False)
    message = result.checks["same_arms"].message
    assert message in result.warnings and "arm 3" in message and "300 rows from step 71 on" in message
    assert result.checks["drift"].passed and result.learning_curve.policy_steps[0] == 70
    assert result.headline.value == pytest.approx(0.25, abs=0.02) and result.estimates["cram"].value < 0.15


def test_arrays_show_an_added_arm_by_their_zeros():
    rng, probs = np.random.default_rng(0), np.full((400, 20, 3), 1 / 3)
    probs[:300] = [0.5, 0.5, 0]
    actions = [rng.choice(3, p=row[0]) for row in probs]
    check = cramtorch.evaluate_arrays(probs, actions, rng.normal(size=400), 20).checks["same_arms"]
    assert check.passed is False and "from step 16 on" in check.message


@pytest.mark.parametrize(
    ("bandit", "first", "last"),
    [
        ({"fault": "removed", "size": 1}, 42, 42),
        ({"fault": "added", "size": 0.3, "masks": "steps"}, 42, 48),
        ({"fault": "added", "size": 0.3, "steps": 1000, "batch": 1}, 700, 710),
        # The last of 5 arms comes at 5/6 of the run.
        ({"fault": "catalogue", "size": 5, "arms": 10}, 50, 50),
        ({"fault": "contexts jump", "size": 1}, 42, 44),
        ({"fault": "rewards jump", "size": 2}, 42, 46),
        ({"fault": "rewards jump", "size": 2, "steps": 1000, "batch": 1}, 690, 780),
        ({"fault": "rewards jump", "size": 0.3, "steps": 6, "batch": 10_000}, 4, 4),
        ({"fault": "best arm", "size": 1, "rewards": "labels"}, 42, 46),
        ({"fault": "contexts slide", "size": 2}, 45, 58),
        ({"fault": "rewards slide", "size": 3}, 45, 58),
    ],
)
def test_the_latest_conditions_start_at_the_change_or_soon_after(bandit, first, last):
    assert first <= conditions(**bandit).since <= last


def test_a_change_in_the_last_rows_leaves_enough_for_an_estimate_and_says_that_it_is_mixed():
    found = conditions(fault="added", size=0.05, steps=100, batch=5)
    assert found.since == 80 and "do not rely on it" in found.checks()["same_arms"].message


def test_arms_that_swap_rewards_under_a_uniform_policy_are_drift(tmp_path):
    torch.manual_seed(0)
    record(tmp_path, policy := Fixed(0.5, 0.5), torch.randn(20, 30, 2), lambda step, x, a: (a == step // 10).float())
    check = cramtorch.evaluate(tmp_path, policy).checks["drift"]
    assert check.passed is False and "always taking arm" in check.message and "from step 11 on" in check.message


def test_a_policy_that_learns_fast_or_breaks_is_not_drift():
    for learner in ("gradient", "breaks"):
        assert failures("drift", 8, learner=learner, rate=5, rewards="labels", exploration=0.02, steps=30) <= 1


def test_all_checks_together_seldom_fail_on_sound_runs():
    small = [bandit for bandit in SOUND.values() if bandit.steps * bandit.batch <= 6000]
    failed = np.concatenate([alarms(bandit, 5, seed=0).any(1) for bandit in small])
    assert failed.sum() <= 4 and len(failed) >= 50


def start_of(log):
    """Its policies ignore the contexts."""
    return read_conditions(log, policies_of([log.source.tables["probabilities"]] * log.n_steps)).since


def stacked_log(select):
    """Four runs of 30 steps: sound, a new arm at step 10, new rewards at step 15, and new contexts at step 20."""
    torch.manual_seed(0)
    available, contexts = torch.ones(4, 1200, 3, dtype=torch.bool), torch.randn(4, 1200, 2)
    rewards = torch.randn(4, 1200).double()
    available[1, :400, 2] = False
    rewards[2, 600:] += 3
    contexts[3, 800:] += 3
    logged = available / available.sum(-1, keepdim=True)
    actions = torch.multinomial(logged.flatten(0, 1), 1).view(4, 1200)
    *columns, available, contexts = map(select, (actions, rewards, logged, available, contexts))
    return log_of_tensors(*columns, np.full(30, 40), available=available, contexts=contexts)


def test_each_replication_gets_the_start_of_its_single_run():
    logs = [stacked_log(lambda column: column), *(stacked_log(lambda column, k=k: column[k]) for k in range(4))]
    together, *alone = map(start_of, logs)
    assert together.dtype == torch.int64 and together.tolist() == alone == [0, 10, 15, 20]
