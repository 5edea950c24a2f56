import itertools
import json

import numpy as np
import pytest
import torch
from scipy.stats import binom, binomtest

import cramtorch
from cramtorch.estimators.intervals import estimate_interval
from cramtorch.estimators.mixture import Mixture
from cramtorch.estimators.registry import recent_policies, target_value
from cramtorch.evaluation.run_metadata import RUN, remembered_settings
from cramtorch.experiments.run import run
from cramtorch.experiments.study import run_block, study
from cramtorch.logs.in_memory import log_of_tensors
from tests.bandits import random_log
from tests.experiments.test_run import experiment
from tests.logs import inputs_of, scan

CLICKS = torch.tensor([[0.9, 0.2], [0.1, 0.6]], dtype=torch.float64)
CHANCES = torch.tensor([0.3, 0.7], dtype=torch.float64)


def fitted(log, first_step):
    return scan(inputs := inputs_of(log), Mixture(inputs, first_step))


def mixture(log, first_step):
    return estimate_interval(fitted(log, first_step).terms(), log, 0.95)


def control_variates(log, first_step):
    return log.rewards[..., log.rows_of(first_step)] - fitted(log, first_step).scores


def make_log(actions, rewards, probabilities, predictions, sizes, contexts=None):
    return log_of_tensors(actions, rewards, probabilities, sizes, predictions=predictions, contexts=contexts)


@pytest.mark.parametrize(
    ("sizes", "share", "shown"),
    [((1, 1, 1, 1), 0.4, "features"), ((1, 1, 2), 1.0, "IDs"), ((1, 0, 1, 2), 0.4, "nothing")],
)
def test_the_expected_error_over_every_history_is_zero(sizes, share, shown):
    """The learner lurches toward whatever last paid."""
    histories = torch.tensor(list(itertools.product(np.ndindex(2, 2, 2), repeat=sum(sizes))))
    (contexts, actions, clicks), every = histories.unbind(-1), torch.arange(len(histories))
    scores, chances = CLICKS.new_tensor([[0.1, 0.4], [0.0, -0.3]]).repeat(len(every), 1, 1), 1.0
    values, probabilities, predictions, rows = [], [], [], iter(range(sum(sizes)))
    for size in sizes:
        model, policy = scores.clone(), scores.softmax(-1)
        values.append((policy * CLICKS).sum(-1) @ CHANCES)
        for row in itertools.islice(rows, size):
            x, a, r = histories[:, row].unbind(-1)
            chances = chances * CHANCES[x] * policy[every, x, a] * torch.where(r == 1, CLICKS[x, a], 1 - CLICKS[x, a])
            probabilities.append(policy[every, x])
            predictions.append(model[every, x])
            scores[every, :, a] += 3.0 * r[:, None] - 1
    known = {"features": contexts.double(), "IDs": contexts, "nothing": None}[shown]
    log = make_log(actions, clicks.double(), torch.stack(probabilities, 1), torch.stack(predictions, 1), sizes, known)
    target = recent_policies(log.batch_sizes, share)
    errors = mixture(log, min(target)).value - target_value(target, values)

    assert float(chances.sum()) == pytest.approx(1, abs=1e-12)
    assert control_variates(log, min(target)).abs().max() > 0.05
    assert abs(float(chances @ errors)) < 1e-12


def random_tensors(seed, n_rows=240):
    torch.manual_seed(seed)
    contexts = torch.randn(40, 3)[torch.randint(40, (n_rows,))]
    probabilities = torch.randn(n_rows, 3, dtype=torch.float64).softmax(-1)
    actions = torch.multinomial(probabilities, 1)[:, 0]
    return contexts, probabilities, actions, contexts.gather(1, actions[:, None])[:, 0].double()


@pytest.mark.parametrize("step", [7, 9, 11])
def test_a_rows_model_knows_no_reward_of_its_own_step_or_a_later_one(step):
    contexts, probabilities, actions, rewards = random_tensors(step)
    changed = torch.cat([rewards[: 20 * step], 100 + 50 * torch.randn(240 - 20 * step)])
    logs = [make_log(actions, each, probabilities, contexts, [20] * 12, contexts) for each in (rewards, changed)]
    controls, changed_controls = (control_variates(log, 7)[: 20 * (step - 6)] for log in logs)
    assert controls.abs().max() > 0.5
    torch.testing.assert_close(controls, changed_controls, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("scale", "sees_contexts"), [(1.0, False), (-1e6, False), (0.0, True)])
def test_the_sampling_noise_of_the_actions_is_taken_out_by_any_table_that_predicts_it(scale, sees_contexts):
    contexts, probabilities, actions, rewards = random_tensors(0, 2000)
    log = make_log(actions, rewards, probabilities, scale * contexts, [100] * 20, contexts if sees_contexts else None)
    exact = (probabilities * contexts).sum(-1)
    assert (fitted(log, 12).scores - exact[1200:]).std() < 0.1 * (rewards - exact).std()


@pytest.mark.parametrize(
    ("sizes", "share", "expected"),
    [
        ([2] * 5, 0.4, {3: 0.5, 4: 0.5}),
        ([1] * 25, 0.28, dict.fromkeys(range(18, 25), 1 / 7)),
        ([4, 3, 0, 1], 0.4, {1: 0.75, 3: 0.25}),
        ([90, 6, 4], 0.4, {1: 0.6, 2: 0.4}),
    ],
)
def test_the_window_is_the_fewest_last_steps_that_hold_the_share(sizes, share, expected):
    assert recent_policies(np.array(sizes), share) == expected


def test_clicks_get_an_interval_that_holds_wilsons_and_covers_when_they_are_rare():
    """One run for each number of clicks in the window, after a step with one click."""
    counts, n_rows = torch.arange(30), 200
    rewards = torch.cat([torch.eye(1, n_rows).expand(30, -1), torch.arange(n_rows) < counts[:, None]], 1).double()
    uniform = torch.full((30, 2 * n_rows, 2), 0.5)
    found = mixture(make_log(torch.zeros_like(rewards).long(), rewards, uniform, uniform, [n_rows] * 2), 1)
    torch.testing.assert_close(found.value, counts.double() / n_rows)
    for count in range(30):
        wilson = binomtest(count, n_rows).proportion_ci(method="wilson")
        assert found.low[count] <= wilson.low + 1e-12 and wilson.high <= found.high[count] <= 1.1 * wilson.high
    for rate in (0.002, 0.01, 0.015, 0.04):
        assert binom.pmf(counts, n_rows, rate) @ ((found.low <= rate) & (rate <= found.high)).numpy() > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_arrays_give_it_in_the_rewards_own_unit(seed):
    log = random_log(seed, [7] * 20)
    plain = cramtorch.evaluate_arrays(**log, estimators=["mixture"], mixture_share=0.5).estimates["mixture"]
    log["rewards"] = 1e4 - 1e-3 * log["rewards"]
    moved = cramtorch.evaluate_arrays(**log, estimators=["mixture"], mixture_share=0.5).estimates["mixture"]
    assert plain.policy_step == 10
    expected = [plain.value, plain.ci_high, plain.ci_low]
    assert [1e3 * (1e4 - each) for each in (moved.value, moved.ci_low, moved.ci_high)] == pytest.approx(expected)


def test_a_window_of_one_row_gives_no_estimate():
    assert "mixture" not in cramtorch.evaluate_arrays(**random_log(0, [5, 1])).estimates


def test_runs_and_studies_judge_it_against_its_own_policy(tmp_path):
    wine = experiment("linear_thompson", evaluation={"mixture_share": 0.25})
    result, replicated = run(wine, tmp_path), run_block(wine, [0])
    found, first = result.estimates["mixture"], wine.steps * 3 // 4
    assert (found.policy_step, found.truth) == (first, pytest.approx(np.mean(result.value_curve.truth[first - 1 :])))
    assert float(replicated["mixture.truth"]) == pytest.approx(found.truth)
    assert float(replicated["mixture.value"]) == pytest.approx(found.value, abs=1e-5)
    assert cramtorch.evaluate(tmp_path / "store").estimates["mixture"].policy_step == first


def test_what_was_stored_before_the_share_existed_keeps_its_settings(tmp_path):
    assert remembered_settings({RUN: {"settings": {"confidence": 0.8}}}) == {"confidence": 0.8}
    study(wine := experiment("linear_greedy"), 2, tmp_path)
    config = json.loads((path := tmp_path / "blocks" / "config.json").read_text())
    del config["evaluation"]["mixture_share"]
    path.write_text(json.dumps(config))
    assert study(wine, 3, tmp_path, resume=True).summary[0].replications == 3
