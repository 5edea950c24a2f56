"""Logs with the chosen action's propensity, and few checkpoints or none."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import cramtorch
from cramtorch import CramError
from cramtorch.evaluation.driver import measure
from cramtorch.evaluation.settings import EvaluationSettings
from cramtorch.logs.in_memory import log_of_tensors
from cramtorch.logs.policies import NoPolicies
from tests.logs import with_propensities_alone

N_STEPS, BATCH_SIZE = 20, 150


def policy(step, contexts):
    """It moves steadily to the arm that the first feature's sign names, which pays 0.8 where the others pay 0.2."""
    return (1 - step / 25) / 3 + step / 25 * np.eye(3)[(contexts[:, 0] > 0).astype(int)]


def lift(step):
    return step / 25 * (0.8 - 0.4)


def play(seed=0, change=lambda step, chances: chances, bonus=lambda step: 0):
    """`change` gives the chances that the actions are really drawn with."""
    random, batches = np.random.default_rng(seed), []
    for step in range(N_STEPS):
        contexts = random.normal(size=(BATCH_SIZE, 1))
        chances = policy(step, contexts)
        actions = (change(step, chances).cumsum(1) < random.random((BATCH_SIZE, 1))).sum(1)
        rewards = (random.random(BATCH_SIZE) < np.where(actions == (contexts[:, 0] > 0), 0.8, 0.2)) + bonus(step)
        columns = {"x0": contexts[:, 0], "action": actions, "reward": rewards, "step": step}
        batches.append(pd.DataFrame(columns | {"propensity": chances[range(BATCH_SIZE), actions]}))
    return pd.concat(batches)


def holds(estimate, truth, most_error):
    return abs(estimate.value - truth) < 3 * estimate.std_error < 3 * most_error


@pytest.mark.parametrize("steps", [[19], [0, 6, 12, 19], [14], [20]])
def test_any_checkpoints_give_the_last_ones_value_and_lifts(tmp_path, steps):
    log = play()
    imported = cramtorch.import_log(
        log, {step: partial(policy, step) for step in steps}, tmp_path, saved="before" if steps != [20] else "after"
    )
    result = cramtorch.evaluate(imported, baseline=partial(policy, 10))
    has_acted = steps != [20]
    assert list(result.estimates) == ["cram_stable", "mixture", *["cram_weighted"] * has_acted]
    assert ("never acted" in result.not_measurable.get("cram_weighted", "")) != has_acted
    assert result.headline.policy_step == steps[-1]
    assert holds(result.headline, 0.4 + lift(steps[-1]), 0.04)
    assert holds(result.answers["lift_over_uniform"], lift(steps[-1]), 0.04)
    assert holds(result.answers["lift_over_baseline"], lift(steps[-1] - 10), 0.04)
    assert ("lift_over_first" in result.answers) == (0 in steps)
    assert all(check.passed for check in result.checks.values())
    assert f"Only {len(steps)} of the 20 steps have a checkpoint" in " ".join(str(result).split())
    contexts = torch.ones(1, 1)
    assert (
        cramtorch.load_policy(imported, imported.policy)(contexts).tolist()
        == policy(steps[-1], contexts.numpy()).tolist()
    )


def test_without_checkpoints_the_mixture_is_the_recent_mean_reward_and_every_report_says_what_is_missing(tmp_path):
    log = play()
    imported = cramtorch.import_log(log, store=tmp_path / "store")
    result = cramtorch.evaluate(imported, baseline=partial(policy, 25), tensorboard=tmp_path / "board")
    assert result.headline is None and list(result.estimates) == ["mixture"]
    assert result.estimates["mixture"].value == pytest.approx(log.reward[log.step >= 12].mean())
    assert holds(result.answers["lift_over_uniform"], lift(15.5), 0.03)
    assert holds(result.answers["lift_over_baseline"], lift(15.5 - 25), 0.03)
    result.save(tmp_path / "out")
    for text in (str(result), *((tmp_path / "out" / name).read_text() for name in ("report.html", "result.json"))):
        assert "There is no headline" in " ".join(text.split())
    assert "learned policy is worth" not in str(result)
    with pytest.raises(CramError, match="they need a checkpoint"):
        cramtorch.evaluate(imported, estimators=["cram"])


def test_the_mixtures_lift_is_exactly_unbiased_whatever_the_reward_model():
    """All four draws of two rows' actions, each weighted by its chance."""
    chances, means = torch.tensor([[0.5, 0.5], [0.9, 0.1], [0.3, 0.7]]).double(), torch.tensor([1.0, 3.0]).double()
    baseline, sizes, expected = torch.tensor([0.2, 0.8]).double().expand(3, 2), np.array([1, 2]), 0.0
    for actions in (torch.tensor([0, first, second]) for first in (0, 1) for second in (0, 1)):
        log = log_of_tensors(
            actions, means[actions], chances, sizes, predictions=torch.tensor([[7.0, -2.0]] * 3).double()
        )
        found = measure(
            with_propensities_alone(log, [True, True]), NoPolicies(), EvaluationSettings(), lambda chunk: baseline
        )
        expected += float(log.propensities[1:].prod() * found.answers["lift_over_baseline"].value)
    assert expected == pytest.approx(float(((chances - baseline) @ means)[1:].mean()))


FAULTS = {
    "actions": {"change": lambda step, chances: 0.7 * chances + 0.3 * np.eye(3)[2]},
    "overlap": {"change": lambda step, chances: np.eye(3)[chances.argmax(1)]},
    "drift": {"bonus": lambda step: 0.5 * (step >= 10)},
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_broken_assumption_shows_in_the_chosen_propensities(tmp_path, name):
    result = cramtorch.evaluate(cramtorch.import_log(play(**FAULTS[name]), store=tmp_path, arms=[0, 1, 2]))
    assert result.checks[name].passed is False and result.checks[name].message in result.warnings


def test_a_baseline_is_not_silently_run_on_contexts_that_the_log_lacks(tmp_path):
    imported = cramtorch.import_log(play().drop(columns="x0"), store=tmp_path)
    assert "the baseline was given zeros" in cramtorch.evaluate(imported, baseline=partial(policy, 5)).warnings[1]
    with pytest.raises(CramError, match="name their columns with contexts="):
        cramtorch.evaluate(imported, baseline=torch.nn.Linear(4, 3))


def test_another_policy_than_the_imported_one_is_refused(tmp_path):
    cramtorch.import_log(play(), partial(policy, 19), tmp_path)
    with pytest.raises(CramError, match="differ from the logged probabilities"):
        cramtorch.evaluate(tmp_path, partial(policy, 5))


def test_a_public_log_of_propensities_gives_a_result(shared_data, tmp_path):
    log = pd.read_csv(shared_data / "obd_bts_men.csv")
    result = cramtorch.evaluate(cramtorch.import_log(shared_data / "obd_bts_men.csv", store=tmp_path))
    assert result.estimates["mixture"].value == pytest.approx(log.click[300:].mean())
    assert result.n_arms == 34 and result.checks["fresh_rows"].passed is None
